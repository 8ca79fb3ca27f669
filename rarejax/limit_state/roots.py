"""Finding where many lines cross the boundary, all at once.

The method is that of T. R. Chandrupatla (1997), "A new hybrid quadratic/bisection algorithm for
finding the zero of a nonlinear function without using derivatives", Advances in Engineering
Software. From the ends a and b of a bracket, and the point c that was last dropped from it, let

    xi = (a - b) / (c - b),    phi = (g_a - g_b) / (g_c - g_b).

The next point is a + t (b - a). If phi^2 < xi and (1 - phi)^2 < 1 - xi, then t comes from inverse
quadratic interpolation. Otherwise t is 1/2, so a margin that jumps or is NaN is still bracketed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarejax.core import portable
from rarejax.core.arrays import float_type, namespace
from rarejax.limit_state.shapes import Mask, PerPoint, Scalar
from rarejax.limit_state.standard_normal import failed

# Derived: bisection alone narrows any bracket here to the resolution in about 30 steps.
_MAX_STEPS = 80


class Crossings(NamedTuple):
    """The position of a crossing on each line, a safe position beside it, and the calls spent."""

    root: PerPoint
    safe_end: PerPoint
    calls: Scalar


class _Search(NamedTuple):
    """Brackets with newest end `a`, the fraction `t` to try next, and which are still `active`."""

    a: PerPoint
    g_a: PerPoint
    b: PerPoint
    g_b: PerPoint
    t: PerPoint
    active: Mask
    calls: Scalar
    steps: int


def resolution() -> float:
    """Return the width, in standard deviations, to which a crossing is bracketed."""
    # Derived: an error e moves a probability by about beta * e of itself, which is negligible. In
    # float32 the width stays a few roundings above the spacing of numbers up to 38.
    return 1e-7 if float_type() == np.float64 else 2e-5


def find_crossings(
    along: Callable[[PerPoint, Mask], PerPoint],
    a: PerPoint,
    g_a: PerPoint,
    b: PerPoint,
    g_b: PerPoint,
    mask: Mask,
) -> Crossings:
    """Narrow the brackets from `a` to `b`, each of which has one failing end and one safe end.

    `along(positions, mask)` gives the margin on each line. Lines outside `mask` cost no calls.
    """
    xp = namespace(a)

    def unfinished(search: _Search) -> Mask:
        return xp.any(search.active) & (search.steps < _MAX_STEPS)

    def step(search: _Search) -> _Search:
        position = search.a + search.t * (search.b - search.a)
        return _narrow(search, position, along(position, search.active))

    # The first trial is the secant's, kept off the ends so that the bracket is sure to shrink.
    t = xp.clip(_secant_fraction(g_a, g_b), 0.02, 0.98)
    first = _Search(a, g_a, b, g_b, t, mask, calls=xp.zeros((), a.dtype), steps=0)
    last = portable.while_loop(unfinished, step, first)
    root = last.a + _secant_fraction(last.g_a, last.g_b) * (last.b - last.a)
    return Crossings(root, xp.where(failed(last.g_a), last.b, last.a), last.calls)


def _secant_fraction(g_a: PerPoint, g_b: PerPoint) -> PerPoint:
    """Return how far from a to b the secant crosses zero, or 1/2 if it does not between them."""
    xp = namespace(g_a)
    t = g_a / (g_a - g_b)
    return xp.where((t >= 0) & (t <= 1), t, 0.5)


def _narrow(search: _Search, position: PerPoint, g: PerPoint) -> _Search:
    """Take the new point into each active bracket, and choose the next trial."""
    xp = namespace(g)
    active = search.active
    # The new point becomes a. Of the old ends, the one on its side of the boundary drops out as c.
    same_side = failed(g) == failed(search.g_a)
    c = xp.where(same_side, search.a, search.b)
    g_c = xp.where(same_side, search.g_a, search.g_b)
    keeps_b = same_side | ~active
    b = xp.where(keeps_b, search.b, search.a)
    g_b = xp.where(keeps_b, search.g_b, search.g_a)
    a = xp.where(active, position, search.a)
    g_a = xp.where(active, g, search.g_a)

    xi = (a - b) / (c - b)
    phi = (g_a - g_b) / (g_c - g_b)
    term_of_b = g_a / (g_b - g_a) * g_c / (g_b - g_c)
    term_of_c = (c - a) / (b - a) * g_a / (g_c - g_a) * g_b / (g_c - g_b)
    quadratic = term_of_b + term_of_c
    interpolates = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi) & xp.isfinite(quadratic)
    t = xp.where(interpolates, quadratic, 0.5)

    # A trial stays half the resolution from both ends. When it no longer can, the line is done.
    least = xp.minimum(0.5 * resolution() / xp.abs(b - a), 0.5)
    t = xp.clip(t, least, 1 - least)
    still_active = active & (least < 0.5)
    calls = search.calls + active.sum(dtype=a.dtype)
    return _Search(a, g_a, b, g_b, t, still_active, calls, search.steps + 1)
