"""Converting a table's numbers from the units that it states to those of the model."""

import math
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from rarejax.io import units
from rarejax.io.tables.choices import shown
from rarejax.io.tables.columns import Column
from rarejax.io.tables.numbers import as_float
from rarejax.io.tables.sheets import Cell
from rarejax.io.tables.stated_units import PROBABILITY_FIELDS, RATE_FIELDS, TIME_FIELDS, Stated
from rarejax.io.times import TimeScale
from rarejax.io.units import NUMBER, RATE, TIME, Unit


class Figure(NamedTuple):
    """A number as a table gives it."""

    value: Decimal
    stated: Stated | None
    cell: Cell
    column: Column


def one_unit(statements: list[Stated]) -> Stated | None:
    """The unit that all the statements about a number amount to.

    A bare scale, as in the heading "rate (×1e-6)", multiplies a unit that has none.
    """
    if len(statements) < 2:
        return statements[0] if statements else None
    first = one_unit(statements[:-1])
    second = statements[-1]
    assert first is not None
    for scale, other in ((first, second), (second, first)):
        is_bare_scale = scale.unit.power == NUMBER and not scale.unit.per_demand
        if is_bare_scale and 1 in (scale.unit.scale, other.unit.scale):
            return other._replace(
                unit=other.unit._replace(scale=scale.unit.scale * other.unit.scale)
            )
    if _size(first.unit) != _size(second.unit):
        raise second.cell.place.error(
            f"The unit is {second.text!r} here, but {first.text!r} at {first.cell.place}. Keep one."
        )
    return second


def _size(unit: Unit) -> tuple[bool, Fraction]:
    """What is equal for two ways of writing one unit, such as "h" and "1/h" for a rate."""
    return unit.power == NUMBER, unit.factor(units.HOUR) ** (unit.power or 1)


def field_by_unit(field: str, stated: Stated | None) -> str:
    """The field that a number is by its unit. A "rate" that is per demand is a probability."""
    if stated is None or field not in ("probability", "rate", "value", "mean"):
        return field
    unit = stated.unit
    if units.may_mean_demands(stated.text):
        if field == "probability":
            return field
        # The heading "rate (1/d)" is plain enough, but a column of units may mix /h with /d.
        if field != "rate" or stated.text == stated.cell.text:
            raise stated.cell.place.error(
                f"{stated.text!r} may be per day or per demand. Write the word in full."
            )
    if unit.per_demand:
        return "probability"
    return "rate" if unit.power == RATE else field


class Conversion:
    """Converts the figures of one table, and keeps track of which had no unit."""

    def __init__(self, scale: TimeScale) -> None:
        self._scale = scale
        # Each of these holds a column's first such figure, by the cell of its heading.
        self._unstated: dict[Cell, Figure] = {}
        self._rescaled: dict[Cell, Figure] = {}
        self._in_other_time: dict[Cell, Figure] = {}

    def value(self, figure: Figure, field: str, factor: Fraction | None = None) -> float:
        """A figure in the model's units. It is multiplied by `factor`, if that is given."""
        if factor is None:
            factor = self.factor(figure, field)
        if field == "mu":  # The μ of a lognormal law is the logarithm of a time.
            return as_float(figure.value, figure.cell) + math.log(factor)
        exact = figure.value if factor == 1 else Fraction(figure.value) * factor
        if field in ("availability", "reliability"):
            # The subtraction is exact, so 0.99999 gives 1e-5 with all its digits.
            exact = 1 - Fraction(exact)
        return as_float(exact, figure.cell)

    def factor(self, figure: Figure, field: str) -> Fraction:
        """What converts a figure that is known to be of this field."""
        power = RATE if field in RATE_FIELDS else TIME if field in TIME_FIELDS else NUMBER
        unit = _unit_for(figure, field, power)
        head = figure.column.head
        if power != NUMBER and unit.power == NUMBER:
            self._unstated.setdefault(head, figure)
        elif power != NUMBER:
            self._scale.meet(unit.hours)
            if unit.hours != self._scale.hours:
                self._in_other_time.setdefault(head, figure)
            if unit.scale != 1:
                self._rescaled.setdefault(head, figure)
        return unit.factor(self._scale.hours)

    def finish(self) -> None:
        """Refuse a mixture of stated and unstated units, and say what has been converted."""
        scale = self._scale
        converted = list(self._in_other_time.values())
        for head, figure in self._unstated.items():
            if scale.unstated is None:
                scale.unstated = head.place
            if scale.is_chosen:
                continue
            other = self._in_other_time.get(head) or self._rescaled.get(head)
            if other is not None:
                raise figure.cell.place.error(
                    f"{figure.cell.text!r} has no unit, though {other.cell.place} has. Give it one."
                )
            # No heading can give the unit of some arguments of a law and not of others.
            if converted and not str(figure.column.field).endswith("law"):
                raise head.place.error(
                    f"{converted[0].column.head.text!r} states a unit, so give {head.text!r} its"
                    " own too, or give time_unit=."
                )
        if converted and not scale.is_chosen:
            headings = shown(figure.column.head.text for figure in converted)
            verb = "is" if len(converted) == 1 else "are"
            converted[0].column.head.place.warn(
                f"{headings} {verb} converted to {scale.name}, so times given and printed are in"
                f" {scale.name}."
            )


def _unit_for(figure: Figure, field: str, power: int) -> Unit:
    """The figure's unit, provided that a quantity with this power of time can be in it."""
    stated = figure.stated
    if stated is None:
        return Unit(NUMBER)
    unit = stated.unit
    if field in PROBABILITY_FIELDS and units.may_mean_demands(stated.text):
        unit = Unit(NUMBER, scale=unit.scale, per_demand=True)
    if power == RATE and unit.power == TIME:
        # A rate in "hours" is per hour, and one in "10^6 h" or "1e-6 h" is per million hours.
        unit = Unit(RATE, unit.hours, min(unit.scale, 1 / unit.scale))

    if power != TIME and unit.scale > 1:
        raise stated.cell.place.error(
            f"{stated.text!r} may mean that the numbers have been multiplied, or that they must be."
            " Write the unit like '1e-6 per hour' or 'per million hours'."
        )
    is_fraction_of_time = power == TIME and unit.power == NUMBER and unit.scale < 1
    is_scaled_shape = power == NUMBER and field not in PROBABILITY_FIELDS and unit.scale != 1
    if unit.power not in (power, NUMBER) or is_fraction_of_time or is_scaled_shape:
        raise stated.cell.place.error(
            f"The unit {stated.text!r} does not suit {figure.column.head.text!r}."
            " Give a time in hours, days or years, and a rate per one of those."
        )
    return unit
