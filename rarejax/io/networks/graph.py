"""A network as its file gives it, before it is known what can fail."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from rarejax.io.entries import Entry
from rarejax.io.place import Place
from rarejax.structure.structure import Structure


class Edge(NamedTuple):
    source: str
    target: str
    name: str
    """Edges that have the same name are one component."""
    place: Place
    directed: bool = False


def default_name(source: str, target: str) -> str:
    """What an edge is called if its file gives it no name."""
    return f"{source}-{target}"


@dataclass
class Graph:
    """The nodes and edges of a file, with the data that it gives for them."""

    place: Place
    edges: list[Edge]
    nodes: dict[str, Place]
    entries: list[tuple[str, Entry]]
    terminals: list[str] = field(default_factory=list)
    """The nodes that must stay connected, if the file says."""

    @property
    def places(self) -> dict[str, Place]:
        """Where each node and edge is defined, by name."""
        return self.nodes | {edge.name: edge.place for edge in self.edges}

    def aliases(self) -> dict[Hashable, str]:
        """The other names, such as `("A", "B")` and `"B-A"`, of edges that have no parallel."""
        arcs = list(self.edges)
        for edge in self.edges:
            if not edge.directed and edge.source != edge.target:
                arcs.append(Edge(edge.target, edge.source, edge.name, edge.place))
        arcs_between = Counter((arc.source, arc.target) for arc in arcs)

        aliases: dict[Hashable, str] = {}
        for arc in arcs:
            if arcs_between[arc.source, arc.target] == 1:
                aliases[arc.source, arc.target] = arc.name
                aliases[default_name(arc.source, arc.target)] = arc.name
        taken = self.places
        return {alias: name for alias, name in aliases.items() if alias not in taken}

    def structure(
        self,
        terminals: Iterable[Hashable] | str | None,
        fails: str | None,
        with_data: Collection[Hashable],
    ) -> Structure:
        """The structure that fails when the terminals are cut apart.

        `terminals` and `fails` are the arguments of `rarejax.read`. `with_data` holds the names
        that have a probability or a lifetime.
        """
        import networkx  # It is slow to import, and only networks need it.

        terminals = self._terminals(terminals)
        if fails is None:
            fails = self._what_fails(with_data)
        directed = any(edge.directed for edge in self.edges)
        graph = networkx.MultiDiGraph() if directed else networkx.MultiGraph()
        graph.add_nodes_from(self.nodes)
        for edge in self.edges:
            graph.add_edge(edge.source, edge.target, name=edge.name)
            if directed and not edge.directed:
                # Among one-way edges, a two-way edge is two arcs of one component.
                graph.add_edge(edge.target, edge.source, name=edge.name)
        return Structure.from_graph(graph, terminals, fails, name="name")

    def _terminals(self, given: Iterable[Hashable] | str | None) -> list[str] | str:
        if given is None:
            if not self.terminals:
                raise self.place.error(
                    "Say which nodes must stay connected,"
                    " with terminals= (--terminals A B, or all)."
                )
            given = self.terminals
        if isinstance(given, str) or not isinstance(given, Iterable):
            return given  # `Structure.from_graph` checks it.
        names = [str(node) for node in given]
        # The command line gives `--terminals all` as a list.
        return "all" if names == ["all"] else names

    def _what_fails(self, with_data: Collection[Hashable]) -> str:
        """Nodes fail if any has data. Edges fail if any has data, or if no node has."""
        edge_names = {edge.name for edge in self.edges}
        if not any(node in with_data and node not in edge_names for node in self.nodes):
            return "edges"
        return "both" if any(name in with_data for name in edge_names) else "nodes"
