"""Reading the columns that say how each row's component fails and is repaired."""

import re

from rarejax.core.errors import ModelError
from rarejax.io.entries import Entry, ProbabilityOrLaw
from rarejax.io.place import Place
from rarejax.io.tables import laws
from rarejax.io.tables.columns import DATA_FIELDS, REPAIR
from rarejax.io.tables.numbers import NumberReader, is_blank, is_number
from rarejax.io.tables.sheets import Row
from rarejax.io.tables.table import Table
from rarejax.io.tables.units import conversion_factors

# No number of its own has a leading zero, like the 001 of 0,001.
_DECIMALS_ALONE = re.compile(r"0\d+(?i:e-?\d+)?%?")


class DataColumns:
    """The data columns of a component table, an edge list, or GraphML's attributes."""

    def __init__(self, table: Table) -> None:
        columns = {j: c for j, c in table.columns.items() if c.field in DATA_FIELDS}
        self._fields = {j: str(column.field) for j, column in columns.items()}
        for field in self._fields.values():
            table.find(field)  # It raises if two columns hold the same field.
        _warn_of_unread_numbers(table)

        cells = (row[j] for row in table.rows for j in columns if j in row)
        self._numbers = NumberReader(cells, table.sheet.delimiter)
        numeric = {j: c for j, c in columns.items() if c.field not in ("law", REPAIR + "law")}
        self._factors = conversion_factors(table, numeric)
        self._comma_separated = table.sheet.delimiter == ","
        self._header_names_weibull = any(column.names_weibull for column in columns.values())

    def entry(self, row: Row, place: Place) -> Entry:
        """What `row` says of the component that is named at `place`."""
        failure_columns = {}
        repair_columns = {}
        for j, field in self._fields.items():
            if j not in row or is_blank(row[j]):
                continue
            self._check_is_not_split(row, j)
            if field.startswith(REPAIR):
                repair_columns[field.removeprefix(REPAIR)] = j
            else:
                failure_columns[field] = j
        failure = self._read(row, failure_columns, is_repair=False)
        repair = self._read(row, repair_columns, is_repair=True)
        return Entry(failure, repair, place)

    def _check_is_not_split(self, row: Row, j: int) -> None:
        """Refuse an unquoted 0,001 in a comma-separated file, which is a 0 and then a 001."""
        if not self._comma_separated or j + 1 not in row:
            return
        before = row[j].text
        after = row[j + 1].text
        if before.isdecimal() and _DECIMALS_ALONE.fullmatch(after):
            raise row[j].place.error(
                f"Is {before},{after} one number? Put it in quotes, or use a decimal point."
            )

    def _read(
        self, row: Row, columns: dict[str, int], *, is_repair: bool
    ) -> ProbabilityOrLaw | None:
        """The probability or law in the given columns, which are by field."""
        if not columns:
            return None
        parameters = {
            field: self._numbers.read(
                row[j], below_thousand=field in ("probability", "shape"), unit=self._factors[j]
            )
            for field, j in columns.items()
            if field != "law"
        }
        if "fit" in parameters and "rate" not in parameters:
            parameters["rate"] = parameters.pop("fit")

        has_shape = "shape" in parameters or "beta" in parameters
        try:
            if "law" in columns:
                cell = row[columns["law"]]
                name, parameters = laws.read_law_cell(cell, parameters, self._numbers)
            elif self._header_names_weibull and has_shape and not is_repair:
                name = "weibull"
            else:
                name = None
            return laws.probability_or_law(name, parameters, is_repair=is_repair)
        except ModelError as error:
            place = row[columns.get("law", min(columns.values()))].place
            has_place = str(error).startswith(place.path)
            raise (error if has_place else place.error(error)) from None


def _warn_of_unread_numbers(table: Table) -> None:
    """Point out a column that may be meant to count. Descriptions and costs pass quietly."""
    for j, column in table.columns.items():
        if not column.is_unread_but_sounds_relevant:
            continue
        if any(j in row and is_number(row[j]) for row in table.rows):
            column.head.place.warn(f"The column {column.head.text!r} is not one that is read.")
