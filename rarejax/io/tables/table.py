"""Finding the header of a sheet, and with it what kind of table the sheet holds."""

import enum
from dataclasses import dataclass, field

from rarejax.io import harmless, units
from rarejax.io.place import Place
from rarejax.io.tables.choices import Choices, shown
from rarejax.io.tables.columns import CHOSEN, DATA_FIELDS, LOOSE, NAME_WORDS, Column
from rarejax.io.tables.numbers import is_blank, is_number, starts_with_number
from rarejax.io.tables.sheets import Cell, Row, Sheet, first_cell, is_comment, joined

HEADER_SEARCH_ROWS = 100
"""A header is looked for among this many rows at the top of a sheet."""

# A row with this many cells is a long set, and is not worth examining as a header.
_TOO_WIDE_FOR_HEADER = 1000
# "Event 1, Event 2" is a header, but "BE1, BE2" is more likely to be a set itself.
_FIRST_MEMBER_WORDS = {"member1", "event1", "component1", "basicevent1"}
ENDINGS_OF_NAMES = ("id", "name", "tag", "code")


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
    notes: list[Cell] = field(default_factory=list)
    """The titles, comments and footnotes, each as one cell."""

    @property
    def place(self) -> Place:
        return self.sheet.place

    @property
    def headings(self) -> str:
        """The headings, for a message."""
        return shown(column.head.text for column in self.columns.values())

    def find(self, field: str) -> int | None:
        """The position of the best column that holds `field`. It is an error if two are equal."""

        def preference(j: int) -> tuple[int, int]:
            column = self.columns[j]
            # A table may well have both a "name" and an "id".
            is_listed = field == "name" and column.word in NAME_WORDS
            return column.rank, NAME_WORDS.index(column.word) if is_listed else 0

        found = sorted((j for j, c in self.columns.items() if c.field == field), key=preference)
        if not found:
            return None
        is_tie = len(found) > 1 and preference(found[0]) == preference(found[1])
        # Of two loose spellings the first is read, and the other is then named in a warning.
        if is_tie and self.columns[found[0]].rank != LOOSE:
            first = self.columns[found[0]].head
            second = self.columns[found[1]].head
            raise second.place.error(
                f"{first.text!r} and {second.text!r} give the same thing."
                f" Keep one, or leave one out with ignore={[second.text]}."
            )
        return found[0]

    def cells_of(self, j: int) -> list[Cell]:
        """The cells of a column that hold something."""
        return [row[j] for row in self.rows if j in row and not is_blank(row[j])]

    def is_total(self, row: Row) -> bool:
        """Whether `row` is the sum that closes the table."""
        if row is not self.rows[-1]:
            return False
        return first_cell(row).text.casefold().rstrip(":") in ("total", "totals")


def find_table(sheet: Sheet, choices: Choices, *, may_guess: bool = True) -> Table | None:
    """The table under the sheet's header, or `None` if it has no header that is recognised.

    If it `may_guess`, a component table needs no known heading for its names.
    """
    top = sheet.rows[:HEADER_SEARCH_ROWS]
    kinds = {index: kind_of(row, choices) for index, row in enumerate(top)}
    candidates = {index: kind for index, kind in kinds.items() if kind is not None}
    # A title such as "Components" or "Cut sets" looks like a header of one column.
    wide = [index for index in candidates if len(top[index]) > 1]
    if not wide:
        table = _with_unknown_names(sheet, choices) if may_guess else None
        if table is not None or not candidates:
            return table
    start = min(wide or candidates)
    table = table_under(sheet, start, candidates[start], choices)
    if not wide and start + 1 in candidates:
        _merge_second_heading(table, choices)
    return table


def _merge_second_heading(table: Table, choices: Choices) -> None:
    """Make one header of a title such as "Minimal path sets" and the heading "members" below it."""
    if not table.rows or table.rows[0].keys() != table.columns.keys():
        return
    ((j, cell),) = table.rows[0].items()
    first = table.columns[j]
    second = choices.column_of(cell)
    # "MCS" and "Event 1" may be components.
    if second.field == "member" or second.word in ("mcs", "set"):
        return
    if second.field != "members" and first.field != "members" and second.field != first.field:
        raise cell.place.error(f"The list is headed both {first.head.text!r} and {cell.text!r}.")
    choices.meet([cell.text])
    table.columns[j] = (first if second.field == "members" else second)._replace(head=cell)
    del table.rows[0]


def table_under(sheet: Sheet, start: int, kind: Kind, choices: Choices) -> Table:
    """The table whose header is the row `start`. Repeats of the header are left out."""
    header = sheet.rows[start]
    headings = _texts(header)
    rows = []
    notes = [joined(row) for row in sheet.rows[:start]]
    for row in sheet.rows[start + 1 :]:
        if is_comment(row):
            notes.append(joined(row))
        elif row.keys() != header.keys() or _texts(row) != headings:
            rows.append(row)

    choices.meet(cell.text for cell in header.values())
    notes = [note for note in notes if not choices.ignores(note.text)]
    table = Table(kind, sheet, _columns(header, choices), rows, notes)
    if kind is not Kind.SETS:  # The members of a set may run on past the header.
        _take_row_of_units(table)
        _check_nothing_overflows(table)
    return table


def kind_of(row: Row, choices: Choices) -> Kind | None:
    """The kind of table that `row` would be the header of, if any."""
    if len(row) >= _TOO_WIDE_FOR_HEADER:
        return None
    columns = _columns(row, choices).values()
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


def _columns(header: Row, choices: Choices) -> dict[int, Column]:
    columns = {j: choices.column_of(cell) for j, cell in header.items()}
    fields = {column.field for column in columns.values()}
    if fields & DATA_FIELDS and not fields & {"name", "cut set", "path set"}:
        # In "Components, Probability" the plural heads a column of single names.
        for j, column in columns.items():
            if column.field == "members" and column.word != "members":
                columns[j] = column._replace(field="name", word=column.word.removesuffix("s"))
    return columns


def _with_unknown_names(sheet: Sheet, choices: Choices) -> Table | None:
    """The component table under a header that has data, but no known heading for the names.

    A wrong guess at the names cannot give a wrong number in silence, since they would not be those
    of the structure.
    """
    for start, header in enumerate(sheet.rows[:HEADER_SEARCH_ROWS]):
        if not 1 < len(header) < _TOO_WIDE_FOR_HEADER or any(map(is_number, header.values())):
            continue
        columns = _columns(header, choices)
        below = sheet.rows[start + 1 : start + 1 + HEADER_SEARCH_ROWS]
        data = [j for j, column in columns.items() if column.field in DATA_FIELDS]
        others = [j for j, c in columns.items() if j not in data and c.rank != CHOSEN]
        if others and any(j in row and starts_with_number(row[j]) for row in below for j in data):
            table = table_under(sheet, start, Kind.COMPONENTS, choices)
            j = min(others, key=lambda j: _unlikeness_to_names(table, j))
            table.columns[j] = columns[j]._replace(field="name", rank=LOOSE)
            return table
    return None


def _unlikeness_to_names(table: Table, j: int) -> tuple[bool, bool, bool]:
    """Names differ from each other, and are likelier under "Unit ID" than under "No." or "Note"."""
    column = table.columns[j]
    texts = [cell.text for cell in table.cells_of(j)]
    return (
        len(set(texts)) < len(texts) or not texts,
        not column.word.endswith(ENDINGS_OF_NAMES),
        harmless.is_heading(column.head.text),
    )


def _texts(row: Row) -> dict[int, str]:
    return {j: cell.text.casefold() for j, cell in row.items()}


def _take_row_of_units(table: Table) -> None:
    """Move the units into the header, if they have a row of their own below it."""
    if not table.rows:
        return
    row = table.rows[0]
    data = [j for j, c in table.columns.items() if c.field in DATA_FIELDS and j in row]
    stated = [j for j in data if not is_blank(row[j])]
    if not stated or any(is_number(row[j]) or units.parse(row[j].text) is None for j in stated):
        return
    # "1e-6/h" beside a component's name is its rate.
    names = [row[j] for j, c in table.columns.items() if c.field in ("name", "source") and j in row]
    if any(not is_blank(name) and not name.text.casefold().startswith("unit") for name in names):
        return
    for j in stated:
        column = table.columns[j]
        if column.unit and units.parse(column.unit) != units.parse(row[j].text):
            raise row[j].place.error(f"{column.head.text!r} has another unit above. Keep one.")
        table.columns[j] = column._replace(unit=row[j].text.casefold())
    del table.rows[0]


def _check_nothing_overflows(table: Table) -> None:
    """Refuse a number to the right of the header, where an unquoted decimal comma pushes one."""
    last_column = max(table.columns)
    for row in table.rows:
        for j, cell in row.items():
            if j > last_column and not is_blank(cell) and is_number(cell):
                raise cell.place.error(
                    f"{cell.text!r} has no header above it."
                    " If a number has a decimal comma, put it in quotes."
                )
