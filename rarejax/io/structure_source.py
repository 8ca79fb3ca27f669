"""Which of a model's files holds its structure, and what kind of structure that is.

`wants_network` says that the user has given an argument which only a network takes.
"""

from rarejax.core.errors import listing
from rarejax.io import assembly, component_data
from rarejax.io.component_data import ComponentData
from rarejax.io.networks.attributes import Described
from rarejax.io.place import Place
from rarejax.io.sources import Sources, StructureSource
from rarejax.io.tables.sheets import Sheet
from rarejax.io.tables.table import Kind, Table

_ENDINGS_OF_EDGE_LISTS = (".edges", ".edgelist")


def is_network(source: StructureSource | None, wants_network: bool) -> bool:
    """A file with no header is a list of sets, unless its name or the options say otherwise."""
    if isinstance(source, Sheet):
        is_named_so = source.place.path.lower().endswith(_ENDINGS_OF_EDGE_LISTS)
        return is_named_so or wants_network
    return isinstance(source, Described) or (
        isinstance(source, Table) and source.kind is Kind.EDGES
    )


def only_structure(found: Sources, file: Place, wants_network: bool) -> StructureSource | None:
    """The one list of sets or network, or `None` if the model is a fault tree."""
    others = found.other_structures
    if not found.fault_trees and not others:
        table = found.component_tables[0]
        headings = [column.head.text for column in table.columns.values()]
        roles = ("source", "target") if wants_network else ("cut set",)
        raise file.error(
            "There is only a component table. Give a fault tree, a list of cut sets or a network"
            f" too. If this is one, say which of its columns {table.headings} is which, as with"
            f" column={dict(zip(roles, headings, strict=False))}."
        )
    extras = others if found.fault_trees else others[1:]
    if extras:
        # A component table whose header was not recognised passes for a second list of sets.
        headless = [source for source in others if isinstance(source, Sheet)]
        if headless:
            raise component_data.no_header(headless[-1])
        raise extras[0].place.error(
            "This is a second structure. Give one fault tree, list of sets or network."
        )
    source = None if found.fault_trees else others[0]
    if wants_network and not is_network(source, wants_network):
        raise file.error(
            "terminals=, fails= and directed=True are for a network, and this is"
            f" {'a fault tree' if source is None else 'a list of sets'}."
        )
    return source


def with_doubt_of_header(
    error: assembly.LacksData, source: Sheet | Table, data: ComponentData
) -> assembly.LacksData:
    """The error, with what else a file without a header may be."""
    if isinstance(source, Table) or not str(error).startswith(source.place.path):
        return error
    headings = [cell.text for cell in source.rows[0].values()]
    entries = data.entries()
    if any(heading in entries for heading in headings):
        return error
    error.args = (
        f"{error} The file has no header that is understood, so each row is read as a cut set."
        f" If {listing(headings)} is a header, say which column is which, as with"
        f" column={ {'cut set': headings[0]} }. For an edge list, give terminals=.",
    )
    return error
