"""The units that a table's headings state. Times become hours, and percentages fractions."""

import re

from rarejax.io.tables.columns import REPAIR, Column
from rarejax.io.tables.table import Table

_MILLION_HOURS = 1e6
_SPELLINGS_BY_HOURS = {
    1 / 3600: "s sec second",
    1 / 60: "min minute",
    1: "h hr hour",
    24: "d day",
    168: "week",
    730: "month",
    8760: "a y yr year",
    # These two are for rates: failures per million hours, and per billion hours.
    _MILLION_HOURS: "millionhour 106h 106hour 1e6h 1e6hour fpmh",
    1e9: "fit",
}
_HOURS = {word: hours for hours, words in _SPELLINGS_BY_HOURS.items() for word in words.split()}
_TIME_FIELDS = {"mean", "std", "low", "high", "loc", "scale", "value"}
# The last is what squeezing leaves of "0-1".
_PROBABILITY_UNITS = {"": 1.0, "demand": 1.0, "fraction": 1.0, "percent": 0.01, "01": 1.0}

# The field already says whether it is a rate, so "h^-1", "1/h" and "failures per h" all mean "h".
_RECIPROCAL = re.compile(r"\^?-1$|⁻¹$|^(failures|repairs)?[ _]*(1? ?/|per\b|per_|in\b|in_)")
_TIME_UNIT_BUT_HOURS = re.compile("sec|min|day|week|month|y|^(per |1?/)?[sda]$")
_NEEDS_CONVERSION = re.compile(r"(?i)\b(year|yr|day|month|week|min|sec|fit|fpmh|million)|%")


def conversion_factors(table: Table, columns: dict[int, Column]) -> dict[int, float]:
    """What to multiply the numbers of each of `columns` by.

    A time with no unit is left as it is. That is refused if another column is converted from days
    or years, since the two would then be in different units.
    """
    factors = {j: _factor(column) for j, column in columns.items()}
    unstated = [columns[j].head for j, factor in factors.items() if factor is None]
    converted = [
        columns[j].head
        for j, factor in factors.items()
        if factor is not None and _TIME_UNIT_BUT_HOURS.search(columns[j].unit)
    ]
    if converted and unstated:
        raise unstated[0].place.error(
            f"{converted[0].text!r} states a unit, so give {unstated[0].text!r} its own too."
        )
    if converted:
        converted[0].place.warn(
            f"{converted[0].text!r} is converted to hours, so times given and printed are in hours."
        )
    _check_unit_columns(table)
    return {j: 1.0 if factor is None else factor for j, factor in factors.items()}


def _factor(column: Column) -> float | None:
    """The factor of one column, or `None` if it needs a unit of time and states none."""
    field = str(column.field).removeprefix(REPAIR)
    unit = _RECIPROCAL.sub("", column.unit.casefold().strip())
    unit = re.sub(r"[\W_]", "", unit.replace("%", "percent").replace("⁶", "6"))
    if field == "probability" and unit in _PROBABILITY_UNITS:
        return _PROBABILITY_UNITS[unit]
    if field == "fit":
        return 1e-9
    if not unit:
        depends_on_time = field in _TIME_FIELDS or field in ("rate", "mu")
        return None if depends_on_time else 1.0

    hours = _HOURS.get(unit, _HOURS.get(unit.removesuffix("s")))
    if hours is not None:
        if field == "rate":
            return 1 / hours
        if field in _TIME_FIELDS and hours < _MILLION_HOURS:
            return hours
        # A lognormal law's μ is the logarithm of a time, which no factor converts.
        if field == "mu" and hours == 1:
            return hours
    raise column.head.place.error(
        f"The unit {column.unit!r} is not understood for {column.head.text!r}."
        " Use hours, days or years."
    )


def _check_unit_columns(table: Table) -> None:
    """Refuse a column of units that would change the numbers, since it is not applied."""
    positions = [j for j, column in table.columns.items() if column.field == "unit"]
    for j in positions:
        for row in table.rows:
            if j in row and _NEEDS_CONVERSION.search(row[j].text):
                raise row[j].place.error(
                    f"The unit {row[j].text!r} is not applied. State units in the headers:"
                    " 'MTBF (years)'."
                )
