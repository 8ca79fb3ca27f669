"""Finding the failure points nearest the origin of normal space, from many starts at once.

The search is that of Hasofer, Lind, Rackwitz and Fiessler, with the merit function of Zhang and
Der Kiureghian. The step along the surface has Barzilai and Borwein's length, which keeps it quick where
the surface is strongly curved.
"""

from typing import Any, NamedTuple

import numpy as np

from rarejax.core import portable, random
from rarejax.core.arrays import Array, float_type, namespace
from rarejax.core.errors import as_count
from rarejax.core.keys import AnyKey
from rarejax.limit_state.space import AnyModel, is_black_box, with_slope

CAPACITY = 16
_SAME = 0.3  # Points nearer than this are one.
_FARTHEST = 38.0
_RELEVANT = 2 * np.log(1e5)  # How much larger a squared index may be than the least.


class DesignPoints(NamedTuple):
    """Distinct local design points in rows, nearest first. Those not `live` are padding.

    Attributes:
        index: The distance from the origin, negative if the origin is on the failing side.
        direction: The unit normal that points into failure.
        smooth: Whether the search converged there, which it cannot at a corner.
        crowded: Whether more points were found than there is room for, or a ridge of them.
        spread: How widely to sample across a direction. It is above 1 where the boundary bends inwards.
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


class _Lanes(NamedTuple):
    u: Array
    g: Array
    slope: Array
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
    max_steps, ones = as_count("max_steps", max_steps), xp.ones(starts.shape[1])
    tolerance = 1e-3 if float_type() == np.float32 else 1e-4 if is_black_box(model) else 1e-5

    def step(state: Any) -> Any:
        lanes, calls, count = state
        trial = _trial(lanes)
        g, slope, spent = with_slope(model, trial, lanes.live)
        return _judge(lanes, trial, g, slope, tolerance), calls + spent, count + 1

    # The first pass evaluates the starts themselves, so that g is compiled once.
    first = _Lanes(starts, ones * np.nan, xp.zeros_like(starts), ones, ones, ones > 0)
    state = first, xp.zeros(()), 0
    lanes, calls, _ = portable.while_loop(lambda s: xp.any(s[0].live) & (s[2] <= max_steps), step, state)
    return _distinct(lanes, calls, tolerance)


def ridge_probes(key: AnyKey, found: DesignPoints, bends: Array) -> tuple[Array, Array]:
    """Points beside the nearest design point, each failing if 1 + index * curvature is below its `bends`.

    That is 1 for a plane and 0 for the sphere. Where it is small, failures spread along the boundary much more
    widely than the inputs do, and a sample around the design point looks precise without them. Also says which
    points no design point accounts for.
    """
    xp = namespace(found.u)
    e, index, aside = found.direction[0][:, None], found.index[0], 3.0
    z = random.normal(key, (len(e), len(bends)))
    z -= (z * e).sum(0) * e
    along = xp.sqrt(xp.maximum(index**2 - (1 - bends) * aside**2, 0.0))
    probes = along * e + aside * z / xp.maximum(xp.linalg.norm(z, axis=0), 1e-30)
    explained = found.live[1:, None] & (found.direction[1:] @ probes > found.index[1:, None] - 0.5)
    return probes, (len(e) > 1) & (index > xp.where(bends < 0.5, aside + 1, 2.0)) & ~explained.any(0)


def _geometry(u: Array, g: Array, slope: Array) -> tuple[Array, Array, Array, Array]:
    """The gradient's size, the normal into failure, the distance to the surface and `u` across the normal."""
    xp = namespace(u)
    unit = abs(slope).max(0)
    size = unit * xp.sqrt(((slope / unit) ** 2).sum(0))
    direction = -slope / size
    return size, direction, g / size, u - (u * direction).sum(0) * direction


def _trial(lanes: _Lanes) -> Array:
    xp = namespace(lanes.u)
    _, direction, gap, across = _geometry(lanes.u, lanes.g, lanes.slope)
    move = xp.clip(gap, -8.0, 8.0) * direction - lanes.length * across
    return xp.where(xp.isnan(lanes.g) | ~lanes.live, lanes.u, lanes.u + lanes.shrink * move)


def _judge(old: _Lanes, u: Array, g: Array, slope: Array, tolerance: Array) -> _Lanes:
    xp = namespace(u)
    size, direction, gap, across = _geometry(old.u, old.g, old.slope)
    _, _, new_gap, new_across = _geometry(u, g, slope)
    penalty = 1.5 * (xp.abs((old.u * direction).sum(0)) + xp.minimum(xp.abs(gap), 8.0)) + 0.1
    rise = 0.5 * ((u - old.u) * (u + old.u)).sum(0) + penalty * (xp.abs(g) - xp.abs(old.g)) / size
    fresh, usable = xp.isnan(old.g), xp.isfinite(new_gap)
    accept = old.live & usable & (fresh | (rise < 30 * xp.finfo(u.dtype).eps * penalty**2))

    moved = -old.shrink * old.length * across
    bend = (moved * (new_across - across)).sum(0)
    length = xp.where(bend > 0, xp.clip((moved * moved).sum(0) / bend, 1e-3, 8.0), 1.0)
    shrink = xp.where(accept, xp.minimum(old.shrink * 4, 1.0), old.shrink / 3)
    pairs = zip((u, g, slope, length), old[:4], strict=True)
    u, g, slope, length = (xp.where(accept, new, before) for new, before in pairs)
    done = _converged(u, g, slope, tolerance) | (fresh & ~usable) | (shrink < 1e-4)
    return _Lanes(u, g, slope, length, shrink, old.live & ~done)


def _converged(u: Array, g: Array, slope: Array, tolerance: Array) -> Array:
    xp = namespace(u)
    _, _, gap, across = _geometry(u, g, slope)
    return (xp.abs(gap) < tolerance) & (xp.linalg.norm(across, axis=0) < 10 * tolerance)


def _distinct(lanes: _Lanes, calls: Array, tolerance: float) -> DesignPoints:
    xp = namespace(lanes.u)
    size, direction, gap, _ = _geometry(lanes.u, lanes.g, lanes.slope)
    smooth = _converged(lanes.u, lanes.g, lanes.slope, tolerance)
    u = (lanes.u + gap * direction).T
    radius = xp.linalg.norm(u, axis=1)
    found = (xp.abs(gap) < 0.05) & ((radius < _FARTHEST) | smooth)
    found &= radius**2 <= xp.min(xp.where(found, radius, np.inf)) ** 2 + _RELEVANT

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = xp.argmin(xp.where(left, radius + 0.05 * ~smooth, np.inf))
        # A search that stopped short, near or beyond the tangent plane of a better point, was on its way there.
        behind = ~smooth & (u @ u[best] > 0.9 * radius[best] ** 2)
        return left & (xp.linalg.norm(u - u[best], axis=1) > _SAME) & ~behind, (best, xp.any(left))

    left, (which, live) = portable.scan(take, found, length=CAPACITY)
    u, radius, smooth = xp.where(live[:, None], u[which], 0.0), radius[which], smooth[which] & live
    normal = xp.where(live[:, None], direction.T[which], xp.eye(1, u.shape[1]))
    index = xp.where(live, xp.where((u * normal).sum(1) < 0, -radius, radius), 0.0)
    normal = xp.where((live & ~smooth & (radius > 0.1))[:, None], u / index[:, None], normal)
    return DesignPoints(u, index, normal, xp.where(live, size[which], 1.0), live, smooth, xp.any(left), calls)
