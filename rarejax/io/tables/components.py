"""Component tables, which have a name and its data in each row."""

from collections.abc import Iterable

from rarejax.io import limits, units
from rarejax.io.entries import Entries, Entry, merged
from rarejax.io.tables.data_columns import DataColumns, Reading
from rarejax.io.tables.sheets import Row, first_cell, joined
from rarejax.io.tables.table import Table


def read(tables: Iterable[Table], reading: Reading) -> Entries:
    """The entries of all the tables. A row with only a name has an entry with no data."""
    return merged(pair for table in tables for pair in _named_entries(table, reading))


def _named_entries(table: Table, reading: Reading) -> list[tuple[str, Entry]]:
    limits.check(len(table.rows), limits.COMPONENTS, "components", table.place)
    name_column = table.find("name")
    rows = [row for row in table.rows if not table.is_total(row)]
    table.notes += [joined(row) for row in rows if _is_note(row, name_column)]
    table.rows = [row for row in rows if not _is_note(row, name_column)]

    data_columns = DataColumns(table, reading)
    found = []
    for row in table.rows:
        if name_column in row:
            name = row[name_column]
            found.append((name.text, data_columns.entry(row, name.place)))
            continue
        place = first_cell(row).place
        if data_columns.entry(row, place).has_data:
            raise place.error("This row has data but no name.")
    data_columns.finish(also_used=[name_column])
    return found


def _is_note(row: Row, name_column: int | None) -> bool:
    """Whether a row is a lone phrase to the left of the data, other than a component's name."""
    if len(row) > 1 or name_column is None or min(row) > name_column:
        return False
    text = first_cell(row).text
    if name_column in row:
        # Only a unit tells a note from a component whose data are missing.
        stated = [m for m in units.mentions(text) if not m.is_amount or m.unit.power == units.RATE]
        return " " in text and bool(stated)
    return not text[:1].isdecimal()
