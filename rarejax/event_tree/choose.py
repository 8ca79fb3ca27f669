"""The choice of method behind `"auto"` and `"sampling"`, for an event tree.

In order of preference: one diagram for all the sequences, a diagram for each, and splitting for
those that have none.
"""

from dataclasses import replace

import numpy as np

from rarejax.core.registry import AUTOMATIC, Goal, Options, Plan, Stack, StackPlan
from rarejax.core.trees import member
from rarejax.core.types import Key
from rarejax.event_tree import _exact, _splitting, diagrams, on_host
from rarejax.event_tree.model import EventTree
from rarejax.event_tree.terms import as_measure, warn_of_lacking_frequency
from rarejax.structure.bdd import MAX_NODES


def choose(key: Key, model: EventTree, goal: Goal, options: Options) -> Plan:
    if (given := options.get("prepared")) is not None:
        method = _splitting.METHOD if isinstance(given, _splitting.Sampled) else _exact.METHOD
        assert method.plan is not None
        return replace(method.plan(key, model, goal, options), reason="It was prepared.")

    warn_of_lacking_frequency(model, as_measure(model, goal.measure))
    max_nodes = options.get("max_nodes", MAX_NODES)
    switches = on_host.switches_of(model, options.get("fold"))
    built = []
    if goal.exact_allowed:
        structure = diagrams.folded_structure(model, switches)
        needed = _exact.needed_formulas(model)
        built = diagrams.as_many_as_fit(structure, needed, max_nodes, goal.deadline)

    prepared = _splitting.prepare_beside(model, built, switches, max_nodes)
    if not isinstance(prepared, _splitting.Sampled):
        return _exact.plan_with(model, prepared, switches, goal, options)
    reason = "Each sequence has a population of its own, and needs no diagram."
    if goal.exact_allowed:
        cause = "were not ready within max_seconds" if goal.expired else "do not fit"
        reason = f"The diagrams of {len(prepared.cases):,} formulas {cause}. Any others are exact."
    return replace(_splitting.plan_with(prepared, options), reason=reason)


def plan_stack(stack: Stack, method: str, goal: Goal, options: Options) -> list[StackPlan]:
    """All members take the plan of the most reliable, with the switches that they all share."""
    numbers, _ = on_host.numbers_on_host(stack.models, as_measure(stack.models, goal.measure))
    log_p = np.log(np.where(numbers.p > 0, numbers.p, 1.0)).sum((1, 2))
    hardest = member(stack.models, int(np.argmin(log_p)))
    options = {**options, "fold": on_host.switches_of(stack.models, options.get("fold"))}
    planner = (
        choose
        if method in AUTOMATIC
        else {"exact": _exact.plan, "splitting": _splitting.plan}[method]
    )
    plan = planner(stack.key, hardest, goal, options)
    return [StackPlan(stack.members, replace(plan, result=None))]
