"""A quick search for a structure's most likely ways to fail, for when the diagram is too large.

The result is a heuristic: every cube found implies failure, but a likelier one may be missed.
A cube is a sorted tuple of literals, `2 * i` for component `i` failed and `2 * i + 1` for it
working.
"""

import heapq
import itertools
from collections.abc import Iterable

import numpy as np

from rarejax.structure import descent
from rarejax.structure.gates import TRUE, Gates
from rarejax.structure.network import PERFECT, Network

Cube = tuple[int, ...]
_Scored = list[tuple[float, frozenset[int]]]
MOST = 256
_WORK = 150_000
_FLOWS = 120
_UNCUTTABLE = 10**8


def costs_of(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Minus the log probability of each literal, kept finite."""
    return -np.log(np.clip(np.stack([p, q], axis=1).ravel(), 1e-300, 1.0))


def of_gates(gates: Gates, costs: np.ndarray) -> list[Cube]:
    """A beam search from the components up, keeping the likeliest cubes of each gate, and a
    descent.
    """
    gates = gates.positive
    cost = costs.tolist()
    joins = sum(k * (len(args) + 1 - k) for k, args in gates.gates if k > 1)
    beam = int(np.clip(_WORK / (3 * joins + 1), 4, MOST))
    best: dict[int, _Scored] = {0: [], TRUE: [(0.0, frozenset())]}
    best |= {literal + 2: [(c, frozenset([literal]))] for literal, c in enumerate(cost)}

    def either(lists: Iterable[_Scored]) -> _Scored:
        distinct = {cube: c for scored in lists for c, cube in scored}
        return heapq.nsmallest(
            MOST, ((c, cube) for cube, c in distinct.items()), key=lambda item: item[0]
        )

    def both(left: _Scored, right: _Scored) -> _Scored:
        # Shared events make some unions far likelier than the product of their parts: look for
        # those too.
        holding = {a: j for j in reversed(range(len(right))) for a in right[j][1]}
        joined = []
        for i, (c, cube) in enumerate(left):
            near = {holding[a] for a in cube if a in holding}
            for j in sorted(near.union(range(min(beam // (i + 1), len(right))))):
                new = right[j][1] - cube
                if gates.monotone or not any(a ^ 1 in cube for a in new):
                    joined.append((c + sum(cost[a] for a in new), cube | new))
        return either([joined])[: 4 * beam]

    for node, (k, args) in zip(gates.nodes, gates.gates, strict=True):
        if k == 1:
            best[2 * node] = either(best[a] for a in args)
            continue
        reached = [best[TRUE]] + [best[0]] * k
        for i, a in enumerate(args):
            for j in range(min(i + 1, k), max(k - len(args) + i, 0), -1):
                reached[j] = either(
                    [reached[j], best[a] if j == 1 else both(reached[j - 1], best[a])]
                )
        best[2 * node] = reached[k]
    kept: list[frozenset[int]] = []
    descended = [(sum(cost[a] for a in cube), cube) for cube in descent.search(gates, costs, MOST)]
    for _, cube in sorted([*best[gates.top], *descended], key=lambda item: (item[0], len(item[1]))):
        if not any(other <= cube for other in kept):
            kept.append(cube)
    return [tuple(sorted(cube)) for cube in kept[:MOST]]


def of_network(network: Network, costs: np.ndarray) -> list[Cube]:
    """Minimum cuts with the costs as capacities, then further ones with some member made
    uncuttable.
    """
    from scipy.sparse import csgraph, csr_array

    count = len(network.vertices)  # Vertex v is entered at v and left at count + v.
    links = [(v, count + v, c) for v, c in enumerate(network.vertex_components)]
    tails, heads, parts = np.array(links + [(count + u, v, c) for u, v, c in network.arcs]).T
    capacity = np.append(np.ceil(100 * costs[::2]) + 1, _UNCUTTABLE)  # The last is that of PERFECT.

    def cut(target: int, spared: frozenset[int]) -> tuple[float, tuple[int, ...]]:
        weights = np.where(np.isin(parts, list(spared)), _UNCUTTABLE, capacity[parts])
        graph = csr_array((weights, (tails, heads)), (2 * count, 2 * count))
        graph.data = np.minimum(graph.data, _UNCUTTABLE)
        graph = graph.astype(np.int32)
        flow = csgraph.maximum_flow(graph, 0, count + target)
        near = np.zeros(2 * count, bool)
        near[csgraph.breadth_first_order(graph - flow.flow > 0, 0, return_predecessors=False)] = (
            True
        )
        return flow.flow_value, tuple(np.unique(parts[near[tails] & ~near[heads]]).tolist())

    degree = np.bincount(heads, capacity[parts], 2 * count)
    order = itertools.count()
    nothing = frozenset[int]()
    targets = sorted(network.targets, key=degree.__getitem__)[: 8 * _FLOWS]
    heap = sorted((*cut(target, nothing), next(order), target, nothing) for target in targets)
    found = dict[tuple[int, ...], None]()
    flows = 0
    tried = set()
    while heap and len(found) < MOST:
        value, members, _, target, spared = heapq.heappop(heap)
        if value >= _UNCUTTABLE or PERFECT in members:
            break
        found[members] = None
        for member in members:
            if flows < _FLOWS and (key := (target, spared | {member})) not in tried:
                tried.add(key)
                heapq.heappush(heap, (*cut(*key), next(order), *key))
                flows += 1
    return [tuple(2 * c for c in members) for members in found]
