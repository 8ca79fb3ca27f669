"""The fault trees and their data, as the settings along a path have changed them.

A gate that is collected under two settings is two formulas over the same basic events. A basic
event whose probability has been changed is another component, called `A#2`, `A#3` and so on.
"""

from collections.abc import Hashable, Iterable
from typing import Any

from rarejax.event_tree.logic import unique
from rarejax.io import limits
from rarejax.io.open_psa import basic_events
from rarejax.io.open_psa.definitions import (
    BASIC_EVENT,
    CCF_GROUP,
    EVENT_REFERENCES,
    HOUSE_EVENT,
    PARAMETER,
    Definition,
    in_dependency_order,
)
from rarejax.io.open_psa.elements import descendants, only_child
from rarejax.io.open_psa.event_trees.instructions import Interpreter, Settings
from rarejax.io.open_psa.gates import formula, house_state
from rarejax.io.open_psa.reader import FaultTrees
from rarejax.io.open_psa.values import Value
from rarejax.io.place import Place
from rarejax.io.xml import Element
from rarejax.structure.gates import Builder, component, node_of


class Flavours:
    """Builds formulas under any of `all_settings`.

    Attributes:
        builder: It has room for more components than it may come to use.
        components: The literal of each that has been used.
        basic_events: Those behind them, apart from the changed ones.
        changed: The probability of each changed component.
    """

    def __init__(
        self, trees: FaultTrees, interpreter: Interpreter, all_settings: Iterable[Settings]
    ) -> None:
        self._trees = trees
        self._interpreter = interpreter
        self._changes = {settings: self._changed_events(settings) for settings in all_settings}
        room = len({change for each in self._changes.values() for change in each.items()})
        unchanged = dict.fromkeys(name for names in trees.events.causes.values() for name in names)
        self.builder = Builder(len(unchanged) + room)
        self.components: dict[str, int] = {}
        self.basic_events: list[Definition] = []
        self.changed: dict[str, Value] = {}
        self._taken = unchanged
        self._copies: dict[tuple[Definition, Hashable], str] = {}
        self._literals: dict[Settings, dict[Definition, int]] = {}
        self._checked: set[int] = set()

        # Most gates are the same under every setting, and are built once.
        self._variable = {target for settings in self._changes for target, _ in settings}
        self._variable |= {event for each in self._changes.values() for event in each}
        if self._variable:
            for event in trees.in_order(list(trees.inputs)):
                if not self._variable.isdisjoint(trees.inputs.get(event, ())):
                    self._variable.add(event)
        self._fixed: dict[Definition, int] = {}
        self._work = 0

    def literal(self, element: Element, settings: Settings, scope: str = "") -> int:
        """That of a formula."""
        definitions = self._trees.definitions
        values = dict(settings)
        literals = self._literals.setdefault(settings, {})

        def known(event: Definition) -> dict[Definition, int]:
            return literals if event in self._variable else self._fixed

        def inputs_of(element: Element, scope: str) -> list[Definition]:
            holder = Element("block", {}, element.place, [element])
            return [
                definitions.resolve(each, scope) for each in descendants(holder, EVENT_REFERENCES)
            ]

        def uses(event: Definition) -> list[Definition]:
            if event in known(event):
                return []
            if isinstance(values.get(event), Element):
                return inputs_of(values[event], "")
            return self._trees.inputs.get(event, [])

        def built(element: Element, scope: str) -> int:
            def of_reference(reference: Element) -> int:
                event = definitions.resolve(reference, scope)
                return known(event)[event]

            return formula(self.builder, element, of_reference)

        for event in in_dependency_order(inputs_of(element, scope), uses):
            if event in known(event):
                continue
            self._work += 1
            limits.check(
                self._work, limits.INSTRUCTIONS, "gates over all its settings", element.place
            )
            if event.kind == BASIC_EVENT:
                literal = self._of_basic_event(event, settings)
            elif event.kind == HOUSE_EVENT:
                literal = values[event] if event in values else house_state(event.element)
            elif event in values:
                literal = built(values[event], "")
            else:
                literal = built(only_child(event.element, "formula"), event.scope)
            known(event)[event] = literal
            self.builder.title(literal, event.name)
        return built(element, scope)

    def check_one_copy(self, literal: int, place: Place) -> None:
        """Refuse a path that has collected one basic event with two probabilities."""
        if not self._copies or literal in self._checked:
            return
        self._checked.add(literal)
        used = set(map(node_of, self.builder.finish([literal]).literals()))
        copies: dict[Definition, set[str]] = {}
        for (event, _), name in self._copies.items():
            copies.setdefault(event, {event.name}).add(name)
        for event, names in copies.items():
            if sum(node_of(self.components.get(name, -2)) in used for name in names) > 1:
                raise place.error(
                    f"One path collects {event.name!r} with two probabilities, which has no agreed"
                    ' meaning. Set it with direction="both", or use two events.'
                )

    def labels(self) -> dict[str, str]:
        return {
            name: f"{event.name}, as a path has set it" for (event, _), name in self._copies.items()
        }

    def _changed_events(self, settings: Settings) -> dict[Definition, Hashable]:
        """The basic events whose probability differs under `settings`, each with the cause."""
        changes: dict[Definition, Any] = {}
        if any(target.kind == PARAMETER for target, _ in settings):
            reader = self._interpreter.reader(settings)
            for group in self._trees.definitions.of_kind(CCF_GROUP):
                if reader.settings_behind(group.element, group.scope):
                    raise group.element.place.error(
                        "<set-parameter> is not supported for a parameter of the common-cause"
                        f" group {group.name!r}."
                    )
            for event in self._trees.events.causes:
                has_own_data = event.group is None and not self._trees.is_overridden(event.name)
                if has_own_data and (causes := reader.settings_behind(event.element, event.scope)):
                    changes[event] = causes
        return changes | {target: value for target, value in settings if target.kind == BASIC_EVENT}

    def _component(self, name: str) -> int:
        return self.components.setdefault(name, component(len(self.components)))

    def _of_basic_event(self, event: Definition, settings: Settings) -> int:
        cause = self._changes[settings].get(event)
        if cause is None:
            self.basic_events.append(event)
            return self.builder.any_of(map(self._component, self._trees.events.causes[event]))
        if (event, cause) not in self._copies:
            name = self._copies[event, cause] = unique(event.name, self._taken)
            self._taken[name] = None
            if isinstance(cause, Value):
                self.changed[name] = basic_events.checked(cause, event, event.element.place)
            else:
                self.changed[name] = basic_events.probability(
                    event, self._interpreter.reader(settings)
                )
        return self._component(self._copies[event, cause])
