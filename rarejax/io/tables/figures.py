"""From the cells of a row to its figures: numbers with their units, by the field that each is."""

import re
from decimal import Decimal
from fractions import Fraction

from rarejax.io import units
from rarejax.io.tables import laws
from rarejax.io.tables.columns import Column
from rarejax.io.tables.conversion import Figure, field_by_unit, one_unit
from rarejax.io.tables.numbers import NumberReader, without_unit
from rarejax.io.tables.sheets import Cell, Row
from rarejax.io.tables.stated_units import PROBABILITY_FIELDS, Stated, understood
from rarejax.io.tables.table import Table

# No number of its own has a leading zero, like the 001 of 0,001.
_DECIMALS_ALONE = re.compile(r"0\d+(?i:e-?\d+)?%?")
_PERCENT = Fraction(1, 100)


class FigureReader:
    """Reads the figures in the data `columns` of one table.

    Attributes:
        remarks: What there is to warn of, with the first cell that it applies to.
        has_unstated_unit: Whether some figure has had no unit.
    """

    def __init__(self, table: Table, columns: dict[int, Column]) -> None:
        self.remarks: dict[str, Cell] = {}
        self.has_unstated_unit = False
        self._table = table
        self._columns = columns
        cells = (row[j] for row in table.rows for j in columns if j in row)
        self._numbers = NumberReader(cells, table.sheet.delimiter)
        self._header_names_weibull = any(each.names_weibull for each in columns.values())

    def read(
        self, row: Row, filled: list[int], stated: dict[int, list[Stated]], *, is_repair: bool
    ) -> tuple[str | None, dict[str, Figure]]:
        """The name of the law in some `filled` columns, if they have one, and their figures."""
        law_column = next((j for j in filled if self._field(j) == "law"), None)
        name, cells = self._cells(row, filled, law_column)
        has_shape = any(field in ("shape", "beta") for field, _, _ in cells)
        if name is None and self._header_names_weibull and has_shape and not is_repair:
            name = "weibull"
        return name, self._figures(name, cells, stated)

    def _field(self, j: int) -> str:
        return self._columns[j].own_field

    def _cells(
        self, row: Row, filled: list[int], law_column: int | None
    ) -> tuple[str | None, list[tuple[str, int, Cell]]]:
        """The name of the row's law, and each of its numbers with its field and its column."""
        cells = [(self._field(j), j, row[j]) for j in filled if j != law_column]
        for _, j, _ in cells:
            self._check_is_not_split(row, j)
        if law_column is None:
            return None, cells
        name, arguments = laws.read_law_cell(row[law_column])
        return name, cells + [(field, law_column, cell) for field, cell in arguments.items()]

    def _check_is_not_split(self, row: Row, j: int) -> None:
        """Refuse an unquoted 0,001 in a comma-separated file, which is a 0 and then a 001."""
        if self._table.sheet.delimiter != "," or j + 1 not in row:
            return
        before = row[j].text
        after = row[j + 1].text
        if before.isdecimal() and _DECIMALS_ALONE.fullmatch(after):
            raise row[j].place.error(
                f"Is {before},{after} one number? Put it in quotes, or use a decimal point."
            )

    def _figures(
        self, name: str | None, cells: list[tuple[str, int, Cell]], stated: dict[int, list[Stated]]
    ) -> dict[str, Figure]:
        """The numbers by the field that each turns out to be, given the law and the units."""
        fields = {field for field, _, _ in cells}
        has_psa_spread = bool(fields & {"error factor", "alpha"})
        figures: dict[str, Figure] = {}
        for field, j, cell in cells:
            # The σ of a normal law is a time, and is in the unit of its μ.
            is_deviation = (name, field) == ("normal", "sigma") and not stated[j]
            unit_column = next((k for each, k, _ in cells if is_deviation and each == "mu"), j)
            field = laws.own_field(name, field)
            figure = self._figure(field, j, cell, stated[unit_column])
            is_bare_mean = field == "mean" and figure.column.word in ("mean", "average")
            if field == "fit":
                field = "rate"
            elif field != "mean" or is_bare_mean:
                field = self._field_by_unit(field, figure)
            is_time = figure.stated is not None and figure.stated.unit.power == units.TIME
            # In a PSA table, the "mean" beside an error factor is that of the probability.
            if is_bare_mean and field == "mean" and has_psa_spread and not is_time:
                field = "value" if figure.value <= 1 else field
            elif field == "value" and is_time and name != "constant":
                field = "mean"
            first = figures.setdefault(field, figure)
            if first is not figure:
                raise cell.place.error(
                    f"{first.column.head.text!r} and {figure.column.head.text!r} both give the"
                    f" {field}. Leave one of them empty."
                )
        return figures

    def _field_by_unit(self, field: str, figure: Figure) -> str:
        by_unit = field_by_unit(field, figure.stated)
        if (field, by_unit) == ("probability", "rate"):
            heading = figure.column.head.text
            self.remarks.setdefault(
                f"{heading!r} is read as a rate where its unit is one.", figure.cell
            )
        return by_unit

    def _figure(self, field: str, j: int, cell: Cell, stated: list[Stated]) -> Figure:
        column = self._columns[j]
        number, own_unit = without_unit(cell)
        is_argument = self._field(j) == "law"
        if is_argument and field in ("shape", "stages", "sigma"):
            stated = []  # The unit of a whole law is that of its times.
        if own_unit:
            stated = [*stated, understood(own_unit, cell)]
        if field == "fit":
            stated = [understood("FIT", column.head), *stated]
        unit = one_unit(stated)
        if unit is not None and number.text.endswith("%") and unit.unit.scale == _PERCENT:
            unit = unit._replace(unit=unit.unit._replace(scale=Fraction(1)))  # It counts once.
        self.has_unstated_unit |= unit is None or (field != "probability" and not unit.unit.power)

        # Between arguments that commas separate, a point is a decimal point.
        is_small = field in (*PROBABILITY_FIELDS, "shape", "coverage") or (
            is_argument and "," not in cell.text
        )
        value = self._numbers.read(number, below_thousand=is_small)
        return Figure(Decimal(repr(value)), unit, cell, column)
