"""The Gaussian copula that joins the inputs, known in structural reliability as Nataf's model.

With marginal distribution functions F_i, and the Cholesky factor L of the copula's correlation,

    z = L u,    x_i = F_i^-1(Phi(z_i))

takes independent standard normal variables u to the inputs x. The correlation of z is neither
Pearson's correlation of x nor a rank correlation, so this module also converts those.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import portable
from rarejax.core.arrays import is_concrete, namespace, to_host
from rarejax.core.bisection import bisect
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Float, Int
from rarejax.core.validation import as_float
from rarejax.limit_state.inputs import Inputs, apply_marginals
from rarejax.limit_state.shapes import Correlation, Points

# Tuned: more terms follow more skewed laws, and the quadrature needs about twice as many nodes.
# Checked on lognormal pairs, to 1e-8, in tests/limit_state/test_copula.py.
_HERMITE_TERMS = 48
_QUADRATURE_NODES = 96
# Derived: halving [-1, 1] once for each bit of a float64 leaves only rounding.
_BISECTION_STEPS = 52
# A matrix that has been through float32 is symmetric and has a unit diagonal only to about this.
_ENTRY_TOLERANCE = 1e-6
_MIN_EIGENVALUE = 1e-12


@jax.jit
def to_physical(inputs: Inputs, correlation: Correlation | None, u: Points) -> Points:
    """Map points from standard normal space to physical units."""
    z = u
    if correlation is not None:
        z = jnp.matmul(cholesky_factor(correlation), u, precision="highest")
    return apply_marginals(inputs, "from_normal", z)


@jax.jit
def to_standard(inputs: Inputs, correlation: Correlation | None, x: Points) -> Points:
    """Map points from physical units to standard normal space."""
    return decorrelate(correlation, apply_marginals(inputs, "to_normal", x))


def decorrelate(correlation: Correlation | None, z: Points) -> Points:
    """Solve `z = L u` for the independent variables `u`."""
    if correlation is None:
        return z
    return jax.scipy.linalg.solve_triangular(cholesky_factor(correlation), z, lower=True)


def cholesky_factor(correlation: Correlation) -> Correlation:
    """Return the lower factor L, or NaN if the matrix is not positive definite."""
    # Averaging shares a derivative between the two entries of a pair. The diagonal gets none.
    symmetric = (correlation + correlation.T) / 2
    on_diagonal = np.eye(len(symmetric), dtype=bool)
    return portable.cholesky(namespace(symmetric).where(on_diagonal, 1.0, symmetric))


def as_correlation(value: Any, size: int | None = None, name: str = "correlation") -> Correlation:
    """Return `value` as a checked float matrix. For two inputs, one number will do."""
    matrix = as_float(name, value)
    if matrix.ndim == 0 and size in (2, None):
        matrix = np.eye(2) + matrix * (1 - np.eye(2))
    if size is None:
        size = len(matrix)
    if matrix.shape != (size, size):
        raise ModelError(
            f"{name} must have shape ({size}, {size}), a row for each input, not {matrix.shape}."
        )
    if is_concrete(matrix):
        _check_entries(name, np.asarray(matrix, np.float64))
    return matrix


def _check_entries(name: str, matrix: Float[np.ndarray, "inputs inputs"]) -> None:
    in_range = np.all(np.abs(matrix) <= 1 + _ENTRY_TOLERANCE)
    if not (in_range and np.allclose(np.diag(matrix), 1, atol=_ENTRY_TOLERANCE)):
        raise ModelError(f"{name} must have ones on its diagonal and entries from -1 to 1.")
    if not np.allclose(matrix, matrix.T, atol=_ENTRY_TOLERANCE):
        raise ModelError(f"{name} must be symmetric. Fill in both triangles.")
    least = np.linalg.eigvalsh(matrix)[0]
    if least <= _MIN_EIGENVALUE:
        raise ModelError(
            f"{name} must be positive definite, but has an eigenvalue of {least:.3g}."
            " Check its entries, and merge inputs that are perfectly correlated."
        )


def from_spearman(correlation: Any) -> Correlation:
    """Convert Spearman's rank correlations to the correlation of the Gaussian copula.

    Each entry r becomes `2 sin(pi r / 6)`, whatever the marginal laws are.

    Args:
        correlation: A matrix of rank correlations from -1 to 1, or one number for two inputs.

    Returns:
        The matrix to give to `LimitState` as its `correlation`.

    Examples:
        >>> import rarejax as rj
        >>> print(f"{rj.limit_state.from_spearman(0.5)[0, 1]:.3f}")
        0.518

    References:
        W. H. Kruskal (1958), "Ordinal measures of association", Journal of the American
        Statistical Association.
    """
    return _from_rank(correlation, lambda r: 2 * namespace(r).sin(np.pi / 6 * r))


def from_kendall(correlation: Any) -> Correlation:
    """Convert values of Kendall's tau to the correlation of the Gaussian copula.

    Each entry tau becomes `sin(pi tau / 2)`, whatever the marginal laws are.

    Args:
        correlation: A matrix of values of tau from -1 to 1, or one number for two inputs.

    Returns:
        The matrix to give to `LimitState` as its `correlation`.

    Examples:
        >>> import rarejax as rj
        >>> print(f"{rj.limit_state.from_kendall(0.5)[0, 1]:.3f}")
        0.707

    References:
        W. H. Kruskal (1958), "Ordinal measures of association", Journal of the American
        Statistical Association.
    """
    return _from_rank(correlation, lambda tau: namespace(tau).sin(np.pi / 2 * tau))


def _from_rank(correlation: Any, formula: Callable[[AnyArray], AnyArray]) -> Correlation:
    ranks = as_float("correlation", correlation)
    if is_concrete(ranks) and not np.all(np.abs(ranks) <= 1):
        raise ModelError("A rank correlation must be from -1 to 1.")
    # Rounding in the formula must not move the diagonal off 1.
    converted = namespace(ranks).where(ranks == 1, 1.0, formula(ranks))
    return as_correlation(converted, name="The copula's correlation")


def from_pearson(correlation: Any, inputs: Any) -> Float[np.ndarray, "inputs inputs"]:
    """Convert Pearson's correlations of the inputs to the correlation of the Gaussian copula.

    Let a_k and b_k be the coefficients of two standardised inputs in the orthonormal Hermite
    polynomials. By Mehler's formula, a copula correlation rho gives them the Pearson correlation

        r = a_1 b_1 rho + a_2 b_2 rho^2 + ...

    which is solved for rho, pair by pair. The work is done on the host in float64, so call this
    outside `jit`, `vmap` and `grad`.

    Args:
        correlation: A matrix of Pearson correlations, or one number for two inputs. A value that no
            joint law with these marginals has is refused, with the range that is possible.
        inputs: The marginal laws, in any form that `LimitState` takes. A correlated input must have
            a positive and finite variance.

    Returns:
        The matrix to give to `LimitState` as its `correlation`.

    Examples:
        >>> import rarejax as rj
        >>> inputs = [rj.dist.LogNormal(0.0, 1.0), rj.dist.LogNormal(0.0, 1.0)]
        >>> print(f"{rj.limit_state.from_pearson(0.5, inputs)[0, 1]:.3f}")
        0.620

    References:
        P.-L. Liu and A. Der Kiureghian (1986), "Multivariate distribution models with prescribed
        marginals and covariances", Probabilistic Engineering Mechanics.
    """
    laws = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    if not is_concrete((correlation, laws)):
        raise ModelError(
            "from_pearson needs concrete numbers. Convert first, outside jit, vmap and grad."
        )
    target = np.asarray(as_correlation(correlation, len(laws)), np.float64)
    rows, columns = np.nonzero(np.triu(target, 1))
    coefficients = _hermite_coefficients(laws, np.union1d(rows, columns))
    products = (coefficients[rows] * coefficients[columns]).T

    def pearson(rho: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, " pairs"]:
        return rho * np.polynomial.polynomial.polyval(rho, products, tensor=False)

    # Pearson's correlation rises with rho, so its values at -1 and 1 bound what is possible.
    wanted = target[rows, columns]
    ones = np.ones(len(rows))
    least = pearson(-ones)
    most = pearson(ones)
    impossible = np.flatnonzero((wanted <= least) | (wanted >= most))
    if len(impossible):
        pair = impossible[0]
        names = laws.keys()
        raise ModelError(
            f"No joint law gives inputs {names[rows[pair]]!r} and {names[columns[pair]]!r} a"
            f" Pearson correlation of {wanted[pair]:g}."
            f" Choose one between {least[pair]:.5f} and {most[pair]:.5f}."
        )

    rho = bisect(lambda rho: pearson(rho) < wanted, -ones, ones, _BISECTION_STEPS).middle
    result = np.eye(len(laws))
    result[rows, columns] = rho
    result[columns, rows] = rho
    return as_correlation(result, name="The copula's correlation for these Pearson correlations")


def _hermite_coefficients(
    laws: Inputs, correlated: Int[np.ndarray, " correlated"]
) -> Float[np.ndarray, "inputs terms"]:
    """Expand each standardised input in the orthonormal Hermite polynomials, from degree 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    with jax.enable_x64(True):
        laws = to_host(laws)
        x = np.asarray(apply_marginals(laws, "from_normal", jnp.tile(nodes, (len(laws), 1))))
        for position in correlated:
            name = laws.keys()[position]
            if not 0 < laws[name].std < np.inf:
                raise ModelError(
                    f"Input {name!r} has no Pearson correlation: its variance is 0 or infinite."
                    " Use a rank correlation, or 0."
                )

    # The recurrence is h_(k+1)(z) = (z h_k(z) - sqrt(k) h_(k-1)(z)) / sqrt(k + 1).
    basis = [np.ones(_QUADRATURE_NODES), nodes]
    for k in range(1, _HERMITE_TERMS):
        basis.append((nodes * basis[k] - np.sqrt(k) * basis[k - 1]) / np.sqrt(k + 1))
    with np.errstate(all="ignore"):
        # Leaving out degree 0 removes the mean, and the norm of the rest is the standard deviation.
        coefficients = (x * weights) @ np.transpose(basis[1:])
        return coefficients / np.linalg.norm(coefficients, axis=1, keepdims=True)
