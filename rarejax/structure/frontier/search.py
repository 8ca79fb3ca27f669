"""The frontier method (Sekine and Imai, 1995; Hardy, Lucet and Limnios, 2007).

The edges are decided one after another. The frontier is the vertices that have both decided and
undecided edges. All that matters of the decisions so far is how they partition the frontier into
connected parts, and which of those parts hold a terminal. So decisions that give the same marked
partition share a node of the diagram. The network works once every terminal is in one part, and has
failed once a marked part leaves the frontier.

Each vertex of the frontier has a slot, and a part is labelled by the first of its slots. That makes
equal partitions equal arrays, so NumPy can advance all the nodes of a level at once.
"""

import heapq
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rarejax.core import clock
from rarejax.core.types import Bool, Int, UInt
from rarejax.structure.bdd import DiagramTooLarge
from rarejax.structure.diagram import TERMINALS, NodeTable
from rarejax.structure.network import PERFECT

# A label is 2 (slot + 1), plus 1 if its part is marked. A free slot or a failed vertex has 0.
_ABSENT = 0
# Derived: slot i has fewer than 2 i + 4 labels, and the product of those fits 64 bits this far.
_MOST_SLOTS = 15

# The first two are the terminals of a `Diagram`.
_WORKS = 0
_FAILS = 1
_UNDECIDED = 2


class Block(NamedTuple):
    """A graph whose terminals must be connected. Its vertices are numbered from 0.

    Attributes:
        edges: For each vertex, the variable of the edge to each neighbour, or `PERFECT`.
        vertices: The variable of each vertex, or `PERFECT`, as that of every terminal is.
    """

    edges: list[dict[int, int]]
    vertices: list[int]
    terminals: frozenset[int]


class _Partitions(NamedTuple):
    """Marked partitions of the frontier. The moves below change them in place."""

    labels: UInt[np.ndarray, "slots partitions"]
    outcome: UInt[np.ndarray, " partitions"]

    def decide(self, which: Bool[np.ndarray, " partitions"], outcome: int) -> None:
        self.outcome[which & (self.outcome == _UNDECIDED)] = outcome


_Move = Callable[[_Partitions], None]


class _Level(NamedTuple):
    """A variable, the move to make where it works, and the moves that then follow in any case."""

    variable: int
    if_working: _Move
    afterwards: list[_Move]
    width: int


def _own_label(slot: int, *, is_marked: bool) -> int:
    return 2 * (slot + 1) + is_marked


def _enter(slot: int, is_terminal: bool, partitions: _Partitions) -> None:
    partitions.labels[slot] = _own_label(slot, is_marked=is_terminal)


def _connect(slot: int, other_slot: int, partitions: _Partitions) -> None:
    labels = partitions.labels
    a = labels[slot].copy()
    b = labels[other_slot].copy()
    joined = np.minimum(a, b) | ((a | b) & 1)
    in_either = ((labels == a) | (labels == b)) & (a != _ABSENT) & (b != _ABSENT)
    # Arithmetic on bytes is several times quicker than a masked assignment.
    labels ^= (labels ^ joined) * in_either


def _check_connected(partitions: _Partitions) -> None:
    """To be made only once every terminal has entered."""
    labels = partitions.labels
    marked_labels = [_own_label(slot, is_marked=True) for slot in range(len(labels))]
    marked_parts = (labels == np.array(marked_labels, np.uint8)[:, None]).sum(0, dtype=np.uint8)
    partitions.decide(marked_parts == 1, _WORKS)


def _leave(slot: int, partitions: _Partitions) -> None:
    labels = partitions.labels
    label = labels[slot].copy()
    labels[slot] = _ABSENT
    is_first = label >> 1 == slot + 1
    mark = label & 1

    # A part that was labelled by this slot takes the label of its next one, if it has another.
    new_label = np.zeros_like(label)
    for later in range(slot + 1, len(labels)):
        is_member = is_first & (labels[later] == label)
        new_label += (mark | _own_label(later, is_marked=False)) * (is_member & (new_label == 0))
        labels[later] ^= (labels[later] ^ new_label) * is_member
    partitions.decide(is_first & (mark == 1) & (new_label == 0), _FAILS)


def _levels(block: Block, order: list[int]) -> tuple[list[_Move], list[_Level], int]:
    """The moves before the first variable, the levels, and the number of slots that they use."""
    opening: list[_Move] = []
    levels: list[_Level] = []
    slot_of: dict[int, int] = {}
    free_slots = list(range(len(order)))
    edges_left = [len(edges) for edges in block.edges]
    terminals_left = len(block.terminals)
    slots = 0

    def add(move: _Move, variable: int = PERFECT) -> None:
        if variable != PERFECT:
            levels.append(_Level(variable, move, [], len(slot_of)))
        else:
            (levels[-1].afterwards if levels else opening).append(move)

    for vertex in order:
        slot_of[vertex] = heapq.heappop(free_slots)
        slots = max(slots, len(slot_of))
        is_terminal = vertex in block.terminals
        terminals_left -= is_terminal
        add(partial(_enter, slot_of[vertex], is_terminal), block.vertices[vertex])

        # An edge that lets its other end leave goes first.
        earlier = [other for other in block.edges[vertex] if other in slot_of]
        for other in sorted(earlier, key=edges_left.__getitem__):
            add(partial(_connect, slot_of[vertex], slot_of[other]), block.edges[vertex][other])
            if not terminals_left:
                add(_check_connected)
            for end in (other, vertex):
                edges_left[end] -= 1
                if not edges_left[end]:
                    add(partial(_leave, slot_of[end]))
                    heapq.heappush(free_slots, slot_of.pop(end))
    return opening, levels, slots


def diagram_of_block(block: Block, order: list[int], max_nodes: int) -> tuple[NodeTable, list[int]]:
    """The nodes for the block's failure, and its variables from the root down."""
    opening, levels, slots = _levels(block, order)
    if slots > _MOST_SLOTS:
        raise DiagramTooLarge(max_nodes)
    start = _undecided(np.zeros((slots, 1), np.uint8))
    for move in opening:
        move(start)

    labels, root = _distinct(start)
    widths = np.array([level.width for level in levels])
    children = []
    nodes = 0
    for depth, level in enumerate(levels):
        clock.check()
        count = labels.shape[1]
        # The levels ahead that are wider still will hardly be smaller, so a search that cannot fit
        # need not use up its budget to find that out.
        wider_levels = np.count_nonzero(widths[depth:] > level.width)
        nodes += count
        if nodes + count * wider_levels > max_nodes:
            raise DiagramTooLarge(max_nodes)

        both = _undecided(np.concatenate([labels, labels], axis=1))
        level.if_working(_Partitions(both.labels[:, count:], both.outcome[count:]))
        for move in level.afterwards:
            move(both)
        labels, hi_then_lo = _distinct(both)
        children.append(hi_then_lo.reshape(2, count))

    variables = [level.variable for level in levels]
    return _reduced(variables, children, root), variables


def _undecided(labels: UInt[np.ndarray, "slots partitions"]) -> _Partitions:
    return _Partitions(labels, np.full(labels.shape[1], _UNDECIDED, np.uint8))


def _distinct(
    partitions: _Partitions,
) -> tuple[UInt[np.ndarray, "slots distinct"], Int[np.ndarray, " partitions"]]:
    """The undecided partitions once each, and every one's node, numbered after the terminals."""
    undecided = np.flatnonzero(partitions.outcome == _UNDECIDED)
    code = np.zeros(len(partitions.outcome), np.uint64)
    for slot, row in enumerate(partitions.labels):
        code *= np.uint64(2 * slot + 4)
        code += row
    examples, numbers = _numbered(code[undecided])
    nodes = partitions.outcome.astype(np.int32)
    nodes[undecided] = TERMINALS + numbers
    return partitions.labels.take(undecided[examples], axis=1), nodes


def _numbered(codes: np.ndarray) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " codes"]]:
    """The place of one of each distinct code, and the number of every code among those."""
    distinct, numbers = np.unique(codes, return_inverse=True)
    examples = np.empty(len(distinct), int)
    examples[numbers] = np.arange(len(codes))
    return examples, numbers


def _reduced(
    variables: list[int], children: list[Int[np.ndarray, "2 _nodes"]], root: Int[np.ndarray, " 1"]
) -> NodeTable:
    """The levels as one table, in which partitions with the same future share a node."""
    terminals = np.arange(TERMINALS)
    var = [0 * terminals]
    pairs = [np.zeros((2, TERMINALS), int)]
    size = TERMINALS
    node_below = terminals
    for variable, level in zip(reversed(variables), reversed(children), strict=True):
        hi, lo = pair = node_below[level]
        is_tested = np.flatnonzero(hi != lo)
        examples, numbers = _numbered((hi * size + lo)[is_tested])
        var.append(np.full(len(examples), variable))
        pairs.append(pair.take(is_tested[examples], axis=1))

        node_below = np.concatenate([terminals, lo])
        node_below[TERMINALS + is_tested] = size + numbers
        size += len(examples)
    all_hi, all_lo = np.concatenate(pairs, axis=1)
    return NodeTable(np.concatenate(var), all_hi, all_lo, node_below[root])
