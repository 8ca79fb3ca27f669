"""Finding the header of a sheet, and with it what kind of table the sheet holds."""

import enum
from dataclasses import dataclass

from rarejax.io.place import Place
from rarejax.io.tables.columns import DATA_FIELDS, NAME_WORDS, Column, column_of
from rarejax.io.tables.numbers import is_blank, is_number
from rarejax.io.tables.sheets import Row, Sheet, first_cell, is_comment

HEADER_SEARCH_ROWS = 100
"""A header is looked for among this many rows at the top of a sheet."""

# A row with this many cells is a long set, and is not worth examining as a header.
_TOO_WIDE_FOR_HEADER = 1000
# "Event 1, Event 2" is a header, but "BE1, BE2" is more likely to be a set itself.
_FIRST_MEMBER_WORDS = {"member1", "event1", "component1", "basicevent1"}


class Kind(enum.Enum):
    COMPONENTS = enum.auto()
    EDGES = enum.auto()
    SETS = enum.auto()


@dataclass
class Table:
    """The part of a sheet that lies under its header."""

    kind: Kind
    sheet: Sheet
    columns: dict[int, Column]
    """By position. A column with an empty heading is not here."""
    rows: list[Row]

    @property
    def place(self) -> Place:
        return self.sheet.place

    def find(self, field: str) -> int | None:
        """The position of the column that holds `field`. It is an error if two do."""
        found = [j for j, column in self.columns.items() if column.field == field]
        if not found:
            return None
        if field == "name":
            # A table may well have both a "name" and an "id".
            best = min((self.columns[j].word for j in found), key=NAME_WORDS.index)
            found = [j for j in found if self.columns[j].word == best]
        if len(found) > 1:
            first = self.columns[found[0]].head
            second = self.columns[found[1]].head
            raise second.place.error(
                f"{first.text!r} and {second.text!r} give the same thing. Keep one."
            )
        return found[0]

    def is_total(self, row: Row) -> bool:
        """Whether `row` is the sum that closes the table."""
        if row is not self.rows[-1]:
            return False
        return first_cell(row).text.casefold().rstrip(":") in ("total", "totals")


def find_table(sheet: Sheet) -> Table | None:
    """The table under the sheet's header, or `None` if it has no header that is recognised.

    Titles above the header, comments, and repeats of the header are left out.
    """
    kinds = enumerate(map(kind_of, sheet.rows[:HEADER_SEARCH_ROWS]))
    candidates = {index: kind for index, kind in kinds if kind is not None}
    if not candidates:
        return None
    # A title such as "Components" or "Cut sets" looks like a header of one column.
    wide = [index for index in candidates if len(sheet.rows[index]) > 1]
    start = min(wide or candidates)
    header = sheet.rows[start]
    kind = candidates[start]

    rows = _without_comments_and_repeats(sheet.rows[start + 1 :], header)
    if kind is not Kind.SETS:  # The members of a set may run on past the header.
        _check_nothing_overflows(rows, header)
    return Table(kind, sheet, _columns(header), rows)


def kind_of(row: Row) -> Kind | None:
    """The kind of table that `row` would be the header of, if any."""
    if len(row) >= _TOO_WIDE_FOR_HEADER:
        return None
    columns = _columns(row).values()
    fields = {column.field for column in columns}
    words = {column.word for column in columns}
    if {"source", "target"} <= fields:
        return Kind.EDGES

    # A list of sets may have names and probabilities too, so its clear signs are tested first.
    # The bare words "set", "events" and "components" could head a column of any table.
    lists_members = "members" in words or words & _FIRST_MEMBER_WORDS
    names_sets = fields & {"cut set", "path set"} and "set" not in words
    if lists_members or names_sets:
        return Kind.SETS
    if "name" in fields and fields & DATA_FIELDS:
        return Kind.COMPONENTS
    return Kind.SETS if fields & {"members", "cut set"} else None


def _columns(header: Row) -> dict[int, Column]:
    columns = {j: column_of(cell) for j, cell in header.items()}
    fields = {column.field for column in columns.values()}
    if fields & DATA_FIELDS and not fields & {"name", "cut set", "path set"}:
        # In "Components, Probability" the plural heads a column of single names.
        for j, column in columns.items():
            if column.field == "members" and column.word != "members":
                columns[j] = column._replace(field="name", word=column.word.removesuffix("s"))
    return columns


def _without_comments_and_repeats(rows: list[Row], header: Row) -> list[Row]:
    def texts(row: Row) -> dict[int, str]:
        return {j: cell.text.casefold() for j, cell in row.items()}

    headings = texts(header)
    return [row for row in rows if not is_comment(row) and texts(row) != headings]


def _check_nothing_overflows(rows: list[Row], header: Row) -> None:
    """Refuse a number to the right of the header, where an unquoted decimal comma pushes one."""
    last_column = max(header)
    for row in rows:
        for j, cell in row.items():
            if j > last_column and not is_blank(cell) and is_number(cell):
                raise cell.place.error(
                    f"{cell.text!r} has no header above it."
                    " If a number has a decimal comma, put it in quotes."
                )
