"""Reading the columns that say how each row's component fails and is repaired."""

import math
import re
from collections.abc import Collection
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from rarejax.core.errors import ModelError
from rarejax.io import units
from rarejax.io.entries import Entry, ProbabilityOrLaw, Quantity
from rarejax.io.place import Place
from rarejax.io.tables import laws, uncertainty, unread
from rarejax.io.tables.choices import Choices
from rarejax.io.tables.columns import DATA_FIELDS, REPAIR, Column
from rarejax.io.tables.conversion import Conversion, Figure, field_by_unit, one_unit
from rarejax.io.tables.numbers import NumberReader, is_blank, starts_with_number, without_unit
from rarejax.io.tables.row_meaning import Meaning, meaning_of
from rarejax.io.tables.sheets import Cell, Row
from rarejax.io.tables.stated_units import PROBABILITY_FIELDS, Stated, StatedUnits, understood
from rarejax.io.tables.table import Table
from rarejax.io.times import TimeScale
from rarejax.system.open_psa_formulas.expression import Expression

# No number of its own has a leading zero, like the 001 of 0,001.
_DECIMALS_ALONE = re.compile(r"0\d+(?i:e-?\d+)?%?")
_POINT_FIELDS = {"probability", "rate", "fit", "value", "mean"}
_PERCENT = Fraction(1, 100)


class Reading(NamedTuple):
    """How the tables of one model are to be read."""

    choices: Choices
    scale: TimeScale
    prefers_lifetime: bool = False
    """Whether a row with both a probability and a lifetime gives the lifetime."""


class _Side(NamedTuple):
    """What a row says of failure, or of repair."""

    data: ProbabilityOrLaw | None = None
    uncertainty: Expression | None = None
    quantity: Quantity | None = None


class DataColumns:
    """The data columns of a component table, an edge list, or a graph's attributes.

    Call `entry` for each row, and then `finish`, which accounts for the rest of the table.
    """

    def __init__(self, table: Table, reading: Reading) -> None:
        self._table = table
        self._prefers_lifetime = reading.prefers_lifetime
        self._columns = _data_columns(table)
        self._label_column = table.find("label")
        self._units = StatedUnits(table, self._columns)
        self._conversion = Conversion(reading.scale)
        cells = (row[j] for row in table.rows for j in self._columns if j in row)
        self._numbers = NumberReader(cells, table.sheet.delimiter)
        self._header_names_weibull = any(each.names_weibull for each in self._columns.values())
        self._has_unstated_unit = False
        # What there is to warn of, with the first cell that it applies to.
        self._remarks: dict[str, Cell] = {}

    def entry(self, row: Row, place: Place) -> Entry:
        """What `row` says of the component that is named at `place`."""
        filled = [j for j in self._columns if j in row and not is_blank(row[j])]
        with_numbers = [j for j in filled if self._field(j) != "law" or "(" in row[j].text]
        stated = self._units.of_row(row, with_numbers)
        of_repair = [j for j in filled if str(self._columns[j].field).startswith(REPAIR)]
        of_failure = [j for j in filled if j not in of_repair]
        failure = self._side(row, of_failure, stated, is_repair=False)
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
        )

    def finish(self, also_used: Collection[int | None], noun: str = "column") -> None:
        """Say what was converted, guessed or left out. The caller has read `also_used`."""
        self._conversion.finish()
        for remark, cell in self._remarks.items():
            cell.place.warn(remark)
        self._units.warn_of_unapplied()
        used = {*self._columns, *self._units.positions, *(j for j in also_used if j is not None)}
        labels = () if self._label_column is None else (self._label_column,)
        unread.warn_of_columns(self._table, {*used, *labels}, noun)
        unread.warn_of_cells_without_heading(self._table, used)
        if self._columns:
            unread.warn_of_units_in_text(self._table, used, in_sentences=self._has_unstated_unit)

    def _field(self, j: int) -> str:
        return str(self._columns[j].field).removeprefix(REPAIR)

    def _remark(self, remark: str, cell: Cell) -> None:
        self._remarks.setdefault(remark, cell)

    # From cells to figures.

    def _side(
        self, row: Row, filled: list[int], stated: dict[int, list[Stated]], *, is_repair: bool
    ) -> _Side:
        if not filled:
            return _Side()
        law_column = next((j for j in filled if self._field(j) == "law"), None)
        law_cell = None if law_column is None else row[law_column]
        try:
            name, cells = self._cells(row, filled, law_column)
            has_shape = any(field in ("shape", "beta") for field, _, _ in cells)
            if name is None and self._header_names_weibull and has_shape and not is_repair:
                name = "weibull"
            figures = self._figures(name, cells, stated)
            return self._read(name, law_cell, figures, is_repair)
        except ModelError as error:
            place = (law_cell or row[min(filled)]).place
            has_place = str(error).startswith(place.path)
            raise (error if has_place else place.error(error)) from None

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
            self._remark(f"{heading!r} is read as a rate where its unit is one.", figure.cell)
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
        self._has_unstated_unit |= unit is None or (field != "probability" and not unit.unit.power)

        # Between arguments that commas separate, a point is a decimal point.
        is_small = field in (*PROBABILITY_FIELDS, "shape") or (is_argument and "," not in cell.text)
        value = self._numbers.read(number, below_thousand=is_small)
        return Figure(Decimal(repr(value)), unit, cell, column)

    # From figures to a probability or a law.

    def _read(
        self, name: str | None, law_cell: Cell | None, figures: dict[str, Figure], is_repair: bool
    ) -> _Side:
        meaning = meaning_of(name, frozenset(figures), self._prefers_lifetime)
        if is_repair and meaning.probability is not None:
            raise ModelError("A repair time needs a unit of time, or a law.")
        if meaning.probability is not None:
            side = self._probability(meaning, figures)
        elif meaning.lifetime or name is not None:
            if law_cell is not None and meaning.law is not None and not meaning.spread:
                laws.check_is_known(meaning.law, law_cell.text)
            side = self._lifetime(meaning, figures, is_repair)
        else:
            side = _Side()

        for field, figure in figures.items():
            if field not in (meaning.probability, *meaning.lifetime, *meaning.spread):
                self._remark_on_unused(figure, meaning, figures)
        if law_cell is not None and not meaning.reads_law:
            self._remark(
                f"The law {law_cell.text!r} is not used. Beside a probability it would be the"
                " uncertainty, and needs a spread such as an error factor.",
                law_cell,
            )
        return side

    def _remark_on_unused(
        self, figure: Figure, meaning: Meaning, figures: dict[str, Figure]
    ) -> None:
        read = [meaning.probability] if meaning.probability else meaning.lifetime
        instead = " and ".join(repr(figures[field].column.head.text) for field in read)
        where = f"a row has {instead}" if read else "a row has no other data"
        self._remark(f"{figure.column.head.text!r} is not used where {where}.", figure.cell)

    def _probability(self, meaning: Meaning, figures: dict[str, Figure]) -> _Side:
        assert meaning.probability is not None
        figure = figures[meaning.probability]
        heading = figure.column.head.text
        field = meaning.probability
        if field == "value":
            if meaning.law == "gamma":
                raise ModelError(
                    f"With a gamma law, {heading!r} may be a rate. Say which it is, with"
                    f" column={ {'rate': heading} } or column={ {'probability': heading} }."
                )
            field = "probability"
            if figure.stated is None:
                self._remark(
                    f"{heading!r} is taken to be the probability of failure. Confirm it with"
                    f" column={ {'probability': heading} }, or give it another role.",
                    figure.column.head,
                )

        factor = self._conversion.factor(figure, field)
        stated = float(figure.value) * factor
        if not 0 <= stated <= 1:
            raise figure.cell.place.error(
                f"The {field} is {stated:g}, outside [0, 1]. For a percentage, add a % sign."
            )
        p = self._as_mean(self._conversion.value(figure, field, factor), figure, meaning, figures)
        if p > 1:
            raise ModelError(f"With its error factor, this median has the mean {p:g}, above 1.")
        spread = self._spread(meaning, figures, "probability", factor)
        if field in ("availability", "reliability") and meaning.law == "uniform":
            spread = {end: 1 - value for end, value in spread.items()}
        return _Side(p, uncertainty.deviate(meaning.law, p, spread) if spread else None)

    def _lifetime(self, meaning: Meaning, figures: dict[str, Figure], is_repair: bool) -> _Side:
        convert = self._conversion
        parameters = {field: convert.value(figures[field], field) for field in meaning.lifetime}
        is_exponential = bool(meaning.spread) or meaning.law in (None, "exponential")
        if not is_exponential or not laws.is_complete(None, parameters):
            return _Side(laws.law(meaning.law, parameters, is_repair=is_repair))

        field = "rate" if "rate" in parameters else "mean"
        figure = figures[field]
        parameters[field] = self._as_mean(parameters[field], figure, meaning, figures)
        law = laws.law(None, parameters, is_repair=is_repair)
        factor = convert.factor(figure, field)
        quantity = Quantity(
            _heading_with_unit(figure), 1 if field == "rate" else -1, float(1 / factor)
        )
        spread = self._spread(meaning, figures, field, factor)
        if not spread:
            return _Side(law, None, quantity)
        if is_repair:
            raise ModelError("The uncertainty of a repair time is not supported.")
        name = None if meaning.law == "exponential" else meaning.law
        deviate = uncertainty.deviate(name, parameters[field], spread)
        if deviate is not None and field == "mean":
            deviate = uncertainty.reciprocal(deviate)
        return _Side(law, deviate, quantity)

    def _as_mean(
        self, value: float, figure: Figure, meaning: Meaning, figures: dict[str, Figure]
    ) -> float:
        """A point value as a mean, which it is already unless its heading says "median"."""
        if figure.column.word != "median" or "error factor" not in meaning.spread:
            return value
        return value * uncertainty.mean_over_median(float(figures["error factor"].value))

    def _spread(
        self, meaning: Meaning, figures: dict[str, Figure], point_field: str, factor: Fraction
    ) -> laws.Parameters:
        """The parameters of the uncertainty. With no unit, a deviation is in its figure's."""
        spread = {}
        for field in meaning.spread:
            figure = figures[field]
            if field not in ("std", "low", "high"):
                spread[field] = float(figure.value)
            else:
                inherits = figure.stated is None and not figure.cell.text.endswith("%")
                spread[field] = self._conversion.value(
                    figure, point_field, factor if inherits else None
                )
        if meaning.law == "gamma" and "beta" in spread:
            # This β is the exposure, in the unit that the figure is per.
            stated = float(figures[point_field].value) if point_field in figures else math.nan
            uncertainty.check_mean(stated, spread["alpha"] / (spread["beta"] or math.nan))
        return spread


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


def _heading_with_unit(figure: Figure) -> str:
    heading = figure.column.head.text
    if figure.stated is None or figure.stated.cell == figure.column.head:
        return heading
    return f"{heading} ({figure.stated.text})"
