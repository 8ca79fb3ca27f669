"""A table with one edge in each row: its two ends, and perhaps its name and its data."""

from collections import Counter
from collections.abc import Hashable

from rarejax.io import limits
from rarejax.io.networks import slips
from rarejax.io.networks.graph import Edge, Graph, default_name, shared_names, warn_of_shared_names
from rarejax.io.tables.columns import CHOSEN
from rarejax.io.tables.data_columns import DataColumns, Reading
from rarejax.io.tables.sheets import Row, first_cell, joined
from rarejax.io.tables.table import ENDINGS_OF_NAMES, Table

# A lone cell in the last row is a note if it is longer than this, and otherwise half an edge.
_LONGEST_NODE_NAME = 24
# These head a column of names, or of kinds such as "fibre". Repeats in it show which.
_HEADINGS_OF_NAMES_OR_KINDS = ("link", "edge", "item")


def read(table: Table, directed: bool, reading: Reading) -> Graph:
    """The network in an edge list."""
    limits.check(len(table.rows), limits.COMPONENTS, "edges", table.place)
    source_column = table.find("source")
    target_column = table.find("target")
    name_column = table.find("name")
    if table.rows and not {source_column, target_column} <= table.rows[-1].keys():
        _drop_closing_row(table)

    edges = []
    for row in table.rows:
        place = first_cell(row).place
        if source_column not in row or target_column not in row:
            raise place.error("An edge needs a node at each end.")
        name = row[name_column].text if name_column in row else ""
        edges.append(Edge(row[source_column].text, row[target_column].text, name, place, directed))
    if not edges:
        raise table.place.error("The list holds no edges.")
    if name_column is not None:
        edges = _with_repeats_settled(edges, table, name_column)
    elif len({_route(edge) for edge in edges}) < len(edges):
        name_column, edges = _named_by_identifiers(edges, table)
    edges = _with_default_names(edges, table)

    data_columns = DataColumns(table, reading)
    entries = [data_columns.entry(row, e.place) for row, e in zip(table.rows, edges, strict=True)]
    data_columns.finish(also_used=[source_column, target_column, name_column])
    graph = Graph(table.place, edges, nodes={}, edge_entries=entries)
    for edge in edges:
        graph.nodes.setdefault(edge.source, edge.place)
        graph.nodes.setdefault(edge.target, edge.place)
    slips.warn_of_similar_nodes(graph)
    return graph


def _drop_closing_row(table: Table) -> None:
    """Take away a last row that is a total or a note."""
    row = table.rows[-1]
    if _is_note(row):
        table.notes.append(joined(row))
    if table.is_total(row) or _is_note(row):
        table.rows.pop()


def _is_note(row: Row) -> bool:
    return len(row) == 1 and len(first_cell(row).text) > _LONGEST_NODE_NAME


def _with_repeats_settled(edges: list[Edge], table: Table, name_column: int) -> list[Edge]:
    """The edges, without their names if those turn out to be kinds of link."""
    column = table.columns[name_column]
    heading = column.head.text
    named = [edge for edge in edges if edge.name]
    if column.rank == CHOSEN:
        return edges
    if column.word not in _HEADINGS_OF_NAMES_OR_KINDS:
        warn_of_shared_names(named, heading)
        return edges
    shared = shared_names(named)
    if not shared:
        return edges

    shared[0].place.warn(
        f"{shared[0].name!r} is repeated under {heading!r}, so that column is taken to give the"
        " kind of link, and every edge fails by itself. If edges of one name fail together, give"
        f" column={ {'name': heading} }. To confirm it, give ignore={[heading]}."
    )
    # Parallel links of different kinds are told apart by their kinds.
    routes = Counter(edge.ends for edge in edges)
    kinds = Counter((edge.ends, edge.name) for edge in edges)
    return [
        edge._replace(name=f"{default_name(edge.source, edge.target)} ({edge.name})")
        if edge.name and routes[edge.ends] > 1 and kinds[edge.ends, edge.name] == 1
        else edge._replace(name="")
        for edge in edges
    ]


def _route(edge: Edge) -> Hashable:
    return (edge.source, edge.target) if edge.directed else edge.ends


def _named_by_identifiers(edges: list[Edge], table: Table) -> tuple[int | None, list[Edge]]:
    """Parallel edges need names, which a column such as "Line ID" gives if they all differ."""
    for j, column in table.columns.items():
        names = [cell.text for cell in table.cells_of(j)]
        is_identifier = column.field is None and column.word.endswith(ENDINGS_OF_NAMES)
        if is_identifier and len(set(names)) == len(edges):
            heading = column.head.text
            column.head.place.warn(
                f"Some nodes are joined more than once, so each row is an edge of its own, named"
                f" by {heading!r}. Confirm it with column={ {'name': heading} }."
            )
            return j, [edge._replace(name=name) for edge, name in zip(edges, names, strict=True)]
    return None, edges


def _with_default_names(edges: list[Edge], table: Table) -> list[Edge]:
    """The edges, with each that has no name called by its ends."""
    unnamed: dict[Hashable, Edge] = {}
    result = []
    for edge in edges:
        if not edge.name:
            edge = edge._replace(name=default_name(edge.source, edge.target))
            first = unnamed.setdefault(_route(edge), edge)
            # A pair that is listed twice could be one edge or two.
            if first is not edge:
                raise edge.place.error(
                    f"{edge.name} was listed at {first.place} too. Give parallel edges a 'name'"
                    " column, or say which column names them with column={'name': 'HEADING'}."
                    " For a network with one-way edges, give directed=True."
                    f" The columns are {table.headings}."
                )
        result.append(edge)

    # Edges of one name are one component, which a default name must not bring about.
    counts = Counter(edge.name for edge in result)
    for edge in unnamed.values():
        if counts[edge.name] > 1:
            raise edge.place.error(f"Two edges would be called {edge.name!r}. Give each a name.")
    return result
