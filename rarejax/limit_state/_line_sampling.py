"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004).

Given a unit vector alpha that points towards failure, draw standard normal points v_i in the plane
at right angles to it. If the line v_i + t alpha enters the failure set at t = c_i, then

    P = (1 / N) sum_i Phi(-c_i).

The rare direction is integrated exactly, so the variance comes only from the boundary's curvature.

We depart from the paper in three ways.

- A line may cross the boundary several times, and its mass is that of all its failing segments (see
  `lines.py`).
- With several design points, each line follows one that is chosen at random. It counts only the
  part of space that is nearer its own design point than any other, so nothing is counted twice.
- Where the boundary bends towards the origin, the v_i are drawn more widely and are weighted back.

The constants marked "Tuned" are checked on the `line_sampling` cells of
tests/problems/limit_state.py.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import keys, normal, portable, random
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status
from rarejax.core.types import AnyArray, Float, Int, Key, StatusCode
from rarejax.core.validation import as_float
from rarejax.limit_state.auto.checks import MISSED_REGION, misses_a_mode
from rarejax.limit_state.lines import (
    Lines,
    LineStatistics,
    integrate_lines,
    lines_plan,
    mean_over_lines,
)
from rarejax.limit_state.log_space import log_normal_mass
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import BLACK_BOX_OPTIONS, host_planner, no_answer
from rarejax.limit_state.proposals.design_points import (
    STARTS,
    DesignPoints,
    design_point_status,
    find_design_points,
    planner_starts,
)
from rarejax.limit_state.proposals.mixture import MODE_SHARE_POWER, Mixture
from rarejax.limit_state.shapes import Mask, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import AnyModel, namespace_of

# Tuned: each node costs a call on every line, and fewer leave more to chance in narrow segments.
NODES = 16
# Derived: a line is scanned from this far before the origin to this far past its design point. The
# mass beyond is under 1e-6 of that past the design point.
_SCAN_MARGIN = 5.0
# Derived: along a user's direction the design point is unknown, and Phi(-13) is 6e-39.
_SCAN_END = 13.0


class PreparedDirections(NamedTuple):
    """What the lines follow, the calls that went into finding it, and the status it implies."""

    direction: DesignPoints | Float[AnyArray, " inputs"]
    calls: Scalar = 0
    status: StatusCode = Status.OK


def prepare_directions(key: AnyKey, model: AnyModel, starts: int) -> PreparedDirections:
    """Find the design points from `starts` searches. Their normals are the directions."""
    found = find_design_points(key, model, starts)
    return PreparedDirections(found, found.calls, design_point_status(found))


class _Directions(NamedTuple):
    """The important directions, one in each row.

    Attributes:
        alpha: The unit vectors.
        beta: The distance along each to its design point.
        log_share: The log of the share of the lines that follow each.
        scan_end: How far along each the lines are scanned.
        spread: The standard deviation with which the v_i are drawn.
    """

    alpha: Float[AnyArray, "modes inputs"]
    beta: Float[AnyArray, " modes"]
    log_share: Float[AnyArray, " modes"]
    scan_end: Float[AnyArray, " modes"]
    spread: Scalar


def _draw_lines(choice_key: AnyKey, noise_key: AnyKey, modes: _Directions, count: int) -> Lines:
    """Draw `count` lines, each with the weighted normal measure of its own mode's cell."""
    xp = namespace(modes.alpha)
    d = modes.alpha.shape[1]
    mode = random.categorical(choice_key, modes.log_share, (count,))
    z = random.normal(noise_key, (d, count))
    alpha = modes.alpha.T[:, mode]
    v = modes.spread * (z - (z * alpha).sum(0) * alpha)

    # The weight undoes the wider spread in the d - 1 dimensions of v, and the choice of the mode.
    log_volume = (d - 1) * xp.log(modes.spread)
    log_spread_weight = log_volume - 0.5 * (1 - modes.spread**-2) * (v * v).sum(0)
    log_weight = log_spread_weight - modes.log_share[mode]
    low, high = _own_cell(modes, mode, v, alpha)

    def log_mass(a: PerPoint, b: PerPoint) -> PerPoint:
        # For a line that fails from c onwards, this is the paper's Phi(-c).
        a = xp.maximum(a, low)
        b = xp.minimum(b, high)
        return xp.where(a < b, log_normal_mass(a, b) + log_weight, -np.inf)

    def log_density(t: AnyArray) -> AnyArray:
        return xp.where((low < t) & (t < high), normal.logpdf(t) + log_weight, -np.inf)

    # If the origin fails, the design point lies behind it and the scan starts further back.
    start = xp.maximum(low, -_SCAN_MARGIN - xp.maximum(-modes.beta[mode], 0.0))
    return Lines(v, alpha, start, modes.scan_end[mode], log_mass, log_density)


@estimator(LimitState)
def line_sampling(
    key: Key,
    model: LimitState,
    n: int,
    *,
    direction: Any = None,
    nodes: int = NODES,
    starts: int = STARTS,
) -> Estimate:
    """Estimate `P(g(X) <= 0)` by integrating exactly along random lines that point at failure.

    By default the lines follow the normal at every design point that is found. The estimate is
    unbiased, and needs very few lines if the boundary is nearly flat, in any dimension. That makes
    it a good check of `form`. Do not use it for a boundary that bends strongly towards the origin,
    or that has no isolated design points.

    Args:
        key: A JAX random key.
        model: The limit state.
        n: The number of lines. Each costs `nodes` calls, and a few more for each crossing.
        direction: A vector in standard normal space for all the lines to follow, in place of the
            design points. Its length does not matter.
        nodes: The number of points at which each line is scanned for crossings, at least 4.
        starts: The number of design-point searches, if no `direction` is given.

    Returns:
        An `Estimate` whose `details` holds up to 16 failure `points`, their margins `g`, and the
        number of `undefined` points. Its status is `NOT_CONVERGED` if no design point was found. It
        is `OUT_OF_RANGE` if there are too many, or a ridge, or a line has more than 8 crossings. It
        is `NO_HITS` or `COLLAPSED` if no line or only a few carry the estimate, and `MODEL_NAN` if
        `g` gave NaN.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> inputs = [rj.dist.Normal(0.0, 1.0)] * 2
        >>> model = rj.LimitState(lambda x: 5.0 - x[0] + 0.1 * x[1] ** 2, inputs)
        >>> result = rj.limit_state.line_sampling(jax.random.key(0), model, 500)
        >>> print(f"{result.value:.0e}")
        2e-07

    References:
        P. S. Koutsourelakis, H. J. Pradlwarter and G. I. Schuëller (2004), "Reliability of
        structures in high dimensions, part I: algorithms and applications", Probabilistic
        Engineering Mechanics.
    """
    search_key, key = keys.split(key)
    if direction is None:
        prepared = prepare_directions(search_key, model, starts)
    else:
        prepared = PreparedDirections(direction)
    modes = stop_gradient(_as_directions(model, prepared.direction))

    def draw(key: AnyKey, mask: Mask) -> LineStatistics:
        choice_key, noise_key, scan_key = keys.split(key, 3)
        lines = _draw_lines(choice_key, noise_key, modes, len(mask))
        return integrate_lines(scan_key, model, lines, mask, nodes=nodes, from_origin=False)

    return mean_over_lines(
        "line_sampling", draw, key, model, n, earlier_calls=prepared.calls, status=prepared.status
    )


def _as_directions(model: AnyModel, direction: Any) -> _Directions:
    """Convert design points, or a user's vector, to the directions of the lines."""
    xp = namespace_of(model)
    if isinstance(direction, DesignPoints):
        beta = direction.beta
        # Other design points are modes of their own only if they and the origin are on the safe
        # side.
        is_nearest = xp.arange(len(beta)) == 0
        is_used = is_nearest | (direction.mask & (beta > 0) & (beta[0] > 0))
        log_share = xp.where(is_used, MODE_SHARE_POWER * portable.normal_logcdf(-beta), -np.inf)
        log_share -= portable.log_sum_exp(log_share)
        scan_end = xp.maximum(beta, 0.0) + _SCAN_MARGIN
        return _Directions(direction.alpha, beta, log_share, scan_end, direction.spread)

    vector = xp.asarray(as_float("direction", direction))
    if vector.shape != (model.dimension,):
        raise ModelError(
            f"direction must be a vector of {model.dimension} numbers, not of shape {vector.shape}."
        )
    return _Directions(
        alpha=(vector / xp.linalg.norm(vector))[None],
        beta=xp.zeros(1),
        log_share=xp.zeros(1),
        scan_end=xp.full(1, _SCAN_END),
        spread=1.0,
    )


def _own_cell(
    modes: _Directions, mode: Int[AnyArray, " lines"], v: Points, alpha: Points
) -> tuple[PerPoint, PerPoint]:
    """Return the range of t in which each line is nearer its own design point than any other."""
    xp = namespace(v)
    centres = modes.alpha * xp.abs(modes.beta)[:, None]
    is_used = modes.log_share > -np.inf
    # The nearest centre c has the greatest c.u - |c|^2 / 2, which is linear in t along a line.
    intercept = centres @ v - 0.5 * (centres**2).sum(1)[:, None]
    rate = centres @ alpha
    is_own = xp.arange(len(centres))[:, None] == mode
    lead = (intercept * is_own).sum(0) - intercept
    gain = (rate * is_own).sum(0) - rate

    # The line's own centre is ahead of another where lead + gain * t > 0.
    is_rival = is_used[:, None] & ~is_own
    t_level = -lead / xp.where(gain == 0, 1e-30, gain)
    low = xp.where(is_rival & (gain >= 0), t_level, -np.inf).max(0)
    high = xp.where(is_rival & (gain < 0), t_level, np.inf).min(0)
    return low, high


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Find the directions once, so that every block only draws lines."""
    if options.get("direction") is None:
        search_key, check_key = keys.split(key)
        starts = options.get("starts", planner_starts(model))
        found = find_design_points(search_key, model, starts)
        status = Status(int(design_point_status(found)))
        if status != Status.OK:
            return no_answer("line_sampling", status)
        # The lines are as widely spread across their directions as this mixture, and far longer.
        reach = replace(Mixture.over(found), along=np.full(len(found.beta), 2 * _SCAN_MARGIN))
        if misses_a_mode(check_key, model, goal, reach):
            return no_answer("line_sampling", Status.OUT_OF_RANGE, MISSED_REGION)
        options = {**options, "direction": found}
    return lines_plan(line_sampling, model, options, nodes=options.get("nodes", NODES))


METHOD = Method(line_sampling, host_planner("line_sampling", plan), BLACK_BOX_OPTIONS)
