"""The levels of adaptive importance sampling, which `cross_entropy` and `nais` share.

The ideal proposal is proportional to 1[G <= 0] phi, but no point of phi is likely to fail. As in
the improved cross-entropy method of Papaioannou, Geyer and Straub (2019), the indicator is smoothed
to a width sigma, and the levels approach it through the targets

    pi_t(u)  proportional to  phi(u) / (1 + exp(G(u) / sigma_t)),    sigma_0 = infinity.

Each level samples the last proposal, lowers sigma as far as leaves a set share of the sample
effective, and fits the next proposal to the points weighted by pi_t / q. The levels end when the
sharp indicator itself leaves that share.

We smooth with the logistic function where the paper has Phi, since it is cheaper. And we measure
the share against the previous target instead of the proposal, so that an imperfect fit does not
stall the levels. The estimate comes from a fresh sample of the last proposal, so it is unbiased.

The constants marked "Tuned" are checked on the `cross_entropy` and `nais` cells of
tests/problems/limit_state.py.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import keys, portable
from rarejax.core.arrays import namespace, next_power_of_two
from rarejax.core.bisection import bisect
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.registry import Goal, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.validation import as_count
from rarejax.limit_state._importance_sampling import PreparedProposal, as_proposal, sample_mixture
from rarejax.limit_state.auto.checks import checked_plan
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.parts import balanced, usual_scales
from rarejax.limit_state.planning import (
    BLACK_BOX_OPTIONS,
    UNLIMITED_CALLS,
    Estimator,
    block_plan,
    no_answer,
    points_per_block,
)
from rarejax.limit_state.proposals import mixture
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.shapes import Count, Flag, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import (
    AnyModel,
    evaluate,
    failed,
    is_black_box,
    namespace_of,
    nan_as_lowest,
)

Fit = Callable[[AnyKey, Points, PerPoint, int], Mixture]
"""`fit(key, u, log_weights, size)` gives a mixture of `size` components for weighted points."""

Preparation = Callable[[AnyKey, Any, int, int], PreparedProposal]
"""`prepare(key, model, n, max_levels)` is an estimator's `prepare_proposal`, with its size set."""

# The released default of `max_levels`. Reaching it gives a status, and never a wrong answer.
MAX_LEVELS = 60
DRIVER_OPTIONS = (*BLACK_BOX_OPTIONS, "level_size")

# Tuned: a larger share takes more levels, and a smaller one fits each proposal to fewer points.
_EFFECTIVE_SHARE = 0.35
# Tuned: sigma is chosen from this many points, and to 1/512 of its range. It need not be exact.
_POINTS_FOR_WIDTH = 2048
_BISECTION_STEPS = 9
# Tuned: the range searched for log sigma. It is wide at first, when the scale of `g` is unknown.
_FIRST_LOG_RANGE = 30.0
_LATER_LOG_RANGE = 4.0
# Tuned: a mean fitted to k points is off by a squared distance of about d / k, which multiplies the
# variance of the weights by exp(d / k). Beyond this ratio the intervals cannot be trusted.
_MAX_INPUTS_PER_POINT = 3
_MIN_EFFECTIVE_POINTS = 3


class _Level(NamedTuple):
    """A proposal on its way to the failure set.

    Attributes:
        q: The proposal.
        log_width: The log of the sigma of the target that it was fitted to.
        number: The number of levels so far.
        arrived: Whether that target was the sharp indicator.
        effective_points: The effective size of the sample that it was fitted to.
    """

    q: Mixture
    log_width: Scalar
    number: Count
    arrived: Flag
    effective_points: Scalar


def adapt(
    key: AnyKey,
    model: AnyModel,
    n: int,
    *,
    fit: Fit,
    size: int,
    max_levels: int,
    too_many_inputs: bool = False,
) -> PreparedProposal:
    """Run the levels with `n` points each, and return the last proposal, of `size` components."""
    xp = namespace_of(model)
    d = model.dimension
    max_levels = as_count("max_levels", max_levels)
    n = as_count("n", n, 20)

    def unfinished(level: _Level) -> Flag:
        return ~level.arrived & (level.number < max_levels)

    def next_level(level: _Level) -> _Level:
        draw_key, fit_key = keys.split(keys.fold_in(key, level.number))
        u, log_weights = mixture.draw(draw_key, level.q, n)
        g = nan_as_lowest(evaluate(model, u))
        log_width, arrived = _next_width(g, log_weights, level.log_width)
        log_sharp = xp.where(failed(g), 0.0, -np.inf)
        log_weights += xp.where(arrived, log_sharp, _log_smooth_indicator(g, log_width))
        effective_points = 1 / xp.sum(portable.softmax(log_weights) ** 2)
        log_width = xp.where(arrived, -np.inf, log_width)
        q = fit(fit_key, u, log_weights, size)
        return _Level(q, log_width, level.number + 1, arrived, effective_points)

    first = _Level(
        q=mixture.standard_mixture(d, size, xp),
        log_width=xp.full((), np.inf, float),
        number=xp.int32(0),
        arrived=xp.bool_(False),
        effective_points=xp.zeros(()),
    )
    last = portable.while_loop(unfinished, next_level, first)

    too_few_points = last.effective_points < max(d / _MAX_INPUTS_PER_POINT, _MIN_EFFECTIVE_POINTS)
    status = worst(
        when(last.log_width != -np.inf, Status.NOT_REACHED),
        when(last.arrived & (too_many_inputs | too_few_points), Status.OUT_OF_RANGE),
    )
    return PreparedProposal(last.q, last.number.astype(float) * n, status)


def _log_smooth_indicator(g: PerPoint, log_width: Scalar) -> PerPoint:
    """Return -log(1 + exp(g / sigma)). A margin of infinity is safe at any width."""
    xp = namespace(g)
    is_infinite = g == np.inf
    scaled_margin = xp.maximum(g, -1e30) * xp.exp(-log_width)
    return xp.where(is_infinite, -np.inf, -xp.logaddexp(scaled_margin, 0.0))


def _effective_share(log_weights: PerPoint, log_change: PerPoint) -> Scalar:
    """Return E(r)^2 / E(r^2), the share that stays effective if the weights are scaled by r."""
    xp = namespace(log_weights)
    w = portable.softmax(log_weights)
    r = xp.exp(log_change - xp.max(xp.where(w > 0, log_change, -np.inf)))
    r = xp.where(w > 0, r, 0.0)
    return xp.nan_to_num((w @ r) ** 2 / (w @ (r * r)))


def _next_width(g: PerPoint, log_weights: PerPoint, log_width: Scalar) -> tuple[Scalar, Flag]:
    """Return the least log sigma that leaves enough of the sample, and whether 0 itself does."""
    xp = namespace(g)
    g = g[:_POINTS_FOR_WIDTH]
    log_indicator = _log_smooth_indicator(g, log_width)
    log_target_weights = log_weights[:_POINTS_FOR_WIDTH] + log_indicator

    def leaves_enough(log_change: PerPoint) -> Flag:
        return _effective_share(log_target_weights, log_change) > _EFFECTIVE_SHARE

    def is_too_narrow(candidate: Scalar) -> Flag:
        return ~leaves_enough(_log_smooth_indicator(g, candidate) - log_indicator)

    # A width far above every margin makes the indicator flat, so the search need go no higher.
    log_largest_margin = xp.log(xp.max(xp.where(xp.isfinite(g), xp.abs(g), 0.0)) + 1e-30)
    widest = xp.minimum(log_width, log_largest_margin + 2)
    log_range = xp.where(xp.isfinite(log_width), _LATER_LOG_RANGE, _FIRST_LOG_RANGE)
    bracket = bisect(is_too_narrow, widest - log_range, widest, _BISECTION_STEPS)
    return bracket.high, leaves_enough(xp.where(failed(g), -log_indicator, -np.inf))


def adaptive_estimate(
    method: str,
    prepare: Preparation,
    key: AnyKey,
    model: AnyModel,
    n: int,
    *,
    max_levels: int,
    proposal: Any,
) -> Estimate:
    """Adapt a proposal unless one is given, and make the estimate from a fresh sample of it."""
    if proposal is None:
        adapt_key, key = keys.split(key)
        return sample_mixture(method, key, model, n, prepare(adapt_key, model, n, max_levels))
    if not isinstance(proposal, Mixture):
        raise ModelError(
            f"{method}'s proposal must be the details.proposal of a run. Use importance_sampling."
        )
    # This only checks its dimension.
    as_proposal(model, proposal)
    return sample_mixture(method, key, model, n, PreparedProposal(proposal))


def adaptive_plan(
    estimator: Estimator,
    prepare: Preparation,
    key: HostKey,
    model: HostModel,
    goal: Goal,
    options: Options,
) -> Plan:
    """Adapt and test the proposal once, so that every block only samples from it."""
    options = dict(options)
    n = options.pop("level_size", None) or _default_level_size(model)
    if options.get("proposal") is not None:
        return block_plan(estimator, model, options, points_per_block(model))

    max_levels = as_count("max_levels", options.get("max_levels", MAX_LEVELS))
    if goal.max_evals is not None:
        # The budget should hold a few dozen levels, so that most of it is left for the estimate.
        n = min(n, max(next_power_of_two(goal.max_evals / 32), 64))
    levels_in_budget = max((goal.max_evals or UNLIMITED_CALLS) // n - 1, 1)

    scale_key, adapt_key, check_key = keys.split(key, 3)
    in_balance = balanced(model, usual_scales(scale_key, model))
    proposal, _, status = prepare(adapt_key, in_balance, n, min(max_levels, levels_in_budget))
    if status == Status.NOT_REACHED and levels_in_budget < max_levels:
        return no_answer(estimator.__name__, Status.BUDGET_SPENT)
    return checked_plan(estimator, check_key, model, goal, options, proposal, Status(int(status)))


def _default_level_size(model: HostModel) -> int:
    # Tuned: larger levels cost more calls, and smaller ones lose minor modes and fit noisy means.
    least = 1024 if is_black_box(model) else 4096
    return max(next_power_of_two(16 * model.dimension), least)
