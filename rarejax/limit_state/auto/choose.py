"""Which method for which problem: the choice behind `method="auto"`.

1. If the budget is small, calls are costly, and `small_budget.py` chooses.
2. Run a small subset simulation. If failure is not rare, use `crude`.
3. Survey the failure modes, which gives a tested proposal (`survey.py`).
4. Use `importance_sampling` if its variance is well measured and well below that of `subset` and
   `crude`, or if `subset` is blind to a mode. Otherwise use the better of those two.

Of `importance_sampling` and `subset`, the one that was not chosen is the plan's fallback.

A variance here is the relative variance times the number of calls, so that the calls needed to
reach a relative error `rtol` are `variance / rtol**2`. The cost of a call is judged by the budget
that it is given and never by the clock, so that a key fixes the result.

The constants marked "Tuned" are checked on the `auto` cells of tests/problems/limit_state.py, and
in the tables of `bench.limit_state.coverage` and `bench.first_answer`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarejax.core import keys
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Options, Plan
from rarejax.core.status import Status
from rarejax.limit_state import _crude, _importance_sampling, _subset, subset_plan
from rarejax.limit_state.auto.mixture_plan import least_block, mixture_plan
from rarejax.limit_state.auto.small_budget import choose_for_small_budget
from rarejax.limit_state.auto.survey import (
    MAX_UNEXPLAINED,
    SMALL_BUDGET,
    Pilot,
    Survey,
    run_pilot,
    survey_modes,
)
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import no_answer
from rarejax.limit_state.standard_normal import is_black_box

# Tuned: crude sampling is chosen if it needs fewer calls than these. Its points are the cheapest to
# draw and it needs no search, but that matters only if `g` is cheap too.
_CRUDE_CALLS = 4e5
_BLACK_BOX_CRUDE_CALLS = 2e4
# Tuned: however loose the goal, crude sampling is not chosen at longer odds against failure.
_MAX_CRUDE_ODDS = 1000.0

# Tuned: a mixture's variance is known less surely than its rivals', so it must win by this factor.
_REQUIRED_ADVANTAGE = 3
# Tuned: a run takes at least about this many blocks.
MIN_BLOCKS = 4
# Tuned: below this variance and this largest weight, the survey has measured the variance well
# enough to set the length of the run, with a margin, and the driver needs no pilot of its own.
LIGHT_VARIANCE = 8.0
LIGHT_WEIGHT = 100.0
LENGTH_MARGIN = 1.1


def choose(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Choose a method from a pilot, and return its plan with the reason for it."""
    if options.get("proposal") is not None:
        plan = _importance_sampling.plan(key, model, goal, options)
        return replace(plan, reason="A proposal was given, so importance sampling uses it.")
    if (goal.max_evals or math.inf) < SMALL_BUDGET:
        return choose_for_small_budget(key, model, goal, options)

    pilot_key, survey_key, key = keys.split(key, 3)
    pilot = run_pilot(pilot_key, model, goal)
    if _is_common(pilot):
        p = math.exp(pilot.log_p)
        reason = f"Failure is not rare (about {p:.1g}), so crude Monte Carlo is quickest."
        return replace(_crude.plan(key, model, goal, options), reason=reason)

    survey = survey_modes(survey_key, pilot)
    if survey is None:
        status = Status(int(_subset.stop_status(pilot.run)))
        return no_answer("subset", status, "None of the searches for failure modes met a failure.")
    plan = _choose_by_variance(key, model, goal, options, pilot, survey)
    return replace(plan, reason=f"{_describe(pilot, survey)} {plan.reason}")


def _is_common(pilot: Pilot) -> bool:
    """Say whether crude sampling would reach the goal sooner than a survey could end."""
    allowed_calls = _BLACK_BOX_CRUDE_CALLS if is_black_box(pilot.model) else _CRUDE_CALLS
    return pilot.log_p > least_common_log_p(pilot.rtol, allowed_calls)


def least_common_log_p(rtol: float, allowed_calls: float = _CRUDE_CALLS) -> float:
    """Return the log of the least probability for which crude sampling is chosen."""
    # It needs odds / rtol^2 calls, where the odds against failure are (1 - p) / p.
    return -math.log1p(min(allowed_calls * rtol**2, _MAX_CRUDE_ODDS))


def _choose_by_variance(
    key: HostKey, model: HostModel, goal: Goal, options: Options, pilot: Pilot, survey: Survey
) -> Plan:
    """Choose among importance sampling, subset simulation and crude sampling."""
    min_block = least_block(survey.coverage, pilot.rtol)
    mixture_variance = max(survey.variance, MIN_BLOCKS * min_block * pilot.rtol**2)
    subset_variance = _subset.variance_per_call(survey.validation)
    crude_variance = math.exp(min(-survey.modes.log_p, 300.0))
    mixture_wins = mixture_variance < min(subset_variance, crude_variance) / _REQUIRED_ADVANTAGE

    def by_mixture(goal: Goal) -> Plan:
        return _importance_plan(model, goal, options, pilot, survey)

    def by_subset(goal: Goal) -> Plan:
        return subset_plan.plan_after(key, model, goal, options, pilot, survey)

    # An option belongs to one method, and so rules out a change to another.
    if (mixture_wins and not survey.has_unseen_weights) or survey.subset_is_blind:
        return replace(by_mixture(goal), fallback=None if options else by_subset)
    if crude_variance < subset_variance:
        reason = "No other method would need fewer calls than crude Monte Carlo."
        return replace(_crude.plan(key, model, goal, options), reason=reason)
    plan = by_subset(goal)
    reason = "No Gaussian mixture fits the failure set well, so subset simulation is used."
    fallback = by_mixture if survey.is_usable and not options else None
    return replace(plan, reason=f"{reason} {plan.reason}".strip(), fallback=fallback)


def _importance_plan(
    model: HostModel, goal: Goal, options: Options, pilot: Pilot, survey: Survey
) -> Plan:
    """Plan importance sampling from the survey's proposal."""
    modes = survey.modes
    has_light_weights = (
        survey.variance < LIGHT_VARIANCE
        and survey.coverage.weight_exceeded_by(0.0) < LIGHT_WEIGHT
        and modes.unexplained_fraction < MAX_UNEXPLAINED
    )
    points = None
    if has_light_weights and goal.rtol is not None and goal.atol is None:
        points = LENGTH_MARGIN * modes.variance / pilot.rtol**2

    estimator = _importance_sampling.importance_sampling
    min_block = least_block(survey.coverage, pilot.rtol)
    plan = mixture_plan(estimator, model, options, modes.proposal, min_block, points)
    source = (
        "a mixture over the failure modes" if survey.union is None else "the union of the parts"
    )
    reason = (
        f"Importance sampling from {source} has a relative variance of about"
        f" {survey.variance:.2g} for each point."
    )
    return replace(plan, reason=reason)


def _describe(pilot: Pilot, survey: Survey) -> str:
    """Put the findings of the survey into a sentence for the user."""
    exponent = max(survey.modes.log_p, pilot.log_p, -999.0) / math.log(10)
    opening = (
        f"A pilot in dimension {pilot.model.dimension} found a probability near 1e{exponent:.0f}"
    )
    if survey.union is not None:
        count = len(survey.union.proposal.weight)
        shape = "flat" if survey.union.is_flat else "curved"
        parts = "part that matters" if count == 1 else "parts that matter"
        return f"{opening}, and a series system with {count} {shape} {parts}."

    design = survey.modes.design
    assert design is not None
    count = int(design.mask.sum())
    points = "1 design point" if count == 1 else f"{count} design points"
    if design.too_many:
        points = f"more than {points}"
    is_smooth = count > 0 and np.array_equal(design.mask, design.converged)
    return f"{opening}, {points} and a {'smooth' if is_smooth else 'non-smooth'} boundary."
