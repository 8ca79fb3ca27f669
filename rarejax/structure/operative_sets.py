"""When a minimal cut set is what fails a structure that has negations.

There, a failed cut set need not fail the system. In (A and not B) or (B and C), the set {A} does so
only while B works. A set S is operative in a state x if S has failed, and the system is failed in
every state between S and x. So it is the cut set together with its success terms. In a coherent
structure every failed cut set is operative.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from oxidd.util import DDMemoryError

from rarejax.core.types import Float
from rarejax.structure.bdd import DiagramTooLarge, manager_for
from rarejax.structure.diagram import TERMINALS, Diagram, exported

# Tuned: the visits to nodes that are allowed over all the sets, which take some seconds.
_MOST_VISITS = 2_000_000


def probability_by_component(
    function: Diagram,
    sets: Sequence[Sequence[int]],
    p: Float[np.ndarray, " components"],
    q: Float[np.ndarray, " components"],
    max_nodes: int,
) -> Float[np.ndarray, " components"]:
    """For each component, the probability that one of the `sets` which holds it is operative.

    `function` is the structure's diagram, without modules.
    """
    (order,) = function.orders
    if not len(order):
        return np.zeros(len(p))
    manager = manager_for(len(order), max_nodes)
    variables = {var: manager.var(level) for level, var in enumerate(order.tolist())}
    unions = [manager.false()] * len(p)
    visits = 0
    try:
        for members in sets:
            nodes = _reachable(function, set(members))
            visits += len(nodes)
            if visits > _MOST_VISITS:
                raise DiagramTooLarge(max_nodes)
            operative = _operative(manager, variables, function, nodes, set(members))
            for member in members:
                unions[member] |= operative
    except DDMemoryError:
        raise DiagramTooLarge(max_nodes) from None

    table = exported(manager, unions)
    probability = [0.0, 1.0]
    inner = slice(TERMINALS, None)
    for var, hi, lo in zip(order[table.var[inner]], table.hi[inner], table.lo[inner], strict=True):
        probability.append(p[var] * probability[hi] + q[var] * probability[lo])
    return np.array(probability)[table.roots]


def _reachable(function: Diagram, members: set[int]) -> list[int]:
    """The inner nodes that can be reached once `members` have failed, children first."""
    reached = set()
    waiting = [int(function.roots[-1])]
    while waiting:
        node = waiting.pop()
        if node < TERMINALS or node in reached:
            continue
        reached.add(node)
        waiting.append(int(function.hi[node]))
        if function.var[node] not in members:
            waiting.append(int(function.lo[node]))
    return sorted(reached)


def _operative(
    manager: Any, variables: dict[int, Any], function: Diagram, nodes: list[int], members: set[int]
) -> Any:
    made = {0: manager.false(), 1: manager.true()}
    for node in nodes:
        var = int(function.var[node])
        if_failed = made[function.hi[node]]
        if var in members:
            made[node] = if_failed
            continue
        # Where another component has failed, the system must be failed with and without it.
        if_working = made[function.lo[node]]
        made[node] = variables[var].ite(if_failed & if_working, if_working)

    operative = made[function.roots[-1]]
    for member in members:
        operative &= variables[member]
    return operative
