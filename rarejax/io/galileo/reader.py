"""From the statements of a Galileo file to a `DynamicTree`."""

import graphlib
from collections.abc import Mapping
from typing import Any

from rarejax.core.errors import ModelError, listing, unknown
from rarejax.core.validation import as_float
from rarejax.dynamic.assembly import Assembly
from rarejax.dynamic.checks import Refusal
from rarejax.dynamic.event import BasicEvent, as_event
from rarejax.dynamic.gates import Gate, Rule
from rarejax.dynamic.logic import SPARE, VOTE
from rarejax.dynamic.model import DynamicTree
from rarejax.io.galileo import elements, events
from rarejax.io.galileo.elements import DEPENDENCY, INSPECTION, Element
from rarejax.io.galileo.events import EventData
from rarejax.io.galileo.syntax import Statement, Word, missing_semicolon
from rarejax.io.place import Place

# What the name of a spare gate suggests of its spares' dormancy. Only each event's own counts.
_SUGGESTED_DORMANCY = {"csp": 0, "hsp": 1}


class GalileoFile:
    """The elements of one file.

    Attributes:
        top: The name that it gives as the top.
    """

    def __init__(
        self, statements: list[Statement], file: Place, parameters: Mapping[str, Any] | None
    ) -> None:
        self._file = file
        self._names: dict[str, Word] = {}
        self._events: dict[str, EventData] = {}
        self._elements: dict[str, Element] = {}
        values = self._parameters(_declared("param", statements), parameters or {})
        for statement in statements:
            if not _is_declaration(statement):
                self._add(statement, values)
        top = self._top(_declared("toplevel", statements))
        self.top = top.text
        self._check_is_defined(top, [top])
        for element in self._elements.values():
            for word in element.inputs:
                self._check_is_defined(word, [element.name, *element.inputs])

        self._parts = self._with_outputs()
        rules = [each for each in self._elements.values() if not each.is_gate]
        self._rules: list[Gate | Rule] = [
            *(self._parts[name] for name, each in self._elements.items() if each.is_gate),
            *(elements.build(rule, self._inputs_of_rule(rule)) for rule in rules),
        ]
        self._inspected = {
            word.text for rule in rules if rule.kind == INSPECTION for word in rule.inputs
        }
        self._warn_of_unused_keys()

    @property
    def gates(self) -> list[str]:
        return [name for name, element in self._elements.items() if element.is_gate]

    def _parameters(self, declared: list[Word], given: Mapping[str, Any]) -> dict[str, float]:
        names = [word.text for word in declared]
        for name in given:
            if name not in names:
                raise self._file.error(unknown("param", name, names))
        for word in declared:
            if word.text not in given:
                raise word.place.error(
                    f"The param {word!r} needs a value. Give parameters={ {word.text: 0.001} }."
                )
        return {name: float(as_float(f"The param {name}", given[name])) for name in names}

    def _top(self, declared: list[Word]) -> Word:
        if not declared:
            raise self._file.error("No statement names the top. Add one, as in 'toplevel System;'.")
        if len(declared) > 1:
            raise declared[1].place.error("This is a second toplevel. A file has one.")
        return declared[0]

    def _add(self, statement: Statement, parameters: Mapping[str, float]) -> None:
        name = statement[0]
        if name.is_sign or not name.text:
            raise name.place.error(f"A statement begins with a name, and not with {name!r}.")
        if name.text in self._names:
            first = self._names[name.text].place.line
            raise name.place.error(f"{name!r} is defined twice, first on line {first}.")
        self._names[name.text] = name
        if events.is_event(statement):
            self._events[name.text] = events.read(statement, parameters)
        elif name.keyword == "toplevel":
            cause = (
                missing_semicolon(statement, statement[-1]) or " Put a name with spaces in quotes."
            )
            raise name.place.error(f"toplevel takes one name.{cause}")
        else:
            self._elements[name.text] = elements.read(statement, parameters)

    def _check_is_defined(self, word: Word, statement: Statement) -> None:
        if word.text not in self._names:
            error = unknown("event or gate", word.text, self._names)
            raise word.place.error(f"{error}{missing_semicolon(statement, word)}")

    def _has_output(self, name: str) -> bool:
        return name in self._events or self._elements[name].is_gate

    def _with_outputs(self) -> dict[str, Any]:
        """What stands for each event and gate as an input. Each gate is built after its own."""
        parts: dict[str, Any] = {}
        for name, data in self._events.items():
            is_plain = data.susceptibility is None
            parts[name] = name if is_plain else Gate(VOTE, _halves(name), name, k=2)
        inputs = {name: [word.text for word in self._elements[name].inputs] for name in self.gates}
        try:
            order = list(graphlib.TopologicalSorter(inputs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise self._names[cycle[0]].place.error(
                f"The gates form a cycle: {listing(cycle)}. A gate cannot be its own input."
            ) from None
        for name in filter(inputs.__contains__, order):
            gate = self._elements[name]
            kept = [parts[word.text] for word in gate.inputs if not self._is_dropped(word, gate)]
            parts[name] = elements.build(gate, kept)
        return parts

    def _is_dropped(self, word: Word, gate: Element) -> bool:
        if self._has_output(word.text):
            return False
        # To list a dependency under an OR is the usual way to draw one, and all tools agree on it.
        if not (gate.type.keyword == "or" and self._elements[word.text].kind == DEPENDENCY):
            word.place.warn(
                f"{word!r} has no output, so it is dropped from the inputs of {gate.name!r}, as in"
                " Storm. DFTCalc would keep it."
            )
        return True

    def _inputs_of_rule(self, rule: Element) -> list[Any]:
        inputs = []
        for word in rule.inputs:
            if not self._has_output(word.text):
                raise word.place.error(f"{word!r} has no output, so {rule.name!r} cannot use it.")
            if rule.kind == INSPECTION and word.text not in self._events:
                word.place.warn(f"The gate {word!r} adds nothing to the inspection {rule.name!r}.")
            else:
                inputs.append(self._parts[word.text])
        return inputs

    def _warn_of_unused_keys(self) -> None:
        uninspected = [
            name
            for name, data in self._events.items()
            if data.interval and name not in self._inspected
        ]
        if uninspected:
            self._names[uninspected[0]].place.warn(
                f"No inspection lists {listing(uninspected, 4)}, so interval= does nothing."
            )
        for gate in self._elements.values():
            suggested = _SUGGESTED_DORMANCY.get(gate.type.keyword)
            spares = gate.inputs[1:] if gate.kind == SPARE and suggested is not None else []
            for word in (word for word in spares if word.text in self._events):
                dormancy = self._events[word.text].arguments["dormancy"]
                if dormancy not in (None, suggested):
                    word.place.warn(
                        f"{gate.name!r} is a {gate.type.keyword}, but its spare {word!r} has"
                        f" dorm={dormancy:g}. Only dorm counts."
                    )

    def _components(self, overrides: Mapping[str, Any]) -> dict[Any, dict[str, Any]]:
        """The arguments of each `BasicEvent`, or the user's own event in their place."""
        for name in overrides:
            if name not in self._events:
                raise self._file.error(unknown("event", name, self._events))
        found: dict[Any, Any] = {}
        for name, (arguments, interval, susceptibility) in self._events.items():
            arguments = {**arguments, "threshold": interval if name in self._inspected else None}
            if name in overrides:
                arguments = _overridden(name, arguments, overrides[name])
            if susceptibility is None:
                found[name] = arguments
            else:
                life, chance = _halves(name)
                found |= {life: arguments, chance: {"probability": susceptibility}}
        return found

    def tree(
        self, top: str | None, time: float | None, overrides: Mapping[str, Any]
    ) -> DynamicTree:
        """The tree under the file's own top, or another. `overrides` replace events' data."""
        top = self.top if top is None else top
        if top not in self._names:
            raise self._file.error(unknown("gate", top, self.gates))
        if not self._has_output(top):
            raise self._names[top].place.error(f"{top!r} has no output, so it cannot be the top.")

        assembly = Assembly(self._parts[top], self._rules)
        used = set(assembly.names)
        arguments = self._components(overrides)
        unused = [name for name in arguments if name not in used]
        if unused and top == self.top:
            self._place_of(unused[0]).warn(f"No gate or rule uses {listing(unused, 4)}.")
        components = {
            name: self._event(name, own) for name, own in arguments.items() if name in used
        }

        # Files give every event a dorm. Those of events that are never dormant are no parameters.
        logic, _ = assembly.logic(components)
        for name, wakers in zip(components, logic.wakers, strict=False):
            if not wakers and isinstance(arguments[name], dict):
                components[name] = self._event(name, {**arguments[name], "dormancy": None})

        def warn(subject: object, text: str) -> None:
            self._place_of(subject).warn(text)

        try:
            return DynamicTree(self._parts[top], components, time, rules=self._rules, _warn=warn)
        except ModelError as error:
            subject = error.subject if isinstance(error, Refusal) else None
            raise self._place_of(subject).error(error) from None

    def _event(self, name: str, arguments: dict[str, Any] | BasicEvent) -> BasicEvent:
        try:
            return arguments if isinstance(arguments, BasicEvent) else BasicEvent(**arguments)
        except ModelError as error:
            raise self._place_of(name).error(f"For {name!r}: {error}") from None

    def _place_of(self, name: Any) -> Place:
        name = name[0] if isinstance(name, tuple) else name
        return self._names[name].place if name in self._names else self._file


def _is_declaration(statement: Statement) -> bool:
    return len(statement) == 2 and statement[0].keyword in ("toplevel", "param")


def _declared(keyword: str, statements: list[Statement]) -> list[Word]:
    declarations = filter(_is_declaration, statements)
    return [name for first, name in declarations if first.keyword == keyword]


def _halves(name: str) -> tuple[tuple[str, str], tuple[str, str]]:
    """The two events that must both have occurred, for one that has a life and `prob`."""
    return (name, "life"), (name, "prob")


def _overridden(name: str, arguments: dict[str, Any], given: Any) -> Any:
    """A law or a probability replaces how the event fails, and leaves its dormancy and repair."""
    event = as_event(name, given)
    if event is given:
        return event
    threshold = arguments["threshold"] and 1
    probability = given if event.life is None else None
    return arguments | {
        "life": event.life,
        "probability": probability,
        "phases": 1,
        "threshold": threshold,
    }
