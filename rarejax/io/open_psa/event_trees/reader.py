"""From Open-PSA files to their `EventTree`, or to one gate within the plant that they describe."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from rarejax.core.errors import listing
from rarejax.event_tree.logic import Decision, Logic, Path, names_only, unique
from rarejax.event_tree.model import EventTree, Parts, check_frequencies
from rarejax.io.entries import Entry, ProbabilityOrLaw
from rarejax.io.open_psa.components import components_of, parameters_of, system_of
from rarejax.io.open_psa.definitions import GATE, Definition
from rarejax.io.open_psa.event_trees import plant
from rarejax.io.open_psa.event_trees.catalogue import TREE, Catalogue
from rarejax.io.open_psa.event_trees.flavours import Flavours
from rarejax.io.open_psa.event_trees.initiators import Ending, Initiator, groups_of, initiators_of
from rarejax.io.open_psa.event_trees.instructions import Collected, Interpreter, Position, State
from rarejax.io.open_psa.event_trees.walk import Walk
from rarejax.io.open_psa.reader import FaultTrees, Tree
from rarejax.io.open_psa.values import Value
from rarejax.io.xml import Element
from rarejax.structure.structure import Structure
from rarejax.system.model import System
from rarejax.system.open_psa_formulas.deviates import Deviates


class _Ended(NamedTuple):
    ending: Ending
    phase: int
    state: State


class _Plant:
    """The phases and the substitutions, under which everything is read."""

    def __init__(self, trees: FaultTrees, catalogue: Catalogue, phase: str | None) -> None:
        self.trees = trees
        self.interpreter = Interpreter(trees.definitions, trees.expressions)
        self.walk = Walk(catalogue, self.interpreter)
        self.phases, self.chosen = plant.phases_of(trees.definitions.alignments, phase, trees.file)
        self.starts = [self.walk.after(each.instructions, State()) for each in self.phases] or [
            State()
        ]
        self._constraints = [
            (plant.constraint_of(element), scope)
            for element, scope in trees.definitions.substitutions
        ]

    def constraints(self, flavours: Flavours, phase: int) -> list[int]:
        settings = self.starts[phase].settings
        return [flavours.literal(element, settings, scope) for element, scope in self._constraints]

    def data(
        self, flavours: Flavours, structure: Structure, default: ProbabilityOrLaw | None
    ) -> list[Value | Entry]:
        basic = list(dict.fromkeys(flavours.basic_events))
        return self.trees.data_of(structure, basic, default, flavours.changed)


def gate_in_plant(trees: FaultTrees, top: Definition, phase: str | None) -> Tree:
    """The tree of one gate under the substitutions, and in a phase if one is chosen."""
    whole = _Plant(trees, Catalogue(()), phase)
    names = [each.name for each in whole.phases]
    if names and whole.chosen is None:
        raise trees.definitions.alignments[0].place.error(
            f"A gate differs between the phases {listing(names)}. Choose one, as with"
            f" phase={names[0]!r}."
        )
    index = 0 if whole.chosen is None else names.index(whole.chosen)
    settings = whole.starts[index].settings
    flavours = Flavours(trees, whole.interpreter, [settings])
    reference = Element(GATE, {"name": top.element["name"]}, top.element.place)
    literals = [
        flavours.literal(reference, settings, top.scope),
        *whole.constraints(flavours, index),
    ]
    components = list(flavours.components)
    if not components:
        raise top.element.place.error(f"The gate {top.name!r} depends on no basic event.")
    gates = flavours.builder.finish([flavours.builder.all_of(literals)], len(components))
    structure = Structure(components, gates)
    time = trees.time * (whole.phases[index].fraction if whole.phases else 1.0)

    def system(default: ProbabilityOrLaw | None) -> System:
        data = whole.data(flavours, structure, default)
        return system_of(structure, data, trees.events.arithmetic, time)

    return Tree(top.name, structure, system)


class EventTrees:
    """The event trees of one model's files, with every path walked.

    Args:
        trees: The fault trees and the data of the same files.
        phase: The alignment or the phase that the user has chosen.
        frequencies: Those that replace or complete the files' own.
    """

    def __init__(
        self, trees: FaultTrees, phase: str | None, frequencies: Mapping[str, Any] | None
    ) -> None:
        self._trees = trees
        self._catalogue = catalogue = Catalogue(trees.definitions.event_trees)
        self._plant = _Plant(trees, catalogue, phase)
        initiators = initiators_of(catalogue)
        if not initiators:
            raise trees.definitions.event_trees[0].place.error(
                "No initiating event names an event tree. Give the file that defines one as well,"
                " or name a gate to read by itself with top=."
            )
        ended = self._walked(initiators)
        all_settings = {each.settings for each in self._plant.starts}
        all_settings |= {each.settings for path in ended for each in path.state.collected}
        self._flavours = Flavours(trees, self._plant.interpreter, all_settings)
        self._factors: dict[str, Value] = {}
        self._factor_positions: dict[Value, int] = {}
        self.logic = self._logic(initiators, ended)
        self._frequencies = self._read_frequencies(initiators, frequencies or {})
        trees.finish([self.logic.structure])

    def labels(self) -> dict[str, str]:
        return self._catalogue.labels() | self._flavours.labels()

    def model(self, default: ProbabilityOrLaw | None) -> EventTree:
        """It takes the probability of the events that have no data."""
        arithmetic = self._trees.events.arithmetic
        structure = self.logic.structure
        parameters, uncertain = parameters_of(arithmetic)

        def gathered(kind: str, structure: Structure, data: list[Value | Entry]) -> Any:
            components, own = components_of(structure, data, arithmetic, kind)
            uncertain.update(own)
            return components

        components = gathered(
            "group", structure, self._plant.data(self._flavours, structure, default)
        )
        factors, frequencies = (
            gathered(kind, names_only(list(values)), list(values.values()))
            for kind, values in (("factors", self._factors), ("frequencies", self._frequencies))
        )
        parts: Any = Parts(self.logic, factors, frequencies, parameters, Deviates.of(uncertain))
        phases = {phase.name: phase.fraction for phase in self._plant.phases}
        tree = EventTree(parts, components, self._trees.time, phases=phases)
        return tree if self._plant.chosen is None else tree.in_phase(self._plant.chosen)

    def _walked(self, initiators: list[Initiator]) -> list[_Ended]:
        walk = self._plant.walk
        ended = [
            _Ended((initiator.name, sequence), phase, state)
            for initiator in initiators
            for phase, start in enumerate(self._plant.starts)
            for sequence, state in walk.paths(
                initiator.tree, start._replace(position=Position(initiator.name))
            )
        ]
        unused = [tree for tree in self._catalogue.of_kind(TREE) if tree not in walk.visited]
        if unused:
            names = listing((tree.name for tree in unused), 5)
            unused[0].element.place.warn(
                f"No path enters the event tree {names}, so it is not used."
            )
        return ended

    def _logic(self, initiators: list[Initiator], ended: list[_Ended]) -> Logic:
        flavours = self._flavours
        names = _names_of(ended, self._catalogue)
        initiating = {
            each.name: [
                flavours.literal(each.event, start.settings) for start in self._plant.starts
            ]
            for each in initiators
            if each.event is not None
        }
        constraints = [
            self._plant.constraints(flavours, phase) for phase in range(len(self._plant.starts))
        ]

        paths = []
        for serial, ((initiator, sequence), phase, state) in enumerate(ended):
            formulas = [each for each in state.collected if each.share is None]
            factors = [each for each in state.collected if each.share is not None]
            literals = [flavours.literal(each.element, each.settings) for each in formulas]
            literals += [*initiating.get(initiator, [])[phase : phase + 1], *constraints[phase]]
            literal = flavours.builder.all_of(literals)
            flavours.check_one_copy(literal, sequence.element.place)
            # In a tree of factors alone, every path is a share of its own.
            share = serial if factors and not formulas else tuple(each.share for each in factors)
            positions = tuple(self._factor(each, sequence) for each in factors)
            paths.append(
                Path(
                    names[initiator, sequence],
                    phase,
                    state.position.forks,
                    literal,
                    positions,
                    share,
                )
            )

        decisions = tuple(
            Decision(self._position(value, f"if at line {place.line}"), value.number != 0)
            for value, place in self._plant.walk.conditions.items()
        )
        logic = Logic.of(
            flavours.builder, list(flavours.components), paths, list(names.values()), initiating
        )
        groups = groups_of(self._catalogue, list(names))
        return replace(logic, groups=tuple(groups.items()), decisions=decisions)

    def _factor(self, collected: Collected, sequence: Definition) -> int:
        element, settings, position, _ = collected
        value = self._plant.interpreter.measure(element, settings, position).value
        if value.number < 0:
            raise element.place.error(f"The collected expression is {value.number:g}, below 0.")
        is_of_path = position.forks and isinstance(collected.share, int)
        return self._position(value, ".".join(position.forks[-1]) if is_of_path else sequence.name)

    def _position(self, value: Value, name: str) -> int:
        if value not in self._factor_positions:
            self._factor_positions[value] = len(self._factors)
            self._factors[unique(name, self._factors)] = value
        return self._factor_positions[value]

    def _read_frequencies(
        self, initiators: list[Initiator], given: Mapping[str, Any]
    ) -> dict[str, Any]:
        """They keep the unit that the files give them. If they have several, it is the first."""
        check_frequencies(given, [each.name for each in initiators])
        measures = {}
        for name, _, event, frequency in initiators:
            if event is not None and name in given:
                raise event.place.error(
                    f"{name!r} is this event, whose probability is its frequency. Change the event."
                )
            if frequency is not None and name not in given:
                in_phases = {
                    self._plant.interpreter.measure(frequency, start.settings, Position(name))
                    for start in self._plant.starts
                }
                if len(in_phases) > 1:
                    raise frequency.place.error(
                        "A frequency that differs between phases is not supported."
                    )
                measures[name] = in_phases.pop()
                if measures[name].value.number < 0:
                    raise frequency.place.error(f"The frequency of {name!r} is below 0.")
        values, _ = self._trees.expressions.measures.alike(list(measures.values()))
        entries = {name: Entry(value, None, self._trees.file) for name, value in given.items()}
        return dict(zip(measures, values, strict=True)) | entries


def _names_of(ended: list[_Ended], catalogue: Catalogue) -> dict[Ending, tuple[str, str]]:
    """Each initiator's sequences in the order of their definitions. Namesakes have their trees'."""
    initiators = {
        name: place for place, name in enumerate(dict.fromkeys(path.ending[0] for path in ended))
    }
    sequences = {each: place for place, each in enumerate(catalogue.of_kind("sequence"))}
    endings = sorted(
        {path.ending for path in ended}, key=lambda each: (initiators[each[0]], sequences[each[1]])
    )
    uses = Counter((initiator, sequence.name) for initiator, sequence in endings)
    return {
        (initiator, sequence): (
            initiator,
            sequence.name
            if uses[initiator, sequence.name] == 1
            else f"{sequence.scope}.{sequence.name}",
        )
        for initiator, sequence in endings
    }
