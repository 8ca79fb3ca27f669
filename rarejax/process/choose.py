"""The choice of method behind `"auto"` and `"sampling"`, for a process.

An option that belongs to one method selects it. Otherwise a pilot learns the chance of failure.

1. If failure is common, the choice is `crude`.
2. If the pilot's table resolves the state, or failure needs a rare draw and one table knows
   every way to it, `importance_sampling` is tried. It is kept if its weights are steady.
3. If failure needs a rare draw and the horizon is short, the choice is `limit_state`.
4. If the draw is too rare for splitting ever to meet, it is `importance_sampling` even so.
5. Otherwise it is `restart`, which needs only that the table ranks the states about right.

Importance sampling has the choice that would otherwise have been made as its fallback.
"""

import math
from dataclasses import replace
from functools import partial

from rarejax.core.host import repeats
from rarejax.core.registry import Goal, Options, Plan
from rarejax.core.status import Status
from rarejax.process import _crude, _importance_sampling, _limit_state, _restart, _splitting
from rarejax.process.pilot.survey import MOST_TABLE_ENTRIES, Survey
from rarejax.process.planning import SurveyPlanner, no_answer, trial
from rarejax.process.preparation import Preparation

_PLANNERS: dict[str, SurveyPlanner] = {
    "crude": _crude.plan,
    "splitting": _splitting.plan,
    "restart": _restart.plan,
    "importance_sampling": _importance_sampling.plan,
}
_SELECTED_BY = {
    "proposal": "importance_sampling",
    "max_levels": "splitting",
    "importance": "restart",
}

# Tuned: at this probability, crude simulation reaches 1% in 200,000 paths, and relies on no pilot.
_COMMON = 0.05

# Derived: the proposals of all the members of a stack then take at most 1 GB.
_MOST_ENTRIES_IN_STACK = 2**27


def choose(survey: Survey, goal: Goal, options: Options) -> Plan:
    def planned(planner: SurveyPlanner, reason: str, goal: Goal = goal) -> Plan:
        return _because(reason, planner(survey, goal, options))

    prepared = options.get("prepared")
    if isinstance(prepared, Preparation):
        return planned(_PLANNERS[prepared.made_for[0]], "It was prepared for this method.")
    if prepared is not None:
        return planned(_limit_state.plan, "It was prepared for this method.")
    for option, method in _SELECTED_BY.items():
        if options.get(option) is not None:
            return planned(_PLANNERS[method], f"{option}= was given.")

    if survey.solution is None:
        return _without_way_to_failure(survey, goal, options)
    log_probability = survey.solution.log_probability
    if log_probability > math.log(_COMMON):
        return planned(_crude.plan, "Failure is not rare, so crude simulation is quick enough.")

    needs_rare_draw = survey.needs_rare_draw
    why = "Failure needs a single rare draw of the noise, with which splitting cannot help."
    otherwise = None
    if needs_rare_draw and _limit_state.is_short(survey):
        otherwise = partial(planned, _limit_state.plan, f"{why} The horizon is short.")
    elif not survey.defeats_splitting or survey.proposal_entries > MOST_TABLE_ENTRIES:
        reason = "RESTART follows a chance of failure that a pilot has learned."
        otherwise = partial(planned, _restart.plan, reason)

    fits = survey.proposal_entries <= min(MOST_TABLE_ENTRIES, _MOST_ENTRIES_IN_STACK / repeats())
    # A proposal follows one table, and would miss the ways to fail that only the others know.
    is_promising = survey.is_resolved or (needs_rare_draw and not survey.other_ways)
    if otherwise is not None and not (fits and is_promising):
        return otherwise(goal)
    plan, variance = _importance_sampling.tried(survey, goal, options)
    # A fault of the model would spoil any other method too.
    is_spoilt = plan.result is not None and plan.result.status == Status.MODEL_NAN
    if otherwise is not None and variance > _importance_sampling.STEADY_VARIANCE and not is_spoilt:
        return otherwise(goal)
    reason = (
        f"The proposal that a pilot has learned has a relative variance of about {variance:.2g}."
    )
    if needs_rare_draw:
        reason = f"{why} {reason}"
    return replace(_because(reason, plan), fallback=otherwise)


def _because(reason: str, plan: Plan) -> Plan:
    return replace(plan, reason=f"{reason} {plan.reason}".strip())


def _without_way_to_failure(survey: Survey, goal: Goal, options: Options) -> Plan:
    """The pilot's chain cannot fail, so look once more, with `-g` as the importance function."""
    reason = "The pilot found no way to failure."
    if _limit_state.is_short(survey):
        return _because(reason, _limit_state.plan(survey, goal, options))
    module = _splitting if goal.measure == "probability" else _restart
    plan = module.plan(survey, goal, options)
    if plan.result is None:
        tried = trial(survey, module.METHOD.estimator, plan.options, plan.n)
        if tried.status == Status.NO_HITS:
            return no_answer(plan.method, goal, Status.NOT_REACHED, f"{reason} Nor did splitting.")
    return _because(reason, plan)
