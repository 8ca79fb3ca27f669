"""The design point of every part of a series system, however many parts there are.

Each part has one search, and all the searches step together, so a thousand parts cost little more
than a sample of a thousand points. A smooth part is solved by the HL-RF iteration of
`design_points.py`. A part that is itself a parallel system has its design point at a corner, where
that iteration stalls, and is solved by the method of Haugazeau (1968) instead.

All of this runs on the host, in NumPy. The constants marked "Tuned" are checked on the series and
first-passage problems of tests/problems/stress/limit_state.py.
"""

from __future__ import annotations

import functools
from typing import NamedTuple, Self

import numpy as np

from rarejax.core.types import Bool, Float, Int
from rarejax.limit_state.parts import FoundParts, Parts
from rarejax.limit_state.proposals.design_points import Tangent, run_searches
from rarejax.limit_state.shapes import Points

# Tuned: a proposal needs its centres only to a fraction of a standard deviation. The first number
# is that of `Tangent.converged`. A search that ends within the second of its surface is kept.
_TOLERANCE = 0.02
_NEAR_SURFACE = 0.3
# Tuned: a flat part converges in one step, and few that need more than these ever do.
_SMOOTH_STEPS = 24
_CORNER_STEPS = 24
# Derived: a corner of two planes is reached in two steps, and this is far below `_TOLERANCE`.
_PARALLEL = 1e-9
# The searches run this many at a time, which keeps their arrays in the cache.
_SEARCHES_AT_ONCE = 512


class PartPoints(NamedTuple):
    """A half-space {alpha . u >= beta} for each part, through its design point.

    Attributes:
        number: The part.
        alpha: The unit normal that points into failure, in a row.
        beta: The reliability index.
        located: Whether the search reached the part's surface. If not, it ended safe, `beta` is
            that of its last tangent plane, and is NaN if it had none.
    """

    number: Int[np.ndarray, " parts"]
    alpha: Float[np.ndarray, "parts inputs"]
    beta: Float[np.ndarray, " parts"]
    located: Bool[np.ndarray, " parts"]

    def take(self, which: Bool[np.ndarray, " parts"] | slice) -> Self:
        return type(self)(*(field[which] for field in self))

    def in_batches(self) -> list[Self]:
        starts = range(0, len(self.beta), _SEARCHES_AT_ONCE)
        return [self.take(slice(start, start + _SEARCHES_AT_ONCE)) for start in starts]


def locate_parts(found: FoundParts) -> PartPoints:
    """Search for the design point of each part."""
    batches = []
    for start in range(0, len(found.numbers), _SEARCHES_AT_ONCE):
        batch = slice(start, start + _SEARCHES_AT_ONCE)
        # The origin would be a poor start, since a part such as a square has no gradient there.
        starts = found.likely_points.take(found.nearest_point[batch], axis=1)
        batches.append(_locate(found.parts, found.numbers[batch], starts))
    return PartPoints(*map(np.concatenate, zip(*batches, strict=True)))


def _locate(parts: Parts, numbers: Int[np.ndarray, " parts"], starts: Points) -> PartPoints:
    linearise = functools.partial(parts.linearise, numbers)
    ends, _ = run_searches(linearise, starts, _SMOOTH_STEPS, _TOLERANCE)
    alpha = ends.alpha
    beta = (ends.u * alpha).sum(0) + ends.gap
    located = np.abs(ends.gap) < _NEAR_SURFACE

    stalled = np.flatnonzero(~ends.converged(_TOLERANCE) & np.isfinite(ends.gap))
    if len(stalled):
        # Where the tangent plane misses the origin's ray, that ray is the better normal.
        on_surface = ends.u[:, stalled] + ends.gap[stalled] * alpha[:, stalled]
        radius = np.where(located[stalled], np.linalg.norm(on_surface, axis=0), np.inf)
        corner = _nearest_corners(parts, numbers[stalled], starts[:, stalled])
        corner_radius = np.nan_to_num(np.linalg.norm(corner, axis=0), nan=np.inf, posinf=np.inf)
        point = np.where(corner_radius < radius, corner, on_surface)
        radius = np.minimum(radius, corner_radius)

        reached = np.isfinite(radius)
        alpha[:, stalled[reached]] = point[:, reached] / radius[reached]
        beta[stalled[reached]] = radius[reached]
        located[stalled] = reached
    return PartPoints(numbers, alpha.T, beta, located & np.isfinite(alpha).all(0))


def _nearest_corners(parts: Parts, numbers: Int[np.ndarray, " parts"], starts: Points) -> Points:
    """Return the point of each part's failure set that is nearest the origin, or NaN.

    A convex set lies beyond the tangent plane at any safe point. Each step moves to the nearest
    point that is beyond both the new plane and the plane through the last point, at right angles to
    its ray. That one stands for all the earlier planes.
    """
    active = np.ones(len(numbers), bool)
    g, gradient, _ = parts.linearise(numbers, starts, active)
    first = Tangent.at(starts, g, gradient)
    u = ((starts * first.alpha).sum(0) + first.gap) * first.alpha
    gap = np.full(len(numbers), np.inf)

    for _ in range(_CORNER_STEPS):
        g, gradient, _ = parts.linearise(numbers, u, active)
        plane = Tangent.at(u, g, gradient)
        gap = np.where(active, plane.gap, gap)
        active &= gap > _TOLERANCE
        if not active.any():
            break
        u = np.where(active, _nearest_beyond_both(plane), u)
    return np.where(gap < _NEAR_SURFACE, u, np.nan)


def _nearest_beyond_both(plane: Tangent) -> Points:
    """Return the nearest point with alpha . v >= b and e . v >= r, where u = r e."""
    r = np.linalg.norm(plane.u, axis=0)
    e = plane.u / r
    cosine = (plane.alpha * e).sum(0)
    b = r * cosine + plane.gap
    sine_squared = np.maximum(1 - cosine**2, _PARALLEL)
    on_both = ((b - cosine * r) * plane.alpha + (r - cosine * b) * e) / sine_squared
    return np.where(b * cosine >= r, b * plane.alpha, on_both)
