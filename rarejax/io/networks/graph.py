"""A network as its file gives it, before it is known what can fail."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from rarejax.core.errors import listing, unknown
from rarejax.io.entries import Entry
from rarejax.io.place import Place
from rarejax.structure.structure import Structure

ALL = "all"


class Edge(NamedTuple):
    source: str
    target: str
    name: str
    """Edges that have the same name are one component."""
    place: Place
    directed: bool = False

    @property
    def ends(self) -> frozenset[str]:
        return frozenset((self.source, self.target))


def default_name(source: str, target: str) -> str:
    """What an edge is called if its file gives it no name."""
    return f"{source}-{target}"


def default_names(pairs: Iterable[tuple[str, str]]) -> list[str]:
    """The default name of each edge. A second one between the same nodes is `A-B#2`."""
    uses = Counter[str]()
    names = []
    for source, target in pairs:
        name = default_name(source, target)
        uses[name] += 1
        names.append(name if uses[name] == 1 else f"{name}#{uses[name]}")
    return names


def shared_names(edges: Iterable[Edge]) -> list[Edge]:
    """An edge for each name that is on several routes. The two ways of one link are one route."""
    first: dict[str, Edge] = {}
    repeats: dict[str, Edge] = {}
    for edge in edges:
        earlier = first.setdefault(edge.name, edge)
        is_the_way_back = edge.directed and (edge.target, edge.source) == earlier[:2]
        if earlier is not edge and not is_the_way_back:
            repeats.setdefault(edge.name, edge)
    return list(repeats.values())


def warn_of_shared_names(edges: Iterable[Edge], heading: str) -> None:
    """A shared name may mean a shared duct, or be no more than a road's name."""
    shared = shared_names(edges)
    if shared:
        shared[0].place.warn(
            f"Several edges are called {listing((edge.name for edge in shared), 5)}. Edges of one"
            " name are one component, and fail together. If they fail apart, give"
            f" ignore={[heading]}. To confirm it, give column={ {'name': heading} }."
        )


@dataclass
class Graph:
    """The nodes and edges of a file, with the data that it gives for them."""

    place: Place
    edges: list[Edge]
    nodes: dict[str, Place]
    edge_entries: list[Entry]
    """One for each of `edges`."""
    node_entries: dict[str, Entry] = field(default_factory=dict)
    terminals: list[str] = field(default_factory=list)
    """The nodes that must stay connected, if the file says."""
    labels: dict[str, str] = field(default_factory=dict)
    """What people call each node that has a label as well as an id."""

    @property
    def places(self) -> dict[str, Place]:
        """Where each node and edge is defined, by name."""
        return self.nodes | {edge.name: edge.place for edge in self.edges}

    @property
    def entries(self) -> list[tuple[str, Entry]]:
        of_edges = zip((edge.name for edge in self.edges), self.edge_entries, strict=True)
        return [*of_edges, *self.node_entries.items()]

    def rename_edges_called_as_nodes(self) -> None:
        """Call by its ends each edge whose name is also a node's, so that their data stay apart."""
        names = default_names((edge.source, edge.target) for edge in self.edges)
        # Edges that shared a name go on sharing one.
        new_names: dict[str, str] = {}
        self.edges = [
            edge._replace(name=new_names.setdefault(edge.name, name))
            if edge.name in self.nodes
            else edge
            for edge, name in zip(self.edges, names, strict=True)
        ]

    def aliases(self) -> dict[Hashable, str]:
        """Other names that mean just one thing: a node's label, or `("A", "B")` and `"B-A"`."""
        meanings: dict[Hashable, list[str]] = {}
        for node, label in self.labels.items():
            meanings.setdefault(label, []).append(node)
        for edge in self.edges:
            pairs = {(edge.source, edge.target)}
            pairs.add((self.label_of(edge.source), self.label_of(edge.target)))
            if not edge.directed:
                pairs |= {(second, first) for first, second in pairs}
            for alias in (*pairs, *{default_name(*pair) for pair in pairs}):
                meanings.setdefault(alias, []).append(edge.name)
        taken = self.places
        return {
            alias: names[0]
            for alias, names in meanings.items()
            if len(names) == 1 and alias not in taken
        }

    def label_of(self, node: str) -> str:
        return self.labels.get(node, node)

    def labels_of_components(self) -> dict[str, str]:
        """The nodes' labels, and for each edge the labels of its ends, unless its name is those."""
        labels = dict(self.labels)
        shared = {edge.name for edge in shared_names(self.edges)}
        for edge in self.edges:
            ends = (self.label_of(edge.source), self.label_of(edge.target))
            if edge.name not in shared and not edge.name.startswith(default_name(*ends)):
                labels[edge.name] = " – ".join(ends)
        return labels

    def find_terminals(self, given: Iterable[Hashable] | str | None) -> list[str] | str:
        """The nodes that the argument `terminals` means, by their ids, or `ALL`."""
        if given is None:
            if not self.terminals:
                nodes = listing(map(self.label_of, self.nodes), 6)
                raise self.place.error(
                    "Say which nodes must stay connected, with terminals="
                    f" (--terminals A B, or all). The nodes are {nodes}."
                )
            given = self.terminals
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        texts = [str(given)] if is_one else [str(node) for node in given]
        if len(texts) == 1 and texts[0].casefold() == ALL:
            return ALL
        known = {*self.nodes, *self.labels.values()}
        names = [name for text in texts for name in _split_unless_known(text, known)]
        return [self._node_called(name) for name in names]

    def _node_called(self, name: str) -> str:
        labelled = [node for node, label in self.labels.items() if label == name]
        if name in self.nodes:
            if labelled and name not in labelled:
                self.nodes[name].warn(
                    f"The terminal {name!r} is taken to be the node with that id, and not the"
                    f" node {labelled[0]!r}, which has that label."
                )
            return name
        if not labelled:
            known = dict.fromkeys([*self.labels.values(), *self.nodes])
            raise self.place.error(unknown("terminal node", name, known))
        if len(labelled) > 1:
            raise self.nodes[labelled[1]].error(
                f"Several nodes have the label {name!r}. Choose one by its id: {listing(labelled)}."
            )
        return labelled[0]

    def what_fails(self, with_data: Collection[Hashable]) -> str:
        """Nodes fail if any has data. Edges fail if any has data, or if no node has."""
        edge_names = {edge.name for edge in self.edges}
        if not any(node in with_data and node not in edge_names for node in self.nodes):
            return "edges"
        return "both" if any(name in with_data for name in edge_names) else "nodes"

    def structure(self, terminals: list[str] | str, fails: str) -> Structure:
        """The structure that fails when the terminals are cut apart."""
        import networkx  # It is slow to import, and only networks need it.

        directed = any(edge.directed for edge in self.edges)
        graph = networkx.MultiDiGraph() if directed else networkx.MultiGraph()
        graph.add_nodes_from(self.nodes)
        for edge in self.edges:
            graph.add_edge(edge.source, edge.target, name=edge.name)
            if directed and not edge.directed:
                # Among one-way edges, a two-way edge is two arcs of one component.
                graph.add_edge(edge.target, edge.source, name=edge.name)
        structure = Structure.from_graph(graph, terminals, fails, name="name")

        first, *others = list(self.nodes) if isinstance(terminals, str) else terminals
        joined = networkx.node_connected_component(graph.to_undirected(as_view=True), first)
        apart = [self.label_of(node) for node in others if node not in joined]
        if apart:
            self.place.warn(
                f"No path joins {self.label_of(first)!r} to {listing(apart, 5)}, even with"
                " nothing failed."
            )
        return structure


def _split_unless_known(text: str, known: Collection[str]) -> list[str]:
    """The nodes in a text such as "North,South". A node's own name may hold a comma."""
    if text in known:
        return [text]
    return [name.strip() for name in text.split(",") if name.strip()] or [text]
