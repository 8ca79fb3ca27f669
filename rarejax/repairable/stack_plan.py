"""Planning a stack of repairable systems in arrays."""

from rarejax.core.registry import Goal, Options, Stack, StackPlan
from rarejax.core.trees import member
from rarejax.repairable import _exact
from rarejax.repairable.choose import EXACT_OPTIONS, _cheap_exact_plan
from rarejax.repairable.model import check_measure


def plan_stack(stack: Stack, method: str, goal: Goal, options: Options) -> list[StackPlan]:
    # A chain or a diagram depends on the layout alone, which all members share.
    first = member(stack.models, 0)
    check_measure(first, goal.measure)
    if method == "exact":
        return [StackPlan(stack.members, _exact.plan(stack.key, first, goal, options))]
    if method == "auto" and set(options) <= set(EXACT_OPTIONS):
        plan = _cheap_exact_plan(stack.key, first, goal, options)
        if plan is not None:
            return [StackPlan(stack.members, plan)]
    return []
