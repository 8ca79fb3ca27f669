"""The choice of method behind `method="auto"` and `method="sampling"`, for one tree or a stack.

An exact answer comes first if it is cheap. Otherwise importance sampling serves, however rare or
common failure is. Crude simulation is left with the mean life of a tree that is not all repaired,
and with trees whose relaxation has no decision diagram within the budget.
"""

from dataclasses import replace

from rarejax.core import clock
from rarejax.core.errors import ModelError
from rarejax.core.host import once_in_this_call
from rarejax.core.registry import Goal, Options, Plan, Stack, StackPlan
from rarejax.core.status import Status
from rarejax.core.trees import member
from rarejax.core.types import Key
from rarejax.dynamic import _crude, _exact, _importance_sampling
from rarejax.dynamic.markov import selection
from rarejax.dynamic.markov.selection import Request
from rarejax.dynamic.model import DynamicTree
from rarejax.dynamic.sampling.run import has_frequency
from rarejax.repairable.cut_set_approximation import NODE_BUDGET
from rarejax.repairable.markov.selection import TINY_CHAIN
from rarejax.structure.bdd import DiagramTooLarge

EXACT_OPTIONS = ("max_states", "max_nodes")

# Tuned: a search of this many states takes about half of the time that compiling the sampler
# does, and is lost if the chain is larger. A truncated chain's size is foreseen, so it may be more.
_WHOLE_STATES = 50_000
_TRUNCATED_STATES = 400_000


def _may_be_exact(goal: Goal, options: Options) -> bool:
    return goal.exact_allowed and set(options) <= {"times", *EXACT_OPTIONS}


def _cheap_request(model: DynamicTree, goal: Goal, options: Options) -> Request:
    request = _exact.request_of(model, goal.measure, {"max_nodes": NODE_BUDGET, **options})
    if options.get("max_states") is not None:
        return request
    return request._replace(max_states=_TRUNCATED_STATES, max_whole=_WHOLE_STATES)


def _with_reason(plan: Plan) -> Plan:
    parts = plan.options["prepared"].parts
    if not parts:
        return replace(plan, reason="Every gate is static, so the decision diagram is exact.")
    reason = "The dynamic parts are Markov chains that are small enough to be solved exactly."
    if any(part.depth is not None for part in parts):
        reason += " States with many failures are left out, and the error bounds their effect."
    return replace(plan, reason=reason)


def _exact_plan(model: DynamicTree, goal: Goal, options: Options) -> Plan | None:
    """The plan of `exact`, or `None` if it does not apply or would take long."""
    request = _cheap_request(model, goal, options)
    # The members of a stack need not each find their chains too large.
    refusals = once_in_this_call(("exact", model.logic, goal.measure), list)
    if refusals:
        return None
    try:
        with clock.giving_up_at(clock.with_grace((clock.now() + goal.deadline) / 2)):
            plan = _exact.plan_request(model, request, options)
    except (ModelError, clock.OutOfTime) as refusal:
        refusals.append(refusal)
        return None
    if plan.result is not None and plan.result.status == Status.NOT_CONVERGED:
        return None
    return _with_reason(plan)


def choose(key: Key, model: DynamicTree, goal: Goal, options: Options) -> Plan:
    if _may_be_exact(goal, options) and (plan := _exact_plan(model, goal, options)) is not None:
        return plan

    for_guide = {name: value for name, value in options.items() if name != "max_states"}
    for_crude = {name: value for name, value in for_guide.items() if name != "max_nodes"}
    if goal.measure == "mttf" and not has_frequency(model.logic):
        reason = "Some events are never repaired, so a path reaches failure in few steps."
    else:
        try:
            plan = _importance_sampling.plan(key, model, goal, for_guide)
            return replace(plan, reason="Forcing the events of a cut set makes failure common.")
        except DiagramTooLarge:
            reason = "The decision diagram that would steer the paths is too large."
    return replace(_crude.plan(key, model, goal, for_crude), reason=reason)


def plan_stack(stack: Stack, method: str, goal: Goal, options: Options) -> list[StackPlan]:
    """Tiny chains depend on the logic alone, so one exact plan serves all the members."""
    is_exact = method == "exact" or (method == "auto" and _may_be_exact(goal, options))
    if not is_exact or options.get("prepared") is not None:
        return []
    first = member(stack.models, 0)
    request = _cheap_request(first, goal, options)
    request = request._replace(max_whole=min(request.max_whole, TINY_CHAIN))
    try:
        setup = selection.for_any_numbers(first.logic, request)
    except ModelError:
        return []
    plan = _exact.plan_of(setup, request, options)
    return [StackPlan(stack.members, _with_reason(plan) if method == "auto" else plan)]
