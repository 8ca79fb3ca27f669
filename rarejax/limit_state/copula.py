"""The Gaussian copula, and its correlation from Pearson's or from a rank correlation (Nataf's
model).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import portable
from rarejax.core.arrays import Array, is_concrete, namespace, to_host
from rarejax.core.errors import ModelError
from rarejax.core.validation import as_float
from rarejax.limit_state.inputs import Inputs

_NODES = 96
_TERMS = 48


def as_correlation(value: Any, size: int | None = None, name: str = "correlation") -> Array:
    """A checked float matrix. For two inputs, one number will do."""
    matrix = as_float(name, value)
    if matrix.ndim == 0 and size in (2, None):
        matrix = np.eye(2) + matrix * (1 - np.eye(2))
    size = (
        len(np.atleast_1d(matrix)) if size is None and is_concrete(matrix) else size or len(matrix)
    )
    if matrix.shape != (size, size):
        raise ModelError(
            f"{name} must have shape ({size}, {size}), a row for each input, not {matrix.shape}."
        )
    if is_concrete(matrix):
        host = np.asarray(matrix, np.float64)
        if not (np.all(np.abs(host) <= 1 + 1e-6) and np.allclose(np.diag(host), 1, atol=1e-6)):
            raise ModelError(f"{name} must have ones on its diagonal and entries from -1 to 1.")
        if not np.allclose(host, host.T, atol=1e-6):
            raise ModelError(f"{name} must be symmetric. Fill in both triangles.")
        if (least := np.linalg.eigvalsh(host)[0]) <= 1e-12:
            raise ModelError(
                f"{name} must be positive definite, but has an eigenvalue of {least:.3g}."
                " Check its entries,"
                " and merge inputs that are perfectly correlated."
            )
    return matrix


def factor(correlation: Array) -> Array:
    """Cholesky's factor. The diagonal counts as 1, and each pair of entries shares its derivative."""
    paired = (correlation + correlation.T) / 2
    return portable.cholesky(namespace(paired).where(np.eye(len(paired), dtype=bool), 1.0, paired))


def from_spearman(correlation: Any) -> Array:
    """The copula's correlation that gives these Spearman rank correlations."""
    return _from_rank(correlation, lambda r, xp: 2 * xp.sin(np.pi / 6 * r))


def from_kendall(correlation: Any) -> Array:
    """The copula's correlation that gives these values of Kendall's tau."""
    return _from_rank(correlation, lambda r, xp: xp.sin(np.pi / 2 * r))


def _from_rank(correlation: Any, formula: Any) -> Array:
    ranks = as_float("correlation", correlation)
    if is_concrete(ranks) and not np.all(np.abs(ranks) <= 1):
        raise ModelError("A rank correlation must be from -1 to 1.")
    xp = namespace(ranks)
    return as_correlation(
        xp.where(ranks == 1, 1.0, formula(ranks, xp)), name="The copula's correlation"
    )


def from_pearson(correlation: Any, inputs: Any) -> np.ndarray:
    """The copula's correlation that gives `inputs` these Pearson correlations, worked out on the
    host.

    In Hermite polynomials, Pearson's correlation is a power series in the copula's (Mehler's
    formula).
    """
    laws = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    if not is_concrete((correlation, laws)):
        raise ModelError(
            "from_pearson needs concrete numbers. Convert first, outside jit, vmap and grad."
        )
    target = np.asarray(as_correlation(correlation, len(laws)), np.float64)
    rows, columns = np.nonzero(np.triu(target, 1))
    series = _hermite_series(laws, np.union1d(rows, columns))
    products = (series[rows] * series[columns]).T

    def pearson(rho: Array) -> np.ndarray:
        return rho * np.polynomial.polynomial.polyval(rho, products, tensor=False)

    wanted = target[rows, columns]
    low = -np.ones(len(rows))
    high = np.ones(len(rows))
    least = pearson(low)
    most = pearson(high)
    for k in np.flatnonzero((wanted <= least) | (wanted >= most)):
        raise ModelError(
            f"No joint law gives inputs {laws.keys()[rows[k]]!r} and {laws.keys()[columns[k]]!r}"
            " a Pearson"
            f" correlation of {wanted[k]:g}. Choose one between {least[k]:.5f} and {most[k]:.5f}."
        )
    for _ in range(52):
        middle = (low + high) / 2
        low, high = np.where(pearson(middle) < wanted, (middle, high), (low, middle))
    result = np.eye(len(laws))
    result[rows, columns] = result[columns, rows] = (low + high) / 2
    return as_correlation(result, name="The copula's correlation for these Pearson correlations")


def _hermite_series(laws: Inputs, needed: np.ndarray) -> np.ndarray:
    """The coefficients of each standardised input in the orthonormal Hermite polynomials from
    degree 1.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    with jax.enable_x64(True):
        laws = to_host(laws)
        x = np.asarray(laws._apply("from_normal", jnp.tile(nodes, (len(laws), 1))))
        for i in needed:
            if not 0 < laws._law(i).std < np.inf:
                raise ModelError(
                    f"Input {laws.keys()[i]!r} has no Pearson correlation:"
                    " its variance is 0 or infinite."
                    " Use a rank correlation, or 0."
                )
    basis = [np.ones(_NODES), nodes]
    for k in range(1, _TERMS):
        basis.append((nodes * basis[k] - np.sqrt(k) * basis[k - 1]) / np.sqrt(k + 1))
    with np.errstate(all="ignore"):
        series = (x * weights) @ np.transpose(basis[1:])
        return series / np.linalg.norm(series, axis=1, keepdims=True)
