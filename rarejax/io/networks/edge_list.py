"""A table with one edge in each row: its two ends, and perhaps its name and its data."""

from collections import Counter
from collections.abc import Hashable

from rarejax.io.networks.graph import Edge, Graph, default_name
from rarejax.io.place import Place
from rarejax.io.tables.data_columns import DataColumns
from rarejax.io.tables.sheets import Row, first_cell
from rarejax.io.tables.table import Table

# A lone cell in the last row is a note if it is longer than this, and otherwise half an edge.
_LONGEST_NODE_NAME = 24


def read(table: Table, directed: bool) -> Graph:
    """The network in an edge list."""
    data_columns = DataColumns(table)
    source_column = table.find("source")
    target_column = table.find("target")
    name_column = table.find("name")
    graph = Graph(table.place, edges=[], nodes={}, entries=[])
    unnamed: dict[Hashable, Edge] = {}

    for row in table.rows:
        place = first_cell(row).place
        if source_column not in row or target_column not in row:
            if table.is_total(row) or _is_closing_note(table, row):
                continue
            raise place.error("An edge needs a node at each end.")
        source = row[source_column].text
        target = row[target_column].text
        if name_column in row:
            edge = Edge(source, target, row[name_column].text, place, directed)
        else:
            edge = Edge(source, target, default_name(source, target), place, directed)
            _add_unnamed(unnamed, edge)
        graph.edges.append(edge)
        graph.entries.append((edge.name, data_columns.entry(row, place)))
        graph.nodes.setdefault(source, place)
        graph.nodes.setdefault(target, place)

    if not graph.edges:
        raise graph.place.error("The list holds no edges.")
    _warn_of_similar_nodes(graph.nodes)
    _check_default_names(graph.edges, list(unnamed.values()))
    return graph


def _is_closing_note(table: Table, row: Row) -> bool:
    is_lone_last_cell = len(row) == 1 and row is table.rows[-1]
    return is_lone_last_cell and len(first_cell(row).text) > _LONGEST_NODE_NAME


def _add_unnamed(unnamed: dict[Hashable, Edge], edge: Edge) -> None:
    """Record an edge by its ends. A pair that is listed twice could be one edge or two."""
    ends = (edge.source, edge.target)
    first = unnamed.setdefault(ends if edge.directed else frozenset(ends), edge)
    if first is not edge:
        raise edge.place.error(
            f"{edge.name} was listed at {first.place} too. Give parallel edges a 'name' column,"
            " or for a network with one-way edges use directed=True (--directed)."
        )


def _warn_of_similar_nodes(nodes: dict[str, Place]) -> None:
    """Point out names that differ only in case or spacing, since a slip would cut the network."""
    spellings: dict[str, str] = {}
    for node, place in nodes.items():
        first = spellings.setdefault("".join(node.casefold().split()), node)
        if first != node:
            place.warn(f"{node!r} and {first!r} are taken to be different nodes.")


def _check_default_names(edges: list[Edge], unnamed: list[Edge]) -> None:
    """Edges of one name are one component, which a default name must not bring about."""
    counts = Counter(edge.name for edge in edges)
    for edge in unnamed:
        if counts[edge.name] > 1:
            raise edge.place.error(f"Two edges would be called {edge.name!r}. Give each a name.")
