"""GraphML, whose nodes and edges carry the same data as the rows of a component table."""

from collections import Counter

from rarejax.io.entries import Entry
from rarejax.io.networks.graph import Edge, Graph, default_name
from rarejax.io.place import Place
from rarejax.io.tables.columns import DATA_FIELDS, column_of
from rarejax.io.tables.data_columns import DataColumns
from rarejax.io.tables.sheets import Cell, Sheet, tidy
from rarejax.io.tables.table import Kind, Table
from rarejax.io.xml import Element

Attributes = dict[str, Cell]
"""The values of an element's <data> children, by the names of their keys in lower case."""

_FIELDS_THAT_NEED_NO_LAW = {"probability", "rate", "mean", "fit", "repair rate", "repair mean"}


def read(root: Element, directed: bool) -> Graph:
    """The network in a GraphML file. If `directed`, every edge goes one way."""
    graphs = root.children_tagged("graph")
    if len(graphs) != 1:
        raise root.place.error(f"The file must hold one <graph>, not {len(graphs)}.")
    graph = graphs[0]
    keys = {key["id"]: key for key in root.children_tagged("key")}
    _check_is_plain(graph)

    nodes = graph.children_tagged("node")
    node_data = [_attributes(node, keys) for node in nodes]
    edge_data = [_attributes(edge, keys) for edge in graph.children_tagged("edge")]
    node_places = {node["id"]: node.place for node in nodes}
    edges = _edges(graph, edge_data, node_places, directed)

    file = Place(root.place.path)
    entries = _entries([(edge.name, edge.place) for edge in edges], edge_data, file)
    entries += _entries([(node["id"], node.place) for node in nodes], node_data, file)
    terminals = _terminals(_attributes(graph, keys), nodes, node_data)
    return Graph(file, edges, node_places, entries, terminals)


def _check_is_plain(graph: Element) -> None:
    for element in graph.children:
        has_nested_graph = any(child.tag in ("graph", "locator") for child in element.children)
        if element.tag in ("hyperedge", "locator") or has_nested_graph:
            raise element.place.error("Hyperedges and nested graphs are not supported.")


def _is_true(text: str) -> bool:
    return text.strip().lower() in ("true", "1", "yes")


def _attributes(element: Element, keys: dict[str, Element]) -> Attributes:
    """The data of a node, an edge or the graph, with the keys' defaults where it has none."""
    values = [
        (key, default)
        for key in keys.values()
        for default in key.children
        if default.tag == "default" and key.attributes.get("for", "all") in ("all", element.tag)
    ]
    for data in element.children_tagged("data"):
        if data["key"] not in keys:
            raise data.place.error(f"The key {data['key']!r} is undefined.")
        values.append((keys[data["key"]], data))

    attributes = {}
    for key, value in values:
        text = tidy(value.text)
        if text:
            name = key.attributes.get("attr.name", key["id"])
            attributes[name.strip().casefold()] = Cell(text, value.place)
    return attributes


def _edges(
    graph: Element, edge_data: list[Attributes], nodes: dict[str, Place], directed: bool
) -> list[Edge]:
    """The edges, each called by its `name`, else by its `id`, else by its ends."""
    elements = graph.children_tagged("edge")
    # NetworkX numbers the edges between each pair of nodes from 0, and such ids are not names.
    ids = [element.attributes.get("id") for element in elements]
    ids_are_names = None not in ids and len(set(ids)) == len(ids)
    by_default = "true" if graph.attributes.get("edgedefault") == "directed" else "false"

    edges = []
    uses = Counter[str]()
    for element, data in zip(elements, edge_data, strict=True):
        source = element["source"]
        target = element["target"]
        for node in (source, target):
            if node not in nodes:
                raise element.place.error(f"The node {node!r} is undefined.")
        name = default_name(source, target)
        uses[name] += 1
        if ids_are_names:
            name = element["id"]
        elif uses[name] > 1:
            name = f"{name}#{uses[name]}"
        if "name" in data:
            name = data["name"].text
        one_way = directed or _is_true(element.attributes.get("directed", by_default))
        edges.append(Edge(source, target, name, element.place, one_way))
    return edges


def _entries(
    owners: list[tuple[str, Place]], data: list[Attributes], file: Place
) -> list[tuple[str, Entry]]:
    """What the attributes say of each node or edge, given with its name and place in `owners`."""
    table = _as_table(data, file)
    data_columns = DataColumns(table)
    return [
        (name, data_columns.entry(row, place))
        for (name, place), row in zip(owners, table.rows, strict=True)
    ]


def _as_table(data: list[Attributes], file: Place) -> Table:
    """The attributes as a component table, with one column for each name."""
    columns = {
        name: column_of(Cell(name, cell.place))
        for attributes in data
        for name, cell in attributes.items()
    }
    # Drawing programs store a "shape" or a "value", which is a parameter only if a law is named.
    names_a_law = any(
        column.field in ("law", "repair law") or column.names_weibull for column in columns.values()
    )
    fields = DATA_FIELDS if names_a_law else _FIELDS_THAT_NEED_NO_LAW
    # Unknown attributes stay, so that those which seem to matter get a warning.
    names = [name for name, c in columns.items() if c.field is None or c.field in fields]
    rows = [
        {j: attributes[name] for j, name in enumerate(names) if name in attributes}
        for attributes in data
    ]
    # GraphML's numbers have decimal points, as those of a comma-separated file do.
    sheet = Sheet(file, rows, delimiter=",")
    return Table(Kind.COMPONENTS, sheet, {j: columns[name] for j, name in enumerate(names)}, rows)


def _terminals(
    graph_data: Attributes, nodes: list[Element], node_data: list[Attributes]
) -> list[str]:
    """The nodes that the graph's `terminals` lists, or else those marked as a `terminal`."""
    if "terminals" in graph_data:
        return graph_data["terminals"].text.replace(",", " ").split()
    return [
        node["id"]
        for node, data in zip(nodes, node_data, strict=True)
        if "terminal" in data and _is_true(data["terminal"].text)
    ]
