"""The logic of a dynamic fault tree: all that is static under `jit`, and none of its numbers.

Its *nodes* are numbered. The events come first, and then the gates, each after its inputs.
Checkpoints know these classes by their names and the order of their fields.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import NamedTuple

VOTE = "vote"
PRIORITY_AND = "priority AND"
PRIORITY_OR = "priority OR"
SPARE = "spare"

SEQUENCE = "sequence"
MUTUAL_EXCLUSION = "mutual exclusion"

COLD = "cold"
WARM = "warm"
UNSTATED = "unstated"

START = -1
"""The trigger of the dependency by which an event has failed from the start."""


class EventNode(NamedTuple):
    """An event. `life` and `repair` name the kinds of its laws, if it has them."""

    name: Hashable
    life: str | None
    repair: str | None
    standby: str
    phases: int
    threshold: int

    @property
    def ages(self) -> bool:
        return self.life not in (None, "Exponential")

    @property
    def is_markov(self) -> bool:
        return not self.ages and self.repair in (None, "Exponential")


class GateNode(NamedTuple):
    """A gate. A vote fails with `k` of its inputs, so AND and OR are votes too."""

    kind: str
    inputs: tuple[int, ...]
    k: int = 0
    name: str | None = None


class DependencyNode(NamedTuple):
    """A dependency. With a coin, its dependents fail only with some probability."""

    trigger: int
    dependents: tuple[int, ...]
    has_coin: bool
    name: Hashable = None


class RestrictionNode(NamedTuple):
    kind: str
    inputs: tuple[int, ...]


class CrewNode(NamedTuple):
    events: tuple[int, ...]
    by_priority: bool


class InspectionNode(NamedTuple):
    """An inspection after a fixed period, or else after `phases` exponential times."""

    events: tuple[int, ...]
    is_periodic: bool
    phases: int
    name: Hashable = None


def closure(nodes: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> set[int]:
    """These nodes, and all that can be reached from them."""
    found = set(nodes)
    pending = list(found)
    while pending:
        new = set(neighbours(pending.pop())) - found
        found |= new
        pending += new
    return found


def connected_parts(nodes: Iterable[int], links: Iterable[tuple[int, int]]) -> list[set[int]]:
    """The sets of nodes that the links join, in either direction."""
    neighbours = defaultdict(list)
    for one, other in links:
        neighbours[one].append(other)
        neighbours[other].append(one)
    parts = []
    seen: set[int] = set()
    for node in nodes:
        if node not in seen:
            parts.append(closure([node], neighbours.__getitem__))
            seen |= parts[-1]
    return parts


@dataclass(frozen=True, repr=False)
class Logic:
    """The events, gates and rules of a tree.

    Attributes:
        events: The events.
        gates: The gates. Spare gates that compete for a spare claim it in this order.
        top: The node whose failure is that of the system.
        dependencies: In the order in which they fire. Those from the `START` come last.
        restrictions: The sequences and mutual exclusions.
        crews: The repair units.
        inspections: The inspections.
        wakers: For each node, the inputs of spare gates whose use wakes it. A node that has none is
            always awake.
    """

    events: tuple[EventNode, ...]
    gates: tuple[GateNode, ...]
    top: int
    dependencies: tuple[DependencyNode, ...]
    restrictions: tuple[RestrictionNode, ...]
    crews: tuple[CrewNode, ...]
    inspections: tuple[InspectionNode, ...]
    wakers: tuple[tuple[int, ...], ...]

    def __repr__(self) -> str:
        return f"Logic({len(self.events)} events, {len(self.gates)} gates)"

    @cached_property
    def _hash(self) -> int:
        # JAX hashes a static field at every call.
        return hash(astuple(self))

    def __hash__(self) -> int:
        return self._hash

    @property
    def nodes(self) -> range:
        return range(len(self.events) + len(self.gates))

    def is_event(self, node: int) -> bool:
        return node < len(self.events)

    def gate(self, node: int) -> GateNode:
        return self.gates[node - len(self.events)]

    def inputs(self, node: int) -> tuple[int, ...]:
        return () if self.is_event(node) else self.gate(node).inputs

    def gates_of_kind(self, *kinds: str) -> list[int]:
        numbered = enumerate(self.gates, len(self.events))
        return [node for node, gate in numbered if gate.kind in kinds]

    def is_or(self, node: int) -> bool:
        return not self.is_event(node) and self.gate(node).kind == VOTE and self.gate(node).k == 1

    def describe(self, node: int) -> str:
        """The node, as a message names it."""
        if self.is_event(node):
            return repr(self.events[node].name)
        gate = self.gate(node)
        if gate.name is not None:
            return repr(gate.name)
        first = node
        while not self.is_event(first):
            first = self.inputs(first)[0]
        kind = "static" if gate.kind == VOTE else gate.kind
        return f"the {kind} gate over {self.describe(first)}"

    def below(self, nodes: Iterable[int]) -> set[int]:
        """These nodes, their inputs, theirs, and so on."""
        return closure(nodes, self.inputs)

    def alternatives(self, node: int) -> set[int]:
        """The nodes whose failure fails this one through OR gates alone. It is among them."""
        return closure([node], lambda each: self.inputs(each) if self.is_or(each) else ())

    def _by_node(self, pairs: Iterable[tuple[int, int]]) -> Sequence[list[int]]:
        lists: list[list[int]] = [[] for _ in self.nodes]
        for node, item in pairs:
            lists[node].append(item)
        return lists

    @cached_property
    def users(self) -> Sequence[list[int]]:
        """For each node, the spare gates that have it as an input."""
        spare_gates = self.gates_of_kind(SPARE)
        return self._by_node((each, gate) for gate in spare_gates for each in self.inputs(gate))

    @cached_property
    def dependencies_on(self) -> Sequence[list[int]]:
        """For each node, the numbers of the dependencies that can fail it."""
        numbered = enumerate(self.dependencies)
        return self._by_node((node, j) for j, each in numbered for node in each.dependents)

    @cached_property
    def inspections_of(self) -> Sequence[list[int]]:
        """For each node, the numbers of the inspections that list it."""
        numbered = enumerate(self.inspections)
        return self._by_node((node, j) for j, each in numbered for node in each.events)

    def triggers(self, node: int) -> list[int]:
        found = (self.dependencies[j].trigger for j in self.dependencies_on[node])
        return [trigger for trigger in found if trigger != START]

    def inputs_and_rivals(self, node: int) -> list[int]:
        """A gate's inputs, and for a spare gate the others that could take one of them."""
        inputs = self.inputs(node)
        if self.is_event(node) or self.gate(node).kind != SPARE:
            return list(inputs)
        return [*inputs, *(user for each in inputs for user in self.users[each] if user != node)]

    def causes(self, node: int) -> list[int]:
        """The nodes that can fail this one, leave it with no spare, or wake it."""
        waking = [user for head in self.wakers[node] for user in self.users[head]]
        return [*self.inputs_and_rivals(node), *self.triggers(node), *waking]

    @cached_property
    def renewed(self) -> frozenset[int]:
        """The events that a repair or an inspection can make as new."""
        found = {
            event
            for event, kind in enumerate(self.events)
            if kind.repair is not None and not self.inspections_of[event]
        }
        for inspection in self.inspections:
            if any(self.events[event].threshold for event in inspection.events):
                found.update(inspection.events)
        return frozenset(found)

    @cached_property
    def restorable(self) -> frozenset[int]:
        """The nodes that may work again after they have failed."""
        pairs = ((each, node) for node in self.nodes for each in self.inputs_and_rivals(node))
        return frozenset(closure(self.renewed, self._by_node(pairs).__getitem__))

    @property
    def maintained_together(self) -> list[tuple[int, ...]]:
        """The events of each crew, and of each inspection."""
        return [each.events for each in self.crews] + [each.events for each in self.inspections]
