"""Finding design points, the failure points that are locally nearest the origin of normal space.

The search is the HL-RF iteration of Hasofer and Lind (1974) and Rackwitz and Fiessler (1978). With
the unit normal alpha = -grad G / |grad G|, it moves u by

    (G / |grad G|) alpha  -  lambda (u - (u . alpha) alpha).

The first term reaches the linearised surface, and the second slides along it towards the origin. A
move is shortened until it lowers the merit function |u|^2 / 2 + c |G| of Zhang and Der Kiureghian
(1995).

We depart from HL-RF in two ways. It has lambda = 1, which oscillates or crawls where the surface is
strongly curved, so we use the step length of Barzilai and Borwein (1988). And we search from many
starts at once, and keep every distinct point, because one design point seldom tells the whole
story.

The constants marked "Tuned" are checked on the `importance_sampling` and `line_sampling` cells of
tests/problems/limit_state.py, and in tests/limit_state/proposals/test_design_points.py.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.arrays import float_type, namespace
from rarejax.core.keys import AnyKey
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Bool, Float, Int, StatusCode
from rarejax.core.validation import as_count
from rarejax.limit_state.numpy_model import Linearisation
from rarejax.limit_state.shapes import Flag, Mask, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import AnyModel, evaluate, failed, is_black_box, linearise

CAPACITY = 16
"""The most design points that are kept."""

STARTS = 64
"""The default number of searches behind a sampling method."""
# Tuned: each step of a black box's search costs d + 1 calls, so it has fewer starts.
BLACK_BOX_STARTS = 16
MAX_STEPS = 100

# Tuned: in standard deviations. A longer step leaves the range where the tangent plane means much.
_LONGEST_STEP = 8.0
# Tuned: a search that must shorten its move to this fraction is stuck, usually at a corner.
_MIN_DAMPING = 1e-4
# Tuned: a search that ends this near the surface has found a failure mode, converged or not.
_NEAR_SURFACE = 0.05
# Tuned: points nearer than this are one. Samples around them would overlap almost wholly anyway.
_SAME_POINT = 0.3
# Derived: Phi(-38) is about the smallest positive float64.
_FARTHEST = 38.0
# Derived: a half-space's probability goes as exp(-beta^2 / 2), so a point whose beta^2 exceeds the
# least by this much adds about 1e-5 of the total.
_RELEVANT_SQUARED_BETA = 2 * np.log(1e5)

# Tuned: values of 1 + beta * curvature, which is 1 for a plane and 0 for the sphere through the
# design point. Below the first the boundary is a ridge, and the method is refused. Below the second
# it bends inwards, and is sampled more widely. Lower values let more ridges through.
_RIDGE_FLATNESS = 0.3
_BENT_FLATNESS = 0.9
_PROBES_PER_TEST = 32
# Tuned: how far to the side of the design point the probes lie, in standard deviations.
_PROBE_OFFSET = 3.0
# Tuned: the widening, over sqrt(d). More bounds the weights better, but wastes more points.
_WIDENING = 0.6


class DesignPoints(NamedTuple):
    """Distinct design points in rows, nearest first, padded to `CAPACITY`.

    Attributes:
        u: The points.
        beta: The reliability index of each: its distance from the origin, negative if the origin is
            on the failing side.
        alpha: The unit normal that points into failure.
        gradient_norm: |grad G| at each.
        mask: Which rows are points and not padding.
        converged: Whether the search converged there, which it cannot at a corner.
        too_many: Whether there were more points than there is room for, or a ridge of them.
        calls: The calls of `g` that finding them took.
        spread: How widely to sample across `alpha`. It is above 1 if the boundary bends inwards.
    """

    u: Float[AnyArray, "modes inputs"]
    beta: Float[AnyArray, " modes"]
    alpha: Float[AnyArray, "modes inputs"]
    gradient_norm: Float[AnyArray, " modes"]
    mask: Bool[AnyArray, " modes"]
    converged: Bool[AnyArray, " modes"]
    too_many: Flag
    calls: Scalar
    spread: Scalar = 1.0


def find_design_points(key: AnyKey, model: AnyModel, starts: int) -> DesignPoints:
    """Search from `starts` random points, and then test whether the nearest result is isolated."""
    found = search(model, scattered_starts(key, model.dimension, starts))
    flatness = np.repeat([_RIDGE_FLATNESS, _BENT_FLATNESS], _PROBES_PER_TEST)
    probes, mask = _curvature_probes(keys.fold_in(key, 1), found, flatness)
    probe_fails = mask & failed(evaluate(model, probes, mask))
    is_ridge, is_bent = probe_fails.reshape(2, -1).any(1)
    spread = 1 + _WIDENING * is_bent / model.dimension**0.5
    return found._replace(
        too_many=found.too_many | is_ridge, calls=found.calls + mask.sum(), spread=spread
    )


def planner_starts(model: AnyModel) -> int:
    """Return the number of searches that a planner makes if the user has not said."""
    return BLACK_BOX_STARTS if is_black_box(model) else STARTS


def design_point_status(found: DesignPoints) -> StatusCode:
    """Return the status of a method that relies on these being all the design points."""
    return worst(
        when(~found.mask[0], Status.NOT_CONVERGED), when(found.too_many, Status.OUT_OF_RANGE)
    )


def scattered_starts(key: AnyKey, d: int, count: int) -> Points:
    """Return the origin, then opposite pairs of points at 5 down to 1 times the usual spread."""
    pairs = (as_count("starts", count) + 1) // 2
    z = random.normal(key, (d, pairs)) * np.linspace(5.0, 1.0, pairs)
    xp = namespace(z)
    origin = xp.zeros((d, 1))
    opposites = xp.stack([z, -z], -1).reshape(d, -1)
    return xp.concatenate([origin, opposites], 1)[:, :count]


class Tangent(NamedTuple):
    """Points in columns, with the tangent plane of G at each.

    Attributes:
        u: The points.
        g: The margin.
        gradient_norm: |grad G|.
        alpha: The unit normal that points into failure.
        gap: The distance along `alpha` to the linearised surface.
        across: The part of `u` that is at right angles to `alpha`.
    """

    u: Points
    g: PerPoint
    gradient_norm: PerPoint
    alpha: Points
    gap: PerPoint
    across: Points

    @classmethod
    def at(cls, u: Points, g: PerPoint, gradient: Points) -> Tangent:
        # Scaling by the largest entry keeps the squares in range, whatever the units of `g`.
        unit = abs(gradient).max(0)
        gradient_norm = unit * ((gradient / unit) ** 2).sum(0) ** 0.5
        alpha = gradient / -gradient_norm
        gap = g / gradient_norm
        across = u - (u * alpha).sum(0) * alpha
        return cls(u, g, gradient_norm, alpha, gap, across)

    def converged(self, tolerance: float) -> Mask:
        """Say which points are on the surface, with the normal passing through the origin."""
        # An error across the normal changes beta only to second order, so it may be larger.
        return (abs(self.gap) < tolerance) & ((self.across**2).sum(0) < (10 * tolerance) ** 2)


class _Searches(NamedTuple):
    """The state of all the searches.

    Attributes:
        point: Where each one is.
        step_length: Its lambda.
        damping: The fraction of the full move that it will try next.
        active: Whether it is still going.
        calls: The calls that all have spent.
        steps: The steps taken.
    """

    point: Tangent
    step_length: PerPoint
    damping: PerPoint
    active: Mask
    calls: Scalar
    steps: int


def search(
    model: AnyModel, starts: Points, max_steps: int = MAX_STEPS, tolerance: float | None = None
) -> DesignPoints:
    """Return the design points that the columns of `starts` lead to."""
    max_steps = as_count("max_steps", max_steps)
    tolerance = tolerance or _tolerance(model)
    ends, calls = run_searches(functools.partial(linearise, model), starts, max_steps, tolerance)
    return _distinct_points(ends, calls, tolerance)


def run_searches(
    linearised: Callable[[Points, Mask], Linearisation],
    starts: Points,
    max_steps: int,
    tolerance: float,
) -> tuple[Tangent, Scalar]:
    """Iterate from each column of `starts`, and return where each ends and the calls of all."""
    xp = namespace(starts)

    def unfinished(searches: _Searches) -> Flag:
        return searches.active.any() & (searches.steps <= max_steps)

    def step(searches: _Searches) -> _Searches:
        trial = _hlrf_trial(searches)
        g, gradient, calls = linearised(trial, searches.active)
        return _accept_or_shorten(searches, Tangent.at(trial, g, gradient), calls, tolerance)

    # A margin of NaN makes the first step evaluate the starts themselves, so `g` is compiled once.
    ones = xp.ones(starts.shape[1])
    unevaluated = Tangent.at(starts, ones * np.nan, starts * np.nan)
    first = _Searches(unevaluated, ones, ones, active=ones > 0, calls=xp.zeros(()), steps=0)
    last = portable.while_loop(unfinished, step, first)
    return last.point, last.calls


def _tolerance(model: AnyModel) -> float:
    """Return the distance from the surface at which a search has converged."""
    # Tuned: each is as tight as rounding, or a black box's finite differences, reliably allow.
    if float_type() == np.float32:
        return 1e-3
    return 1e-4 if is_black_box(model) else 1e-5


def _hlrf_trial(searches: _Searches) -> Points:
    """Return the point that each search tries next."""
    xp = namespace(searches.step_length)
    point = searches.point
    gap = xp.maximum(xp.minimum(point.gap, _LONGEST_STEP), -_LONGEST_STEP)
    move = gap * point.alpha - searches.step_length * point.across
    stays = xp.isnan(point.g) | ~searches.active
    return xp.where(stays, point.u, point.u + searches.damping * move)


def _accept_or_shorten(
    searches: _Searches, new: Tangent, calls: Scalar, tolerance: float
) -> _Searches:
    """Move each search to its `new` point if that lowers the merit, or else shorten its move."""
    xp = namespace(new.u)
    old = searches.point

    # The move is downhill for the merit if c |grad G| exceeds the distance of the tangent plane.
    plane_distance = abs((old.u * old.alpha).sum(0)) + xp.minimum(abs(old.gap), _LONGEST_STEP)
    penalty = 1.5 * plane_distance + 0.1
    rise_of_distance = 0.5 * ((new.u - old.u) * (new.u + old.u)).sum(0)
    rise_of_merit = rise_of_distance + penalty * (abs(new.g) - abs(old.g)) / old.gradient_norm
    is_first_step = xp.isnan(old.g)
    has_tangent = xp.isfinite(new.gap)
    # Near the solution the merit changes by less than rounding, which must not stall the search.
    rounding = 30 * np.finfo(new.u.dtype).eps * penalty**2
    accept = searches.active & has_tangent & (is_first_step | (rise_of_merit < rounding))

    # Barzilai and Borwein's length is s.s / s.y, for the slide s and the change y in `across`.
    slide = -searches.damping * searches.step_length * old.across
    curvature = (slide * (new.across - old.across)).sum(0)
    secant_length = xp.maximum(xp.minimum((slide * slide).sum(0) / curvature, 8.0), 1e-3)
    step_length = xp.where(curvature > 0, secant_length, 1.0)
    damping = xp.where(accept, xp.minimum(searches.damping * 4, 1.0), searches.damping / 3)

    fields = zip(new, old, strict=True)
    point = Tangent(*(xp.where(accept, after, before) for after, before in fields))
    done = point.converged(tolerance) | (is_first_step & ~has_tangent) | (damping < _MIN_DAMPING)
    return _Searches(
        point=point,
        step_length=xp.where(accept, step_length, searches.step_length),
        damping=damping,
        active=searches.active & ~done,
        calls=searches.calls + calls,
        steps=searches.steps + 1,
    )


class _Selection(NamedTuple):
    """The searches that are not yet accounted for, and the first `size` of those `chosen`."""

    remaining: Mask
    chosen: Int[AnyArray, " modes"]
    size: int


def _distinct_points(ends: Tangent, calls: Scalar, tolerance: float) -> DesignPoints:
    """Reduce the ends of the searches to the distinct points that matter, nearest first."""
    xp = namespace(ends.u)
    converged = ends.converged(tolerance)
    u = (ends.u + ends.gap * ends.alpha).T
    radius = xp.linalg.norm(u, axis=1)
    on_surface = (xp.abs(ends.gap) < _NEAR_SURFACE) & ((radius < _FARTHEST) | converged)
    least_radius = xp.min(xp.where(on_surface, radius, np.inf))
    relevant = on_surface & (radius**2 <= least_radius**2 + _RELEVANT_SQUARED_BETA)

    def has_more(selection: _Selection) -> Flag:
        return selection.remaining.any() & (selection.size < CAPACITY)

    def take_nearest(selection: _Selection) -> _Selection:
        # Of two ends that are about equally near, the one that converged is preferred.
        best = xp.where(selection.remaining, radius + _NEAR_SURFACE * ~converged, np.inf).argmin()
        # A search that stopped near or beyond a better point's tangent plane was on its way there.
        on_its_way = ~converged & (u @ u[best] > 0.9 * radius[best] ** 2)
        is_elsewhere = ((u - u[best]) ** 2).sum(1) > _SAME_POINT**2
        remaining = selection.remaining & is_elsewhere & ~on_its_way
        chosen = portable.with_set(selection.chosen, selection.size, best)
        return _Selection(remaining, chosen, selection.size + 1)

    nothing_chosen = _Selection(relevant, xp.zeros(CAPACITY, int), 0)
    remaining, chosen, size = portable.while_loop(has_more, take_nearest, nothing_chosen)

    mask = xp.arange(CAPACITY) < size
    points = xp.where(mask[:, None], u[chosen], 0.0)
    distance = radius[chosen]
    is_smooth = converged[chosen] & mask
    alpha = xp.where(mask[:, None], ends.alpha.T[chosen], xp.eye(1, points.shape[1]))
    origin_fails = (points * alpha).sum(1) < 0
    beta = xp.where(mask, xp.where(origin_fails, -distance, distance), 0.0)
    # At a corner the gradient is that of one face, so the ray from the origin is the better normal.
    is_corner = mask & ~is_smooth & (distance > 0.1)
    alpha = xp.where(is_corner[:, None], points / beta[:, None], alpha)
    return DesignPoints(
        u=points,
        beta=beta,
        alpha=alpha,
        gradient_norm=xp.where(mask, ends.gradient_norm[chosen], 1.0),
        mask=mask,
        converged=is_smooth,
        too_many=xp.any(remaining),
        calls=calls,
    )


def _curvature_probes(key: AnyKey, found: DesignPoints, flatness: PerPoint) -> tuple[Points, Mask]:
    """Return points beside the nearest design point, and which of them are worth a call.

    A probe fails if 1 + beta * curvature, in its direction, is below its `flatness`. Where that
    factor is small, failures spread along the boundary much more widely than the inputs do, and a
    sample around the design point looks precise although it misses them.
    """
    xp = namespace(found.u)
    alpha = found.alpha[0][:, None]
    beta = found.beta[0]
    d = len(alpha)
    sideways = random.normal(key, (d, len(flatness)))
    sideways -= (sideways * alpha).sum(0) * alpha
    # At an offset s, a surface of this flatness is at sqrt(beta^2 - (1 - flatness) s^2).
    depth = xp.sqrt(xp.maximum(beta**2 - (1 - flatness) * _PROBE_OFFSET**2, 0.0))
    length = xp.maximum(xp.linalg.norm(sideways, axis=0), 1e-30)
    probes = depth * alpha + _PROBE_OFFSET * sideways / length

    # A probe in or near the half-space of another design point would fail for that reason alone.
    is_other = found.mask[1:, None]
    in_other_mode = is_other & (found.alpha[1:] @ probes > found.beta[1:, None] - 0.5)
    # Where failure is not rare, the sample covers the boundary well whatever its shape.
    min_beta = xp.where(flatness == _RIDGE_FLATNESS, _PROBE_OFFSET + 1, 2.0)
    return probes, (d > 1) & (beta > min_beta) & ~in_other_mode.any(0)
