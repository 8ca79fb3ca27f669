"""From Open-PSA files to the `System` of each top gate.

The whole of every file is checked for undefined names, cycles and bad expressions. Only the events
that a top gate depends on become its components.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from rarejax.core.errors import listing, suggestion, unknown
from rarejax.core.validation import one_of
from rarejax.io import assembly
from rarejax.io.entries import Entries, Entry, ProbabilityOrLaw
from rarejax.io.open_psa import basic_events, mission, spelling
from rarejax.io.open_psa.basic_events import BasicEvents
from rarejax.io.open_psa.components import system_of
from rarejax.io.open_psa.definitions import (
    ANY_EVENT,
    BASIC_EVENT,
    EVENT_KINDS,
    EVENT_REFERENCES,
    GATE,
    Definition,
    Definitions,
    in_dependency_order,
    reference_kind,
)
from rarejax.io.open_psa.elements import descendants, label_of
from rarejax.io.open_psa.expressions import HISTOGRAMS, ExpressionReader
from rarejax.io.open_psa.gates import structure_of
from rarejax.io.open_psa.measures import Measures
from rarejax.io.open_psa.values import Value
from rarejax.io.place import Place
from rarejax.io.tables.choices import Choices
from rarejax.io.times import Duration, TimeScale
from rarejax.io.xml import Element
from rarejax.structure.structure import Structure
from rarejax.system.model import System

_ALL = "all"
_MOST_UNDEFINED_EXAMINED = 100


class Tree(NamedTuple):
    """The fault tree of one top gate."""

    top: str
    structure: Structure
    system: Callable[[ProbabilityOrLaw | None], System]
    """It takes the probability of the events that have no data."""


class FaultTrees:
    """The gates and the data of one model's files.

    Args:
        roots: The root element of each file.
        time: The mission time, or `None` for the files' own or the default.
        scale: The model's unit of time, which the files settle unless the user has chosen it.
        histogram: How to read a histogram, if the user has said.
        choices: The attributes that the user leaves out.

    Attributes:
        time: The mission time in the model's unit.
        inputs: The events that each gate refers to.
        events: The basic events, as components with probabilities.
        expressions: The reader that has given those.
    """

    def __init__(
        self,
        roots: Sequence[Element],
        time: Duration | None,
        scale: TimeScale,
        histogram: str | None,
        choices: Choices,
    ) -> None:
        if histogram is not None:
            histogram = one_of("reading of a histogram", str(histogram).casefold(), HISTOGRAMS)
        self.file = Place(roots[0].place.path)
        self._overrides: Entries = {}
        spelling.respell(roots, choices)
        self.definitions = definitions = Definitions(roots)
        # The events that are used and never defined, in order.
        self._undefined: dict[Definition, None] = {}
        self.inputs = {gate: self._inputs_of(gate) for gate in definitions.of_kind(GATE)}
        self.in_order(list(self.inputs))  # A cycle is an error even if no top gate reaches it.
        for element, scope in [
            *definitions.substitutions,
            *((each, "") for each in definitions.event_trees),
        ]:
            for reference in descendants(element, EVENT_REFERENCES):
                self._define_if_undefined(reference, scope)

        def read_data(time: float) -> tuple[tuple[BasicEvents, ExpressionReader], Measures]:
            expressions = ExpressionReader(definitions, time, scale.hours, histogram)
            return (basic_events.read(definitions, expressions), expressions), expressions.measures

        (self.events, self.expressions), self.time = mission.read_in_its_unit(
            roots, time, scale, read_data
        )
        self.expressions.measures.remarks.clear()  # They have been made.
        if histogram is not None and not self.expressions.has_histogram:
            self.file.warn("The model has no histogram, so histogram= is not used.")

    def take(self, overrides: Entries) -> None:
        """Take probabilities and laws that replace or complete those of the files."""
        self._overrides = overrides
        causes = self.events.causes
        components = {name for names in causes.values() for name in names}
        for name, entry in overrides.items():
            if entry.has_data and name not in components:
                self._refuse_override(name, entry, components)
        assembly.warn_of_rows_without_data(overrides, dict.fromkeys(components))

    def tops(self, names: Sequence[str]) -> list[Definition]:
        """The gates of these names, or else the one gate that no other uses."""
        self._warn_of_settings()
        gates = [gate for name in names for gate in self._gates_called(name)] or [self._only_top()]
        return list(dict.fromkeys(gates))

    def finish(self, structures: Sequence[Structure]) -> None:
        """Warn of what could not be read, or was guessed, on the way to these structures."""
        for remark, place in self.expressions.measures.remarks.items():
            place.warn(remark)
        needed = {name for structure in structures for name in structure.names}
        errors = [*self.expressions.unsupported.values(), *self.events.unsupported.values()]
        raised = [
            self.events.unsupported[name]
            for name in needed & self.events.unsupported.keys()
            if not self.is_overridden(name)
        ]
        unneeded = [error for error in errors if error not in raised]
        if unneeded:
            unneeded[0].place.warn(f"{unneeded[0].cause} The answer does not depend on it.")

    def labels(self) -> dict[str, str]:
        """The label of each gate and event that has one."""
        events = [each for kind in EVENT_KINDS for each in self.definitions.of_kind(kind)]
        labels = {event.name: label_of(event.element) for event in events}
        return {name: label for name, label in labels.items() if label and label != name}

    # The gates.

    def _warn_of_settings(self) -> None:
        elements = self.definitions.event_trees
        setting = next(
            (each for element in elements for each in descendants(element, spelling.SETTINGS)), None
        )
        if setting is not None:
            setting.place.warn(
                f"This <{setting.tag}> holds only along a path of an event tree, so it is not used."
            )

    def _inputs_of(self, gate: Definition) -> list[Definition]:
        """The events that a gate refers to."""
        inputs = []
        for reference in descendants(gate.element, EVENT_REFERENCES):
            self._define_if_undefined(reference, gate.scope)
            inputs.append(self.definitions.resolve(reference, gate.scope))
        return inputs

    def _define_if_undefined(self, reference: Element, scope: str) -> None:
        """The format lets a basic event go undefined."""
        definitions = self.definitions
        may_be_basic = reference_kind(reference) in (ANY_EVENT, BASIC_EVENT)
        if may_be_basic and definitions.find(ANY_EVENT, reference["name"], scope) is None:
            self._undefined[definitions.add(BASIC_EVENT, reference, "", public=True)] = None

    def in_order(self, gates: list[Definition]) -> list[Definition]:
        """The gates and all the events below them, each after its inputs."""
        return list(in_dependency_order(gates, lambda event: self.inputs.get(event, [])))

    def _unused_gates(self) -> list[Definition]:
        used = {event for events in self.inputs.values() for event in events}
        tops = [gate for gate in self.inputs if gate not in used]
        if not tops:
            raise self.file.error(
                "No gate is defined. Give the file that holds the fault tree as well."
            )
        return tops

    def _gates_called(self, name: str) -> list[Definition]:
        gate = self.definitions.find(GATE, name, scope="")
        if gate is not None:
            return [gate]
        if name.casefold() == _ALL:
            return self._unused_gates()
        if "," in name.strip(", "):
            return [gate for part in name.split(",") for gate in self._gates_called(part.strip())]
        raise self.file.error(unknown("top gate", name, (each.name for each in self.inputs)))

    def _only_top(self) -> Definition:
        tops = self._unused_gates()
        if len(tops) > 1:
            names = [gate.name for gate in tops]
            cause = (
                f"There are several top gates: {listing(names)}. Choose one with top={names[0]!r}."
            )
            # A misspelt reference to a gate leaves that gate unused.
            doubts = (each for each in self._undefined if not self.is_overridden(each.name))
            for event in itertools.islice(doubts, _MOST_UNDEFINED_EXAMINED):
                if suggestion(event.name, names):
                    raise event.element.place.error(f"{self._undefined_cause(event)} {cause}")
            raise tops[1].element.place.error(cause)
        return tops[0]

    def tree(self, top: Definition) -> Tree:
        """That of one gate, in files that have no phases and no substitutions."""
        causes = self.events.causes
        events = self.in_order([top])
        basic = [event for event in events if event.kind == BASIC_EVENT]
        names = list(dict.fromkeys(name for event in basic for name in causes[event]))
        if not names:
            raise top.element.place.error(f"The gate {top.name!r} depends on no basic event.")
        structure = structure_of(self.definitions, events, causes, names)
        return Tree(top.name, structure, partial(self._system, structure, basic))

    # The data.

    def is_overridden(self, name: str) -> bool:
        return name in self._overrides and self._overrides[name].failure is not None

    def _system(
        self, structure: Structure, basic: list[Definition], default: ProbabilityOrLaw | None
    ) -> System:
        data = self.data_of(structure, basic, default, changed={})
        return system_of(structure, data, self.events.arithmetic, self.time)

    def data_of(
        self,
        structure: Structure,
        basic: list[Definition],
        default: ProbabilityOrLaw | None,
        changed: Mapping[str, Value],
    ) -> list[Value | Entry]:
        """Each component's data. They are those of the `basic` events, and the `changed` copies."""
        events = self.events
        data: dict[str, Value | Entry] = {}
        for name in structure.names:
            if name in changed:
                data[name] = changed[name]
            elif self.is_overridden(name):
                data[name] = self._overrides[name]
            elif name in events.unsupported:
                raise events.unsupported[name]
            elif name in events.probabilities:
                data[name] = events.probabilities[name]
                if name in self._overrides and not self._overrides[name].has_data:
                    place = self._overrides[name].place
                    place.warn(f"{name!r} has no data here, so it keeps the tree's.")

        lacking = [event for event in basic if event.group is None and event.name not in data]
        if lacking and default is None:
            raise self._lacks_data(lacking[0], nothing_has_data=not data)
        if default is not None:
            self._warn_of_default(structure, lacking)
        by_default = Entry(default, None, self.file)
        return [data.get(name, by_default) for name in structure.names]

    def _warn_of_default(self, structure: Structure, lacking: list[Definition]) -> None:
        assembly.warn_of_default(structure, {}, [event.name for event in lacking], self.file)
        # Where other events are defined, one that is not may be a misspelling.
        undefined = [event for event in lacking if event in self._undefined]
        if undefined and len(self._undefined) < len(self.events.causes):
            undefined[0].element.place.warn(
                f"{listing((event.name for event in undefined), 5)} has no definition, unlike other"
                " events, and takes the one value for all."
            )

    def _undefined_cause(self, event: Definition) -> str:
        defined = [
            each for each in (*self.inputs, *self.events.causes) if each not in self._undefined
        ]
        hint = suggestion(event.name, (each.name for each in defined))
        return f"The event {event.name!r} is undefined. {hint}".strip()

    def _lacks_data(self, event: Definition, nothing_has_data: bool) -> assembly.LacksData:
        cure = "Give it one, or give components= or probability=."
        if event.name in self._overrides:
            place = self._overrides[event.name].place
            cause = f"{event.name!r} has no probability or lifetime, here or in the tree. {cure}"
        elif event in self._undefined:
            place = event.element.place
            cause = f"{self._undefined_cause(event)} It has no probability. {cure}"
        else:
            place = event.element.place
            cause = f"The basic event {event.name!r} has no probability. {cure}"
        return assembly.LacksData.at(place, cause, nothing_has_data)

    def _refuse_override(self, name: str, entry: Entry, components: set[str]) -> None:
        """Refuse an override that would be lost, because the files have no such component."""
        event = self.definitions.find(BASIC_EVENT, str(name), scope="")
        if event is None or event.name != name or event.group is None:
            raise entry.place.error(unknown("basic event", name, sorted(components)))
        raise event.element.place.error(
            f"{name!r} takes its probability from the common-cause group {event.group.name!r}."
            f" Change the group, or its event '[{name}]'."
        )
