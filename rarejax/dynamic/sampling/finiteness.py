"""Whether the top is sure to fail in the end.

If it has any chance of lasting for ever, its MTTF is infinite. A sample cannot rule that out, so a
sampled MTTF is trusted only if the logic does.
"""

from rarejax.dynamic.logic import PRIORITY_AND, SEQUENCE, SPARE, START, VOTE, Logic, closure


def is_sure_to_fail(logic: Logic) -> bool:
    """This errs towards `False`, since it does not reason about orders."""
    # For each node, those that a sequence makes it wait for. An exclusion may bar it for good.
    awaited: list[set[int]] = [set() for _ in logic.nodes]
    may_be_barred: set[int] = set()
    for kind, inputs in logic.restrictions:
        for place, restricted in enumerate(inputs):
            for node in closure([restricted], logic.inputs_and_rivals):
                if kind == SEQUENCE:
                    awaited[node].update(inputs[:place])
                else:
                    may_be_barred.add(node)

    fails_if_awake: set[int] = set()

    def fails(node: int) -> bool:
        return node == START or (node in fails_if_awake and not logic.wakers[node])

    def wakes_with(node: int, gate: int) -> bool:
        own = set(logic.wakers[node])
        return not own or own.issuperset(logic.wakers[gate] or [START])

    def fails_by_itself(node: int) -> bool:
        if logic.is_event(node):
            return logic.events[node].life is not None
        kind, inputs, k, _ = logic.gate(node)
        if kind == SPARE:
            return fails_if_awake.issuperset(inputs)
        failing = sum(each in fails_if_awake and wakes_with(each, node) for each in inputs)
        if kind == PRIORITY_AND:
            # Repairs give it ever more tries at the right order.
            events = filter(logic.is_event, logic.below(inputs[1:]))
            return failing == len(inputs) and logic.renewed.issuperset(events)
        return kind == VOTE and failing >= k

    def is_brought_down(node: int) -> bool:
        # A repair would undo a failure from the start, and nothing would bring it about again.
        dependencies = (logic.dependencies[j] for j in logic.dependencies_on[node])
        is_struck = any(fails(each.trigger) and not each.has_coin for each in dependencies)
        return is_struck and node not in logic.renewed

    count = -1
    while count < (count := len(fails_if_awake)):
        for node in logic.nodes:
            is_allowed = node not in may_be_barred and all(map(fails, awaited[node]))
            if is_allowed and (fails_by_itself(node) or is_brought_down(node)):
                fails_if_awake.add(node)
    return fails(logic.top)
