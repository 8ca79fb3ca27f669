"""Telling markings apart only by what can still matter (Volk, Junges and Katoen, 2018).

Without repair, a node is *settled* once it has failed or can never fail. It is *open* if it is not
settled and it bears on an output through other open nodes. Markings that agree in the open nodes,
and in whether the nodes that those read have failed, have the same future. They are one state.
"""

import numpy as np

from rarejax.core.types import Bool, Int
from rarejax.dynamic.logic import PRIORITY_AND, PRIORITY_OR, VOTE
from rarejax.dynamic.marking import Marking
from rarejax.dynamic.markov.modules import Shape
from rarejax.dynamic.tables import SMALL, tables_of

ByNode = Bool[np.ndarray, "nodes lanes"]


class Relevance:
    def __init__(self, shape: Shape) -> None:
        logic = shape.logic
        self._logic = logic
        self._tables = tables_of(logic)
        restricted = [node for each in logic.restrictions for node in each.inputs]
        self._roots = [*shape.outputs, *shape.fatal, *restricted]
        # From the top down, which finds most of the open nodes in one pass.
        self._causes = [(node, sorted(set(logic.causes(node)))) for node in reversed(logic.nodes)]
        self._can_die = [
            (node, gate)
            for node, gate in enumerate(logic.gates, len(logic.events))
            if gate.kind in (VOTE, PRIORITY_AND, PRIORITY_OR) and not logic.dependencies_on[node]
        ]
        self._waking_others = sorted(
            {head for node in logic.nodes for head in logic.wakers[node] if head != node}
        )

    def _can_never_fail(self, marking: Marking) -> ByNode:
        events = len(self._logic.events)
        is_dead = np.zeros_like(marking.failed[:-1])
        if not {PRIORITY_AND, PRIORITY_OR}.intersection(self._tables.kinds):
            return is_dead
        for node, (kind, inputs, k, _) in self._can_die:
            failed = marking.failed[list(inputs)]
            dead = is_dead[list(inputs)]
            if kind == VOTE:
                is_dead[node] = dead.sum(0) > len(inputs) - k
            elif kind == PRIORITY_AND:
                is_dead[node] = dead.any(0) | (failed.sum(0) > marking.memory[node - events])
            else:
                is_dead[node] = dead[0] | (failed.any(0) & ~marking.failed[node])
        return is_dead

    def open_and_read(self, marking: Marking) -> tuple[ByNode, ByNode]:
        """Which nodes are open, and which are outputs or are read by an open node."""
        if self._logic.renewed:
            everything = np.ones_like(marking.failed[:-1])
            return everything, everything
        is_unsettled = ~(marking.failed[:-1] | self._can_never_fail(marking))
        is_read = np.zeros_like(is_unsettled)
        is_read[self._roots] = True
        count = -1
        while count < (count := int(np.count_nonzero(is_read))):
            for node, causes in self._causes:
                if causes:
                    is_read[causes] |= is_read[node] & is_unsettled[node]
        return is_read & is_unsettled, is_read

    def keys(self, marking: Marking) -> list[bytes]:
        """A key for each lane, which is the same for all the markings of one state."""
        tables = self._tables
        is_open, is_read = self.open_and_read(marking)
        is_link_open = is_open[tables.link_dependent]
        is_working = ~marking.failed[:-1]
        flags = [
            is_open,
            is_read & ~is_working,
            is_open & is_working & marking.awake,
            is_link_open & marking.armed,
            is_link_open & marking.spent,
        ]
        counts = [is_open * np.concatenate([marking.phase, marking.memory])]
        if self._logic.renewed:
            flags = [*flags[1:], marking.struck, marking.woken[self._waking_others]]
            counts += [marking.queue, marking.inspection]
        return _as_bytes(np.concatenate(flags), np.concatenate(counts))


def _as_bytes(
    flags: Bool[np.ndarray, "flags lanes"], counts: Int[np.ndarray, "counts lanes"]
) -> list[bytes]:
    by_lane = np.ascontiguousarray(counts.T, SMALL).view(np.uint8)
    packed = np.concatenate([np.packbits(np.ascontiguousarray(flags.T), axis=1), by_lane], axis=1)
    return packed.view(f"V{packed.shape[1]}").ravel().tolist()
