"""Refusing what has no agreed meaning, and saying where tools differ or an order matters."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

from rarejax.core.errors import ModelError
from rarejax.dynamic.activation import Activation
from rarejax.dynamic.logic import (
    COLD,
    MUTUAL_EXCLUSION,
    PRIORITY_AND,
    PRIORITY_OR,
    SEQUENCE,
    SPARE,
    START,
    UNSTATED,
    WARM,
    Logic,
    closure,
)

_MOST_NAMED = 4


class Remark(NamedTuple):
    """Something to say about a node."""

    node: int
    text: str


class Refusal(ModelError):
    """A fault in a tree, with the name of the event or gate at which a file would show it."""

    def __init__(self, message: str, subject: object = None) -> None:
        super().__init__(message)
        self.subject = subject


def name_of(logic: Logic, node: int) -> object:
    return logic.events[node].name if logic.is_event(node) else logic.gate(node).name


def refuse_faults(logic: Logic) -> None:
    for check in (_faults_of_spares, _faults_of_maintenance, _faults_of_repair, _faults_of_ageing):
        for node, text in check(logic):
            raise Refusal(text, name_of(logic, node))


def _faults_of_spares(logic: Logic) -> Iterator[Remark]:
    primaries: set[int] = set()
    for gate in logic.gates_of_kind(SPARE):
        inputs = logic.inputs(gate)
        if len(set(inputs)) < len(inputs):
            yield Remark(gate, f"An input of {logic.describe(gate)} is given twice.")
        if inputs[0] in primaries:
            yield Remark(
                gate,
                f"{logic.describe(inputs[0])} is the primary of two spare gates, and only one can"
                " use it. Make it a spare of one of them, or join the gates.",
            )
        primaries.add(inputs[0])


def _faults_of_maintenance(logic: Logic) -> Iterator[Remark]:
    crewed = [event for crew in logic.crews for event in crew.events]
    inspected = [event for inspection in logic.inspections for event in inspection.events]
    for node in crewed + inspected:
        if not logic.is_event(node):
            yield Remark(
                node,
                f"Repair units and inspections take events, and {logic.describe(node)} is a gate.",
            )
    for event, count in Counter(crewed).items():
        if logic.events[event].repair is None:
            yield Remark(event, f"{logic.describe(event)} has a repair unit but no repair time.")
        if count > 1:
            yield Remark(event, f"{logic.describe(event)} is listed twice among the repair units.")
    for rule in (*(each.events for each in logic.inspections), *_restricted_inputs(logic)):
        for node, count in Counter(rule).items():
            if count > 1:
                yield Remark(node, f"{logic.describe(node)} is listed twice in one rule.")


def _restricted_inputs(logic: Logic) -> list[tuple[int, ...]]:
    return [restriction.inputs for restriction in logic.restrictions]


def _faults_of_repair(logic: Logic) -> Iterator[Remark]:
    roles = [("a priority OR", logic.inputs(gate)) for gate in logic.gates_of_kind(PRIORITY_OR)]
    roles += [(f"a {each.kind}", each.inputs) for each in logic.restrictions]
    roles += [
        ("a dependency", (each.trigger, *each.dependents))
        for each in logic.dependencies
        if each.trigger != START
    ]
    for role, nodes in roles:
        for node in logic.restorable.intersection(nodes):
            yield Remark(
                node,
                f"Repair has no agreed meaning under {role}, and a repair or an inspection can"
                f" restore {logic.describe(node)}. Leave out the repair, or use static gates.",
            )


def _faults_of_ageing(logic: Logic) -> Iterator[Remark]:
    """A restriction stops the clock of an event that it lists. It cannot stop one further down."""
    if not any(event.ages for event in logic.events):
        return
    for kind, inputs in logic.restrictions:
        for place, node in enumerate(inputs):
            if kind == SEQUENCE and place == 0:
                continue
            others = inputs[:place] if kind == SEQUENCE else set(inputs) - {node}
            if logic.is_event(node) and node not in logic.below(others):
                continue
            for event in filter(logic.is_event, logic.below([node])):
                if logic.events[event].ages:
                    yield Remark(
                        event,
                        f"{logic.describe(event)} ages, and a {kind} holds it back through a gate."
                        " That has no agreed meaning. List the event itself in the rule.",
                    )


def remarks(logic: Logic, activation: Activation) -> Iterator[Remark]:
    """What a user should know about how this tree is read."""
    dormant = [
        event for event, kind in enumerate(logic.events) if logic.wakers[event] and kind.life
    ]
    yield from _of_nodes(
        logic,
        [event for event in dormant if logic.events[event].standby == UNSTATED],
        "No dormancy is given for {}. Such a spare is taken to be hot, as in Storm, where DFTCalc"
        " would take it to be cold.",
    )
    slowed = [event for event in dormant if logic.events[event].standby in (COLD, WARM)]
    yield from _of_nodes(
        logic,
        [event for event in slowed if logic.events[event].phases > 1],
        "The dormancy of {} applies to every phase, as in DFTCalc. In Storm it is only the last.",
    )
    yield from _of_nodes(
        logic,
        activation.linked_to_top,
        "A spare that static or priority gates also link to the top is active from the start,"
        " whatever its dormancy: {}.",
    )
    yield from _of_nodes(
        logic,
        activation.overlapping,
        "The spare modules of {} overlap, which Storm refuses. What they share is active once"
        " any of them is.",
    )
    yield from _of_nodes(
        logic,
        [gate for gate in logic.gates_of_kind(PRIORITY_AND) if gate in logic.restorable],
        "A repair of any input restores {}, as in DFTCalc. In FIG only that of the last does, which"
        " changes the unavailability.",
    )
    inspected = {event for inspection in logic.inspections for event in inspection.events}
    yield from _of_nodes(
        logic,
        sorted(inspected - logic.renewed),
        "Nothing sets off the inspection of {}, since no event that it lists has a threshold.",
    )
    early = [event for event, kind in enumerate(logic.events) if kind.threshold < kind.phases]
    yield from _of_nodes(
        logic,
        [event for event in early if event not in inspected],
        "No inspection lists {}, so the threshold does nothing.",
    )
    yield from _of_nodes(
        logic,
        _races(logic),
        "Failures that come at the same instant meet at {}, so their order may change the answer."
        " They are taken in the order given. Reverse it to see whether that matters.",
    )


def _of_nodes(logic: Logic, nodes: list[int], template: str) -> Iterator[Remark]:
    if nodes:
        named = ", ".join(map(logic.describe, nodes[:_MOST_NAMED]))
        rest = f" and {len(nodes) - _MOST_NAMED} more" if len(nodes) > _MOST_NAMED else ""
        yield Remark(nodes[0], template.format(named + rest))


def _races(logic: Logic) -> list[int]:
    """The nodes at which it may matter which of two simultaneous failures comes first."""

    def failing(node: int) -> list[int]:
        return [*logic.inputs(node), *logic.triggers(node)]

    # Dependencies can fire at the same instant only if their triggers have a cause in common.
    origins = [
        {START} if each.trigger == START else closure([each.trigger], failing)
        for each in logic.dependencies
    ]
    at_start = {each.dependents[0] for each in logic.dependencies if each.trigger == START}
    origins = [own | {START} if own & at_start else own for own in origins]

    def dependents_under(node: int) -> dict[int, set[int]]:
        """Each dependent that bears on the node, with the possible origins of its failure."""
        found = (each for each in closure([node], failing) if logic.dependencies_on[each])
        return {
            each: set().union(*(origins[j] for j in logic.dependencies_on[each])) for each in found
        }

    def race(sides: Iterable[int]) -> bool:
        under = [found for found in map(dependents_under, sides if origins else ()) if found]
        return any(
            one != other and left[one] & right[other]
            for left, right in combinations(under, 2)
            for one in left
            for other in right
        )

    def claim_together(gates: list[int]) -> bool:
        """Whether one event can fail the primaries of two of these gates."""
        under = [logic.below(logic.inputs(gate)[:1]) for gate in gates]
        return sum(map(len, under)) > len(set().union(*under))

    priority_gates = logic.gates_of_kind(PRIORITY_AND, PRIORITY_OR)
    found = [gate for gate in priority_gates if race(logic.inputs(gate))]
    found += [
        inputs[0]
        for kind, inputs in logic.restrictions
        if kind == MUTUAL_EXCLUSION and race(inputs)
    ]
    for shared, gates in enumerate(logic.users):
        if len(gates) > 1:
            needs = [each for gate in gates for each in _inputs_before(logic, gate, shared)]
            if race(dict.fromkeys(needs)) or claim_together(gates):
                found.append(shared)
    return found


def _inputs_before(logic: Logic, gate: int, spare: int) -> tuple[int, ...]:
    inputs = logic.inputs(gate)
    return inputs[: inputs.index(spare)]
