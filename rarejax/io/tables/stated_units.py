"""Where a table states the unit of a number: in its heading, in a column of units, or in a title.

A unit may also follow the number in its own cell. `conversion` applies whichever is found.
"""

import re
from typing import NamedTuple

from rarejax.io import harmless, units
from rarejax.io.tables import unread
from rarejax.io.tables.columns import CHOSEN, REPAIR, Column, column_of
from rarejax.io.tables.numbers import is_blank, is_number
from rarejax.io.tables.sheets import Cell, Row
from rarejax.io.tables.table import Table
from rarejax.io.units import NUMBER, RATE, TIME, Unit

PROBABILITY_FIELDS = ("probability", "unavailability", "availability", "reliability")
TIME_FIELDS = (
    *("mean", "std", "low", "high", "loc", "scale", "value", "mu"),
    *("test interval", "first test", "overhaul"),
)
RATE_FIELDS = ("rate", "detected rate")
_PURE_NUMBERS = ("shape", "beta", "alpha", "sigma", "stages", "error factor", "coverage")

_CLAUSE_END = re.compile(r";|,\s|\.\s|\sand\s")
_OPENS_A_UNIT = re.compile(r"(^|[(\[:=,–-]|\b(are|is))\s*$")
_SPEAKS_OF_RATES = re.compile(r"rate|failure|lambda|λ|frequenc|value|unit|data|^\W*(per|/|1/)")


class Stated(NamedTuple):
    """A unit, with the cell and the words that state it."""

    unit: Unit
    cell: Cell
    text: str


def understood(text: str, cell: Cell) -> Stated:
    """The unit that `text` must be."""
    unit = units.parse(text)
    if unit is None:
        where = "" if text == cell.text else f" in {cell.text!r}"
        raise cell.place.error(
            f"The unit {text!r} is not understood{where}. Use hours, days, months, years, FIT,"
            " per million hours, per demand or %."
        )
    return Stated(unit, cell, text)


class StatedUnits:
    """The units that a table states for its data `columns`, outside the cells of data.

    Attributes:
        positions: The columns that hold units.
    """

    def __init__(self, table: Table, columns: dict[int, Column]) -> None:
        self._table = table
        self._columns = columns
        self._of_heading = {j: understood(c.unit, c.head) for j, c in columns.items() if c.unit}
        self._served = {k: self._columns_served_by(k) for k in self._find_unit_columns()}
        self.positions = set(self._served)
        self._of_notes: dict[int, Stated] = {}
        self._unapplied: list[Cell] = []
        self._read_notes()

    def of_row(self, row: Row, filled: list[int]) -> dict[int, list[Stated]]:
        """Every statement of the unit of each of the row's `filled` columns."""
        found = {j: [self._of_heading[j]] if j in self._of_heading else [] for j in filled}
        for k, served in self._served.items():
            if k in row and not is_blank(row[k]):
                stated = understood(row[k].text, row[k])
                given = self._columns_given(stated, k, [j for j in served if j in found])
                # The only column of units is for any number of the row that its unit suits.
                if not given and len(self._served) == 1 and self._is_for_any(k):
                    given = self._columns_given(stated, k, filled)
                if filled and not given and stated.unit.factor(units.HOUR) != 1:
                    self._unapplied.append(stated.cell)
                for j in given:
                    found[j].append(stated)
        for j, stated in self._of_notes.items():
            if j in found and not found[j]:
                found[j].append(stated)
        return found

    def warn_of_unapplied(self) -> None:
        unread.warn_of_cells(self._unapplied, "is the unit of no number in its row")

    # Columns of units.

    def _find_unit_columns(self) -> list[int]:
        table = self._table
        if not self._columns:
            return []
        positions = sorted({j for row in table.rows for j in row} - self._columns.keys())
        return [k for k in positions if self._holds_units(k)]

    def _holds_units(self, k: int) -> bool:
        column = self._table.columns.get(k)
        if column is not None and column.field not in ("unit", None):
            return False
        cells = self._table.cells_of(k)
        if column is not None and column.field == "unit":
            # A plant has units too, such as "Unit 2" and "B".
            is_certain = column.unit_of is not None or column.rank == CHOSEN
            follows_times = self._is_beside_data_without_unit(k) and _depends_on_time(
                self._field(k - 1)
            )
            has_words = follows_times and any(cell.text[0].islower() for cell in cells)
            return is_certain or has_words or any(map(_looks_like_a_unit, cells))
        if column is not None and harmless.is_heading(column.head.text):
            return False
        # Under any other heading, or none, it takes a whole column of units.
        if not cells or not all(map(unread.is_plainly_a_unit, cells)):
            return False
        if column is not None and not self._is_beside_data_without_unit(k):
            return False
        name = "This column" if column is None else repr(column.head.text)
        cells[0].place.warn(f"{name} is taken to hold the units of the numbers beside it.")
        return True

    def _is_beside_data_without_unit(self, k: int) -> bool:
        return k - 1 in self._columns and k - 1 not in self._of_heading

    def _is_for_any(self, k: int) -> bool:
        column = self._table.columns.get(k)
        return column is None or column.unit_of is None

    def _columns_served_by(self, k: int) -> list[int]:
        """The columns of one field, or else those between the last column of units and this one."""
        columns = self._table.columns
        column = columns.get(k)
        if column is not None and column.unit_of is not None:
            served = [j for j, each in self._columns.items() if each.field == column.unit_of]
            if served:
                return served
            side = column.unit_of.startswith(REPAIR)
            return [j for j in self._columns if self._is_of_repair(j) == side]
        earlier = max((j for j, c in columns.items() if c.field == "unit" and j < k), default=-1)
        if earlier < 0 and column is not None and column.word == "timeunit":
            return list(self._columns)
        before = [j for j in self._columns if earlier < j < k]
        # A shape or an error factor has no unit, so the column is then for numbers further on.
        takes_units = any(self._can_have_unit(j) for j in before)
        return before if takes_units else list(self._columns)

    def _can_have_unit(self, j: int) -> bool:
        return self._field(j) not in _PURE_NUMBERS and self._holds_numbers(j)

    def _columns_given(self, stated: Stated, k: int, filled: list[int]) -> list[int]:
        """Those of a row's `filled` columns that the unit in column `k` is meant for."""
        unit = stated.unit
        column = self._table.columns.get(k)
        is_for_all = column is not None and column.word == "timeunit"
        chosen = [j for j in filled if _suits(unit, self._field(j))]
        if is_for_all and unit.power == TIME:
            chosen += [j for j in filled if self._field(j) in RATE_FIELDS]
        if not chosen:
            chosen = [j for j in filled if self._could_suit(unit, j)]
        # A heading's own unit stands if the column of units can be meant for another number.
        chosen = [j for j in chosen if j not in self._of_heading] or chosen

        changes_numbers = unit.factor(units.HOUR) != 1
        if changes_numbers and not is_for_all and len(set(map(self._is_of_repair, chosen))) > 1:
            raise stated.cell.place.error(
                f"{stated.text!r} may be the unit of the lifetime, of the repair time or of both."
                " State the units in the headings, or call this column 'time unit' if it is both."
            )
        return chosen

    def _could_suit(self, unit: Unit, j: int) -> bool:
        """Whether a unit of another kind is meant for column `j`, as "per demand" is for a rate."""
        if self._field(j) == "rate":
            return True
        # A table may repeat the unit of its rates on the rows of its probabilities.
        fields = {self._field(each) for each in self._columns} - {"law"}
        has_own_column = any(_suits(unit, field) for field in fields)
        return (
            unit.power != TIME and self._field(j) in ("probability", "mean") and not has_own_column
        )

    def _field(self, j: int) -> str:
        return self._columns[j].own_field

    def _is_of_repair(self, j: int) -> bool:
        return str(self._columns[j].field).startswith(REPAIR)

    # Titles and notes.

    def _read_notes(self) -> None:
        """Apply the units in the table's notes, and name the notes that are left."""
        table = self._table
        if table.sheet.title:
            self._apply(Cell(table.sheet.title, table.place))
        left = [note for note in table.notes if not self._apply(note)]
        # Where every heading has a unit, only another unit could cast doubt on the numbers.
        if self._columns and self._columns.keys() <= self._of_heading.keys():
            left = [note for note in left if any(units.mentions(note.text))]
        unread.warn_of_notes(left)

    def _apply(self, note: Cell) -> bool:
        """Give the units in a note to the columns that state none, and say whether there were."""
        applied = False
        for clause in _CLAUSE_END.split(note.text):
            for mention in filter(_states_a_unit, units.mentions(clause)):
                stated = Stated(mention.unit, note, mention.text)
                for j in self._columns_meant(mention.unit, clause):
                    self._give(j, stated)
                    applied = True
        return applied

    def _columns_meant(self, unit: Unit, clause: str) -> list[int]:
        suited = [
            j
            for j in self._columns
            if _suits(unit, self._field(j))
            or (unit.power == NUMBER and self._field(j) in RATE_FIELDS)
            if j not in self._of_heading and self._holds_numbers(j)
        ]
        words = re.findall(r"\w+", clause.casefold())
        fields = {column_of(Cell(word, self._table.place)).field for word in words}
        is_of_repair = "repair mean" in fields or any(word.startswith("repair") for word in words)
        is_of_failure = "mean" in fields or any(word.startswith(("fail", "life")) for word in words)
        if is_of_repair == is_of_failure:
            return suited
        return [j for j in suited if self._is_of_repair(j) == is_of_repair]

    def _holds_numbers(self, j: int) -> bool:
        """A column of laws does if it has a cell like `Weibull(2, 9)`."""
        cells = self._table.cells_of(j)
        return any("(" in cell.text for cell in cells) if self._field(j) == "law" else bool(cells)

    def _give(self, j: int, stated: Stated) -> None:
        note = stated.cell
        heading = self._columns[j].head.text
        first = self._of_notes.setdefault(j, stated)
        lines = [cell.place.line or 0 for cell in self._table.cells_of(j)]
        is_among_rows = bool(lines) and lines[0] < (note.place.line or 0) < lines[-1]
        if first.unit != stated.unit or is_among_rows:
            raise note.place.error(
                f"It is not clear which numbers under {heading!r} are in {stated.text!r}."
                " State the unit in the heading, or add a column 'unit'."
            )
        if first is stated and stated.unit.factor(units.HOUR) != 1:
            note.place.warn(
                f"{note.text!r} is taken to give the unit of {heading!r}."
                " If it does not, state the unit in that heading."
            )


def _suits(unit: Unit, field: str) -> bool:
    """Whether a field is normally in a unit of this kind. A "value" or a law may be in any."""
    if field in ("value", "median", "law"):
        return True
    if unit.power == NUMBER:
        return field in PROBABILITY_FIELDS
    return field in ((*RATE_FIELDS, "fit") if unit.power == RATE else TIME_FIELDS)


def _depends_on_time(field: str) -> bool:
    return field in RATE_FIELDS or field in TIME_FIELDS


def _looks_like_a_unit(cell: Cell) -> bool:
    """Whether a cell under "unit" is one of measure, though perhaps one that is not understood."""
    if is_number(cell):
        return not cell.text.isdecimal()
    if len(cell.text) == 1:
        return cell.text in "ahdy%‰"
    is_ratio = re.search(r"^\W*(1\s*)?/|\bper\b", cell.text, re.IGNORECASE)
    return bool(is_ratio or units.parse(cell.text) or any(units.mentions(cell.text)))


def _states_a_unit(mention: units.Mention) -> bool:
    """Whether a note gives a unit, as "in years" does and "24 hours" and "this year" do not."""
    unit = mention.unit
    if unit.power == RATE:
        return unit.scale != 1 or bool(
            _SPEAKS_OF_RATES.search((mention.before + mention.text).casefold())
        )
    is_introduced = re.match(r"(?i)in\b|[x×*]|per\b", mention.text)
    return bool(is_introduced or (_OPENS_A_UNIT.search(mention.before) and not mention.is_amount))
