"""A logic as arrays, which one loop can read. Compile time then does not follow its size.

A *table* has a row of numbers for each of some things, such as the inputs of each gate. Short rows
are padded with the number just beyond the last, which `any_of_rows` and the like take as nothing.
A *link* is one dependent of one dependency, an *edge* is one input of one spare gate, and a
*listing* is one event of one inspection.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise, permutations
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.cache import Cache
from rarejax.core.types import AnyArray, Bool, Int, Shaped
from rarejax.dynamic.logic import (
    PRIORITY_AND,
    PRIORITY_OR,
    SEQUENCE,
    SPARE,
    START,
    VOTE,
    Logic,
)

KINDS = (VOTE, PRIORITY_AND, PRIORITY_OR, SPARE)
SMALL = np.int16
"""The type of a phase, of a place in a queue, and of a position among a gate's inputs."""

Table = Int[np.ndarray, "rows width"]
Rows = Int[np.ndarray, " rows"]


def table(rows: Sequence[Sequence[int]], padding: int) -> Table:
    padded = np.full((len(rows), max(map(len, rows), default=0) or 1), padding, np.int32)
    for row, entries in zip(padded, rows, strict=True):
        row[: len(entries)] = entries
    return padded


def inverse_table(owners: Iterable[int], count: int) -> Table:
    """For each of `count` owners, the positions in `owners` at which it is."""
    owners = list(owners)
    rows: list[list[int]] = [[] for _ in range(count)]
    for position, owner in enumerate(owners):
        rows[owner].append(position)
    return table(rows, len(owners))


def column(values: Iterable[Any], dtype: Any) -> Shaped[np.ndarray, "rows 1"]:
    """An array that broadcasts against the lanes."""
    return np.array(list(values), dtype).reshape(-1, 1)


def _gathered(
    which: Table, rows: Shaped[AnyArray, "entries lanes"]
) -> Shaped[AnyArray, "rows width lanes"]:
    xp = namespace(rows)
    return xp.concatenate([rows, xp.zeros((1, rows.shape[1]), rows.dtype)])[which]


def any_of_rows(
    which: Table, rows: Bool[AnyArray, "entries lanes"]
) -> Bool[AnyArray, "rows lanes"]:
    return _gathered(which, rows).any(1)


def sum_of_rows(
    which: Table, rows: Shaped[AnyArray, "entries lanes"]
) -> Shaped[AnyArray, "rows lanes"]:
    """Booleans are counted."""
    return _gathered(which, rows).sum(1, dtype=SMALL if rows.dtype == bool else rows.dtype)


def max_of_rows(
    which: Table, rows: Shaped[AnyArray, "entries lanes"]
) -> Shaped[AnyArray, "rows lanes"]:
    """The rows must not be negative."""
    return _gathered(which, rows).max(1)


class GateRows(NamedTuple):
    """Each gate's node, its place in `KINDS`, its inputs, their number, and the k of a vote."""

    node: Rows
    kind: Rows
    inputs: Table
    size: Rows
    k: Rows


class Tables:
    """The arrays of one logic. The flags of a marking have a last row that is never failed."""

    def __init__(self, logic: Logic) -> None:
        self.logic = logic
        self.events = len(logic.events)
        self.nodes = len(logic.nodes)
        self.phases = column((each.phases for each in logic.events), SMALL)
        self.has_life = column((each.life is not None for each in logic.events), bool)
        self._add_gates()
        self._add_spares()
        self._add_links()
        self._add_restrictions()
        self._add_maintenance()

    def _add_gates(self) -> None:
        gates = self.logic.gates
        self.kinds = [kind for kind in KINDS if any(gate.kind == kind for gate in gates)]
        self.gates = GateRows(
            node=np.arange(self.events, self.nodes, dtype=np.int32),
            kind=np.array([KINDS.index(gate.kind) for gate in gates], np.int32),
            inputs=table([gate.inputs for gate in gates], self.nodes),
            size=np.array([len(gate.inputs) for gate in gates], SMALL),
            k=np.array([gate.k for gate in gates], SMALL),
        )

    def _add_spares(self) -> None:
        logic = self.logic
        edges = [
            (gate, position, each)
            for gate in logic.gates_of_kind(SPARE)
            for position, each in enumerate(logic.inputs(gate))
        ]
        self.edge_gate = np.array([gate for gate, _, _ in edges], np.int32)
        self.edge_position = column((position for _, position, _ in edges), SMALL)
        self.edge_input = np.array([each for _, _, each in edges], np.int32)
        self.edges_to = inverse_table(self.edge_input, self.nodes + 1)
        self.is_shared = column((len(logic.users[each]) > 1 for each in self.edge_input), bool)
        self.wakers = table(logic.wakers, self.nodes)
        self.always_awake = column((not own for own in logic.wakers), bool)
        self.nesting = _nesting(logic)

    def _add_links(self) -> None:
        dependencies = self.logic.dependencies
        links = [(j, each) for j, rule in enumerate(dependencies) for each in rule.dependents]
        self.link_dependency = np.array([j for j, _ in links], np.int32)
        self.link_dependent = np.array([each for _, each in links], np.int32)
        triggers = np.array([dependencies[j].trigger for j, _ in links], np.int32)
        self.link_is_from_start = (triggers == START)[:, None]
        self.link_trigger = np.where(triggers == START, self.nodes, triggers)
        self.link_has_coin = column((dependencies[j].has_coin for j, _ in links), bool)
        self.links_to = inverse_table(self.link_dependent, self.nodes)
        self.links_of = inverse_table(self.link_dependency, len(dependencies))

    def _add_restrictions(self) -> None:
        """A *ban* forbids one node to be failed while another is failed, or while it works."""
        logic = self.logic
        bans = []
        for kind, inputs in logic.restrictions:
            pairs = pairwise(inputs) if kind == SEQUENCE else permutations(inputs, 2)
            bans += [(node, other, kind != SEQUENCE) for other, node in pairs]
        self.ban_node = np.array([node for node, _, _ in bans], np.int32)
        self.ban_other = np.array([other for _, other, _ in bans], np.int32)
        self.ban_when_failed = column((when for _, _, when in bans), bool)
        # If the event's own failure could change the other node, only trying it can tell.
        foreseen: list[list[int]] = [[] for _ in logic.events]
        for number, (node, other, _) in enumerate(bans):
            if logic.is_event(node) and node not in logic.below([other]):
                foreseen[node].append(number)
        self.bans_of_event = table(foreseen, len(bans))

    def _add_maintenance(self) -> None:
        logic = self.logic
        events = range(self.events)
        self.has_repair = column((each.repair is not None for each in logic.events), bool)
        self.is_inspected = column((bool(logic.inspections_of[i]) for i in events), bool)
        # An event that is never noticed has a threshold that it cannot reach.
        thresholds = (each.threshold or each.phases + 1 for each in logic.events)
        self.threshold = column(thresholds, SMALL)
        self.inspected = table([each.events for each in logic.inspections], self.events)
        self.inspections_of = table(logic.inspections_of[: self.events], len(logic.inspections))
        self.inspection_phases = column((each.phases for each in logic.inspections), SMALL)
        self.is_periodic = column((each.is_periodic for each in logic.inspections), bool)

        self.is_renewed = column((i in logic.renewed for i in events), bool)

        listings = [(j, i) for j, each in enumerate(logic.inspections) for i in each.events]
        self.listing_inspection = np.array([j for j, _ in listings], np.int32)
        self.listing_event = np.array([i for _, i in listings], np.int32)
        self.listings_of = inverse_table(self.listing_inspection, len(logic.inspections))
        self.listings_of_event = inverse_table(self.listing_event, self.events)

        crew_of = {event: crew for crew in logic.crews for event in crew.events}
        mates = [crew_of[i].events if i in crew_of else (i,) for i in events]
        self.mates = table(mates, self.events)
        self.earlier_mates = table(
            [own[: own.index(i)] for i, own in enumerate(mates)], self.events
        )
        self.by_priority = column((i in crew_of and crew_of[i].by_priority for i in events), bool)


def _nesting(logic: Logic) -> int:
    """The longest chain of spare gates, each of which wakes the next."""
    dormant = [node for node in logic.nodes if logic.wakers[node]]
    depth = dict.fromkeys(logic.nodes, 0)
    spare_gates = len(logic.gates_of_kind(SPARE))
    for rounds in range(spare_gates):
        for node in dormant:
            users = (user for head in logic.wakers[node] for user in logic.users[head])
            depth[node] = 1 + max(min(depth[user], rounds) for user in users)
        if max(depth.values()) <= rounds:
            return rounds
    return spare_gates


_TABLES: Cache[Tables] = Cache(32)


def tables_of(logic: Logic) -> Tables:
    return _TABLES.get(logic, lambda: Tables(logic))
