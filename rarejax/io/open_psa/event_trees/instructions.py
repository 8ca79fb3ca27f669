"""What a path has met so far, and what the instructions that set and test do with that.

A setting holds `forward`, for what the path collects later. It may instead hold `backward`, for
what it has collected already, or for `both`. So nothing is evaluated until the path has ended.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

from rarejax.core.errors import unknown
from rarejax.event_tree.logic import Forks
from rarejax.io.open_psa.definitions import (
    BASIC_EVENT,
    GATE,
    HOUSE_EVENT,
    PARAMETER,
    Definition,
    Definitions,
)
from rarejax.io.open_psa.elements import descendants, only_child
from rarejax.io.open_psa.expressions import ExpressionReader
from rarejax.io.open_psa.gates import house_state
from rarejax.io.open_psa.measures import Measure
from rarejax.io.open_psa.spelling import TESTS
from rarejax.io.xml import Element

Settings = frozenset[tuple[Definition, Any]]
"""What has been set, each with its new literal, formula, probability or measure."""

_DIRECTIONS = ("forward", "backward", "both")


class Position(NamedTuple):
    """Where a path is, which is all that a test can ask."""

    initiator: str = ""
    forks: Forks = ()
    first_in_tree: int = 0
    """The forks before this one belong to trees that have been left, and are hidden."""

    def passes(self, test: Element) -> bool:
        if test.tag == "test-initiating-event":
            return test["name"] == self.initiator
        return dict(self.forks[self.first_in_tree :]).get(test["name"]) == test["state"]


class Collected(NamedTuple):
    """A formula or an expression, with all that its value depends on."""

    element: Element
    settings: Settings
    position: Position
    share: Hashable = None
    """For an expression, what tells this collecting of it from others."""


class State(NamedTuple):
    position: Position = Position()
    settings: Settings = frozenset()
    collected: tuple[Collected, ...] = ()


class Interpreter:
    """Evaluates the expressions within instructions, and applies settings."""

    def __init__(self, definitions: Definitions, expressions: ExpressionReader) -> None:
        self._definitions = definitions
        self._expressions = expressions
        self._readers: dict[Settings, ExpressionReader] = {}
        self._measures: dict[Hashable, Measure] = {}

    def reader(self, settings: Settings) -> ExpressionReader:
        """The reader of expressions, with the parameters that `settings` have changed."""
        of_parameters = frozenset(pair for pair in settings if pair[0].kind == PARAMETER)
        if of_parameters not in self._readers:
            self._readers[of_parameters] = self._expressions.given(dict(of_parameters))
        return self._readers[of_parameters]

    def measure(self, expression: Element, settings: Settings, position: Position) -> Measure:
        """The value of an expression. It is one object wherever it is the same."""
        holder = Element("block", {}, expression.place, [expression])
        reader = self.reader(settings)
        tests = tuple(map(position.passes, descendants(holder, TESTS)))
        key = (expression, reader.settings_behind(holder, ""), tests)
        if key not in self._measures:
            self._measures[key] = reader.read_on_path(holder, position.passes)
        return self._measures[key]

    def after_setting(self, state: State, instruction: Element) -> State:
        kind = instruction.tag.removeprefix("set-")
        reference = Element(kind, instruction.attributes, instruction.place)
        target = self._definitions.resolve(reference, scope="")
        value = self._new_value(target, instruction, state)

        def changed(settings: Settings) -> Settings:
            return frozenset((dict(settings) | {target: value}).items())

        direction = instruction.attributes.get("direction", "forward").strip()
        if direction not in _DIRECTIONS:
            raise instruction.place.error(unknown("direction", direction, _DIRECTIONS))
        if direction != "backward":
            state = state._replace(settings=changed(state.settings))
        if direction != "forward":
            earlier = (each._replace(settings=changed(each.settings)) for each in state.collected)
            state = state._replace(collected=tuple(earlier))
        return state

    def _new_value(self, target: Definition, instruction: Element, state: State) -> Any:
        if target.kind == HOUSE_EVENT:
            only_child(instruction, "constant")
            return house_state(instruction)
        if target.kind == GATE:
            return only_child(instruction, "formula")
        if target.kind == BASIC_EVENT and target.group is not None:
            raise instruction.place.error(
                f"<set-basic-event> is not supported for {target.name!r}, which takes its"
                f" probability from the common-cause group {target.group.name!r}."
            )
        measure = self.measure(
            only_child(instruction, "expression"), state.settings, state.position
        )
        if target.kind == PARAMETER:
            return self._expressions.measures.labelled(measure, target.element)
        return self._expressions.measures.pure(measure, instruction)
