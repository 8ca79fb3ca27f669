"""Minimal cut sets as a zero-suppressed diagram (Rauzy, 1993): counted, or listed best first."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from oxidd.util import DDMemoryError
from oxidd.zbdd import ZBDDManager

from rarejax.structure.bdd import DiagramTooLarge, manager_for
from rarejax.structure.diagram import Diagram, exported


def _rebuilt(diagram: Diagram, max_nodes: int, suppressed: bool) -> Diagram:
    """The minimal sets of a monotone function if `suppressed`, else the least monotone function
    above any.
    """
    order = np.concatenate(diagram.orders[::-1])
    if not len(order):
        return replace(diagram, suppressed=suppressed)
    level = np.zeros(len(diagram.levels), int)
    level[order] = np.arange(len(order))
    nodes = zip(
        level[diagram.var[2:]].tolist(),
        diagram.hi[2:].tolist(),
        diagram.lo[2:].tolist(),
        strict=True,
    )
    try:
        if suppressed:
            manager = manager_for(len(order), max_nodes, ZBDDManager)
            value = [manager.empty(), manager.base()]
            single = [manager.singleton(i) for i in range(len(order))]
            for (
                v,
                hi,
                lo,
            ) in nodes:  # A set needs the variable unless it is already a minimal set without it.
                value.append(single[v].make_node(value[hi] - value[lo], value[lo]))
        else:
            manager = manager_for(len(order), max_nodes)
            value = [manager.false(), manager.true()]
            single = [manager.var(i) for i in range(len(order))]
            for v, hi, lo in nodes:
                value.append(single[v].ite(value[hi] | value[lo], value[lo]))
    except DDMemoryError:
        raise DiagramTooLarge(max_nodes) from None
    var, hi_, lo_, roots = exported(manager, [value[root] for root in diagram.roots])
    return Diagram(diagram.n, order[var], hi_, lo_, roots, diagram.orders, suppressed)


def minimal_sets(diagram: Diagram, monotone: bool, max_nodes: int) -> Diagram:
    """The least sets of components whose failure, with all others working, fails the system.

    Unless it is `monotone`, the diagram must have no modules.
    """
    return _rebuilt(diagram if monotone else _rebuilt(diagram, max_nodes, False), max_nodes, True)


def _by_level(family: Diagram) -> Iterator[tuple[int, np.ndarray]]:
    """Each variable and its nodes, from the bottom up."""
    nodes = 2 + np.lexsort((family.var[2:], family.levels[family.var[2:]]))
    for group in np.split(nodes, np.flatnonzero(np.diff(family.var[nodes])) + 1):
        if len(group):
            yield int(family.var[group[0]]), group


def counts_by_order(family: Diagram) -> dict[int, int]:
    """How many sets there are of each size, exactly."""
    # Each node's generating polynomial is one big integer, with a digit of `width` bits for each
    # size.
    width = _fold(family, 1)[family.roots[-1]].bit_length() + 1
    packed = _fold(family, 1 << width)[family.roots[-1]]
    digits = (
        packed >> (width * size) & ((1 << width) - 1)
        for size in range(packed.bit_length() // width + 1)
    )
    return {size: count for size, count in enumerate(digits) if count}


def count(family: Diagram) -> int:
    return _fold(family, 1)[family.roots[-1]]


def _fold(family: Diagram, x: int) -> np.ndarray:
    """The sum of `x ** size` over each node's sets, in Python integers."""
    total = np.zeros(len(family), object)
    total[1] = 1
    for v, nodes in _by_level(family):
        weight = x if v < family.n else total[family.roots[v - family.n]]
        total[nodes] = total[family.hi[nodes]] * weight + total[family.lo[nodes]]
    return total


def _least(family: Diagram, costs: np.ndarray) -> tuple[list[float], list[float]]:
    """The least cost of any set below each node, and of each variable."""
    least = np.zeros(len(family))
    price = np.concatenate([costs, np.zeros(len(family.roots))])
    least[0] = np.inf
    for v, nodes in _by_level(family):
        if v >= family.n:
            price[v] = least[family.roots[v - family.n]]
        least[nodes] = np.minimum(price[v] + least[family.hi[nodes]], least[family.lo[nodes]])
    return least.tolist(), price.tolist()


def best_first(
    family: Diagram,
    costs: Sequence[float] | np.ndarray,
    max_cost: float = math.inf,
    max_order: float = math.inf,
) -> Iterator[tuple[int, ...]]:
    """The family's sets, by increasing sum of their members' finite `costs`, without visiting the
    others.
    """
    n = family.n
    roots = family.roots.tolist()
    var = family.var.tolist()
    hi = family.hi.tolist()
    lo = family.lo.tolist()
    least, price = _least(family, np.asarray(costs))
    fewest, width = _least(family, np.ones(n))
    root = roots[-1]
    # An entry holds the best cost and size it can still reach, the nodes yet to descend as a linked
    # list, and the members so far as another. Among equals the newest goes first, to keep the heap
    # small.
    heap: list[Any] = [(least[root], 0, fewest[root], (root, None), None)] if root else []
    pushed = 0
    while heap:
        cost, _, size, todo, chosen = heapq.heappop(heap)
        while cost <= max_cost and size <= max_order:
            if todo is None:
                yield _unlinked(chosen)
                break
            node, todo = todo
            if node == 1:
                continue
            v = var[node]
            up = hi[node]
            down = lo[node]
            extra = price[v] + least[up] - least[node]
            larger = size + width[v] + fewest[up] - fewest[node]
            taken = ((up, todo), (v, chosen)) if v < n else ((roots[v - n], (up, todo)), chosen)
            first = (cost + extra, larger, *taken)
            second = (
                cost + (least[down] - least[node]),
                size + fewest[down] - fewest[node],
                (down, todo),
                chosen,
            )
            if extra > 0:
                first, second = second, first
            if second[0] <= max_cost and second[0] < math.inf and second[1] <= max_order:
                pushed += 1
                heapq.heappush(heap, (second[0], -pushed, *second[1:]))
            cost, size, todo, chosen = first


def _unlinked(chosen: Any) -> tuple[int, ...]:
    members = []
    while chosen is not None:
        member, chosen = chosen
        members.append(member)
    return tuple(sorted(members))
