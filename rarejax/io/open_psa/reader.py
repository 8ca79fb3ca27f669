"""From Open-PSA files to the `System` of one top gate.

The whole of every file is checked for undefined names, cycles and bad expressions. Only the events
that the top gate depends on become components.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from rarejax.core.errors import listing, unknown
from rarejax.io.entries import Entries, failure_data
from rarejax.io.open_psa import common_cause
from rarejax.io.open_psa.components import system_of
from rarejax.io.open_psa.definitions import (
    ANY_EVENT,
    BASIC_EVENT,
    CCF_GROUP,
    EVENT_REFERENCES,
    GATE,
    Definition,
    Definitions,
    in_dependency_order,
    reference_kind,
)
from rarejax.io.open_psa.elements import (
    TIME_ATTRIBUTE,
    attribute,
    content,
    descendants,
    literal_number,
    only_child,
)
from rarejax.io.open_psa.expressions import ExpressionReader
from rarejax.io.open_psa.gates import structure_of
from rarejax.io.open_psa.values import Value
from rarejax.io.place import Place
from rarejax.io.xml import Element
from rarejax.system.model import System

# Cited: one year in hours. The format has no default, and this is that of the SCRAM solver.
DEFAULT_TIME = 8760.0

_GateInputs = dict[Definition, list[Definition]]
"""The events that each gate refers to."""


class _BasicEvents(NamedTuple):
    """A model's basic events, in terms of independent components."""

    causes: dict[Definition, list[str]]
    """The components that make each event occur: itself, or its common-cause events."""
    probabilities: dict[str, Value]
    """The probability of each component for which the files give one."""


def read(
    roots: Sequence[Element], *, time: float | None, top: str | None, overrides: Entries
) -> System:
    """Read the model of one top gate.

    Args:
        roots: The root element of each file.
        time: The mission time, or `None` for the files' own or the default.
        top: The name of the top gate, or `None` if just one gate is used by no other.
        overrides: Probabilities and laws that replace or complete those of the files.
    """
    if time is None:
        time = _stated_time(roots)
    given = failure_data(overrides)
    definitions = Definitions(roots)
    inputs = _gate_inputs(definitions, given)
    _in_order(list(inputs), inputs)  # A cycle is an error even if the top gate does not reach it.
    top_gate = _top_gate(definitions, inputs, top, Place(roots[0].place.path))
    events = _in_order([top_gate], inputs)

    expressions = ExpressionReader(definitions, time)
    causes, probabilities = _basic_events(definitions, expressions)
    basic_events = [event for event in events if event.kind == BASIC_EVENT]
    names = list(dict.fromkeys(name for event in basic_events for name in causes[event]))
    if not names:
        raise top_gate.element.place.error(f"The gate {top_gate.name!r} depends on no basic event.")

    _check_overrides(definitions, overrides, components=probabilities.keys() | names)
    for event in basic_events:
        if event.group is None and event.name not in probabilities and event.name not in given:
            raise event.element.place.error(
                f"The basic event {event.name!r} has no probability. Give it one, or components=."
            )
    structure = structure_of(definitions, events, causes, names)
    data = [given[name] if name in given else probabilities[name] for name in names]
    return system_of(structure, data, expressions.arithmetic, time)


def _stated_time(roots: Sequence[Element]) -> float:
    """The mission time that `write` left in a file, or else the default."""
    for root in roots:
        entry = attribute(root, TIME_ATTRIBUTE)
        if entry is not None:
            return literal_number(entry)
    return DEFAULT_TIME


def _gate_inputs(definitions: Definitions, given: Collection[str]) -> _GateInputs:
    """Resolve every gate's references. An event that is only among `given` is defined here."""
    inputs: _GateInputs = {}
    for gate in definitions.of_kind(GATE):
        inputs[gate] = []
        for reference in descendants(gate.element, EVENT_REFERENCES):
            name = reference["name"]
            is_given = name in given and reference_kind(reference) in (ANY_EVENT, BASIC_EVENT)
            if is_given and definitions.find(ANY_EVENT, name, gate.scope) is None:
                definitions.add(BASIC_EVENT, reference, scope="", public=True)
            inputs[gate].append(definitions.resolve(reference, gate.scope))
    return inputs


def _in_order(gates: list[Definition], inputs: _GateInputs) -> list[Definition]:
    """The gates and all the events below them, each after its inputs."""
    return list(in_dependency_order(gates, lambda event: inputs.get(event, [])))


def _top_gate(
    definitions: Definitions, inputs: _GateInputs, name: str | None, file: Place
) -> Definition:
    if name is not None:
        gate = definitions.find(GATE, name, scope="")
        if gate is None:
            raise file.error(unknown("top gate", name, (each.name for each in inputs)))
        return gate
    used = {event for events in inputs.values() for event in events}
    tops = [gate for gate in inputs if gate not in used]
    if not tops:
        raise file.error("No gate is defined. Give the file that holds the fault tree as well.")
    if len(tops) > 1:
        names = listing(gate.name for gate in tops)
        raise tops[1].element.place.error(
            f"There are several top gates: {names}. Choose one with top= (--top)."
        )
    return tops[0]


def _basic_events(definitions: Definitions, expressions: ExpressionReader) -> _BasicEvents:
    causes: dict[Definition, list[str]] = {}
    probabilities: dict[str, Value] = {}
    members: dict[Definition, list[Definition]] = {
        group: [] for group in definitions.of_kind(CCF_GROUP)
    }
    for event in definitions.of_kind(BASIC_EVENT):
        if event.group is not None:
            causes[event] = []
            members[event.group].append(event)
            continue
        causes[event] = [event.name]
        if content(event.element):
            probabilities[event.name] = _probability(event, expressions)

    independent_count = len(probabilities)
    for group in members:
        expanded_count = len(probabilities) - independent_count
        for joint in common_cause.expand(group, members[group], expressions, expanded_count):
            name = joint.name
            if probabilities.setdefault(name, joint.probability) is not joint.probability:
                raise group.element.place.error(
                    f"The common-cause event {name!r} has the name of another event."
                )
            for member in joint.members:
                causes[member].append(name)
    return _BasicEvents(causes, probabilities)


def _probability(event: Definition, expressions: ExpressionReader) -> Value:
    value = expressions.read_inside(event.element, event.scope)
    if not 0 <= value.number <= 1:
        raise only_child(event.element, "expression").place.error(
            f"The probability of {event.name!r} is {value.number:g}, outside [0, 1]."
        )
    return value


def _check_overrides(definitions: Definitions, overrides: Entries, components: set[str]) -> None:
    """Refuse an override that would be lost, because the files have no such component."""
    for name, entry in overrides.items():
        if not entry.has_data or name in components:
            continue
        event = definitions.find(BASIC_EVENT, str(name), scope="")
        if event is None or event.name != name:
            raise entry.place.error(unknown("basic event", name, sorted(components)))
        if event.group is not None:
            raise event.element.place.error(
                f"{name!r} takes its probability from the common-cause group {event.group.name!r}."
                f" Change the group, or its event '[{name}]'."
            )
