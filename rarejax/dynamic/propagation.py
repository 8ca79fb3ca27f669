"""The gates' rules, and the pass that applies them from the bottom up after each move.

The same rules serve NumPy, where each gate takes only its own, and JAX, where one loop takes every
gate through all the rules that the tree has.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Bool, Int
from rarejax.dynamic.logic import PRIORITY_AND, PRIORITY_OR, SPARE, VOTE
from rarejax.dynamic.tables import KINDS, SMALL, GateRows, Tables

Memory = Int[AnyArray, " lanes"]
"""For a priority AND, how many leading inputs have failed in order. For a spare gate, the position
of the input in use, or the number of its inputs if there is none."""

Output = tuple[Bool[AnyArray, " lanes"], Memory]


class _Gate(NamedTuple):
    """What a rule sees of one gate. Rows beyond `size`, its number of inputs, never fail."""

    now: Bool[AnyArray, "width lanes"]
    before: Bool[AnyArray, "width lanes"]
    taken: Bool[AnyArray, "width lanes"]
    was_failed: Bool[AnyArray, " lanes"]
    memory: Memory
    size: Int[AnyArray, ""]
    k: Int[AnyArray, ""]

    @property
    def positions(self) -> Int[np.ndarray, "width 1"]:
        return np.arange(len(self.now), dtype=SMALL)[:, None]

    def first(self, mask: Bool[AnyArray, "width lanes"]) -> Memory:
        """The position of the first input for which `mask` holds, or else their number."""
        xp = namespace(mask)
        return xp.minimum(xp.where(mask, self.positions, self.size).min(0), self.size)


def _vote(gate: _Gate) -> Output:
    return gate.now.sum(0, dtype=SMALL) >= gate.k, gate.memory


def _priority_and(gate: _Gate) -> Output:
    # An input that failed out of turn, or that was passed by a repair, must fail anew to count.
    counts = gate.now & ((gate.positions < gate.memory) | ~gate.before)
    in_order = gate.first(~counts)
    return in_order == gate.size, in_order


def _priority_or(gate: _Gate) -> Output:
    is_first = gate.now[0] & ~gate.before.any(0)
    return gate.was_failed | is_first, gate.memory


def _spare(gate: _Gate) -> Output:
    is_free = ~gate.taken | (gate.positions == gate.memory)
    in_use = gate.first(is_free & ~gate.now)
    return in_use == gate.size, in_use


_RULES: dict[str, Callable[[_Gate], Output]] = {
    VOTE: _vote,
    PRIORITY_AND: _priority_and,
    PRIORITY_OR: _priority_or,
    SPARE: _spare,
}


class _Pass(NamedTuple):
    failed: Bool[AnyArray, "nodes+1 lanes"]
    taken: Bool[AnyArray, "nodes+1 lanes"]


def in_use(tables: Tables, memory: Int[AnyArray, "gates lanes"]) -> Bool[AnyArray, "edges lanes"]:
    return memory[tables.edge_gate - tables.events] == tables.edge_position


def propagate(
    tables: Tables,
    *,
    before: Bool[AnyArray, "nodes+1 lanes"],
    events_failed: Bool[AnyArray, "events lanes"],
    memory: Int[AnyArray, "gates lanes"],
    struck: Bool[AnyArray, "gates lanes"],
    taken: Bool[AnyArray, "nodes+1 lanes"],
) -> tuple[Bool[AnyArray, "nodes+1 lanes"], Int[AnyArray, "gates lanes"]]:
    """Which nodes have failed now, and each gate's new memory.

    A claim is seen at once by the gates that follow. A spare that is given up stays `taken` until
    the next pass, so that the gates that wait for it get it in their own order.
    """
    xp = namespace(events_failed)
    start = _Pass(xp.concatenate([events_failed, before[tables.events :]]), taken)
    if not tables.kinds:
        return start.failed, memory
    shares_spares = bool(tables.is_shared.any())

    def visit(now: _Pass, row: tuple[GateRows, Memory, Any]) -> tuple[_Pass, Memory]:
        (node, kind, inputs, size, k), own_memory, is_struck = row
        kinds = tables.kinds
        if xp is np:
            inputs = inputs[:size]
            kinds = [KINDS[kind]]
        gate = _Gate(
            now.failed[inputs],
            before[inputs],
            now.taken[inputs],
            before[node],
            own_memory,
            size,
            k,
        )
        output, new_memory = _RULES[kinds[0]](gate)
        for other in kinds[1:]:
            its_output, its_memory = _RULES[other](gate)
            output = xp.where(kind == KINDS.index(other), its_output, output)
            new_memory = xp.where(kind == KINDS.index(other), its_memory, new_memory)

        taken = now.taken
        if shares_spares and SPARE in kinds:
            claims = (kind == KINDS.index(SPARE)) & (gate.positions == new_memory) & ~output
            taken = _with_rows(taken, inputs, gate.taken | claims)
        return _Pass(_with_rows(now.failed, node, output | is_struck), taken), new_memory

    if xp is not np:
        before = jax.numpy.asarray(before)
        last, memory = loops.scan(visit, start, (tables.gates, memory, struck))
        return last.failed, memory
    memories = []
    for row in zip(
        map(GateRows._make, zip(*tables.gates, strict=True)), memory, struck, strict=True
    ):
        start, new_memory = visit(start, row)
        memories.append(new_memory)
    return start.failed, np.stack(memories)


def _with_rows(array: AnyArray, rows: Any, values: AnyArray) -> AnyArray:
    """A NumPy array is changed in place."""
    if isinstance(array, np.ndarray):
        array[rows] = values
        return array
    return array.at[rows].set(values, mode="promise_in_bounds", wrap_negative_indices=False)
