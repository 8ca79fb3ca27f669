"""From Open-PSA files to the `System` of each top gate.

The whole of every file is checked for undefined names, cycles and bad expressions. Only the events
that a top gate depends on become its components.
"""

import itertools
from collections.abc import Callable, Sequence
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
_SETTINGS = ("set-house-event", "set-gate", "set-basic-event", "set-parameter")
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
        self._file = Place(roots[0].place.path)
        self._overrides: Entries = {}
        spelling.respell(roots, choices)
        self._definitions = definitions = Definitions(roots)
        # The events that are used and never defined, in order.
        self._undefined: dict[Definition, None] = {}
        self._inputs = {gate: self._inputs_of(gate) for gate in definitions.of_kind(GATE)}
        self._in_order(list(self._inputs))  # A cycle is an error even if no top gate reaches it.

        def read_data(time: float) -> tuple[tuple[BasicEvents, ExpressionReader], Measures]:
            expressions = ExpressionReader(definitions, time, scale.hours, histogram)
            return (basic_events.read(definitions, expressions), expressions), expressions.measures

        (self._events, expressions), self.time = mission.read_in_its_unit(
            roots, time, scale, read_data
        )
        self._unsupported_parameters = list(expressions.unsupported.values())
        if histogram is not None and not expressions.has_histogram:
            self._file.warn("The model has no histogram, so histogram= is not used.")

    def take(self, overrides: Entries) -> None:
        """Take probabilities and laws that replace or complete those of the files."""
        self._overrides = overrides
        causes = self._events.causes
        components = {name for names in causes.values() for name in names}
        for name, entry in overrides.items():
            if entry.has_data and name not in components:
                self._refuse_override(name, entry, components)
        assembly.warn_of_rows_without_data(overrides, dict.fromkeys(components))

    def trees(self, tops: Sequence[str]) -> list[Tree]:
        """The tree of each of the gates `tops`, or else of the one gate that no other uses."""
        self._check_event_trees(tops)
        gates = [gate for name in tops for gate in self._gates_called(name)] or [self._only_top()]
        trees = [self._tree(gate) for gate in dict.fromkeys(gates)]
        needed = {name for tree in trees for name in tree.structure.names}
        errors = [*self._unsupported_parameters, *self._events.unsupported.values()]
        raised = [
            self._events.unsupported[name]
            for name in needed & self._events.unsupported.keys()
            if not self._is_overridden(name)
        ]
        unneeded = [error for error in errors if error not in raised]
        if unneeded:
            unneeded[0].place.warn(f"{unneeded[0].cause} The answer does not depend on it.")
        return trees

    def labels(self) -> dict[str, str]:
        """The label of each gate and event that has one."""
        events = [each for kind in EVENT_KINDS for each in self._definitions.of_kind(kind)]
        labels = {event.name: label_of(event.element) for event in events}
        return {name: label for name, label in labels.items() if label and label != name}

    # The gates.

    def _check_event_trees(self, tops: Sequence[str]) -> None:
        """The gates of a file with event trees are read only when they are asked for by name."""
        elements = self._definitions.event_trees
        if elements and not tops:
            names = [gate.name for gate in self._unused_gates()] if self._inputs else []
            cure = f" Name a gate to read by itself, such as top={names[0]!r}." if names else ""
            raise elements[0].place.error(
                f"An event tree cannot be read (<{elements[0].tag}>).{cure}"
            )
        setting = next(
            (each for element in elements for each in descendants(element, _SETTINGS)), None
        )
        if setting is not None:
            setting.place.warn(
                f"This <{setting.tag}> holds only along a path of an event tree, so it is not used."
            )

    def _inputs_of(self, gate: Definition) -> list[Definition]:
        """The events that a gate refers to. The format lets a basic event go undefined."""
        definitions = self._definitions
        inputs = []
        for reference in descendants(gate.element, EVENT_REFERENCES):
            may_be_basic = reference_kind(reference) in (ANY_EVENT, BASIC_EVENT)
            if may_be_basic and definitions.find(ANY_EVENT, reference["name"], gate.scope) is None:
                self._undefined[definitions.add(BASIC_EVENT, reference, "", public=True)] = None
            inputs.append(definitions.resolve(reference, gate.scope))
        return inputs

    def _in_order(self, gates: list[Definition]) -> list[Definition]:
        """The gates and all the events below them, each after its inputs."""
        return list(in_dependency_order(gates, lambda event: self._inputs.get(event, [])))

    def _unused_gates(self) -> list[Definition]:
        used = {event for events in self._inputs.values() for event in events}
        tops = [gate for gate in self._inputs if gate not in used]
        if not tops:
            raise self._file.error(
                "No gate is defined. Give the file that holds the fault tree as well."
            )
        return tops

    def _gates_called(self, name: str) -> list[Definition]:
        gate = self._definitions.find(GATE, name, scope="")
        if gate is not None:
            return [gate]
        if name.casefold() == _ALL:
            return self._unused_gates()
        if "," in name.strip(", "):
            return [gate for part in name.split(",") for gate in self._gates_called(part.strip())]
        raise self._file.error(unknown("top gate", name, (each.name for each in self._inputs)))

    def _only_top(self) -> Definition:
        tops = self._unused_gates()
        if len(tops) > 1:
            names = [gate.name for gate in tops]
            cause = (
                f"There are several top gates: {listing(names)}. Choose one with top={names[0]!r}."
            )
            # A misspelt reference to a gate leaves that gate unused.
            doubts = (each for each in self._undefined if not self._is_overridden(each.name))
            for event in itertools.islice(doubts, _MOST_UNDEFINED_EXAMINED):
                if suggestion(event.name, names):
                    raise event.element.place.error(f"{self._undefined_cause(event)} {cause}")
            raise tops[1].element.place.error(cause)
        return tops[0]

    def _tree(self, top: Definition) -> Tree:
        causes = self._events.causes
        events = self._in_order([top])
        basic = [event for event in events if event.kind == BASIC_EVENT]
        names = list(dict.fromkeys(name for event in basic for name in causes[event]))
        if not names:
            raise top.element.place.error(f"The gate {top.name!r} depends on no basic event.")
        structure = structure_of(self._definitions, events, causes, names)
        return Tree(top.name, structure, partial(self._system, structure, basic))

    # The data.

    def _is_overridden(self, name: str) -> bool:
        return name in self._overrides and self._overrides[name].failure is not None

    def _system(
        self, structure: Structure, basic: list[Definition], default: ProbabilityOrLaw | None
    ) -> System:
        events = self._events
        data: dict[str, Value | Entry] = {}
        for name in structure.names:
            if self._is_overridden(name):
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
        by_default = Entry(default, None, self._file)
        in_order = [data.get(name, by_default) for name in structure.names]
        return system_of(structure, in_order, events.arithmetic, self.time)

    def _warn_of_default(self, structure: Structure, lacking: list[Definition]) -> None:
        assembly.warn_of_default(structure, {}, [event.name for event in lacking], self._file)
        # Where other events are defined, one that is not may be a misspelling.
        undefined = [event for event in lacking if event in self._undefined]
        if undefined and len(self._undefined) < len(self._events.causes):
            undefined[0].element.place.warn(
                f"{listing((event.name for event in undefined), 5)} has no definition, unlike other"
                " events, and takes the one value for all."
            )

    def _undefined_cause(self, event: Definition) -> str:
        defined = [
            each for each in (*self._inputs, *self._events.causes) if each not in self._undefined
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
        event = self._definitions.find(BASIC_EVENT, str(name), scope="")
        if event is None or event.name != name or event.group is None:
            raise entry.place.error(unknown("basic event", name, sorted(components)))
        raise event.element.place.error(
            f"{name!r} takes its probability from the common-cause group {event.group.name!r}."
            f" Change the group, or its event '[{name}]'."
        )
