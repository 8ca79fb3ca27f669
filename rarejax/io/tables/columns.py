"""What a column holds, from the words at its head.

Each thing that a column can hold is a field, such as `"rate"`, and has many spellings. A heading is
compared with them after `squeezed` has removed its case, spaces and punctuation.
"""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from rarejax.io import units
from rarejax.io.tables.sheets import Cell

REPAIR = "repair "
"""The prefix of the fields that describe the time to repair, as in `"repair rate"`."""
IGNORED = "ignored"
"""The field of a column that the user has left out."""

# A column that the user has chosen outranks one with a usual spelling, and that a loose one.
CHOSEN = 0
USUAL = 1
LOOSE = 2

# These describe a law, and so can describe either the lifetime or the time to repair.
_LAW_SPELLINGS = {
    "law": "law, distribution, dist, law type, distribution type",
    "rate": "rate, lambda, λ, rate lambda, rate λ, hazard rate",
    "mean": "mean, mean time, average",
    "std": "std, sd, stdev, std dev, standard deviation",
    "low": "low, min, minimum",
    "high": "high, max, maximum",
    "loc": "loc",
    "mu": "mu, μ",
    "sigma": "sigma, σ",
    "beta": "beta, β",
    "shape": "shape, shape parameter, shape beta, shape β",
    "scale": "scale, scale parameter, eta, η, scale eta, scale η, characteristic life",
    "stages": "stages",
    "value": "value",
}
_FAILURE_SPELLINGS = {
    "probability": (
        "probability, prob, p, q, pfd, failure probability, probability of failure, unreliability"
    ),
    "mean": "mtbf, mttf, mean life, mean time to failure, mean time between failures",
    "rate": "lambda du, λdu, undetected rate, dangerous undetected rate",
    "fit": "fit, fits, fit rate",
    "unavailability": "unavailability, unavail, mean unavailability, forced outage rate",
    "availability": "availability, avail",
    "reliability": "reliability",
    "median": "median",
    "error factor": "error factor, ef, ef95, range factor, lognormal error factor",
    "alpha": "alpha, α",
}
_REPAIR_SPELLINGS = {
    "repair mean": "mttr, repair time, mean repair time, mean time to repair",
    "repair rate": "repair rate mu",
}
_TEST_SPELLINGS = {
    "test interval": "test interval, proof test interval, test period, proof test period, pti",
    "first test": "first test, first proof test, time to first test, test offset",
    "coverage": "coverage, test coverage, proof test coverage, ptc",
    "overhaul": "overhaul, overhaul interval",
    "detected rate": "detected rate, lambda dd, λdd, dangerous detected rate",
}
_OTHER_SPELLINGS = {
    "source": (
        "source, from, u, tail, start, node1, node a, from node, source node, start node, src"
    ),
    "target": (
        "target, to, v, head, end, node2, node b, to node, target node, end node, dst, destination"
    ),
    "cut set": (
        "cut set, cut sets, minimal cut set, minimal cut sets, mcs, cut set id, cut set no, set"
    ),
    "path set": "path set, path sets, minimal path set, minimal path sets",
    "members": "members, events, components, basic events",
    "unit": "unit, units, time unit",
    # These are in order of preference, for a table that has several.
    "name": (
        "name, component name, event name, component, basic event, event, member, component id,"
        " event id, tag, edge, link, item, id"
    ),
}
_PLACES = ("bus", "site", "station", "substation", "city", "vertex", "junction", "id", "name")
_LOOSE_SPELLINGS = {
    "probability": (
        "probabilities, failure prob, fail prob, prob of failure, pf, p fail, p failure, pfd avg,"
        " mean probability, probability of failure on demand, demand failure probability"
    ),
    "rate": "rates, failure rates, fail rate, mean failure rate, failure frequency, failures",
    "value": "mean value, point value, point estimate, nominal value",
    "law": "uncertainty distribution, uncertainty type, uncertainty law, dist type",
    "repair mean": "mean time to restore, mean time to restoration, repair duration",
    "source": "origin, fbus, bus1, bus0, node i, a end, end a, site a, "
    + ", ".join(f"{end} {place}" for end in ("from", "source") for place in _PLACES),
    "target": "dest, tbus, bus2, node j, node z, b end, z end, end b, site b, site z, "
    + ", ".join(f"{end} {place}" for end in ("to", "target", "destination") for place in _PLACES),
    "order": "order, size, length, cut set order, number of events",
    "label": "label, description, desc, event description, component description",
    "unit": "uom, unit of measure, unit of measurement",
}

_NUMBERED_MEMBER = re.compile(r"(member|event|component|basicevent|be)\d+")
_UNIT_AT_END = re.compile(
    r"""
    \s*
    (?: [(\[] ([^()\[\]]*) [)\]]            # MTBF (years), MTBF [h]
      | (?:\b|_) ((?:per|in)[ _].*)         # rate per year, mttr_in_days
      | (/.*|%)                             # rate/h, probability %
    )
    \s*$
    """,
    re.VERBOSE,
)
_UNIT_COLUMN = re.compile(r"(?P<before>.+?)units?|units?(?:of|for)?(?P<after>.+)")
_WORD_BREAK = re.compile(r"[\s_,]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?=[(\[×])")
_LONGEST_HEADING = 200


def squeezed(text: str) -> str:
    """Only the letters and digits of `text`, in lower case."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


def _fields_by_word(spellings: dict[str, str], prefixes: Sequence[str] = ("",)) -> dict[str, str]:
    return {
        squeezed(prefix + spelling): field
        for field, listed in spellings.items()
        for spelling in listed.split(",")
        for prefix in prefixes
    }


_REPAIR_LAW_SPELLINGS = {REPAIR + field: listed for field, listed in _LAW_SPELLINGS.items()}
_USUAL_FIELDS = {
    **_fields_by_word(_LAW_SPELLINGS, prefixes=("", "life", "lifetime", "failure", "weibull")),
    **_fields_by_word(_REPAIR_LAW_SPELLINGS, prefixes=("repair",)),
    **_fields_by_word(_FAILURE_SPELLINGS),
    **_fields_by_word(_REPAIR_SPELLINGS),
    **_fields_by_word(_TEST_SPELLINGS),
    **_fields_by_word(_OTHER_SPELLINGS),
}
_FIELDS = _fields_by_word(_LOOSE_SPELLINGS) | _USUAL_FIELDS

TEST_FIELDS = frozenset(_TEST_SPELLINGS)
DATA_FIELDS = frozenset(
    {*_LAW_SPELLINGS, *_FAILURE_SPELLINGS, *_REPAIR_LAW_SPELLINGS, *TEST_FIELDS}
)
"""The fields that say how a component fails, is tested or is repaired."""

NAME_WORDS = [squeezed(spelling) for spelling in _OTHER_SPELLINGS["name"].split(",")]
"""The headings of a column of names, with the best first."""


class Column(NamedTuple):
    head: Cell
    field: str | None
    """What the column holds, or `None` if its heading is unknown."""
    word: str
    """The heading without its unit, squeezed."""
    unit: str = ""
    """The unit as the heading gives it, in lower case. It is empty if there is none."""
    rank: int = USUAL
    unit_of: str | None = None
    """For a column of units such as "MTBF unit", the field that they belong to."""

    @property
    def own_field(self) -> str:
        """The field within its law, which is "rate" for a repair rate too."""
        return str(self.field).removeprefix(REPAIR)

    @property
    def names_weibull(self) -> bool:
        """Whether the heading, as in "Weibull shape", names the law as well as its parameter."""
        return self.word.startswith("weibull")


def column_of(head: Cell) -> Column:
    """What the column under `head` holds."""
    return Column(head, *_meaning(head.text[:_LONGEST_HEADING]))


@functools.lru_cache(maxsize=4096)
def _meaning(text: str) -> tuple[str | None, str, str, int, str | None]:
    heading, unit = split_unit(text)
    word = squeezed(heading)
    if _NUMBERED_MEMBER.fullmatch(word):
        return "member", word, unit, USUAL, None
    if word in _FIELDS:
        is_usual = word in _USUAL_FIELDS and _split_at_marked_unit(text) == (heading, unit)
        return _FIELDS[word], word, unit, USUAL if is_usual else LOOSE, None
    of_units = _UNIT_COLUMN.fullmatch(word)
    if of_units:
        owner = of_units["before"] or of_units["after"]
        field = "repair mean" if owner == "repair" else _FIELDS.get(owner)
        if field in DATA_FIELDS:
            return "unit", word, "", USUAL, field
    return None, word, unit, USUAL, None


def split_unit(text: str) -> tuple[str, str]:
    """A heading without its unit, and the unit."""
    heading, unit = _split_at_marked_unit(text)
    if squeezed(heading) in _FIELDS:
        return heading, unit
    # The unit may follow with no mark, as in "lambda_FIT", or lead, as in "Annual failure rate".
    for gap in _WORD_BREAK.finditer(text):
        first = text[: gap.start()].casefold()
        second = text[gap.end() :].casefold()
        if _FIELDS.get(squeezed(first)) in DATA_FIELDS and _is_unit(text[gap.end() :]):
            return first, " ".join(_WORD_BREAK.split(text[gap.end() :])).casefold().strip()
        is_of_failure = squeezed(second).startswith("failure") and squeezed(second) in _FIELDS
        if is_of_failure and _is_unit(first):
            return second, first
    return heading, unit


def _is_unit(text: str) -> bool:
    # The 1 of "Q 1" and the A of "Rate A" tell columns apart, and are no units.
    is_suffix = text.isdecimal() or text.casefold() in ("a", "d", "s")
    return not is_suffix and units.parse(" ".join(_WORD_BREAK.split(text))) is not None


def _split_at_marked_unit(text: str) -> tuple[str, str]:
    """The same, for a unit that brackets, "per", "in" or a sign set off. It may be unknown."""
    heading = " ".join(text.casefold().split())
    # Squeezing would drop a percent sign, and so hide the unit of "probability %".
    if squeezed(heading.replace("%", "percent").replace("‰", "permille")) in _FIELDS:
        return heading, ""
    match = _UNIT_AT_END.search(heading) or re.search(r"[ _,](h|hrs?|hours|days|years|‰)$", heading)
    if not match or match.start() == 0:
        return heading, ""
    unit = next(group for group in match.groups() if group is not None)
    before = heading[: match.start()]
    # The λ of "Failure rate (λ)" is a symbol. FIT is both a heading and a unit.
    is_symbol = squeezed(unit) in _FIELDS and units.parse(unit) is None
    if is_symbol:
        return _split_at_marked_unit(before)
    # "Failure rate (λ) [1/h]" has both.
    inner, inner_unit = _split_at_marked_unit(before)
    return (inner, f"{inner_unit} {unit}".strip()) if squeezed(inner) in _FIELDS else (before, unit)
