"""The unit of a model's times, and the times that a user gives with or without one.

A model is in hours, unless `time_unit` says otherwise or its Open-PSA files are all in years.
Whatever states its own unit is converted to the model's. This module must not import JAX.
"""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from rarejax.core.errors import ModelError
from rarejax.io import units
from rarejax.io.place import Place

_NUMBER_AND_UNIT = re.compile(
    r"\s*([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?))\s*([^\W\d].*)?",
    re.IGNORECASE,
)


class Duration(NamedTuple):
    """A time as the user gave it."""

    value: Any
    hours: Fraction | None
    """The length of its unit, if it has one."""

    def in_unit(self, hours: Fraction) -> Any:
        """Its value in a unit that is `hours` long. A bare number is in that unit already."""
        if self.hours is None or not math.isfinite(self.value):
            return self.value
        return float(Fraction(self.value) * self.hours / hours)


def duration(given: Any) -> Duration:
    """A number, or text such as `"8760"`, `"24h"` or `"18 months"`."""
    if not isinstance(given, str):
        return Duration(given, None)
    match = _NUMBER_AND_UNIT.fullmatch(given.replace("_", ""))
    hours = length_of(match[2]) if match and match[2] else None
    if not match or (match[2] and hours is None):
        raise ModelError(
            f"{given!r} is not a time. Give a number, alone or with a unit: 8760, 24h, 30 days,"
            " 18 months or 1y."
        )
    return Duration(float(match[1]), hours)


def length_of(text: str) -> Fraction | None:
    """The hours in the plain unit of time that `text` names, if it names one."""
    unit = units.parse(text)
    is_plain_time = unit is not None and unit.power == units.TIME and unit.scale == 1
    return unit.hours if unit is not None and is_plain_time else None


@dataclass
class TimeScale:
    """The unit that a model's times and rates are converted to, and what the files say of it."""

    hours: Fraction = units.HOUR
    is_chosen: bool = False
    """Whether the user has said that numbers with no unit are in this one."""
    is_stated: bool = False
    """Whether any file or argument has a unit, without which the model's is only a guess."""
    converts: bool = False
    """Whether any file or argument is in another unit of time than the model's."""
    unstated: Place | None = None
    """The first time or rate of a table that has no unit."""

    @classmethod
    def chosen(cls, time_unit: str | None) -> "TimeScale":
        """The scale that the argument `time_unit` asks for."""
        if time_unit is None:
            return cls()
        hours = length_of(time_unit) if isinstance(time_unit, str) else None
        if hours is None:
            raise ModelError(
                f"{time_unit!r} is not a unit of time. Give time_unit= as hours, days, weeks,"
                " months or years."
            )
        return cls(hours, is_chosen=True, is_stated=True)

    @property
    def name(self) -> str:
        return units.name_of(self.hours)

    def meet(self, hours: Fraction) -> None:
        """Record that something is stated in a unit that is `hours` long."""
        self.is_stated = True
        self.converts |= hours != self.hours

    def convert(self, time: Duration) -> Any:
        """A user's time in the model's unit."""
        if time.hours is not None:
            self.meet(time.hours)
        return time.in_unit(self.hours)

    def warn_of_guess(self) -> None:
        """Say so if a number with no unit stands beside one that was not in hours."""
        is_doubtful = self.converts or self.hours != units.HOUR
        if self.unstated is not None and is_doubtful and not self.is_chosen:
            self.unstated.warn(
                f"This table states no unit of time, so it is taken to be in {self.name}."
                " State the unit in its headings, or give time_unit=."
            )
            self.unstated = None
