"""The likeliest ways to fail that a list of cubes has missed.

With negations, the quick searches of `dominant_cut_sets` can miss the cube that matters most, since
the likely cubes of a gate's arguments may contradict each other. A population can lose it too: most
of its states seem able to fail only by needing some component both failed and working.

So the likeliest failed states are found exactly. If the decision diagram is small, they are its
shortest paths. Otherwise each is the solution of a `zero_one_program`. That is far slower, so it
looks only for states that are likelier than the whole list.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rarejax.core.types import Bool
from rarejax.structure import bdd, local_search, zero_one_program
from rarejax.structure.diagram import TERMINALS, Diagram
from rarejax.structure.dominant_cut_sets import Costs, Cube, any_cube, likeliest_minimal
from rarejax.structure.gates import (
    Builder,
    Gates,
    component,
    negation,
    node_of,
)
from rarejax.structure.zero_one_program import Excess

# Tuned: a state matters down to this fraction of the likeliest, which is far below the least error
# that `splitting` reports.
_FRACTION_THAT_MATTERS = 1e-6

# Tuned: the work is bounded by counts and not by the clock, so that a key fixes the result. These
# allow a second or two. Checked on the trees of `bench.stress` and on the rare form of das9601.
_MOST_NODES = 240_000
_MOST_PATHS = 1024
_MOST_ROUNDS = 2
_MOST_ARGUMENTS_OVER_ALL_PROGRAMS = 20_000
_MOST_PROGRAMS = 8


class Completed(NamedTuple):
    cubes: list[Cube]
    """The likeliest first."""
    unfinished_at: Cube | None
    """The cube found last, if the work ran out while they still mattered."""


def completed(gates: Gates, costs: Costs, cubes: Sequence[Cube]) -> Completed:
    """`cubes`, with the likeliest of those that they miss."""
    if not gates.positive.is_gate(node_of(gates.positive.top)):
        return Completed(list(cubes), None)
    excess = costs - np.repeat(np.minimum(costs[::2], costs[1::2]), 2)
    found = list(cubes)
    # A cube may hold literals that it does not need, so what it leaves out is searched again.
    for round_number in range(_MOST_ROUNDS):
        try:
            diagram = bdd.build(_outside(gates, found), _MOST_NODES, split=False)
        except bdd.DiagramTooLarge:
            if round_number == 0:
                return _by_programs(gates.positive, costs, excess, cubes)
            break
        states = _shortest_paths(diagram, excess, _least_excess(found, excess))
        if not len(states):
            break
        new = local_search.cubes_of_states(gates.positive, costs, states)
        found, before = likeliest_minimal([*map(frozenset, found), *new], costs), found
        if found == before:
            break
    return Completed(found, None)


def _least_excess(cubes: Sequence[Cube], excess: Excess) -> float:
    return min((excess[list(cube)].sum() for cube in cubes), default=np.inf)


def _outside(gates: Gates, cubes: Sequence[Cube]) -> Gates:
    """The failed states that are in none of the cubes."""
    builder = Builder(gates.n)
    fails = builder.embed(gates, [component(index) for index in range(gates.n)])
    return builder.finish([builder.all_of([fails, negation(any_cube(builder, cubes))])])


def _shortest_paths(
    diagram: Diagram, excess: Excess, least_listed: float
) -> Bool[np.ndarray, "states components"]:
    """The likeliest failed states. A component that a path skips is in its likelier state."""
    if_failed, if_working = excess[::2].tolist(), excess[1::2].tolist()
    to_failure = [np.inf, 0.0]
    for var, hi, lo in diagram.inner_nodes():
        to_failure.append(min(if_failed[var] + to_failure[hi], if_working[var] + to_failure[lo]))

    # An entry is a path's least total excess, its last node, and the components it has reversed.
    root = int(diagram.roots[-1])
    waiting: list[tuple[float, int, tuple[int, ...]]] = [(to_failure[root], root, ())]
    limit = min(to_failure[root], least_listed) - np.log(_FRACTION_THAT_MATTERS)
    usually_failed = excess[::2] < excess[1::2]
    states: list[Bool[np.ndarray, " components"]] = []
    while waiting and waiting[0][0] < limit and len(states) < _MOST_PATHS:
        total, node, unusual = heapq.heappop(waiting)
        if node < TERMINALS:
            states.append(usually_failed ^ np.isin(np.arange(diagram.n), unusual))
            continue
        var = int(diagram.var[node])
        so_far = total - to_failure[node]
        for child, is_failed in ((int(diagram.hi[node]), True), (int(diagram.lo[node]), False)):
            step = if_failed[var] if is_failed else if_working[var]
            changed = unusual if is_failed == usually_failed[var] else (*unusual, var)
            heapq.heappush(waiting, (so_far + step + to_failure[child], child, changed))
    return np.array(states, bool).reshape(-1, diagram.n)


def _by_programs(gates: Gates, costs: Costs, excess: Excess, cubes: Sequence[Cube]) -> Completed:
    limit = _least_excess(cubes, excess) - np.log(2)
    constraints = zero_one_program.constraints_of(gates)
    arguments = sum(len(args) for _, args in gates.gates)
    found = list(map(frozenset, cubes))
    last = None
    for _ in range(min(_MOST_PROGRAMS, _MOST_ARGUMENTS_OVER_ALL_PROGRAMS // arguments)):
        state = zero_one_program.likeliest_state(gates, excess, constraints, limit)
        if state is None:
            last = None
            break
        found += local_search.cubes_of_states(gates, costs, state[None])
        last = tuple(sorted(found[-1]))
        constraints.append(zero_one_program.excluding(last))
    return Completed(likeliest_minimal(found, costs), last)
