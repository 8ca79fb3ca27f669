"""From the gates and rules that a user has built, to a `Logic` with numbered nodes."""

import heapq
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from rarejax.core.errors import ModelError
from rarejax.dist import Constant
from rarejax.dynamic import gates as user
from rarejax.dynamic import logic
from rarejax.dynamic.activation import Activation, activation
from rarejax.dynamic.event import BasicEvent
from rarejax.structure.gates import TRUE, Gates, is_negated, node_of
from rarejax.structure.names import as_name
from rarejax.structure.structure import Structure, analysis_of


class _Reference(NamedTuple):
    """An event or a gate, by the order in which those were met."""

    is_gate: bool
    number: int


class _FoundGate(NamedTuple):
    kind: str
    inputs: tuple[_Reference, ...]
    k: int
    name: str | None


class Assembly:
    """The events and gates that a top and some rules mention.

    Gates that are alike in name, kind and inputs are one gate, however often they were built.

    Attributes:
        names: Those of the events, in the order in which they were met.
        dependencies: The user's dependencies, by name or else by number.
        inspections: Likewise.
    """

    def __init__(self, top: Any, rules: Iterable[Any]) -> None:
        self._events: dict[Hashable, int] = {}
        self._gates: list[_FoundGate] = []
        self._known: dict[_FoundGate, _Reference] = {}
        # By identity, since comparing two structures would flatten each of them.
        self._opened: dict[int, _Reference] = {}

        given = list(rules)
        for each in given:
            if not isinstance(each, user.Rule | user.Gate | Structure):
                raise ModelError(
                    f"rules must hold the results of dependency, in_sequence and the like, not"
                    f" {each!r}."
                )
        self._rules = given
        self._top = self._reference(top)
        self._listed = [self._reference(each) for each in given if not isinstance(each, user.Rule)]
        for each in given:
            for part in _parts_of_rule(each):
                self._reference(part)
        self.names = tuple(self._events)
        self.dependencies = _by_name("dependencies", self._rules_of(user.Dependency))
        self.inspections = _by_name("inspections", self._rules_of(user.Inspection))

    def _rules_of(self, kind: type) -> list[Any]:
        return [each for each in self._rules if isinstance(each, kind)]

    def _reference(self, part: Any) -> _Reference:
        """Open `part`, each gate after its inputs. Nesting has no limit, so nothing recurses."""
        pending = [part]
        while pending:
            each = pending[-1]
            if not _is_gate(each) or id(each) in self._opened:
                self._look_up(pending.pop())
                continue
            inputs = each.names if isinstance(each, Structure) else each.inputs
            closed = [one for one in inputs if _is_gate(one) and id(one) not in self._opened]
            if closed:
                pending += reversed(closed)
            else:
                self._opened[id(each)] = self._open(each)
        return self._look_up(part)

    def _look_up(self, part: Any) -> _Reference:
        if _is_gate(part):
            return self._opened[id(part)]
        if isinstance(part, user.Rule):
            raise ModelError(
                f"A {type(part).__name__} has no output, so it cannot be an input or the top."
                " Give it among the tree's rules."
            )
        if isinstance(part, bool):
            raise ModelError(
                "A dynamic gate cannot take True or False. Use an event of probability 1 or 0."
            )
        return _Reference(False, self._events.setdefault(as_name(part), len(self._events)))

    def _open(self, part: user.Gate | Structure) -> _Reference:
        if isinstance(part, user.Gate):
            inputs = tuple(map(self._look_up, part.inputs))
            return self._gate(_FoundGate(part.kind, inputs, part.k, part.name))
        gates = _without_negations(part)
        by_node = dict(enumerate(map(self._look_up, part.names), 1))
        for node, (k, literals) in gates.items():
            inputs = tuple(by_node[node_of(literal)] for literal in literals)
            by_node[node] = self._gate(_FoundGate(logic.VOTE, inputs, k, gates.titles.get(node)))
        return by_node[node_of(gates.top)]

    def _gate(self, gate: _FoundGate) -> _Reference:
        key = gate._replace(inputs=tuple(sorted(gate.inputs))) if gate.kind == logic.VOTE else gate
        if key not in self._known:
            self._known[key] = _Reference(True, len(self._gates))
            self._gates.append(gate)
        return self._known[key]

    def _gate_order(self) -> list[int]:
        """Each gate after its inputs. Spare gates come as late as they can, and so as listed."""
        listed = [each.number for each in self._listed if each.is_gate]
        rank = {gate: place for place, gate in enumerate(dict.fromkeys(listed))}
        parents: list[list[int]] = [[] for _ in self._gates]
        missing = [0] * len(self._gates)
        for number, gate in enumerate(self._gates):
            for each in gate.inputs:
                if each.is_gate:
                    parents[each.number].append(number)
                    missing[number] += 1

        def priority(number: int) -> tuple[bool, int, int]:
            return self._gates[number].kind == logic.SPARE, rank.get(number, len(rank)), number

        ready = sorted(priority(number) for number, count in enumerate(missing) if not count)
        order = []
        while ready:
            order.append(heapq.heappop(ready)[-1])
            for parent in parents[order[-1]]:
                missing[parent] -= 1
                if not missing[parent]:
                    heapq.heappush(ready, priority(parent))
        return order

    def logic(self, events: Mapping[Hashable, BasicEvent]) -> tuple[logic.Logic, Activation]:
        """The logic, whose events are in the order of `events`."""
        order = self._gate_order()
        numbers = {_Reference(False, self._events[name]): i for i, name in enumerate(events)}
        numbers |= {_Reference(True, gate): i for i, gate in enumerate(order, len(events))}

        def nodes(parts: Iterable[Any]) -> tuple[int, ...]:
            return tuple(numbers[self._look_up(part)] for part in parts)

        gates = tuple(
            logic.GateNode(kind, tuple(numbers[each] for each in inputs), k, name)
            for kind, inputs, k, name in map(self._gates.__getitem__, order)
        )
        dependencies = [
            logic.DependencyNode(
                trigger=nodes([each.trigger])[0],
                dependents=nodes(each.dependents),
                has_coin=each.probability is not None,
                name=name,
            )
            for name, each in self.dependencies.items()
        ]
        dependencies += [
            logic.DependencyNode(logic.START, (node,), has_coin=event.probability is not None)
            for node, event in enumerate(events.values())
            if event._may_start_failed
        ]
        top = numbers[self._top]
        found = activation(len(events), gates, top)
        result = logic.Logic(
            events=tuple(event._node(name) for name, event in events.items()),
            gates=gates,
            top=top,
            dependencies=tuple(dependencies),
            restrictions=tuple(
                logic.RestrictionNode(each.kind, nodes(each.inputs))
                for each in self._rules_of(user.Restriction)
            ),
            crews=tuple(
                logic.CrewNode(nodes(each.events), each.by_priority)
                for each in self._rules_of(user.RepairUnit)
            ),
            inspections=tuple(
                logic.InspectionNode(
                    nodes(each.events), isinstance(each.every, Constant), each.phases, name
                )
                for name, each in self.inspections.items()
            ),
            wakers=found.wakers,
        )
        return result, found


def _is_gate(part: Any) -> bool:
    return isinstance(part, user.Gate | Structure)


def _parts_of_rule(rule: Any) -> Sequence[Any]:
    if isinstance(rule, user.Dependency):
        return rule.trigger, *rule.dependents
    if isinstance(rule, user.Restriction):
        return rule.inputs
    return rule.events if isinstance(rule, user.RepairUnit | user.Inspection) else ()


def _by_name(what: str, rules: list[Any]) -> dict[Hashable, Any]:
    named: dict[Hashable, Any] = {}
    for number, rule in enumerate(rules):
        name = number if rule.name is None else rule.name
        if name in named:
            raise ModelError(f"Two {what} are called {name!r}. Give each a name of its own.")
        named[name] = rule
    return named


def _without_negations(structure: Structure) -> Gates:
    analysis = analysis_of(structure)
    if not analysis.coherent:
        raise ModelError(
            "NOT and XOR have no agreed meaning in a dynamic fault tree. To say that one failure"
            " rules out another, use mutually_exclusive or priority_or."
        )
    gates = analysis.gates
    if gates.top <= TRUE:
        raise ModelError("A static gate here is constant, since True or False decides it.")
    return gates.positive if any(map(is_negated, gates.literals())) else gates
