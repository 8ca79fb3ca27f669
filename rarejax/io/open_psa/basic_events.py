"""A model's basic events, in terms of independent components and their probabilities."""

from typing import NamedTuple

from rarejax.io.open_psa import common_cause
from rarejax.io.open_psa.definitions import BASIC_EVENT, CCF_GROUP, Definition, Definitions
from rarejax.io.open_psa.elements import Unsupported, content, only_child
from rarejax.io.open_psa.expressions import ExpressionReader
from rarejax.io.open_psa.values import Arithmetic, Value
from rarejax.io.place import Place


class BasicEvents(NamedTuple):
    causes: dict[Definition, list[str]]
    """The components that make each event occur: itself, or its common-cause events."""
    probabilities: dict[str, Value]
    """The probability of each component for which the files give one."""
    unsupported: dict[str, Unsupported]
    """Why each of some others cannot be worked out. It is an error only if one is needed."""
    arithmetic: Arithmetic


def read(definitions: Definitions, expressions: ExpressionReader) -> BasicEvents:
    events = BasicEvents({}, {}, {}, expressions.arithmetic)
    members: dict[Definition, list[Definition]] = {
        group: [] for group in definitions.of_kind(CCF_GROUP)
    }
    for event in definitions.of_kind(BASIC_EVENT):
        if event.group is not None:
            events.causes[event] = []
            members[event.group].append(event)
            continue
        events.causes[event] = [event.name]
        try:
            if content(event.element):
                events.probabilities[event.name] = probability(event, expressions)
        except Unsupported as error:
            events.unsupported[event.name] = error

    probabilities = events.probabilities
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
                events.causes[member].append(name)
    return events


def probability(event: Definition, expressions: ExpressionReader) -> Value:
    value = expressions.read_fraction(event.element, event.scope)
    return checked(value, event, only_child(event.element, "expression").place)


def checked(value: Value, event: Definition, place: Place) -> Value:
    """`value`, if it can be the event's probability."""
    if not 0 <= value.number <= 1:
        raise place.error(f"The probability of {event.name!r} is {value.number:g}, outside [0, 1].")
    return value
