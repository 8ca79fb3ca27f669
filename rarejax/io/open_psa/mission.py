"""The mission time of an Open-PSA model, and the unit that it is in.

The format's unit is the hour. A model is in another if its files say so throughout: if each
<system-mission-time> states that unit, or if none states any and every parameter's unit is of it.
A time that is given as a bare number is in the model's unit.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeVar

from rarejax.io import units
from rarejax.io.open_psa.elements import TIME_ATTRIBUTE, attribute, descendants, literal_number
from rarejax.io.open_psa.measures import Measures, stated_unit
from rarejax.io.open_psa.spelling import MISSION_TIME
from rarejax.io.place import Place
from rarejax.io.times import Duration, TimeScale
from rarejax.io.xml import Element

# Cited: the format has no default, and one year is that of the SCRAM solver.
_DEFAULT_TIME = Duration(1.0, units.YEAR)
# Where only some rates say that they are per year, a bare time shows which unit the user has in
# mind. One of more than a century is in hours.
_LONGEST_MISSION = 100 * units.YEAR
_TAGS_WITH_UNITS = ("define-parameter", "parameter", "float", "int", MISSION_TIME)

Result = TypeVar("Result")


class _Survey(NamedTuple):
    """The units of time that a model's files state, each with its first place."""

    of_numbers: dict[Fraction, Place]
    of_mission: dict[Fraction | None, Place]


def read_in_its_unit(
    roots: Sequence[Element],
    time: Duration | None,
    scale: TimeScale,
    read: Callable[[float], tuple[Result, Measures]],
) -> tuple[Result, float]:
    """Settle `scale`, and return the mission time with what `read(time)` gives in that unit."""
    survey = _survey(roots)
    written_time = _written_time(roots)
    # What `write` saves is in whichever unit its model was, and states none.
    scale.is_stated |= written_time is None or bool(survey.of_numbers)
    given = time or written_time or _DEFAULT_TIME
    is_declared = len(survey.of_mission) == 1 and None not in survey.of_mission
    if not scale.is_chosen:
        scale.hours = _sole_unit(survey, is_declared)

    result, measures = read(given.in_unit(scale.hours))
    is_inferred = scale.hours != units.HOUR and not scale.is_chosen and not is_declared
    # Only the expressions show whether some of them are in hours after all.
    is_in_that_unit = given.hours is None and given.value <= float(_LONGEST_MISSION / scale.hours)
    mixes_hours = measures.unstated is not None and not is_in_that_unit
    if is_inferred and (measures.converts_by_hand or mixes_hours):
        unstated = measures.unstated
        scale.hours = units.HOUR
        result, measures = read(given.in_unit(scale.hours))
        measures.unstated = measures.unstated or unstated
    elif is_inferred and given.hours is None and survey.of_mission:
        next(iter(survey.of_numbers.values())).warn(
            f"{_all_in(scale)}, so the time {given.value:g} is taken to be in {scale.name} too."
            " Give it a unit, as in time='8760h' or time='1y'."
        )
    elif is_inferred and given is _DEFAULT_TIME and survey.of_mission:
        next(iter(survey.of_numbers.values())).warn(
            f"{_all_in(scale)}, so its times are in {scale.name}. The mission time is one year."
        )

    has_other_units = any(hours != units.HOUR for hours in survey.of_numbers)
    if measures.unstated is not None and has_other_units and not (scale.is_chosen or is_declared):
        measures.unstated.warn(
            f"A rate or a time here has no unit, unlike others, and is taken to be in {scale.name}."
            " Give it a unit, or give time_unit=."
        )
    for remark, place in measures.remarks.items():
        place.warn(remark)
    return result, given.in_unit(scale.hours) if time is None else scale.convert(time)


def _all_in(scale: TimeScale) -> str:
    return f"Every unit in the model is {scale.name} or {scale.name}-1"


def _sole_unit(survey: _Survey, is_declared: bool) -> Fraction:
    if is_declared:
        return next(iter(survey.of_mission)) or units.HOUR
    stated = {*survey.of_numbers, *filter(None, survey.of_mission)}
    return stated.pop() if len(stated) == 1 else units.HOUR


def _survey(roots: Sequence[Element]) -> _Survey:
    survey = _Survey({}, {})
    for root in roots:
        for element in descendants(root, _TAGS_WITH_UNITS):
            unit = stated_unit(element)
            hours = None if unit is None or unit.power == units.NUMBER else unit.hours
            if element.tag == MISSION_TIME:
                survey.of_mission.setdefault(hours, element.place)
            elif hours is not None:
                survey.of_numbers.setdefault(hours, element.place)
    return survey


def _written_time(roots: Sequence[Element]) -> Duration | None:
    """The mission time that `write` left in a file."""
    for root in roots:
        entry = attribute(root, TIME_ATTRIBUTE)
        if entry is not None:
            return Duration(literal_number(entry), None)
    return None
