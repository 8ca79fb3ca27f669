"""Finding the failure points nearest the origin of normal space, from many starts at once.

The search is that of Hasofer, Lind, Rackwitz and Fiessler, with the merit function of Zhang and
Der Kiureghian. The step along the surface has Barzilai and Borwein's length, which keeps it quick
where the surface is strongly curved.
"""

from typing import Any, NamedTuple

import numpy as np

from rarejax.core import portable, random
from rarejax.core.arrays import Array, float_type, namespace
from rarejax.core.keys import AnyKey
from rarejax.core.validation import as_count
from rarejax.limit_state.space import AnyModel, is_black_box, with_slope

CAPACITY = 16
_SAME = 0.3  # Points nearer than this are one.
_FARTHEST = 38.0
_LONGEST_STEP = 8.0
_RELEVANT = 2 * np.log(1e5)  # How much larger a squared index may be than the least.


class DesignPoints(NamedTuple):
    """Distinct local design points in rows, nearest first. Those not `live` are padding.

    Attributes:
        index: The distance from the origin, negative if the origin is on the failing side.
        direction: The unit normal that points into failure.
        smooth: Whether the search converged there, which it cannot at a corner.
        crowded: Whether more points were found than there is room for, or a ridge of them.
        spread: How widely to sample across a direction. It is above 1 where the boundary bends
            inwards.
    """

    u: Array
    index: Array
    direction: Array
    steepness: Array
    live: Array
    smooth: Array
    crowded: Array
    calls: Array
    spread: Array = 1.0


class _Point(NamedTuple):
    """Points in columns, and the tangent plane of `g` at each."""

    u: Array
    g: Array
    steepness: Array
    direction: Array
    """The unit normal that points into failure."""
    gap: Array
    """The distance along it to the surface."""
    across: Array
    """The part of `u` that is at right angles to it."""

    @classmethod
    def of(cls, u: Array, g: Array, slope: Array) -> "_Point":
        unit = abs(slope).max(0)
        steepness = unit * ((slope / unit) ** 2).sum(0) ** 0.5
        direction = slope / -steepness
        return cls(
            u, g, steepness, direction, g / steepness, u - (u * direction).sum(0) * direction
        )

    def converged(self, tolerance: float) -> Array:
        return (abs(self.gap) < tolerance) & ((self.across**2).sum(0) < (10 * tolerance) ** 2)


class _Lanes(NamedTuple):
    at: _Point
    length: Array
    shrink: Array
    live: Array


def scattered(key: AnyKey, d: int, count: int) -> Array:
    """The origin, then opposite pairs of points at 1 to 5 times the usual spread."""
    pairs = (as_count("starts", count) + 1) // 2
    z = random.normal(key, (d, pairs)) * np.linspace(5.0, 1.0, pairs)
    xp = namespace(z)
    return xp.concatenate([xp.zeros((d, 1)), xp.stack([z, -z], -1).reshape(d, -1)], 1)[:, :count]


def search(model: AnyModel, starts: Array, max_steps: int = 100) -> DesignPoints:
    """The design points that the columns of `starts` lead to."""
    xp = namespace(starts)
    max_steps = as_count("max_steps", max_steps)
    ones = xp.ones(starts.shape[1])
    tolerance = 1e-3 if float_type() == np.float32 else 1e-4 if is_black_box(model) else 1e-5

    def step(state: Any) -> Any:
        lanes, calls, count = state
        trial = _trial(lanes)
        g, slope, spent = with_slope(model, trial, lanes.live)
        return _judge(lanes, _Point.of(trial, g, slope), tolerance), calls + spent, count + 1

    # The first pass evaluates the starts themselves, so that g is compiled once.
    first = _Lanes(_Point.of(starts, ones * np.nan, starts * np.nan), ones, ones, ones > 0)
    state = first, xp.zeros(()), 0
    lanes, calls, _ = portable.while_loop(
        lambda s: s[0].live.any() & (s[2] <= max_steps), step, state
    )
    return _distinct(lanes.at, calls, tolerance)


def ridge_probes(key: AnyKey, found: DesignPoints, bends: Array) -> tuple[Array, Array]:
    """Points beside the nearest design point, each failing if 1 + index * curvature is below its
    `bends`.

    That is 1 for a plane and 0 for the sphere. Where it is small, failures spread along the
    boundary much more widely than the inputs do, and a sample around the design point looks precise
    without them. Also says which points no design point accounts for.
    """
    xp = namespace(found.u)
    e = found.direction[0][:, None]
    index = found.index[0]
    aside = 3.0
    z = random.normal(key, (len(e), len(bends)))
    z -= (z * e).sum(0) * e
    along = xp.sqrt(xp.maximum(index**2 - (1 - bends) * aside**2, 0.0))
    probes = along * e + aside * z / xp.maximum(xp.linalg.norm(z, axis=0), 1e-30)
    explained = found.live[1:, None] & (found.direction[1:] @ probes > found.index[1:, None] - 0.5)
    return probes, (len(e) > 1) & (index > xp.where(bends < 0.5, aside + 1, 2.0)) & ~explained.any(
        0
    )


def _trial(lanes: _Lanes) -> Array:
    xp = namespace(lanes.length)
    at = lanes.at
    move = (
        xp.maximum(xp.minimum(at.gap, _LONGEST_STEP), -_LONGEST_STEP) * at.direction
        - lanes.length * at.across
    )
    return xp.where(xp.isnan(at.g) | ~lanes.live, at.u, at.u + lanes.shrink * move)


def _judge(lanes: _Lanes, new: _Point, tolerance: float) -> _Lanes:
    """The lanes, each at its `new` point if that lowers the merit function."""
    xp = namespace(new.u)
    old = lanes.at
    penalty = (
        1.5 * (abs((old.u * old.direction).sum(0)) + xp.minimum(abs(old.gap), _LONGEST_STEP)) + 0.1
    )
    rise = (
        0.5 * ((new.u - old.u) * (new.u + old.u)).sum(0)
        + penalty * (abs(new.g) - abs(old.g)) / old.steepness
    )
    fresh = xp.isnan(old.g)
    usable = xp.isfinite(new.gap)
    accept = lanes.live & usable & (fresh | (rise < 30 * np.finfo(new.u.dtype).eps * penalty**2))

    moved = -lanes.shrink * lanes.length * old.across
    bend = (moved * (new.across - old.across)).sum(0)
    length = xp.where(
        bend > 0, xp.maximum(xp.minimum((moved * moved).sum(0) / bend, 8.0), 1e-3), 1.0
    )
    shrink = xp.where(accept, xp.minimum(lanes.shrink * 4, 1.0), lanes.shrink / 3)
    at = _Point(*(xp.where(accept, after, before) for after, before in zip(new, old, strict=True)))
    done = at.converged(tolerance) | (fresh & ~usable) | (shrink < 1e-4)
    return _Lanes(at, xp.where(accept, length, lanes.length), shrink, lanes.live & ~done)


def _distinct(ends: _Point, calls: Array, tolerance: float) -> DesignPoints:
    xp = namespace(ends.u)
    size = ends.steepness
    direction = ends.direction
    gap = ends.gap
    smooth = ends.converged(tolerance)
    u = (ends.u + gap * direction).T
    radius = xp.linalg.norm(u, axis=1)
    found = (xp.abs(gap) < 0.05) & ((radius < _FARTHEST) | smooth)
    found &= radius**2 <= xp.min(xp.where(found, radius, np.inf)) ** 2 + _RELEVANT

    def take(state: Any) -> Any:
        left, which, count = state
        best = xp.where(left, radius + 0.05 * ~smooth, np.inf).argmin()
        # A search that stopped short, near or beyond the tangent plane of a better point, was on
        # its way there.
        behind = ~smooth & (u @ u[best] > 0.9 * radius[best] ** 2)
        apart = ((u - u[best]) ** 2).sum(1) > _SAME**2
        return left & apart & ~behind, portable.with_set(which, count, best), count + 1

    start = found, xp.zeros(CAPACITY, int), 0
    left, which, count = portable.while_loop(lambda s: s[0].any() & (s[2] < CAPACITY), take, start)
    live = xp.arange(CAPACITY) < count
    u = xp.where(live[:, None], u[which], 0.0)
    radius = radius[which]
    smooth = smooth[which] & live
    normal = xp.where(live[:, None], direction.T[which], xp.eye(1, u.shape[1]))
    index = xp.where(live, xp.where((u * normal).sum(1) < 0, -radius, radius), 0.0)
    normal = xp.where((live & ~smooth & (radius > 0.1))[:, None], u / index[:, None], normal)
    return DesignPoints(
        u, index, normal, xp.where(live, size[which], 1.0), live, smooth, xp.any(left), calls
    )
