"""Which method for which problem: the choice behind `method="auto"`.

1. If the budget is small, calls are costly. Use `kriging` for few inputs, and otherwise `subset`.
2. Run a small subset simulation. If failure is not rare, use `crude`.
3. Search for the failure modes, and fit a mixture to them (`mode_search.py`).
4. Measure the mixture's variance on the failures of a second subset simulation, which show what the
   mixture's own sample leaves out. If it is poor, search again more thoroughly.
5. Use `importance_sampling` if its variance is well below that of `subset` and `crude`, or if
   `subset` is blind to a mode. Otherwise use the better of those two.

A variance here is the relative variance times the number of calls, so that the calls needed to
reach a relative error `rtol` are `variance / rtol**2`. The cost of a call is judged by the budget
that it is given and never by the clock, so that a key fixes the result.

The constants marked "Tuned" are checked on the `auto` cells of tests/problems/limit_state.py, and
in the tables of `bench.limit_state.coverage` and `bench.first_answer`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarejax.core import keys
from rarejax.core.arrays import next_power_of_two
from rarejax.core.host import repeats
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Options, Plan, Uncompiled
from rarejax.core.status import Status
from rarejax.limit_state import _crude, _importance_sampling, _kriging, _subset
from rarejax.limit_state._subset import Level
from rarejax.limit_state.auto.mode_search import (
    THOROUGH_CALLS,
    Modes,
    find_modes,
    find_modes_thoroughly,
)
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import (
    block_plan,
    no_answer,
    points_per_block,
    run_in_numpy,
)
from rarejax.limit_state.proposals.validation import THOROUGH_SIZE_FACTOR, validation_weights
from rarejax.limit_state.shapes import PerPoint
from rarejax.limit_state.standard_normal import is_black_box

# Tuned: a smaller budget cannot pay for the search for modes and leave enough to sample.
_SMALL_BUDGET = 40_000
# Tuned: a search may take one part in this many of the budget.
_BUDGET_PER_SEARCH = 3
# Tuned: crude sampling is chosen if it needs fewer calls than these. Its points are the cheapest to
# draw and it needs no search, but that matters only if `g` is cheap too.
_CRUDE_CALLS = 4e5
_BLACK_BOX_CRUDE_CALLS = 2e4
# Tuned: however loose the goal, crude sampling is not chosen at longer odds against failure.
_MAX_CRUDE_ODDS = 1000.0
# Tuned: an absolute tolerance is never read as a looser relative one than this.
_LOOSEST_RTOL = 0.3
# Derived: exp(-700) is near the smallest float64.
_MIN_LOG_P = -700.0

# Tuned: above either of these the failure set is intricate, and a larger second run is worth its
# cost, provided that the budget is this many times the first run's calls.
_INTRICATE_VARIANCE = 12
_INTRICATE_DESIGN_POINTS = 4
_BUDGET_PER_PILOT = 64
# Tuned: a proposal with a greater variance may have more modes to cover than it has found. It was
# set by many corner modes in different units, as in the wedge problems.
_POOR_VARIANCE = 25.0
# Tuned: with more of the probability than this near no design point, intervals are too narrow. It
# was set by a corner among 40 inputs (`test_auto_locates_a_corner_among_forty_inputs`).
_MAX_UNEXPLAINED = 0.03
# Tuned: with more inputs, even the means of long chains are too noisy to repay their cost.
_MAX_THOROUGH_INPUTS = 256

# Tuned: a mixture's variance is known less surely than its rivals', so it must win by this factor.
_REQUIRED_ADVANTAGE = 3
# Tuned: subset simulation has missed a mode if the mixture's estimate is higher by this log, which
# is far more than a pilot's error. A smaller hidden share counts too, if the mixture is usable.
_LOG_DISAGREEMENT = 2.5
_USABLE_VARIANCE = 1e3
# Tuned: a block should expect this many visits to all the failure set but a share of
# min(rtol, 0.03) / 3. Until then its own error is too small. A run takes a few blocks.
_VISITS = 3
_MAX_NEGLECTED_RTOL = 0.03
_MIN_BLOCKS = 4
# Tuned: below this variance and this largest weight, the search has measured the variance well
# enough to set the length of the run, with a margin, and the driver needs no pilot of its own.
_LIGHT_VARIANCE = 8.0
_LIGHT_WEIGHT = 100.0
_LENGTH_MARGIN = 1.1
# Tuned: a run of no more blocks than this is quicker as one, since a block's bookkeeping costs as
# much as a thousand points.
_FEW_BLOCKS = 8

# Tuned: a surrogate's own cost is repaid only for calls so costly that the budget is below this,
# and only with few inputs. The last number caps its correction. Checked in test_black_box.py.
_SURROGATE_BUDGET = 3000
_SURROGATE_INPUTS = 10
_SURROGATE_RESERVE = 64
# Tuned: on a small budget, crude sampling does as well as subset simulation above this probability,
# and fewer calls than this cannot fill its levels.
_COMMON_PROBABILITY = 0.02
_MIN_SUBSET_BUDGET = 400


class _Evidence(NamedTuple):
    """What is known of a proposal once it has been tested.

    Attributes:
        modes: The findings of the search, with the proposal.
        validation: The independent subset simulation that tested it.
        weights: The relative weights of that simulation's failures under the proposal.
        variance: The greater of the proposal's variances by its own sample and by those weights.
    """

    modes: Modes
    validation: Level
    weights: PerPoint
    variance: float


def choose(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Choose a method from a pilot, and return its plan with the reason for it."""
    if options.get("proposal") is not None:
        plan = _importance_sampling.plan(key, model, goal, options)
        return replace(plan, reason="A proposal was given, so importance sampling uses it.")
    budget = goal.max_evals or math.inf
    if budget < _SMALL_BUDGET:
        return _choose_for_small_budget(key, model, goal, options)

    subset_key, search_key = keys.split(key)
    pilot = _subset.pilot_run(subset_key, model, _subset.pilot_size(model))
    log_p = _subset.rough_log_probability(pilot)
    calls = int(pilot.calls)
    rtol = _working_rtol(goal, log_p)
    if _is_common(model, log_p, rtol):
        reason = (
            f"Failure is not rare (about {math.exp(log_p):.1g}), so crude Monte Carlo is quickest."
        )
        return replace(_crude.plan(key, model, goal, options), pilot_evals=calls, reason=reason)

    modes = find_modes(search_key, model, pilot, rtol=rtol, max_calls=budget / _BUDGET_PER_SEARCH)
    if modes.proposal is None:
        status = Status(int(_subset.stop_status(pilot, _subset.PILOT_MAX_LEVELS)))
        reason = "None of the searches for failure modes met a failure."
        return no_answer("subset", status, calls=calls + modes.calls, reason=reason)

    size = _subset.pilot_size(model)
    if _is_intricate(modes) and _BUDGET_PER_PILOT * calls < budget:
        size *= THOROUGH_SIZE_FACTOR
    validation = _subset.pilot_run(subset_key, model, size, repeat=1)
    evidence = _test(modes, validation)
    if _needs_thorough_search(model, evidence, rtol, budget):
        modes = find_modes_thoroughly(keys.fold_in(search_key, 2), model, pilot, modes)
        evidence = _test(modes, validation)

    calls += modes.calls + int(validation.calls)
    if goal.max_evals:
        goal = replace(goal, max_evals=max(goal.max_evals - calls, 1))
    plan = _choose_by_variance(key, model, goal, options, evidence, rtol)
    reason = f"{_describe(model, modes, log_p)} {plan.reason}"
    return replace(plan, pilot_evals=calls, reason=reason)


def _working_rtol(goal: Goal, log_p: float) -> float:
    """Return the relative error that the goal comes to, for a probability near `exp(log_p)`."""
    if goal.atol is None or log_p <= _MIN_LOG_P:
        return goal.planning_rtol
    return min(max(goal.atol / math.exp(log_p), goal.rtol or 0.0), _LOOSEST_RTOL)


def _is_common(model: HostModel, log_p: float, rtol: float) -> bool:
    """Say whether crude sampling would reach `rtol` sooner than a search for modes could end."""
    # It needs odds / rtol^2 calls, where the odds against failure are (1 - p) / p.
    allowed_calls = _BLACK_BOX_CRUDE_CALLS if is_black_box(model) else _CRUDE_CALLS
    allowed_odds = min(allowed_calls * rtol**2, _MAX_CRUDE_ODDS)
    return log_p > -math.log1p(allowed_odds)


def _is_intricate(modes: Modes) -> bool:
    many_points = modes.design.mask.sum() > _INTRICATE_DESIGN_POINTS or modes.design.too_many
    return bool(modes.variance > _INTRICATE_VARIANCE or many_points)


def _test(modes: Modes, validation: Level) -> _Evidence:
    """Test the proposal on failures that were found without it."""
    assert modes.proposal is not None
    weights = validation_weights(modes.proposal, validation, max(modes.log_p, _MIN_LOG_P))
    return _Evidence(modes, validation, weights, max(modes.variance, weights.mean() - 1))


def _needs_thorough_search(
    model: HostModel, evidence: _Evidence, rtol: float, budget: float
) -> bool:
    """Say whether the proposal is poor, and a thorough search can be afforded and may help."""
    if model.dimension > _MAX_THOROUGH_INPUTS or budget <= _BUDGET_PER_SEARCH * THOROUGH_CALLS:
        return False
    # A black box pays for the search only if the run itself would cost more.
    least_variance = min(evidence.variance, _subset.variance_per_call(evidence.validation))
    if is_black_box(model) and least_variance / rtol**2 < THOROUGH_CALLS:
        return False
    is_poorly_located = evidence.modes.unexplained_fraction > _MAX_UNEXPLAINED
    return evidence.variance > _POOR_VARIANCE or is_poorly_located


def _choose_by_variance(
    key: HostKey, model: HostModel, goal: Goal, options: Options, evidence: _Evidence, rtol: float
) -> Plan:
    """Choose among importance sampling, subset simulation and crude sampling."""
    modes = evidence.modes
    # A failure of relative weight w is visited about once in w points.
    neglected_share = min(rtol, _MAX_NEGLECTED_RTOL) / 3
    min_block = _VISITS * float(np.quantile(evidence.weights, 1 - neglected_share))
    mixture_variance = max(evidence.variance, _MIN_BLOCKS * min_block * rtol**2)
    subset_variance = _subset.variance_per_call(evidence.validation)
    crude_variance = math.exp(min(-modes.log_p, 300.0))
    mixture_wins = mixture_variance < min(subset_variance, crude_variance) / _REQUIRED_ADVANTAGE

    # Subset simulation is no alternative if it is blind to part of the probability.
    subset_log_p = _subset.rough_log_probability(evidence.validation)
    subset_is_low = modes.log_p > subset_log_p + _LOG_DISAGREEMENT
    has_hidden_mode = modes.hidden_fraction > 0 and evidence.variance < _USABLE_VARIANCE

    if mixture_wins or subset_is_low or has_hidden_mode:
        return _mixture_plan(model, goal, options, evidence, rtol=rtol, min_block=min_block)
    if crude_variance < subset_variance:
        reason = "No other method would need fewer calls than crude Monte Carlo."
        return replace(_crude.plan(key, model, goal, options), reason=reason)
    reason = "No Gaussian mixture fits the failure set well, so subset simulation is used."
    return replace(_subset.plan(key, model, goal, options, evidence.validation), reason=reason)


def _mixture_plan(
    model: HostModel,
    goal: Goal,
    options: Options,
    evidence: _Evidence,
    *,
    rtol: float,
    min_block: float,
) -> Plan:
    """Plan importance sampling from the proposal, in blocks of at least `min_block` points."""
    modes = evidence.modes
    n = points_per_block(model)
    # Growing eightfold keeps the number of compiled shapes small.
    while n < min(min_block, 2**21):
        n *= 8

    has_light_weights = (
        evidence.variance < _LIGHT_VARIANCE
        and evidence.weights.max() < _LIGHT_WEIGHT
        and modes.unexplained_fraction < _MAX_UNEXPLAINED
    )
    blocks = None
    short_run = None
    if has_light_weights and goal.rtol is not None and goal.atol is None:
        points = max(_LENGTH_MARGIN * modes.variance / rtol**2, n)
        blocks = math.ceil(points / n)
        short_run = _short_run(points, compiled_n=n, min_block=min_block)

    options = {**options, "proposal": modes.proposal}
    estimator = _importance_sampling.importance_sampling
    plan = block_plan(estimator, model, options, n, short_run=short_run)
    reason = (
        "Importance sampling from a mixture over the failure modes has a relative variance of about"
        f" {evidence.variance:.2g} for each point."
    )
    return replace(plan, blocks=blocks, reason=reason)


def _short_run(points: float, *, compiled_n: int, min_block: float) -> Uncompiled:
    """Divide about `points` into blocks for NumPy, which pays for every point beyond the goal."""
    n = max(compiled_n // 4, next_power_of_two(min(min_block, compiled_n)))
    blocks = math.ceil(points / n)
    # The members of a stack need blocks of equal size, so only a single model's may be joined.
    if repeats() == 1 and blocks <= _FEW_BLOCKS:
        return Uncompiled(n * blocks, 1)
    return Uncompiled(n, blocks)


def _describe(model: HostModel, modes: Modes, pilot_log_p: float) -> str:
    """Put the findings of the pilot into a sentence for the user."""
    design = modes.design
    count = int(design.mask.sum())
    points = "1 design point" if count == 1 else f"{count} design points"
    if design.too_many:
        points = f"more than {points}"
    is_smooth = count > 0 and np.array_equal(design.mask, design.converged)
    shape = "smooth" if is_smooth else "non-smooth"
    exponent = max(modes.log_p, pilot_log_p, -999.0) / math.log(10)
    return (
        f"A pilot in dimension {model.dimension} found a probability near 1e{exponent:.0f},"
        f" {points} and a {shape} boundary."
    )


def _choose_for_small_budget(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Choose a method when the budget says that calls are costly."""
    assert goal.max_evals is not None
    d = model.dimension
    budget = goal.max_evals
    # A surrogate needs as many calls again as its initial design, to learn from and to be checked.
    min_surrogate_budget = 2 * (_kriging.initial_calls(d) + 1)
    if min_surrogate_budget <= budget <= _SURROGATE_BUDGET and d <= _SURROGATE_INPUTS:
        max_calls = min(budget * 2 // 3, _kriging.MAX_CALLS)
        # The correction is for each block, and what is left must pay for at least two.
        correction = min(budget - max_calls, _SURROGATE_RESERVE) // 2
        options = {"max_calls": max_calls, "correction": correction, **options}
        reason = (
            f"Calls are costly and there are only {d} inputs, so a kriging surrogate is used and is"
            " corrected on the true model."
        )
        return replace(_kriging.plan(key, model, goal, options), reason=reason)

    # A twentieth of the budget goes on finding out whether failure is rare at all.
    pilot_key, key = keys.split(key)
    pilot_calls = max(budget // 20, 2)
    pilot = run_in_numpy(_crude.crude, pilot_key, model, pilot_calls)
    goal = replace(goal, max_evals=max(budget - pilot_calls, 2))
    if pilot.value > _COMMON_PROBABILITY:
        plan = _crude.plan(key, model, goal, options)
        reason = "Failure is not rare, so crude Monte Carlo is used."
    elif budget < _MIN_SUBSET_BUDGET:
        plan = _crude.plan(key, model, goal, options)
        reason = "The budget is too small for a rare-event method, so crude Monte Carlo is used."
    else:
        plan = _subset.plan(key, model, goal, options)
        reason = "The budget cannot pay for a search for modes, so subset simulation is used."
    return replace(plan, pilot_evals=plan.pilot_evals + pilot_calls, reason=reason)
