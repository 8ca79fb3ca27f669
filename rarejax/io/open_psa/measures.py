"""The units of Open-PSA expressions.

A parameter keeps the number and the unit that its file gives it. Units follow the arithmetic, and a
number is converted only where it meets one in another unit: in a sum, a product, a comparison or a
built-in model. So a file that is in one unit throughout is computed just as it is written.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from rarejax.io import units
from rarejax.io.open_psa.definitions import PARAMETER
from rarejax.io.open_psa.elements import content
from rarejax.io.open_psa.spelling import MISSION_TIME
from rarejax.io.open_psa.values import Arithmetic, Value
from rarejax.io.place import Place
from rarejax.io.units import HOUR, NUMBER, Unit
from rarejax.io.xml import Element

_WITHOUT_DIMENSION = ("bool", "int", "float")
# A file that converts by hand may take a year to have 365, 365.25 or 366 days.
_CALENDAR_TOLERANCE = 0.003
_FIT = Fraction(1, 10**9)


class Measure(NamedTuple):
    value: Value
    unit: Unit | None = None
    """It is `None` for a pure number, and for one whose unit the file does not state."""
    is_mission_time: bool = False


def stated_unit(element: Element) -> Unit | None:
    """The unit of time or of rate in an element's `unit` attribute, if there is one."""
    unit = units.parse(element.attributes.get("unit", ""))
    return unit if unit is not None and (unit.power != NUMBER or unit.scale != 1) else None


def _is_in_hours(unit: Unit) -> bool:
    return unit.factor(HOUR) == 1


def _described(unit: Unit) -> str:
    if unit.scale == _FIT:
        return "FIT"
    name = units.name_of(unit.hours)
    return name if unit.power == units.TIME else f"{name}{unit.power:+d}"


class Measures:
    """Arithmetic on the measures of one model, whose unit of time is `hours` long.

    Attributes:
        remarks: What has been guessed, each with the first place where it was.
        converts_by_hand: Whether some expression multiplies or divides by a year's hours.
        unstated: The first number that has no unit, and that the mission time's is given to.
    """

    def __init__(self, arithmetic: Arithmetic, hours: Fraction) -> None:
        self.remarks: dict[str, Place] = {}
        self.converts_by_hand = False
        self.unstated: Place | None = None
        self._arithmetic = arithmetic
        self._hours = hours

    def converted(self, measure: Measure, unit: Unit) -> Value:
        """The value of `measure` in another unit of its kind."""
        if measure.unit is None:
            return measure.value
        factor = measure.unit._replace(power=unit.power).factor(unit.hours) / unit.scale
        if factor == 1:
            return measure.value
        return self._arithmetic.apply("mul", measure.value, float(factor))

    def labelled(self, measure: Measure, element: Element) -> Measure:
        """`measure`, in the unit that `element` says that it is in."""
        text = element.attributes.get("unit", "").strip()
        unit = stated_unit(element)
        if unit is None:
            if text and text.casefold() not in _WITHOUT_DIMENSION and units.parse(text) is None:
                self._remark(f"The unit {text!r} is not understood, and is not converted.", element)
            return measure
        if unit.power == NUMBER:  # Such as a percentage.
            return Measure(self._arithmetic.apply("mul", measure.value, float(unit.scale)))
        own = measure.unit
        if own is None or own.power != unit.power or own == unit:
            return measure._replace(unit=unit)

        # Arithmetic may hold the file's own conversion, such as a division by the running hours.
        is_reference = all(each.tag in (PARAMETER, MISSION_TIME) for each in content(element))
        outcome = "converted" if is_reference else "taken to have been converted already"
        self._remark(
            f"An expression in {_described(own)} is said to be in {text!r}, so it is {outcome}.",
            element,
        )
        return Measure(self.converted(measure, unit) if is_reference else measure.value, unit)

    def alike(self, measures: Sequence[Measure]) -> tuple[list[Value], Unit | None]:
        """The values of terms that are added or compared, in the unit of the first that has one."""
        unit = next((each.unit for each in measures if each.unit is not None), None)
        if unit is None:
            return [each.value for each in measures], None
        return [self.converted(each, unit) for each in measures], unit

    def note_unstated_terms(self, terms: Sequence[Measure], element: Element) -> None:
        """Remark on a term with no unit among others that are not in the format's own hours."""
        unit = next((each.unit for each in terms if each.unit is not None), None)
        has_unstated = any(each.unit is None and each.value.number != 0 for each in terms)
        if unit is not None and has_unstated and not _is_in_hours(unit):
            self._remark(
                f"A term of <{element.tag}> has no unit, and is taken to be in {_described(unit)}"
                " like the others.",
                element,
            )

    def product(self, op: str, measures: Sequence[Measure], element: Element) -> Measure:
        """The product of the measures, or the first divided by the others."""
        signs = [1] + [1 if op == "mul" else -1] * (len(measures) - 1)
        terms = list(zip(measures, signs, strict=True))
        stated = [(each.unit, sign) for each, sign in terms if each.unit is not None]
        if len(stated) == 1:
            value = self._arithmetic.fold(op, [each.value for each in measures])
            unit, sign = stated[0]
            unit = Unit(unit.power * sign, unit.hours, unit.scale**sign)
            return Measure(value, self._after_factors(unit, terms, element))

        hours = stated[0][0].hours if stated else HOUR
        values = [
            each.value if each.unit is None else self.converted(each, Unit(each.unit.power, hours))
            for each in measures
        ]
        if stated and self._is_converted_by_hand(terms, stated):
            values = [each.value for each in measures]
        power = sum(unit.power * sign for unit, sign in stated)
        return Measure(self._arithmetic.fold(op, values), Unit(power, hours) if power else None)

    def _plain_factors(self, terms: list[tuple[Measure, int]]) -> list[float]:
        """Each factor of a product that has no unit, and the product of them all."""
        factors = [
            each.value.number**sign
            for each, sign in terms
            if each.unit is None and 1e-30 < each.value.number < 1e30
        ]
        return [*factors, math.prod(factors)]

    def _has_factor(self, terms: list[tuple[Measure, int]], factor: Fraction) -> bool:
        return factor != 1 and any(
            math.isclose(each, factor, rel_tol=_CALENDAR_TOLERANCE)
            for each in self._plain_factors(terms)
        )

    def _after_factors(
        self, unit: Unit, terms: list[tuple[Measure, int]], element: Element
    ) -> Unit:
        """The unit of a measure times plain numbers, which may be the file's own conversion."""
        for other in (Unit(unit.power, HOUR), Unit(unit.power, units.YEAR)):
            if self._has_factor(terms, unit.factor(other.hours)):
                self.converts_by_hand = True
                return other
        # Dividing a time in years by 8760 shows that it was meant to be in hours.
        self.converts_by_hand |= self._has_factor(terms, 1 / unit.factor(HOUR))
        return unit

    def _is_converted_by_hand(
        self, terms: list[tuple[Measure, int]], stated: list[tuple[Unit, int]]
    ) -> bool:
        """Whether a product such as λ t / 8760 holds the very factor that its units call for."""
        needed = math.prod(unit.factor(HOUR) ** sign for unit, sign in stated)
        is_converted = self._has_factor(terms, Fraction(needed))
        self.converts_by_hand |= is_converted or self._has_factor(terms, 1 / units.YEAR)
        return is_converted

    def pure(self, measure: Measure, element: Element) -> Value:
        """A measure where a pure number is needed, as in an exponent or a probability."""
        if measure.unit is not None and not _is_in_hours(measure.unit):
            if measure.unit == Unit(units.TIME, self._hours):
                # The rate that multiplies the time has stated no unit.
                self.unstated = self.unstated or element.place
            else:
                self._remark(
                    f"A quantity in {_described(measure.unit)} is used as a pure number, and is"
                    " not converted.",
                    element,
                )
        return measure.value

    def of_model(
        self, measures: Sequence[Measure], powers: Sequence[int], element: Element
    ) -> list[Value]:
        """The arguments of a built-in model in one unit. `powers` says what each must be."""
        time = measures[-1]
        stated = [
            each.unit for each, power in zip(measures, powers, strict=True) if power and each.unit
        ]
        hours = (time.unit or next(iter(stated), Unit(NUMBER, self._hours))).hours

        values = []
        for measure, power in zip(measures, powers, strict=True):
            if power == NUMBER:
                values.append(self.pure(measure, element))
                continue
            if measure.unit is None and measure.value.number != 0:
                self._note_unstated(time, stated, hours, element)
            elif measure.unit is not None and measure.unit.power != power:
                kind = "time" if power == units.TIME else "rate"
                self._remark(
                    f"A {kind} of <{element.tag}> is in {_described(measure.unit)}, and is read as"
                    f" {_described(measure.unit._replace(power=power))}.",
                    element,
                )
            values.append(self.converted(measure, Unit(power, hours)))
        return values

    def _note_unstated(
        self, time: Measure, stated: list[Unit], hours: Fraction, element: Element
    ) -> None:
        if time.is_mission_time:
            self.unstated = self.unstated or element.place
        elif stated and hours != HOUR:
            self._remark(
                f"An argument of <{element.tag}> has no unit, and is taken to be in"
                f" {units.name_of(hours)} like the others.",
                element,
            )

    def _remark(self, remark: str, element: Element) -> None:
        self.remarks.setdefault(remark, element.place)
