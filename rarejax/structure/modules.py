"""Independent modules of a fault tree (Dutuit and Rauzy, 1996), and variable orders within them."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from rarejax.structure.gates import Builder, Gates, node_of, substituted

_LARGEST_WEIGHT = 1e300  # Shared gates can double a weight at every level.


@dataclass(frozen=True)
class Module:
    """A gate that shares nothing below it with the rest of the tree.

    Attributes:
        root: That gate's node.
        gates: Its own gates, each after its arguments. All else that they read, components and
            other modules, are its variables.
    """

    root: int
    gates: tuple[int, ...]


class _Visits(NamedTuple):
    """The dates of a depth-first walk, by node."""

    entered: list[int]
    left: list[int]
    last: list[int]
    """When the walk met the node for the last time, by any of its parents."""


def _visits(gates: Gates) -> _Visits:
    size = gates.nodes.stop
    visits = _Visits([0] * size, [0] * size, [0] * size)
    date = 0
    stack = [(node_of(gates.top), False)]
    while stack:
        node, is_finished = stack.pop()
        date += 1
        visits.last[node] = date
        if is_finished:
            visits.left[node] = date
        elif not visits.entered[node]:
            visits.entered[node] = date
            if gates.is_gate(node):
                stack.append((node, True))
                stack.extend((child, False) for child in reversed(gates.children(node)))
    return visits


def _module_roots(gates: Gates) -> set[int]:
    """A gate is a module if all that is below it was met only while the walk was inside it."""
    visits = _visits(gates)
    earliest = visits.entered.copy()
    latest = visits.last.copy()
    roots = set()
    for node in gates.nodes:
        children = gates.children(node)
        earliest_below = min(earliest[child] for child in children)
        latest_below = max(latest[child] for child in children)
        if visits.entered[node] < earliest_below and latest_below < visits.left[node]:
            roots.add(node)
        earliest[node] = min(earliest[node], earliest_below)
        latest[node] = max(latest[node], latest_below)
    return roots


def grouped(gates: Gates) -> Gates:
    """The same logic, with more modules.

    The arguments that belong to one AND or OR alone are put under a gate of their own, which is
    then a module even if their parent is not.
    """
    roots = _module_roots(gates)
    parents = gates.parent_counts()
    builder = Builder(gates.n)
    new = gates.unchanged()
    for node, (k, args) in gates.items():
        if k not in (1, len(args)):
            new[node] = builder.at_least(k, substituted(args, new))
            continue
        own: list[int] = []
        shared: list[int] = []
        for arg in args:
            child = node_of(arg)
            is_own = parents[child] == 1 and (not gates.is_gate(child) or child in roots)
            (own if is_own else shared).append(arg)
        join = builder.any_of if k == 1 else builder.all_of
        new[node] = join([join(substituted(own, new)), *substituted(shared, new)])
    return builder.finish(substituted([gates.top], new))


def modules(gates: Gates, split: bool = True) -> list[Module]:
    """Every module, each after those inside it. Without `split` the whole tree is the only one."""
    roots = _module_roots(gates) if split else {node_of(gates.top)}
    owner = {root: root for root in roots}
    for node in reversed(gates.nodes):
        for child in filter(gates.is_gate, gates.children(node)):
            owner.setdefault(child, owner[node])
    members: dict[int, list[int]] = {root: [] for root in sorted(roots)}
    for node in gates.nodes:
        members[owner[node]].append(node)
    return [Module(root, tuple(nodes)) for root, nodes in members.items()]


def variable_orders(gates: Gates, module: Module) -> Iterator[list[int]]:
    """Distinct orders of a module's variables, since no one heuristic suits every tree.

    Each is the order in which a depth-first walk meets them, with a gate's arguments ranked by
    their weight (the number of leaves below them) or by their number of parents.
    """
    children = {node: gates.children(node) for node in module.gates}
    parents = Counter(child for node in module.gates for child in children[node])
    weight = dict.fromkeys(parents, 1.0)
    for node in module.gates:
        weight[node] = min(sum(weight[child] for child in children[node]), _LARGEST_WEIGHT)

    rankings: list[Callable[[int], Any]] = [
        lambda child: (child in children, -weight[child], -parents[child]),  # Variables first.
        lambda child: -weight[child],
        lambda child: (weight[child], -parents[child]),
        lambda child: -parents[child],
        lambda child: 0,  # As the tree was written.
    ]
    found = []
    for ranking in rankings:
        order = _depth_first(module.root, children, ranking)
        if order not in found:
            found.append(order)
            yield order


def _depth_first(
    root: int, children: dict[int, list[int]], ranking: Callable[[int], Any]
) -> list[int]:
    """The nodes that have no `children`, in the order of their first visits."""
    seen: dict[int, None] = {}
    stack = [root]
    while stack:
        node = stack.pop()
        if node not in seen:
            seen[node] = None
            stack.extend(reversed(sorted(children.get(node, ()), key=ranking)))
    return [node for node in seen if node not in children]
