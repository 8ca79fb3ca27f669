"""Orders of a module's variables. They decide the size of its diagram, and none suits every tree.

The best for one industrial tree can take a hundred times as many nodes as another on the next. So
these differ as widely as they can, and `bdd` races them.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rarejax.structure.gates import Gates, node_of
from rarejax.structure.modules import Module

_LARGEST_WEIGHT = 1e300  # Shared gates can double a weight at every level.

# Tuned: the orders that take more than linear time are left out for a module with more arguments
# than this, for which they would take seconds.
_MOST_ARGUMENTS = 20_000
# Tuned: these bound the time that an order takes, which `bench.trees` counts.
_WEIGHT_PASSES = 160
_FORCE_PASSES = 30

_Children = dict[int, list[int]]
"""Those of each gate, which comes after them. The last is the root. Variables have no entry."""


def variable_orders(gates: Gates, module: Module) -> Iterator[list[int]]:
    """Distinct orders, each of which is worked out only when it is asked for."""
    children = {node: gates.children(node) for node in module.gates}
    children[gates.nodes.stop] = [node for node in map(node_of, module.outputs) if node]
    found = []
    for order in _orders(children):
        if order not in found:
            found.append(order)
            yield order


def _orders(children: _Children) -> Iterator[list[int]]:
    parents = Counter(child for each in children.values() for child in each)
    # A node's weight is the number of leaves below it.
    weight = dict.fromkeys(parents, 1.0)
    for node, each in children.items():
        weight[node] = min(sum(weight[child] for child in each), _LARGEST_WEIGHT)

    yield _depth_first(children, lambda child: (child in children, -weight[child], -parents[child]))
    yield (heaviest_first := _depth_first(children, lambda child: -weight[child]))
    yield _depth_first(children, lambda child: -parents[child])
    yield _depth_first(children, lambda child: (weight[child], -parents[child]))
    yield _depth_first(children, lambda child: 0)
    if parents.total() <= _MOST_ARGUMENTS:
        yield _fewest_new_first(children)
        yield _by_dynamic_weights(children)
        yield _by_force(children, heaviest_first)


def _depth_first(children: _Children, ranking: Callable[[int], Any]) -> list[int]:
    """The variables in the order of their first visits, with each gate's children so ranked."""
    seen: dict[int, None] = {}
    stack = [next(reversed(children))]
    while stack:
        node = stack.pop()
        if node not in seen:
            seen[node] = None
            stack.extend(reversed(sorted(children.get(node, ()), key=ranking)))
    return [node for node in seen if node not in children]


def _fewest_new_first(children: _Children) -> list[int]:
    """A depth-first walk that always takes the child with the fewest variables still to place."""
    # A set of variables is the bits of an integer.
    variables = _depth_first(children, lambda child: 0)
    below = {variable: 1 << index for index, variable in enumerate(variables)}
    for node, each in children.items():
        below[node] = 0
        for child in each:
            below[node] |= below[child]

    order = []
    path = [next(reversed(children))]
    unplaced = below[path[0]]
    while path:
        new = {child: (below[child] & unplaced).bit_count() for child in children[path[-1]]}
        if not any(new.values()):
            path.pop()
        elif (child := min(filter(new.get, new), key=new.__getitem__)) in children:
            path.append(child)
        else:
            order.append(child)
            unplaced ^= below[child]
    return order


def _by_dynamic_weights(children: _Children) -> list[int]:
    """Minato, Ishiura and Yajima's (1990) order.

    The root has the weight 1, and each gate shares its own equally among its children. The heaviest
    variable comes next, and is cut from the tree before the weights are shared again.
    """
    unplaced = _depth_first(children, lambda child: 0)
    each_pass = 1 + len(unplaced) // _WEIGHT_PASSES
    order: list[int] = []
    while unplaced:
        is_left = set(unplaced)
        left = {}
        for node, each in children.items():
            if remaining := [child for child in each if child in is_left]:
                left[node] = remaining
                is_left.add(node)
        weight = dict.fromkeys(is_left, 0.0) | {next(reversed(left)): 1.0}
        for node, each in reversed(left.items()):
            share = weight[node] / len(each)
            for child in each:
                weight[child] += share
        unplaced.sort(key=weight.__getitem__, reverse=True)
        order += unplaced[:each_pass]
        unplaced = unplaced[each_pass:]
    return order


def _by_force(children: _Children, start: list[int]) -> list[int]:
    """Aloul, Markov and Sakallah's (2003) order, which draws each gate and its children together.

    Every node moves to the mean of the centres of the groups that it is in, again and again.
    """
    index = {node: place for place, node in enumerate([*start, *children])}
    groups = [[index[node] for node in (gate, *each)] for gate, each in children.items()]
    members = np.concatenate(groups)
    group_of = np.repeat(range(len(groups)), list(map(len, groups)))
    position = np.arange(len(index), dtype=float)
    for gate, *each in groups:
        position[gate] = position[each].mean()

    for _ in range(_FORCE_PASSES):
        centres = np.bincount(group_of, position[members]) / np.bincount(group_of)
        pulled_to = np.bincount(members, centres[group_of]) / np.bincount(members)
        position = np.argsort(np.argsort(pulled_to, kind="stable")).astype(float)
    return sorted(start, key=lambda variable: position[index[variable]])
