"""Common-cause groups, expanded into their events by the models of `system.common_cause`.

The factors become parameters of the model, so they can be differentiated.
"""

import itertools
import math
from typing import NamedTuple

from rarejax.io import limits
from rarejax.io.open_psa.definitions import Definition
from rarejax.io.open_psa.elements import content, unsupported
from rarejax.io.open_psa.expressions import ExpressionReader
from rarejax.io.open_psa.values import Value
from rarejax.io.xml import Element
from rarejax.system import common_cause
from rarejax.system.common_cause import FIRST_LEVELS, event_name

# Phi factors must sum to 1, but for the rounding of figures that are typed in.
_PHI_SUM_TOLERANCE = 1e-4


class CommonCauseEvent(NamedTuple):
    members: tuple[Definition, ...]
    probability: Value

    @property
    def name(self) -> str:
        return event_name(member.name for member in self.members)


def expand(
    group: Definition, members: list[Definition], reader: ExpressionReader, events_so_far: int
) -> list[CommonCauseEvent]:
    """The events of one group. Earlier groups have made `events_so_far`."""
    place = group.element.place
    n = len(members)
    written = group.element["model"]
    model = next((name for name in FIRST_LEVELS if name.lower() == written.lower()), None)
    if model is None:
        raise place.error(
            f"The common-cause model {written!r} is not supported. Use {', '.join(FIRST_LEVELS)}."
        )

    def read_fraction(element: Element, name: str) -> Value:
        value = reader.read_fraction(element, group.scope)
        if not 0 <= value.number <= 1:
            raise element.place.error(
                f"The <{element.tag}> of {group.name!r} is {value.number:g}, outside [0, 1]."
            )
        return reader.arithmetic.named(f"{group.name}.{name}", value)

    distribution, factor_elements = _parts(group)
    total = read_fraction(distribution, "total")
    factors = {
        level: read_fraction(element, f"factor{level}")
        for level, element in _by_level(group, model, n, factor_elements).items()
    }
    _check_factors(group, model, [factor.number for factor in factors.values()])

    fractions = common_cause.fractions(model, n, factors, reader.arithmetic.apply)
    count = sum(math.comb(n, k) for k in fractions)
    if count > limits.EVENTS_OF_A_GROUP or events_so_far + count > limits.COMMON_CAUSE_EVENTS:
        raise place.error(
            f"{group.name!r} expands past the limit of {limits.EVENTS_OF_A_GROUP:,} common-cause"
            f" events in a group, or {limits.COMMON_CAUSE_EVENTS:,} in all. Use fewer members or"
            " levels, or the beta-factor model."
        )
    events = []
    for k, fraction in fractions.items():
        probability = reader.arithmetic.apply("mul", fraction, total)
        for subset in itertools.combinations(members, k):
            events.append(CommonCauseEvent(subset, probability))
    return events


def _parts(group: Definition) -> tuple[Element, list[Element]]:
    """The group's <distribution>, and its <factor>s, which may be wrapped in <factors>."""
    parts = []
    for child in content(group.element):
        parts += content(child) if child.tag == "factors" else [child]
    for part in parts:
        if part.tag not in ("members", "distribution", "factor"):
            raise unsupported(part, "in a common-cause group")
    distributions = [part for part in parts if part.tag == "distribution"]
    if len(distributions) != 1:
        raise group.element.place.error(
            f"The common-cause group {group.name!r} needs one <distribution>."
        )
    return distributions[0], [part for part in parts if part.tag == "factor"]


def _by_level(group: Definition, model: str, n: int, factors: list[Element]) -> dict[int, Element]:
    """The factors in order of level. One that states no level follows the highest before it."""
    first = FIRST_LEVELS[model]
    levels: dict[int, Element] = {}
    for factor in factors:
        following = max(levels) + 1 if levels else first
        text = factor.attributes.get("level", str(following)).strip()
        is_small_integer = text.isdecimal() and len(text) < 9
        if not is_small_integer or not first <= int(text) <= n or int(text) in levels:
            raise factor.place.error(
                f"The level {text!r} is repeated, or is not from {first} to {n}."
            )
        levels[int(text)] = factor

    if model == "beta-factor":
        # β belongs to level n, but with no level stated it has been counted as level 2.
        if list(levels) in ([2], [n]):
            return {n: factors[0]}
        wanted = f"one <factor>, of level {n}"
    else:
        if levels and sorted(levels) == list(range(first, first + len(levels))):
            return dict(sorted(levels.items()))
        wanted = f"a <factor> for each level from {first} up"
    raise group.element.place.error(f"The {model} group {group.name!r} needs {wanted}.")


def _check_factors(group: Definition, model: str, factors: list[float]) -> None:
    if model == "phi-factor" and abs(sum(factors) - 1) > _PHI_SUM_TOLERANCE:
        raise group.element.place.error(f"The phi factors of {group.name!r} must sum to 1.")
    if model == "alpha-factor" and not any(factors):
        raise group.element.place.error(f"The alpha factors of {group.name!r} are all 0.")
