"""A network whose nodes and edges have named attributes, as in GraphML, GML and SNDlib.

The attributes are read as the columns of a component table, with a row for each node or edge.
"""

import re
from typing import NamedTuple

from rarejax.io import limits
from rarejax.io.entries import Entry
from rarejax.io.networks.graph import Edge, Graph, default_names, warn_of_shared_names
from rarejax.io.place import Place
from rarejax.io.tables import unread
from rarejax.io.tables.columns import CHOSEN, DATA_FIELDS, TEST_FIELDS, Column
from rarejax.io.tables.data_columns import DataColumns, Reading
from rarejax.io.tables.numbers import is_number
from rarejax.io.tables.sheets import Cell, Sheet
from rarejax.io.tables.stated_units import PROBABILITY_FIELDS
from rarejax.io.tables.table import Kind, Table

Attributes = dict[str, Cell]
"""Values by the names of their attributes."""

_FIELDS_THAT_NEED_NO_LAW = {
    *PROBABILITY_FIELDS,
    *(TEST_FIELDS - {"coverage"}),
    *("rate", "mean", "fit", "error factor", "repair rate", "repair mean"),
}


class Node(NamedTuple):
    id: str
    place: Place
    attributes: Attributes


class Link(NamedTuple):
    source: str
    target: str
    id: str | None
    place: Place
    attributes: Attributes
    directed: bool = False


class Described(NamedTuple):
    """What a file says of a network."""

    place: Place
    nodes: list[Node]
    links: list[Link]
    attributes: Attributes
    """Those of the whole graph."""


def is_true(cell: Cell) -> bool:
    text = cell.text.strip().casefold()
    if text not in ("true", "1", "yes", "false", "0", "no"):
        raise cell.place.error(f"{cell.text!r} must be 'true' or 'false'.")
    return text in ("true", "1", "yes")


def graph_of(described: Described, directed: bool, reading: Reading) -> Graph:
    """The network with its data. If `directed`, every edge goes one way."""
    file, nodes, links, _ = described
    limits.check(max(len(nodes), len(links)), limits.COMPONENTS, "nodes or edges", file)
    if not links:
        raise file.error("The network has no edges.")
    places = _places(described)
    edge_table = _as_table([link.attributes for link in links], file, reading)
    node_table = _as_table([node.attributes for node in nodes], file, reading)
    edges = _edges(links, edge_table, directed)

    terminal_column = _column_called("terminal", node_table)
    edge_entries = _entries(edge_table, [edge.place for edge in edges], reading, None)
    node_entries = _entries(node_table, list(places.values()), reading, terminal_column)
    label_column = _column_called("label", node_table)
    name_column = _name_column(node_table)
    labels = {}
    for node, row, entry in zip(nodes, node_table.rows, node_entries, strict=True):
        cells = [row[j] for j in (label_column, name_column) if j in row]
        if cells or entry.label:
            labels[node.id] = cells[0].text if cells else entry.label

    marked = [
        node.id
        for node, row in zip(nodes, node_table.rows, strict=True)
        if terminal_column in row and is_true(row[terminal_column])
    ]
    with_data = {
        node.id: entry for node, entry in zip(nodes, node_entries, strict=True) if entry.has_data
    }
    terminals = _stated_terminals(described, {*places, *labels.values()}, reading) or marked
    return Graph(file, edges, places, edge_entries, with_data, terminals, labels)


def _places(described: Described) -> dict[str, Place]:
    """Where each node is defined. It must be just once, and edges may join no others."""
    places: dict[str, Place] = {}
    for node in described.nodes:
        if node.id in places:
            raise node.place.error(f"The node {node.id!r} is defined twice.")
        places[node.id] = node.place
    for link in described.links:
        for end in (link.source, link.target):
            if end not in places:
                raise link.place.error(f"The node {end!r} is undefined.")
    return places


def _edges(links: list[Link], table: Table, directed: bool) -> list[Edge]:
    """The edges, each called by its `name`, else by its id, else by its ends."""
    # NetworkX numbers the edges between each pair of nodes from 0, and such ids are not names.
    ids = [link.id for link in links if link.id is not None]
    ids_are_names = len(set(ids)) == len(links)
    names = ids if ids_are_names else default_names((link.source, link.target) for link in links)
    name_column = _name_column(table)
    edges = []
    for link, name, row in zip(links, names, table.rows, strict=True):
        own_name = row[name_column].text if name_column in row else name
        edges.append(
            Edge(link.source, link.target, own_name, link.place, directed or link.directed)
        )
    if name_column is not None and table.columns[name_column].rank != CHOSEN:
        warn_of_shared_names(edges, table.columns[name_column].head.text)
    return edges


def _name_column(table: Table) -> int | None:
    names = {j: column for j, column in table.columns.items() if column.field == "name"}
    chosen = (j for j, column in names.items() if column.rank == CHOSEN)
    return next(chosen, next((j for j, column in names.items() if column.word == "name"), None))


def _column_called(word: str, table: Table) -> int | None:
    return next((j for j, column in table.columns.items() if column.word == word), None)


def _entries(table: Table, places: list[Place], reading: Reading, used: int | None) -> list[Entry]:
    data_columns = DataColumns(table, reading)
    entries = [
        data_columns.entry(row, place) for row, place in zip(table.rows, places, strict=True)
    ]
    data_columns.finish(also_used=[used], noun="attribute")
    return entries


def _as_table(data: list[Attributes], file: Place, reading: Reading) -> Table:
    """The attributes as a component table, with one column for each name in any letter case."""
    positions: dict[str, int] = {}
    columns: dict[int, Column] = {}
    rows = []
    for attributes in data:
        row = {}
        for name, cell in attributes.items():
            j = positions.setdefault(name.casefold(), len(positions))
            if j not in columns:
                columns[j] = reading.choices.column_of(Cell(name, cell.place))
            if j in row:
                raise cell.place.error(f"The attribute {name!r} is given twice.")
            row[j] = cell
        rows.append(row)
    reading.choices.meet(column.head.text for column in columns.values())
    # These files' numbers have decimal points, as those of a comma-separated file do.
    table = Table(Kind.COMPONENTS, Sheet(file, rows, delimiter=","), columns, rows)

    # Drawing programs store a "shape" or a "value", which is a parameter only if a law is named.
    names_a_law = any(
        column.names_weibull
        or (column.field in ("law", "repair law") and not all(map(is_number, table.cells_of(j))))
        for j, column in columns.items()
    )
    for j, column in columns.items():
        needs_law = column.field in DATA_FIELDS - _FIELDS_THAT_NEED_NO_LAW
        if needs_law and not names_a_law and column.rank != CHOSEN:
            columns[j] = column._replace(field=None)
    return table


def _stated_terminals(described: Described, known: set[str], reading: Reading) -> list[str]:
    """The nodes in the graph's attribute `terminals`. Its other attributes are not read."""
    table = _as_table([described.attributes], described.place, reading)
    j = _column_called("terminals", table)
    unread.warn_of_columns(table, used=[] if j is None else [j], noun="graph attribute")
    if j is None:
        return []
    # A label may hold spaces, but spaces may also lie between the ids.
    parts = [part.strip() for part in re.split("[,;]", table.rows[0][j].text)]
    return [name for part in parts for name in ([part] if part in known else part.split())]
