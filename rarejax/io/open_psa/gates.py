"""The gates and house events of a fault tree, as a `Structure`."""

from collections.abc import Callable, Mapping, Sequence

from rarejax.io.open_psa.definitions import (
    BASIC_EVENT,
    EVENT_REFERENCES,
    HOUSE_EVENT,
    Definition,
    Definitions,
)
from rarejax.io.open_psa.elements import BOOLEAN_TAGS, boolean, content, only_child, unsupported
from rarejax.io.xml import Element
from rarejax.structure.gates import FALSE, TRUE, Builder, component, negation
from rarejax.structure.structure import Structure

_ARITIES = {"not": 1, "null": 1, "imply": 2}
_CONNECTIVES = (*_ARITIES, "and", "or", "nand", "nor", "xor", "iff", "atleast", "cardinality")
# Each of these is the negation of another connective. A "null" gate passes its argument on.
_NEGATIONS = {"not": "null", "nand": "and", "nor": "or"}


def structure_of(
    definitions: Definitions,
    events: Sequence[Definition],
    causes: Mapping[Definition, list[str]],
    names: list[str],
) -> Structure:
    """The logic of a top gate.

    Args:
        definitions: All that the files define.
        events: The events that the top gate depends on, each after those it uses, and then itself.
        causes: For each basic event, the components whose failure makes it occur.
        names: The components.
    """
    builder = Builder(len(names))
    failed = {name: component(index) for index, name in enumerate(names)}
    literals: dict[Definition, int] = {}

    def of_gate(gate: Definition) -> int:
        element = only_child(gate.element, "formula")
        return formula(
            builder, element, lambda each: literals[definitions.resolve(each, gate.scope)]
        )

    for event in events:
        if event.kind == BASIC_EVENT:
            literals[event] = builder.any_of(failed[name] for name in causes[event])
        elif event.kind == HOUSE_EVENT:
            literals[event] = house_state(event.element)
        else:
            literals[event] = of_gate(event)
        builder.title(literals[event], event.name)
    return Structure(names, builder.finish([literals[events[-1]]]))


def formula(builder: Builder, element: Element, of_reference: Callable[[Element], int]) -> int:
    """The literal of a formula, given those of the events that it refers to."""
    if element.tag in EVENT_REFERENCES:
        return of_reference(element)
    if element.tag in BOOLEAN_TAGS:
        return _constant(element)
    if element.tag not in _CONNECTIVES:
        raise unsupported(element, "in a gate's formula")
    args = [formula(builder, child, of_reference) for child in content(element)]
    _check_arity(element, len(args))
    if element.tag in _NEGATIONS:
        return negation(_connect(builder, _NEGATIONS[element.tag], element, args))
    return _connect(builder, element.tag, element, args)


def _constant(element: Element) -> int:
    return TRUE if boolean(element) else FALSE


def house_state(house_event: Element) -> int:
    """The constant that a house event is set to. It is false if it is not set."""
    if not content(house_event):
        return FALSE
    state = only_child(house_event, "constant")
    if state.tag not in BOOLEAN_TAGS:
        raise unsupported(state, "as the state of a house event")
    return _constant(state)


def _check_arity(element: Element, count: int) -> None:
    if count == 0 or count != _ARITIES.get(element.tag, count):
        wanted = _ARITIES.get(element.tag, "at least one")
        raise element.place.error(f"<{element.tag}> needs {wanted} argument(s), not {count}.")


def _connect(builder: Builder, connective: str, element: Element, args: list[int]) -> int:
    """The literal of a connective that is not among `_NEGATIONS`."""
    if connective in ("and", "null"):
        return builder.all_of(args)
    if connective == "or":
        return builder.any_of(args)
    if connective == "xor":
        return builder.xor(args)
    if connective == "iff":
        # The format makes it associative, so it is true when an even number of them are false.
        return negation(builder.xor([negation(arg) for arg in args]))
    if connective == "imply":
        premise, conclusion = args
        return builder.any_of([negation(premise), conclusion])

    # The two that remain count their arguments.
    names = [child["name"] for child in content(element) if child.tag in EVENT_REFERENCES]
    if len(set(names)) < len(names):
        raise element.place.error(
            f"<{element.tag}> names an argument twice, so what it counts is unclear."
        )
    least = _count(element, "min", len(args))
    enough = builder.at_least(least, args)
    if connective == "atleast":
        return enough
    most = _count(element, "max", len(args))
    if least > most:
        raise element.place.error(
            f"<cardinality> can never be true, with min {least} above max {most}."
        )
    too_many = builder.at_least(most + 1, args)
    return builder.all_of([enough, negation(too_many)])


def _count(element: Element, attribute: str, most: int) -> int:
    text = element[attribute]
    is_small_integer = text.isdecimal() and len(text) < 10
    if not is_small_integer or int(text) > most:
        raise element.place.error(f"{attribute}={text!r} must be a whole number from 0 to {most}.")
    return int(text)
