"""What a row's numbers amount to, from which fields it fills and which law it names.

The law that a row names is that of the lifetime if the row has just that law's parameters.
Otherwise, beside a probability or a rate, it is the law of that figure's uncertainty.
"""

import functools
from typing import NamedTuple

from rarejax.io.tables import laws, uncertainty
from rarejax.io.tables.stated_units import PROBABILITY_FIELDS

# These say something of a probability or a rate, and nothing of a lifetime's law.
_BESIDE_A_LAW = frozenset({*PROBABILITY_FIELDS, "error factor", "alpha", "median"})
# With no law, these may be a rate's bounds, a common-cause factor, or what the component is worth.
_BESIDE_A_RATE = {"low", "high", "std", "beta", "value"}
# A table that mixes laws with plain figures may put one of these in the law's column.
_WORDS_FOR_NO_LAW = ("probability", "fixed", "constant", "demand", "point", "pointvalue")


class Meaning(NamedTuple):
    """The fields that are read, and for what. The row's others are not."""

    law: str | None = None
    lifetime: tuple[str, ...] = ()
    """The parameters of the lifetime's law."""
    probability: str | None = None
    """The field that is the probability, if the row is not read as a lifetime."""
    spread: tuple[str, ...] = ()
    """The parameters of the uncertainty."""
    reads_law: bool = True
    """Whether the name of the law is accounted for."""


@functools.lru_cache(maxsize=256)
def meaning_of(law: str | None, fields: frozenset[str], prefers_lifetime: bool) -> Meaning:
    """How to read a row. One with both a probability and a lifetime gives the probability, unless
    it `prefers_lifetime`.

    A lifetime that is not complete is returned as it is, for `laws.law` to say what it lacks.
    """
    spread = uncertainty.spread_among(law, fields)
    of_law = fields - _BESIDE_A_LAW
    is_lifetime = laws.is_complete(law, of_law)
    # Unlike a probability, an availability is usually worked out from the lifetime beside it.
    if is_lifetime and (prefers_lifetime or "probability" not in fields):
        is_exponential = law in (None, "exponential")
        spread = uncertainty.spread_among(None, fields) if is_exponential else ()
        return Meaning(law, tuple(sorted(of_law)), spread=spread)

    names_no_law = law is None or law in _WORDS_FOR_NO_LAW
    rates = tuple(sorted(fields & {"rate", "mean"}))
    # A mean and a standard deviation are those of a lifetime, even if other fields spoil it.
    is_uncertain_rate = spread and ("rate" in rates or (rates and "error factor" in spread))
    if is_uncertain_rate and (prefers_lifetime or "probability" not in fields):
        return Meaning(law, rates, spread=spread)
    beside = _BESIDE_A_RATE if "rate" in rates else {"value"}
    is_plain_rate = rates and of_law - beside == set(rates) and "probability" not in fields
    if is_plain_rate and names_no_law:
        return Meaning(None, rates)

    for field in (*PROBABILITY_FIELDS, "value"):
        stands_alone = field == "probability" or not rates
        if field in fields and stands_alone and (field != "value" or names_no_law or spread):
            return Meaning(law, (), field, spread, reads_law=names_no_law or bool(spread))
    return Meaning(law, tuple(sorted(of_law)))
