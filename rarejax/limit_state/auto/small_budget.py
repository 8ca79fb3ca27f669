"""The choice behind `"auto"` when the budget says that calls are costly.

With few inputs and a very small budget, it learns a kriging surrogate. If that settles, the rest of
the budget corrects it. If not, the surrogate has still shown where failure is likely, and the rest
goes on importance sampling from a frugal search for modes (`frugal_search.py`).

Otherwise it uses crude sampling if failure is common, the parts of a series system if `g` shows
them, and subset simulation if that can reach the goal. If it cannot, the frugal search starts from
the failures of a small subset simulation.

The constants marked "Tuned" are checked in tests/limit_state/auto/test_small_budget.py.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rarejax.core import keys
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Options, Plan
from rarejax.limit_state import _crude, _kriging, _subset, subset_plan
from rarejax.limit_state._importance_sampling import importance_sampling
from rarejax.limit_state._kriging import Surrogate
from rarejax.limit_state.auto import frugal_search
from rarejax.limit_state.auto.survey import run_pilot, survey_parts
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import block_plan, run_in_numpy
from rarejax.limit_state.proposals.mixture import Mixture, padded_for_compiling

# Tuned: a surrogate's own cost is repaid only for calls so costly that the budget is below this,
# and only with few inputs. The last number caps its correction.
_SURROGATE_BUDGET = 3000
_SURROGATE_INPUTS = 10
_SURROGATE_RESERVE = 64
# Tuned: this budget lets importance sampling reach 5% by itself. A surrogate, whose own cost grows
# as the cube of its calls, then gets only this many beyond its initial design to settle in.
_AMPLE_BUDGET = 1000
_TRIAL_CALLS = 64
# Tuned: on a small budget, crude sampling does as well as subset simulation above this probability,
# and fewer calls than this cannot fill its levels.
_COMMON_PROBABILITY = 0.02
_MIN_SUBSET_BUDGET = 400
# Tuned: one part in this many of the budget goes on finding out whether failure is rare at all.
_BUDGET_PER_CRUDE_PILOT = 20
# Tuned: a smaller block has too few failures to judge its own error.
_BLOCK = 256


def choose_for_small_budget(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Choose a method for a goal whose `max_evals` cannot pay for a survey."""
    assert goal.max_evals is not None
    d = model.dimension
    budget = goal.max_evals
    # A surrogate needs as many calls again as its initial design, to learn from and to be checked.
    min_surrogate_budget = 2 * (_kriging.initial_calls(d) + 1)
    if min_surrogate_budget <= budget <= _SURROGATE_BUDGET and d <= _SURROGATE_INPUTS:
        return _starting_with_surrogate(key, model, goal, options)

    pilot_key, key = keys.split(key)
    pilot_calls = max(budget // _BUDGET_PER_CRUDE_PILOT, 2)
    if run_in_numpy(_crude.crude, pilot_key, model, pilot_calls).value > _COMMON_PROBABILITY:
        reason = "Failure is not rare, so crude Monte Carlo is used."
    elif budget < _MIN_SUBSET_BUDGET:
        reason = "The budget is too small for a rare-event method, so crude Monte Carlo is used."
    else:
        return _starting_with_subset(key, model, goal, options)
    return replace(_crude.plan(key, model, goal, options), reason=reason)


def _starting_with_surrogate(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    assert goal.max_evals is not None
    learning_key, search_key = keys.split(key)
    max_calls = min(goal.max_evals * 2 // 3, _kriging.MAX_CALLS)
    if goal.max_evals >= _AMPLE_BUDGET:
        max_calls = _kriging.initial_calls(model.dimension) + _TRIAL_CALLS
    # The correction is for each block, and what is left must pay for at least two.
    correction = min(goal.max_evals - max_calls, _SURROGATE_RESERVE) // 2
    defaults = {"max_calls": max_calls, "correction": correction}
    plan = _kriging.plan(learning_key, model, goal, {**defaults, **options})
    reason = (
        f"Calls are costly and there are only {model.dimension} inputs, so a kriging surrogate is"
        " used and is corrected on the true model."
    )
    surrogate: Surrogate | None = plan.options.get("surrogate")
    # An option belongs to kriging, and so rules out a change to another method.
    if surrogate is None or options or not frugal_search.is_affordable(model):
        return replace(plan, reason=reason)

    def without_surrogate(goal: Goal) -> Plan:
        process = surrogate.process
        fails = (process.g <= 0) & (np.arange(len(process.g)) < process.count)
        found = frugal_search.search(search_key, model, surrogate.proposal, process.u[:, fails])
        reason = (
            "Calls are costly, but a kriging surrogate did not converge. Importance sampling uses"
            " the failure modes that it led to."
        )
        return replace(_importance_plan(model, found.proposal), reason=reason)

    if _kriging.has_settled(surrogate):
        return replace(plan, reason=reason, fallback=without_surrogate)
    return without_surrogate(goal)


def _starting_with_subset(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    pilot_key, part_key, search_key, subset_key = keys.split(key, 4)
    pilot = run_pilot(pilot_key, model, goal)

    def by_subset(goal: Goal) -> Plan:
        plan = subset_plan.plan_after(subset_key, model, goal, options, pilot, survey=None)
        reason = "The budget cannot pay for a full search for modes, so subset simulation is used."
        return replace(plan, reason=f"{reason} {plan.reason}".strip())

    survey = None if options else survey_parts(part_key, pilot)
    if survey is not None:
        reason = "g is a series system, so importance sampling uses the union of its parts."
        plan = _importance_plan(model, survey.modes.proposal)
        return replace(plan, reason=reason, fallback=by_subset)

    subset_will_do = _subset.variance_per_call(pilot.run) / pilot.rtol**2 < model.budget.calls_left
    can_search = np.isfinite(pilot.log_p) and frugal_search.is_affordable(model)
    if subset_will_do or options or not can_search:
        return by_subset(goal)
    found = frugal_search.search_from_run(search_key, pilot.model, pilot.run)
    if not found.is_sound:
        return by_subset(goal)
    reason = (
        "The budget is too small for subset simulation to reach the goal, so importance sampling"
        " uses the failure modes of a short search."
    )
    return replace(_importance_plan(model, found.proposal), reason=reason, fallback=by_subset)


def _importance_plan(model: HostModel, proposal: Mixture) -> Plan:
    options = {"proposal": padded_for_compiling(proposal)}
    return block_plan(importance_sampling, model, options, _BLOCK)
