"""Reading the columns that say how each row's component fails, is tested and is repaired."""

from collections.abc import Collection
from typing import NamedTuple

from rarejax.core.errors import ModelError
from rarejax.io.entries import Entry
from rarejax.io.place import Place
from rarejax.io.tables import unread
from rarejax.io.tables.choices import Choices
from rarejax.io.tables.columns import DATA_FIELDS, REPAIR, TEST_FIELDS, Column
from rarejax.io.tables.conversion import Conversion
from rarejax.io.tables.figures import FigureReader
from rarejax.io.tables.numbers import is_blank, starts_with_number
from rarejax.io.tables.row_data import RowReader, Side
from rarejax.io.tables.sheets import Row
from rarejax.io.tables.stated_units import Stated, StatedUnits
from rarejax.io.tables.table import Table
from rarejax.io.times import TimeScale

_POINT_FIELDS = {"probability", "rate", "fit", "value", "mean"}


class Reading(NamedTuple):
    """How the tables of one model are to be read."""

    choices: Choices
    scale: TimeScale
    prefers_lifetime: bool = False
    """Whether a row with both a probability and a lifetime gives the lifetime."""


class DataColumns:
    """The data columns of a component table, an edge list, or a graph's attributes.

    Call `entry` for each row, and then `finish`, which accounts for the rest of the table.
    """

    def __init__(self, table: Table, reading: Reading) -> None:
        self._table = table
        self._columns = _data_columns(table)
        self._label_column = table.find("label")
        self._units = StatedUnits(table, self._columns)
        self._conversion = Conversion(reading.scale)
        self._figures = FigureReader(table, self._columns)
        self._rows = RowReader(self._conversion, reading.prefers_lifetime)

    def entry(self, row: Row, place: Place) -> Entry:
        """What `row` says of the component that is named at `place`."""
        filled = [j for j in self._columns if j in row and not is_blank(row[j])]
        with_numbers = [
            j for j in filled if self._columns[j].own_field != "law" or "(" in row[j].text
        ]
        stated = self._units.of_row(row, with_numbers)
        of_repair = [j for j in filled if str(self._columns[j].field).startswith(REPAIR)]
        of_tests = [j for j in filled if self._columns[j].field in TEST_FIELDS]
        of_failure = [j for j in filled if j not in of_repair and j not in of_tests]
        is_tested = any(self._columns[j].field == "test interval" for j in of_tests)
        failure = self._side(row, of_failure, stated, is_repair=False, is_tested=is_tested)
        repair = self._side(row, of_repair, stated, is_repair=True)
        label = row[self._label_column].text if self._label_column in row else ""
        return Entry(
            failure.data,
            repair.data,
            place,
            failure.uncertainty,
            failure.quantity,
            repair.quantity,
            label,
            self._tests(row, of_tests, stated, failure),
        )

    def _tests(
        self, row: Row, filled: list[int], stated: dict[int, list[Stated]], failure: Side
    ) -> dict[str, float] | None:
        if not filled:
            return None
        if isinstance(failure.data, float) and failure.quantity is None:
            for j in filled:
                remark = (
                    f"{self._columns[j].head.text!r} is not used where a row has a probability."
                )
                self._rows.remarks.setdefault(remark, row[j])
            return None
        _, figures = self._figures.read(row, filled, stated, is_repair=False)
        return self._rows.read_tests(figures)

    def finish(self, also_used: Collection[int | None], noun: str = "column") -> None:
        """Say what was converted, guessed or left out. The caller has read `also_used`."""
        self._conversion.finish()
        for remark, cell in (self._figures.remarks | self._rows.remarks).items():
            cell.place.warn(remark)
        self._units.warn_of_unapplied()
        used = {*self._columns, *self._units.positions, *(j for j in also_used if j is not None)}
        labels = () if self._label_column is None else (self._label_column,)
        unread.warn_of_columns(self._table, {*used, *labels}, noun)
        unread.warn_of_cells_without_heading(self._table, used)
        if self._columns:
            unread.warn_of_units_in_text(
                self._table, used, in_sentences=self._figures.has_unstated_unit
            )

    def _side(
        self,
        row: Row,
        filled: list[int],
        stated: dict[int, list[Stated]],
        *,
        is_repair: bool,
        is_tested: bool = False,
    ) -> Side:
        if not filled:
            return Side()
        law_cell = next((row[j] for j in filled if self._columns[j].own_field == "law"), None)
        place = (law_cell or row[min(filled)]).place
        try:
            name, figures = self._figures.read(row, filled, stated, is_repair=is_repair)
            return self._rows.read(
                name, law_cell, figures, is_repair=is_repair, is_tested=is_tested
            )
        except ArithmeticError:
            raise place.error("The row's numbers are too far apart in size for this law.") from None
        except ModelError as error:
            has_place = str(error).startswith(place.path)
            raise (error if has_place else place.error(error)) from None


def _data_columns(table: Table) -> dict[int, Column]:
    """The best column of each field of data, in the table's order."""
    fields = {str(column.field) for column in table.columns.values()} & DATA_FIELDS
    positions = sorted(j for j in map(table.find, sorted(fields)) if j is not None)
    columns = {j: table.columns[j] for j in positions}
    # A "dist" that holds only numbers is a distance.
    for j in [j for j, column in columns.items() if column.word == "dist"]:
        if all(map(starts_with_number, table.cells_of(j))):
            del columns[j]
    # A median is the point value only for want of another.
    for j in [j for j, column in columns.items() if column.field == "median"]:
        if fields & _POINT_FIELDS:
            del columns[j]
        else:
            columns[j] = columns[j]._replace(field="value")
    return columns
