"""A quick search for a structure's likeliest ways to fail, for when its diagram is too large.

It is a heuristic. Every cube that it finds implies failure, but a likelier one may be missed. Its
limits trade time against the variance of the estimators that use it, and add no bias.
"""

import heapq
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rarejax.core.types import Float
from rarejax.structure import local_search
from rarejax.structure.gates import (
    FALSE,
    TRUE,
    Builder,
    Gates,
    component,
    counting_steps,
    literal_of,
)
from rarejax.structure.network import PERFECT, Network

Cube = tuple[int, ...]
"""Sorted literals: `2 * i` for component `i` failed, and `2 * i + 1` for it working."""

Costs = Float[np.ndarray, " literals"]

# Tuned: the number of cubes to keep, the unions that a beam search may form in all, and the maximum
# flows that may be spent on further cuts. Checked on the trees and networks of `bench.rare`.
MOST_CUBES = 256
_MOST_UNIONS = 150_000
_NARROWEST_BEAM = 4
_MOST_FLOWS = 120

# Tuned: a vote is searched by counting only if its unions would copy fewer literals than this,
# which takes about a second. Beyond it, no few cubes are a useful part of the probability anyway.
_MOST_LITERALS_FOR_A_VOTE = 200_000

# SciPy's flows need whole capacities, so costs are in hundredths.
_CAPACITY_PER_COST = 100
_UNCUTTABLE = 10**8

_Beam = list[tuple[float, frozenset[int]]]
"""Cubes with their costs, the cheapest first."""


def costs_of(p: Float[np.ndarray, " components"], q: Float[np.ndarray, " components"]) -> Costs:
    """Minus the log probability of each literal, kept finite."""
    return -np.log(np.clip(np.stack([p, q], axis=1).ravel(), 1e-300, 1.0))


def any_cube(builder: Builder, cubes: Sequence[Cube]) -> int:
    """The literal of a gate that is true when one of `cubes` is."""
    # A builder numbers its literals like a cube, but after the two constants.
    first = component(0)
    return builder.any_of([builder.all_of(first + literal for literal in cube) for cube in cubes])


def of_gates(gates: Gates, costs: Costs) -> list[Cube]:
    """The best of a beam search and of a local search, which are misled by different trees."""
    gates = gates.positive
    cost = costs.tolist()
    found = _beam_search(gates, cost)
    for cube in local_search.search(gates, costs, MOST_CUBES):
        found.append((sum(cost[literal] for literal in cube), cube))
    return _first_minimal(found)


def likeliest_minimal(cubes: Iterable[frozenset[int]], costs: Costs) -> list[Cube]:
    """The likeliest of `cubes` that hold no other."""
    cost = costs.tolist()
    scored = [(sum(cost[literal] for literal in cube), cube) for cube in dict.fromkeys(cubes)]
    return _first_minimal(scored)


def _first_minimal(found: _Beam) -> list[Cube]:
    minimal: list[frozenset[int]] = []
    for _, cube in sorted(found, key=lambda scored: (scored[0], len(scored[1]))):
        if not any(other <= cube for other in minimal):
            minimal.append(cube)
        if len(minimal) == MOST_CUBES:
            break
    return [tuple(sorted(cube)) for cube in minimal]


def _either(beams: Iterable[_Beam]) -> _Beam:
    distinct = {cube: cost for beam in beams for cost, cube in beam}
    scored = ((cost, cube) for cube, cost in distinct.items())
    return heapq.nsmallest(MOST_CUBES, scored, key=lambda each: each[0])


def _cheapest_arguments(k: int, beams: list[_Beam], cost: list[float]) -> _Beam:
    """One cube for a vote: the best cubes of its `k` likeliest arguments that do not contradict."""
    cube: set[int] = set()
    taken = 0
    for _, best in sorted((beam[0] for beam in beams if beam), key=lambda each: each[0]):
        if any(literal ^ 1 in cube for literal in best):
            continue
        cube |= best
        taken += 1
        if taken == k:
            return [(sum(cost[literal] for literal in cube), frozenset(cube))]
    return []


def _beam_search(gates: Gates, cost: list[float]) -> _Beam:
    """From the components up, keeping the likeliest cubes of each gate."""
    conjunctions = sum(k * (len(args) + 1 - k) for k, args in gates.gates if k > 1)
    width = int(np.clip(_MOST_UNIONS / (3 * conjunctions + 1), _NARROWEST_BEAM, MOST_CUBES))

    def both(left: _Beam, right: _Beam) -> _Beam:
        cheapest_holding = {
            literal: j for j in reversed(range(len(right))) for literal in right[j][1]
        }
        unions = []
        for i, (left_cost, cube) in enumerate(left):
            # The i-th best is paired with the best width / i. A shared event can make a union far
            # likelier than the product of its parts, so those that share one are tried too.
            partners = {cheapest_holding[each] for each in cube if each in cheapest_holding}
            partners.update(range(min(width // (i + 1), len(right))))
            for j in sorted(partners):
                added = right[j][1] - cube
                contradicts = not gates.monotone and any(each ^ 1 in cube for each in added)
                if not contradicts:
                    unions.append((left_cost + sum(cost[each] for each in added), cube | added))
        return _either([unions])[: 4 * width]

    # The beams are by the gates' own literals, which count the two constants first.
    beams: dict[int, _Beam] = {FALSE: [], TRUE: [(0.0, frozenset())]}
    for literal, literal_cost in enumerate(cost):
        beams[component(0) + literal] = [(literal_cost, frozenset([literal]))]
    for node, (k, args) in gates.items():
        if k == 1:
            beams[literal_of(node)] = _either(beams[arg] for arg in args)
            continue
        if k < len(args) and k * k * (len(args) + 1 - k) > _MOST_LITERALS_FOR_A_VOTE:
            beams[literal_of(node)] = _cheapest_arguments(k, [beams[arg] for arg in args], cost)
            continue
        reached = [beams[TRUE]] + [beams[FALSE]] * k
        for i, j in counting_steps(k, len(args)):
            with_this = beams[args[i]] if j == 1 else both(reached[j - 1], beams[args[i]])
            reached[j] = _either([reached[j], with_this])
        beams[literal_of(node)] = reached[k]
    return list(beams[gates.top])


class _Cut(NamedTuple):
    """A minimum cut between the source and `target` that avoids the `spared` components."""

    capacity: float
    members: tuple[int, ...]
    serial: int
    """Breaks ties, so that the heap never compares sets."""
    target: int
    spared: frozenset[int]


def of_network(network: Network, costs: Costs) -> list[Cube]:
    """Minimum cuts with the costs as capacities, and then further ones that spare some member."""
    from scipy.sparse import csgraph, csr_array

    # So that a vertex can be cut, it becomes an arc: it is entered at v and left at count + v.
    count = len(network.vertices)
    arcs = [(v, count + v, part) for v, part in enumerate(network.vertex_components)]
    arcs += [(count + tail, head, part) for tail, head, part in network.arcs]
    tails, heads, parts = np.array(arcs).T
    # PERFECT is -1, so it finds the last of these.
    capacities = np.append(np.ceil(_CAPACITY_PER_COST * costs[::2]) + 1, _UNCUTTABLE)[parts]
    serials = itertools.count()

    def minimum_cut(target: int, spared: frozenset[int]) -> _Cut:
        weights = np.where(np.isin(parts, list(spared)), _UNCUTTABLE, capacities)
        graph = csr_array((weights, (tails, heads)), (2 * count, 2 * count))
        graph.data = np.minimum(graph.data, _UNCUTTABLE)  # Parallel arcs have been added up.
        graph = graph.astype(np.int32)
        flow = csgraph.maximum_flow(graph, 0, count + target)
        # The cut surrounds what the source can still reach in the residual graph.
        reachable = csgraph.breadth_first_order(graph - flow.flow > 0, 0, return_predecessors=False)
        inside = np.zeros(2 * count, bool)
        inside[reachable] = True
        members = np.unique(parts[inside[tails] & ~inside[heads]])
        return _Cut(flow.flow_value, tuple(members.tolist()), next(serials), target, spared)

    # The terminals that are least well connected are the likeliest to be cut off.
    capacity_into = np.bincount(heads, capacities, 2 * count)
    targets = sorted(network.targets, key=capacity_into.__getitem__)[: 8 * _MOST_FLOWS]
    heap = sorted(minimum_cut(target, frozenset()) for target in targets)
    found: dict[tuple[int, ...], None] = {}
    tried: set[tuple[int, frozenset[int]]] = set()
    while heap and len(found) < MOST_CUBES:
        cut = heapq.heappop(heap)
        if cut.capacity >= _UNCUTTABLE or PERFECT in cut.members:
            break
        found[cut.members] = None
        for member in cut.members:
            problem = (cut.target, cut.spared | {member})
            if len(tried) < _MOST_FLOWS and problem not in tried:
                tried.add(problem)
                heapq.heappush(heap, minimum_cut(*problem))
    return [tuple(2 * member for member in members) for members in found]
