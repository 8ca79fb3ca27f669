"""An order of a graph's vertices in which the frontier stays narrow.

The frontier is the vertices so far that still have a neighbour to come. A level of the diagram has
a node for each of its partitions, so the cost of an order is taken to be the sum over its steps of
`_GROWTH ** width`. A beam search minimises that, as in Inoue and Minato (2016).

Sets of vertices are the bits of Python's integers.
"""

import heapq
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from rarejax.core import clock

# Derived: the partitions that a planar graph allows are counted by the Catalan numbers, whose
# ratios are near this at the widths that are in reach.
_GROWTH = 3.5
# Tuned: a search of this many partial orders at a time runs only if the cost of the best order so
# far is this many times the number of its steps, so that it takes a small part of the whole time.
_BEAMS = (4, 32, 256)
_COST_PER_STEP = 100
# Derived: far beyond any width that is in reach, and short of an overflow.
_HOPELESS_WIDTH = 24


class _Partial(NamedTuple):
    """The start of an order. The first two fields rank it."""

    width: int
    cost: float
    placed: int
    frontier: int
    order: tuple[int, ...]


def narrow_order(neighbours: Sequence[Collection[int]]) -> list[int]:
    """The vertices of a connected graph, given the neighbours of each."""
    masks = [sum(1 << other for other in each) for each in neighbours]
    # A sweep from the far end of a graph is already narrow if the graph is a grid or a ladder.
    far_end = _breadth_first(neighbours, 0)[-1]
    sweep = _breadth_first(neighbours, far_end)
    best = _Partial(0, 0.0, 0, 0, ())
    for vertex in sweep:
        best = _extended(best, vertex, masks)

    for beam in _BEAMS:
        if best.cost < _COST_PER_STEP * beam * len(masks):
            break
        found = _beam_search(masks, beam, [far_end, sweep[-1], *sweep], best.cost)
        if found is None and beam > _BEAMS[0]:
            break
        best = found or best
    return list(best.order)


def _breadth_first(neighbours: Sequence[Collection[int]], start: int) -> list[int]:
    order = [start]
    seen = {start}
    for vertex in order:  # This also visits the vertices that it appends.
        new = [other for other in neighbours[vertex] if other not in seen]
        order += sorted(new, key=lambda other: len(neighbours[other]))
        seen.update(new)
    return order


def _members(vertices: int) -> Iterator[int]:
    while vertices:
        lowest = vertices & -vertices
        yield lowest.bit_length() - 1
        vertices ^= lowest


def _extended(start: _Partial, vertex: int, masks: list[int]) -> _Partial:
    placed = start.placed | 1 << vertex
    frontier = start.frontier | 1 << vertex
    for other in (vertex, *_members(masks[vertex] & start.frontier)):
        if not masks[other] & ~placed:
            frontier ^= 1 << other
    width = frontier.bit_count()
    cost = start.cost + _GROWTH ** min(width, _HOPELESS_WIDTH)
    return _Partial(width, cost, placed, frontier, (*start.order, vertex))


def _beam_search(
    masks: list[int], beam: int, starts: list[int], cost_to_beat: float
) -> _Partial | None:
    """The best order that it finds, or `None` if none beats that cost."""
    empty = _Partial(0, 0.0, 0, 0, ())
    kept = [_extended(empty, vertex, masks) for vertex in list(dict.fromkeys(starts))[:beam]]
    for _ in range(len(masks) - 1):
        clock.check()
        # Of the orders that have placed the same vertices, only the cheapest matters.
        cheapest: dict[int, _Partial] = {}
        for start in kept:
            adjacent = 0
            for vertex in _members(start.frontier):
                adjacent |= masks[vertex]
            for vertex in _members(adjacent & ~start.placed):
                longer = _extended(start, vertex, masks)
                rival = cheapest.get(longer.placed)
                is_hopeful = longer.cost < cost_to_beat and longer.width < _HOPELESS_WIDTH
                if is_hopeful and (rival is None or longer.cost < rival.cost):
                    cheapest[longer.placed] = longer
        kept = heapq.nsmallest(beam, cheapest.values())
        if not kept:
            return None
    return kept[0]
