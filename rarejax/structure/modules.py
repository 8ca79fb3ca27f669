"""Independent modules of a fault tree (Dutuit and Rauzy, 1996)."""

from dataclasses import dataclass
from typing import NamedTuple

from rarejax.structure.gates import Gates, literal_of, node_of


@dataclass(frozen=True)
class Module:
    """A gate that shares nothing below it with the rest of the tree.

    Attributes:
        root: That gate's node. The module of the whole tree has a number beyond every node.
        gates: Its own gates, each after its arguments. All else that they read, components and
            other modules, are its variables.
        outputs: The literals whose functions are wanted of it.
    """

    root: int
    gates: tuple[int, ...]
    outputs: tuple[int, ...]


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
    stack = [(node_of(output), False) for output in reversed(gates.outputs)]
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


def module_roots(gates: Gates) -> set[int]:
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


def modules(gates: Gates, split: bool = True) -> list[Module]:
    """Every module, each after those inside it. Without `split` the whole tree is the only one."""
    roots = module_roots(gates) - set(map(node_of, gates.outputs)) if split else set()
    outermost = gates.nodes.stop
    owner = {node_of(output): outermost for output in gates.outputs}
    owner |= {root: root for root in roots}
    for node in reversed(gates.nodes):
        for child in filter(gates.is_gate, gates.children(node)):
            owner.setdefault(child, owner[node])
    members: dict[int, list[int]] = {root: [] for root in (*sorted(roots), outermost)}
    for node in gates.nodes:
        members[owner[node]].append(node)
    return [
        Module(root, tuple(nodes), gates.outputs if root == outermost else (literal_of(root),))
        for root, nodes in members.items()
    ]
