"""Component tables, which have a name and its data in each row."""

from collections.abc import Iterable

from rarejax.io.entries import Entries, Entry, merged
from rarejax.io.tables.data_columns import DataColumns
from rarejax.io.tables.sheets import first_cell
from rarejax.io.tables.table import Table


def read(tables: Iterable[Table]) -> Entries:
    """The entries of all the tables. Those of headings and notes have no data."""
    return merged(named_entry for table in tables for named_entry in _named_entries(table))


def _named_entries(table: Table) -> list[tuple[str, Entry]]:
    data_columns = DataColumns(table)
    name_column = table.find("name")
    found = []
    for row in table.rows:
        if table.is_total(row):
            continue
        if name_column in row:
            name = row[name_column]
            found.append((name.text, data_columns.entry(row, name.place)))
            continue
        place = first_cell(row).place
        if data_columns.entry(row, place).has_data:
            raise place.error("This row has data but no name.")
    return found
