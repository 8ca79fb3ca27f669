"""Accounting for what a table holds beside the columns that are read.

Every other column, cell and note is either known to be `harmless` or is named in a warning.
"""

from collections.abc import Collection, Sequence

from rarejax.core.errors import listing
from rarejax.io import harmless, units
from rarejax.io.tables.choices import shown
from rarejax.io.tables.columns import IGNORED, Column
from rarejax.io.tables.numbers import is_blank, is_number
from rarejax.io.tables.sheets import Cell
from rarejax.io.tables.table import Table

_MOST_CELLS_SHOWN = 5
_LONGEST_TEXT_SHOWN = 80


def warn_of_columns(table: Table, used: Collection[int], noun: str = "column") -> None:
    """Name the columns that hold something and are not among those `used`."""
    unread = [
        column
        for j, column in table.columns.items()
        if j not in used and not _is_harmless(column, table.cells_of(j))
    ]
    if not unread:
        return
    headings = [column.head.text for column in unread]
    if len(unread) == 1:
        cause = f"The {noun} {headings[0]!r} is not one that is read."
    else:
        cause = f"The {noun}s {shown(headings)} are not read."
    unread[0].head.place.warn(
        f"{cause} If one matters, say what it holds with column={ {'ROLE': headings[0]} }."
        f" Otherwise give ignore={headings[:1]}."
    )


def _is_harmless(column: Column, cells: list[Cell]) -> bool:
    heading = column.head.text
    if not cells or column.field in (IGNORED, "name") or harmless.is_bookkeeping(heading):
        return True
    # A "location" in figures may be that of a Weibull law.
    return harmless.is_description(heading) and not any(map(is_number, cells))


def warn_of_cells_without_heading(table: Table, used: Collection[int]) -> None:
    """Name the cells that lie under no heading, but for a first column that numbers the rows."""
    stray = [
        cell
        for row in table.rows
        for j, cell in row.items()
        if j not in table.columns and j not in used and not is_blank(cell)
        if not (j == 0 and cell.text.isdecimal())
    ]
    warn_of_cells(stray, "has no heading, and is not read")


def warn_of_units_in_text(table: Table, used: Collection[int], *, in_sentences: bool) -> None:
    """Name the units that stand in harmless columns, as the remark "per year" may.

    One within a sentence counts only if `in_sentences`, which is for numbers that state no unit.
    """
    cells = [
        cell
        for j, column in table.columns.items()
        if j not in used and column.field != IGNORED
        if column.field in ("name", "label") or harmless.is_heading(column.head.text)
        for cell in table.cells_of(j)
        if _is_a_unit_that_counts(cell) or (in_sentences and _speaks_of_a_unit(cell))
    ]
    warn_of_cells(cells, "may give a unit, but its column is not read")


def is_plainly_a_unit(cell: Cell) -> bool:
    if is_number(cell) or (len(cell.text) == 1 and cell.text not in "dhy%"):
        return False
    unit = units.parse(cell.text)
    # "24 h" and "10 years" are amounts.
    return unit is not None and not (unit.power == units.TIME and cell.text[0].isdecimal())


def _is_a_unit_that_counts(cell: Cell) -> bool:
    unit = units.parse(cell.text) if is_plainly_a_unit(cell) else None
    return unit is not None and unit != units.Unit(units.NUMBER)


def _speaks_of_a_unit(cell: Cell) -> bool:
    return any(
        unit.factor(units.HOUR) != 1 and (unit.power == units.RATE or not is_amount)
        for unit, _, _, is_amount in units.mentions(cell.text)
    )


def warn_of_notes(notes: Sequence[Cell]) -> None:
    """Name the titles and notes that are not known to be harmless."""
    doubtful = [note for note in notes if not harmless.is_text(note.text)]
    warn_of_cells(doubtful, "is taken to be a title or a note, and is not read")


def warn_of_cells(cells: Sequence[Cell], predicate: str) -> None:
    """Give one warning for all of `cells`, which says of the first that it `predicate`."""
    if not cells:
        return
    first, *others = (cell.text[:_LONGEST_TEXT_SHOWN] for cell in cells)
    likewise = f" Likewise {listing(others, _MOST_CELLS_SHOWN)}." if others else ""
    cells[0].place.warn(f"{first!r} {predicate}.{likewise}")
