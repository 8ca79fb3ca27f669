"""Restarted GMRES (Saad and Schultz, 1986), for systems that are scaled to have entries near 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float, Int
from rarejax.repairable.markov.backend import added, product, ratio, while_loop

Vector = Float[AnyArray, " states"]
Operator = Callable[[Vector], Vector]

# Tuned: a longer basis finds more of the slow modes of a stiff chain at once. The first figure is
# the most numbers that it may hold. The stiff chains of tests/repairable/markov use it.
_NUMBERS_IN_BASIS = 2**25
_BASIS_RANGE = (24, 96)
# Tuned: a cycle ends early once it has cut the residual by this many roundings.
_ROUNDINGS = 1e4
_MOST_CYCLES = 30


class _Arnoldi(NamedTuple):
    """After k steps, `operator(basis[:k]) = hessenberg[:k] @ basis`."""

    k: Int[AnyArray, ""]
    basis: Float[AnyArray, "size+1 states"]
    hessenberg: Float[AnyArray, "size size+1"]
    null: Float[AnyArray, " size+1"]
    """It is orthogonal to the rows of `hessenberg`, and 1 over its length is the residual."""


def _norm(x: Vector) -> Float[AnyArray, ""]:
    return namespace(x).sqrt(product(x, x))


def cycle(operator: Operator, b: Vector) -> Vector:
    """The x of least residual `b - operator(x)`, among the combinations of b's first few images."""
    xp = namespace(b)
    size = min(int(np.clip(_NUMBERS_IN_BASIS // len(b), *_BASIS_RANGE)), len(b))
    least_residual = _ROUNDINGS * np.finfo(b.dtype).eps

    def extend(state: _Arnoldi) -> _Arnoldi:
        k = state.k
        # The later rows are still 0. Only NumPy can leave them out.
        basis = state.basis[: k + 1] if xp is np else state.basis
        w = operator(state.basis[k])
        h = xp.zeros(len(basis), b.dtype)
        for _ in range(2):  # Once is not enough to stay orthogonal.
            projection = product(basis, w)
            w = w - product(projection, basis)
            h = h + projection
        length = xp.maximum(_norm(w), np.finfo(b.dtype).tiny ** 0.25)
        h = added(xp.pad(h, (0, size + 1 - len(h))), k + 1, length)
        return _Arnoldi(
            k + 1,
            _with_row(state.basis, k + 1, w / length),
            _with_row(state.hessenberg, k, h),
            added(state.null, k + 1, -product(h, state.null) / length),
        )

    def is_unfinished(state: _Arnoldi) -> AnyArray:
        return (state.k < size) & (_norm(state.null) * least_residual < 1) & (_norm(b) > 0)

    first = xp.asarray(np.arange(size + 1) == 0, b.dtype)
    basis = _with_row(xp.zeros((size + 1, len(b)), b.dtype), 0, ratio(b, _norm(b)))
    start = _Arnoldi(xp.int32(0), basis, xp.zeros((size, size + 1), b.dtype), first + 0)
    _, basis, hessenberg, _ = while_loop(is_unfinished, extend, start)
    weights = xp.linalg.lstsq(xp.nan_to_num(hessenberg.T), _norm(b) * first)[0]
    return product(weights, basis[:-1])


def _with_row(rows: AnyArray, k: Int[AnyArray, ""], row: AnyArray) -> AnyArray:
    if isinstance(rows, np.ndarray):
        rows[k] = row
        return rows
    return rows.at[k].set(row)


class _Solving(NamedTuple):
    cycles: Int[AnyArray, ""]
    x: Vector
    residual: Vector
    has_progressed: AnyArray


def solve(operator: Operator, b: Vector) -> Vector:
    """The x for which `operator(x)` is b, or NaN if it is not found."""
    xp = namespace(b)
    eps = np.finfo(b.dtype).eps
    scale = abs(b).max()
    b = ratio(b, scale)

    def improve(state: _Solving) -> _Solving:
        x = state.x + cycle(operator, state.residual)
        residual = b - operator(x)
        return _Solving(state.cycles + 1, x, residual, _norm(residual) < _norm(state.residual))

    def is_unfinished(state: _Solving) -> AnyArray:
        is_inexact = _norm(state.residual) > _ROUNDINGS * eps * _norm(b)
        return (state.cycles < _MOST_CYCLES) & state.has_progressed & is_inexact

    last = while_loop(is_unfinished, improve, _Solving(xp.int32(0), 0 * b, b, xp.asarray(True)))
    return xp.where(_norm(last.residual) <= eps**0.5 * _norm(b), scale * last.x, np.nan)
