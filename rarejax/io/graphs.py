"""Networks from edge lists and GraphML."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rarejax.io import xml
from rarejax.io.tables.headers import DATA, Table, column
from rarejax.io.tables.laws import Entry, Laws
from rarejax.io.tables.sheets import Cell, Row, Sheet, tidy
from rarejax.io.text import Place
from rarejax.structure.structure import Structure


class Edge(NamedTuple):
    source: str
    target: str
    name: str
    place: Place
    directed: bool = False


@dataclass
class Graph:
    place: Place
    edges: list[Edge]
    nodes: dict[str, Place]
    entries: list[tuple[str, Entry]]
    terminals: list[str] = field(default_factory=list)

    @property
    def aliases(self) -> dict[Any, str]:
        """The other ways to name an edge that is the only one between its ends: `("A", "B")` and
        `"B-A"`.
        """
        ways = [(e.source, e.target, e.name) for e in self.edges]
        ways += [
            (e.target, e.source, e.name)
            for e in self.edges
            if not e.directed and e.source != e.target
        ]
        counts = Counter(way[:2] for way in ways)
        taken = {e.name for e in self.edges} | self.nodes.keys()
        found = {
            key: name for u, v, name in ways if counts[u, v] == 1 for key in ((u, v), f"{u}-{v}")
        }
        return {key: name for key, name in found.items() if key not in taken}

    def structure(self, terminals: Any, fails: str | None, with_data: Collection[Any]) -> Structure:
        """Unless `fails` says otherwise, the nodes fail if any has data, and so do the edges."""
        import networkx

        if terminals is None and not self.terminals:
            raise self.place.error(
                "Say which nodes must stay connected, with terminals= (--terminals A B, or all)."
            )
        terminals = self.terminals if terminals is None else terminals
        if isinstance(terminals, Iterable) and not isinstance(terminals, str):
            terminals = [str(node) for node in terminals]
            terminals = "all" if terminals == ["all"] else terminals
        if fails is None:
            names = {edge.name for edge in self.edges}
            on_nodes = any(node in with_data and node not in names for node in self.nodes)
            fails = (
                "edges"
                if not on_nodes
                else "both"
                if any(name in with_data for name in names)
                else "nodes"
            )
        directed = any(edge.directed for edge in self.edges)
        graph = networkx.MultiDiGraph() if directed else networkx.MultiGraph()
        graph.add_nodes_from(self.nodes)
        for edge in self.edges:
            graph.add_edge(edge.source, edge.target, name=edge.name)
            if directed and not edge.directed:
                graph.add_edge(edge.target, edge.source, name=edge.name)
        return Structure.from_graph(graph, terminals, fails, name="name")


def from_edge_list(table: Table, directed: bool) -> Graph:
    laws = Laws(table)
    source, target, name = map(table.find, ("source", "target", "name"))
    graph = Graph(table.sheet.place, [], {}, [])
    unnamed = dict[Any, Place]()
    for row in table.rows:
        place = next(iter(row.values())).place
        if source not in row or target not in row:
            if table.is_total(row) or (
                len(row) == 1 and row is table.rows[-1] and len(row[min(row)].text) > 24
            ):
                continue  # A sum or a closing note.
            raise place.error("An edge needs a node at each end.")
        u = row[source].text
        v = row[target].text
        ends = (u, v) if directed else frozenset((u, v))
        if name not in row and (first := unnamed.setdefault(ends, place)) is not place:
            raise place.error(
                f"{u}-{v} was listed at {first} too."
                " Give parallel edges a 'name' column, or for a network with "
                "one-way edges use directed=True (--directed)."
            )
        edge = Edge(u, v, row[name].text if name in row else f"{u}-{v}", place, directed)
        graph.edges.append(edge)
        graph.entries.append((edge.name, laws.entry(row, place)))
        graph.nodes.update({node: place for node in (u, v) if node not in graph.nodes})
    if not graph.edges:
        raise graph.place.error("The list holds no edges.")
    spellings: dict[str, str] = {}
    for node, place in graph.nodes.items():
        if (other := spellings.setdefault("".join(node.casefold().split()), node)) != node:
            warnings.warn(
                f"{place}: {node!r} and {other!r} are taken to be different nodes.", stacklevel=1
            )
    _check_names(graph.edges, {e.place for e in graph.edges} & set(unnamed.values()))
    return graph


def _check_names(edges: list[Edge], unnamed: set[Place]) -> None:
    """Edges of one name are one component, which a made-up name must not bring about."""
    counts = Counter(edge.name for edge in edges)
    for edge in (e for e in edges if e.place in unnamed and counts[e.name] > 1):
        raise edge.place.error(f"Two edges would be called {edge.name!r}. Give each a name.")


def from_graphml(root: xml.Element, directed: bool) -> Graph:
    graphs = [child for child in root.children if child.tag == "graph"]
    if len(graphs) != 1:
        raise root.place.error(f"The file must hold one <graph>, not {len(graphs)}.")
    keys = {key["id"]: key for key in root.children if key.tag == "key"}
    for element in graphs[0].children:
        if element.tag in ("hyperedge", "locator") or any(
            c.tag in ("graph", "locator") for c in element.children
        ):
            raise element.place.error("Hyperedges and nested graphs are not supported.")
    nodes, links = ([e for e in graphs[0].children if e.tag == tag] for tag in ("node", "edge"))
    node_data, link_data = ([_data(e, keys) for e in elements] for elements in (nodes, links))
    graph = Graph(Place(root.place.path), [], {node["id"]: node.place for node in nodes}, [])

    ids = [link.attributes.get("id") for link in links]
    numbered = None not in ids and len(set(ids)) == len(ids)
    seen = Counter[str]()
    default = graphs[0].attributes.get("edgedefault", "undirected") == "directed"
    for link, data in zip(links, link_data, strict=True):
        u = link["source"]
        v = link["target"]
        for node in (node for node in (u, v) if node not in graph.nodes):
            raise link.place.error(f"The node {node!r} is undefined.")
        seen[plain := f"{u}-{v}"] += 1
        name = link["id"] if numbered else plain if seen[plain] == 1 else f"{plain}#{seen[plain]}"
        one_way = directed or _truth(link.attributes.get("directed", str(default)))
        graph.edges.append(
            Edge(u, v, data["name"].text if "name" in data else name, link.place, one_way)
        )

    named = [(e.name, e.place) for e in graph.edges], [(node["id"], node.place) for node in nodes]
    for names, rows in zip(named, (link_data, node_data), strict=True):
        laws, table_rows = _as_table(rows, graph.place)
        graph.entries += [
            (name, laws.entry(row, place))
            for (name, place), row in zip(names, table_rows, strict=True)
        ]
    listed = _data(graphs[0], keys).get("terminals")
    marked = [
        n["id"]
        for n, data in zip(nodes, node_data, strict=True)
        if "terminal" in data and _truth(data["terminal"].text)
    ]
    graph.terminals = listed.text.replace(",", " ").split() if listed else marked
    return graph


def _truth(text: str) -> bool:
    return text.strip().lower() in ("true", "1", "yes")


def _data(element: xml.Element, keys: dict[str, xml.Element]) -> dict[str, Cell]:
    """The element's attributes by their names in lower case, with the keys' defaults."""
    given = [
        (key, default)
        for key in keys.values()
        for default in key.children
        if default.tag == "default" and key.attributes.get("for", "all") in ("all", element.tag)
    ]
    for data in (child for child in element.children if child.tag == "data"):
        if data["key"] not in keys:
            raise data.place.error(f"The key {data['key']!r} is undefined.")
        given.append((keys[data["key"]], data))
    return {
        key.attributes.get("attr.name", key["id"]).strip().casefold(): Cell(text, data.place)
        for key, data in given
        if (text := tidy(data.text))
    }


def _as_table(rows: list[dict[str, Cell]], place: Place) -> tuple[Laws, list[Row]]:
    heads = {name: column(Cell(name, cell.place)) for row in rows for name, cell in row.items()}
    # Drawing programs store a "shape" or a "value" that is no parameter of a law.
    has_law = any(
        c.field in ("law", "repair law") or c.word.startswith("weibull") for c in heads.values()
    )
    plain = {"probability", "rate", "mean", "fit", "repair rate", "repair mean", None}
    names = [name for name, c in heads.items() if c.field in plain or (has_law and c.field in DATA)]
    cells = [{j: row[name] for j, name in enumerate(names) if name in row} for row in rows]
    columns = {j: heads[name] for j, name in enumerate(names)}
    return Laws(Table("components", Sheet(place, cells, ","), columns, cells)), cells
