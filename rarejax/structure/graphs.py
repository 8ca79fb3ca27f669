"""From a user's networkx graph to a `Network`."""

from collections import deque
from collections.abc import Hashable, Iterable
from typing import Any

from rarejax.core.errors import ModelError, unknown
from rarejax.core.validation import one_of
from rarejax.structure.network import PERFECT, Network


def network_of(
    graph: Any, terminals: Any, fails: str, name: str | None
) -> tuple[tuple[Hashable, ...], Network]:
    """The components' names and the network. The arguments are those of `Structure.from_graph`."""
    one_of("value of fails:", fails, ("edges", "nodes", "both"))
    if not hasattr(graph, "is_multigraph"):
        raise ModelError(f"from_graph needs a networkx graph, not {type(graph).__name__}.")
    source, *targets = _terminals(graph, terminals)

    # Edges that share a name are one component, such as two fibres in one duct.
    positions: dict[Hashable, int] = {}

    def position(component_name: Hashable) -> int:
        return positions.setdefault(component_name, len(positions))

    edges = []
    keys = {"keys": True} if graph.is_multigraph() else {}
    for *edge, data in graph.edges(data=True, **keys):
        part = PERFECT if fails == "nodes" else position(_name_of_edge(tuple(edge), data, name))
        edges.append((edge[0], edge[1], part))

    clashes = [node for node in graph if node in positions]
    if fails == "both" and clashes:
        raise ModelError(f"{clashes[0]!r} names both a node and an edge. Rename one of them.")
    part_of_node = {node: PERFECT if fails == "edges" else position(node) for node in graph}

    number = _numbered_outwards(graph, source)
    arcs = [(number[tail], number[head], part) for tail, head, part in edges if tail != head]
    if not graph.is_directed():
        arcs += [(head, tail, part) for tail, head, part in arcs]
    network = Network(
        n=len(positions),
        vertices=tuple(number),
        vertex_components=tuple(part_of_node[node] for node in number),
        arcs=tuple(arcs),
        targets=tuple(number[node] for node in targets),
        directed=graph.is_directed(),
    )
    return tuple(positions), network


def _name_of_edge(edge: tuple[Hashable, ...], data: dict[str, Any], name: str | None) -> Hashable:
    if name is None:
        return edge
    if name not in data:
        raise ModelError(f"Edge {edge!r} has no attribute {name!r} to name it by.")
    return data[name]


def _numbered_outwards(graph: Any, source: Hashable) -> dict[Hashable, int]:
    """Breadth first from the source, and then the nodes that it cannot reach."""
    number = {source: 0}
    queue = deque([source])
    while queue:
        for neighbour in graph.neighbors(queue.popleft()):
            if neighbour not in number:
                number[neighbour] = len(number)
                queue.append(neighbour)
    for node in graph:
        number.setdefault(node, len(number))
    return number


def _terminals(graph: Any, terminals: Any) -> list[Hashable]:
    if terminals is None or (isinstance(terminals, str) and terminals == "all"):
        if graph.is_directed():
            raise ModelError(
                "A directed graph needs a source. List the terminals, with the source first."
            )
        terminals = list(graph)
    if isinstance(terminals, str) or not isinstance(terminals, Iterable):
        raise ModelError(f"terminals must be a list of nodes, or 'all', not {terminals!r}.")
    if isinstance(terminals, set | frozenset):
        if graph.is_directed():
            raise ModelError(
                "A set has no order. List a directed graph's terminals, with the source first."
            )
        terminals = sorted(terminals, key=repr)
    # A node that is a tuple comes back from JSON as a list.
    ends = list(
        dict.fromkeys(tuple(node) if isinstance(node, list) else node for node in terminals)
    )
    for node in ends:
        if node not in graph:
            raise unknown("terminal node", node, graph)
    if len(ends) < 2:
        raise ModelError(f"A network needs at least two different terminals, not {ends!r}.")
    return ends
