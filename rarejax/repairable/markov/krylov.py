"""Restarted GMRES (Saad and Schultz, 1986), for systems that are scaled to have entries near 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float, Int
from rarejax.repairable.markov.backend import product, ratio, while_loop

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
    """After k steps, `operator(basis[:k]) = triangle[:k] @ rotation @ basis`."""

    k: Int[AnyArray, ""]
    basis: Float[AnyArray, "size+1 states"]
    triangle: Float[AnyArray, "size size+1"]
    """The Hessenberg matrix after the rotations, which leave it lower triangular."""
    rotation: Float[AnyArray, "size+1 size+1"]
    """The product of the Givens rotations. Its entry [k, 0] is the relative residual."""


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
        h, rotation = _rotated(state.rotation, k, xp.pad(h, (0, size + 1 - len(h))), length)
        return _Arnoldi(
            k + 1,
            _with_row(state.basis, k + 1, w / length),
            _with_row(state.triangle, k, h),
            rotation,
        )

    def is_unfinished(state: _Arnoldi) -> AnyArray:
        residual = abs(state.rotation[state.k, 0])
        return (state.k < size) & (residual > least_residual) & (_norm(b) > 0)

    basis = _with_row(xp.zeros((size + 1, len(b)), b.dtype), 0, ratio(b, _norm(b)))
    triangle = xp.zeros((size, size + 1), b.dtype)
    start = _Arnoldi(xp.int32(0), basis, triangle, xp.eye(size + 1, dtype=b.dtype))
    last = while_loop(is_unfinished, extend, start)
    return _norm(b) * product(_weights(last), last.basis[:-1])


def _rotated(
    rotation: Float[AnyArray, "size+1 size+1"],
    k: Int[AnyArray, ""],
    h: Float[AnyArray, " size+1"],
    subdiagonal: Float[AnyArray, ""],
) -> tuple[Float[AnyArray, " size+1"], Float[AnyArray, "size+1 size+1"]]:
    """The new Hessenberg column after every Givens rotation, and the product of those.

    The column is h, with `subdiagonal` at k + 1. The newest rotation moves that into the diagonal.
    """
    h = product(rotation, h)
    diagonal = namespace(h).hypot(h[k], subdiagonal)
    cosine = h[k] / diagonal
    sine = subdiagonal / diagonal
    upper = cosine * rotation[k] + sine * rotation[k + 1]
    lower = cosine * rotation[k + 1] - sine * rotation[k]
    rotation = _with_row(rotation, k, upper)
    rotation = _with_row(rotation, k + 1, lower)
    return _with_row(h, k, diagonal), rotation


def _weights(state: _Arnoldi) -> Float[AnyArray, " size"]:
    """The weights of the basis for a b of length 1, by back substitution.

    LAPACK is avoided. For a stack it waits on the threads that run the stack, and never returns.
    """

    def substitute(unknown: tuple[Int[AnyArray, ""], AnyArray]) -> tuple[AnyArray, AnyArray]:
        count, weights = unknown
        j = count - 1
        column = state.triangle[:, j]
        return j, _with_row(
            weights, j, (state.rotation[j, 0] - product(weights, column)) / column[j]
        )

    zeros = namespace(state.triangle).zeros_like(state.triangle[:, 0])
    return while_loop(lambda unknown: unknown[0] > 0, substitute, (state.k, zeros))[1]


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
