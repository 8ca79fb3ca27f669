"""Independent modules of a fault tree (Dutuit and Rauzy, 1996), and variable orders within them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from rarejax.structure.gates import Builder, Gates


@dataclass(frozen=True)
class Module:
    """A gate that shares nothing below it with the rest of the tree."""

    root: int
    gates: tuple[int, ...]
    """Its own gates, each after its arguments. What else they read, components and modules, are its
    variables.
    """


def _visits(gates: Gates) -> tuple[list[int], list[int], list[int], list[int]]:
    """For each node: when a depth-first walk enters and leaves it, and the first and last visit
    below it.
    """
    size = gates.nodes.stop
    enter = [0] * size
    leave = [0] * size
    last = [0] * size
    clock = 0
    stack = [gates.top >> 1]
    while stack:
        node = stack.pop()
        clock = clock + 1
        if node < 0:
            leave[~node] = last[~node] = clock
            continue
        last[node] = clock
        if not enter[node]:
            enter[node] = leave[node] = clock
            if node > gates.n:
                stack.extend([~node, *(a >> 1 for a in reversed(gates[node][1]))])
    earliest = enter.copy()
    latest = last
    for node in gates.nodes:
        children = [a >> 1 for a in gates[node][1]]
        earliest[node] = min(enter[node], *(earliest[c] for c in children))
        latest[node] = max(latest[node], *(latest[c] for c in children))
    return enter, leave, earliest, latest


def _module_roots(gates: Gates) -> set[int]:
    enter, leave, earliest, latest = _visits(gates)
    return {
        node
        for node in gates.nodes
        if all(
            enter[node] < earliest[a >> 1] and latest[a >> 1] < leave[node] for a in gates[node][1]
        )
    }


def grouped(gates: Gates) -> Gates:
    """The same logic, with the arguments that belong to one AND or OR alone put under a gate of
    their own.
    """
    roots = _module_roots(gates)
    parents = gates.parent_counts()
    builder = Builder(gates.n)
    new = list(range(0, 2 * gates.nodes.stop, 2))
    for node, (k, args) in zip(gates.nodes, gates.gates, strict=True):
        private = [parents[a >> 1] == 1 and (a >> 1 <= gates.n or a >> 1 in roots) for a in args]
        literals = [new[a >> 1] ^ (a & 1) for a in args]
        if k in (1, len(args)):
            join = builder.any_of if k == 1 else builder.all_of
            own = join(a for a, alone in zip(literals, private, strict=True) if alone)
            new[node] = join(
                [own, *(a for a, alone in zip(literals, private, strict=True) if not alone)]
            )
        else:
            new[node] = builder.at_least(k, literals)
    return builder.finish([new[gates.top >> 1] ^ (gates.top & 1)])


def modules(gates: Gates, split: bool = True) -> list[Module]:
    """Every module, each after those inside it. Without `split` the whole tree is the only one."""
    roots = _module_roots(gates) if split else {gates.top >> 1}
    owner = {root: root for root in roots}
    for node in reversed(gates.nodes):
        for a in gates[node][1]:
            if a >> 1 > gates.n:
                owner.setdefault(a >> 1, owner[node])
    members: dict[int, list[int]] = {root: [] for root in sorted(roots)}
    for node in gates.nodes:
        members[owner[node]].append(node)
    return [Module(root, tuple(nodes)) for root, nodes in members.items()]


def orders(gates: Gates, module: Module) -> Iterator[list[int]]:
    """Distinct orders of a module's variables, from depth-first walks that rank arguments
    differently.
    """
    inside = set(module.gates)
    children = {node: [a >> 1 for a in gates[node][1]] for node in module.gates}
    weight: dict[int, float] = {}
    parents: dict[int, int] = {}
    for node in module.gates:
        weight[node] = min(sum(weight.get(c, 1.0) for c in children[node]), 1e300)
        for child in children[node]:
            parents[child] = parents.get(child, 0) + 1
    rankings: list[Callable[[int], object]] = [
        lambda c: (c in inside, -weight.get(c, 1.0), -parents[c]),
        lambda c: -weight.get(c, 1.0),
        lambda c: (weight.get(c, 1.0), -parents[c]),
        lambda c: -parents[c],
        lambda c: 0,
    ]
    given = []
    for ranking in rankings:
        seen = dict[int, None]()
        stack = [module.root]
        while stack:
            if (node := stack.pop()) not in seen:
                seen[node] = None
                if node in inside:
                    stack.extend(sorted(children[node], key=ranking)[::-1])  # type: ignore[arg-type]
        if (order := [node for node in seen if node not in inside]) not in given:
            given.append(order)
            yield order
