"""What a column holds, from the words at its head.

Each thing that a column can hold is a field, such as `"rate"`, and has many spellings. A heading is
compared with them after `squeezed` has removed its case, spaces and punctuation.
"""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from rarejax.io.tables.sheets import Cell

REPAIR = "repair "
"""The prefix of the fields that describe the time to repair, as in `"repair rate"`."""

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
    "fit": "fit, fits, fit rate",
}
_REPAIR_SPELLINGS = {
    "repair mean": "mttr, repair time, mean repair time, mean time to repair",
    "repair rate": "repair rate mu",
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

_NUMBERED_MEMBER = re.compile(r"(member|event|component|basicevent|be)\d+")
_UNIT_AT_END = re.compile(
    r"""
    \s*
    (?: [(\[] ([^()\[\]]*) [)\]]            # MTBF (years), MTBF [h]
      | (?:\b|_) ((?:per|in)[ _].*)         # rate per year, mttr_in_days
      | (/.*|%)                             # rate/h, probability %
      | [ _,] (h|hrs?|hours|days|years)     # MTTR hours
    )
    \s*$
    """,
    re.VERBOSE,
)
_SOUNDS_RELEVANT = re.compile(
    "rate|time|interval|test|factor|quantity|qty|count|numberof|prob|repair|fail|mt[bt]|reliab"
    "|avail|duty|coverage|locat|shift|offset|gamma|alpha|median|required|spare|crew|direct"
)
# The similarity, as `difflib` measures it, from which an unknown heading may be a misspelling.
_MISSPELLING_SIMILARITY = 0.8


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
_FIELDS = {
    **_fields_by_word(_LAW_SPELLINGS, prefixes=("", "life", "lifetime", "failure", "weibull")),
    **_fields_by_word(_REPAIR_LAW_SPELLINGS, prefixes=("repair",)),
    **_fields_by_word(_FAILURE_SPELLINGS),
    **_fields_by_word(_REPAIR_SPELLINGS),
    **_fields_by_word(_OTHER_SPELLINGS),
}

DATA_FIELDS = frozenset({*_LAW_SPELLINGS, *_FAILURE_SPELLINGS, *_REPAIR_LAW_SPELLINGS})
"""The fields that say how a component fails or is repaired."""

NAME_WORDS = [squeezed(spelling) for spelling in _OTHER_SPELLINGS["name"].split(",")]
"""The headings of a column of names, with the best first."""


class Column(NamedTuple):
    head: Cell
    field: str | None
    """What the column holds, or `None` if its heading is unknown."""
    word: str
    """The heading without its unit, squeezed."""
    unit: str
    """The unit as the heading gives it, in lower case. It is empty if there is none."""

    @property
    def names_weibull(self) -> bool:
        """Whether the heading, as in "Weibull shape", names the law as well as its parameter."""
        return self.word.startswith("weibull")

    @property
    def is_unread_but_sounds_relevant(self) -> bool:
        """Whether the heading is unknown, yet is like "test interval" or is a misspelling."""
        if self.field is not None:
            return False
        if _SOUNDS_RELEVANT.search(self.word):
            return True
        return bool(difflib.get_close_matches(self.word, _FIELDS, 1, _MISSPELLING_SIMILARITY))


def column_of(head: Cell) -> Column:
    """What the column under `head` holds."""
    heading, unit = _split_unit(" ".join(head.text.casefold().split()))
    word = squeezed(heading)
    field = "member" if _NUMBERED_MEMBER.fullmatch(word) else _FIELDS.get(word)
    return Column(head, field, word, unit)


def _split_unit(heading: str) -> tuple[str, str]:
    """The heading without its unit, and the unit."""
    # Squeezing would drop a percent sign, and so hide the unit of "probability %".
    if squeezed(heading.replace("%", "percent")) in _FIELDS:
        return heading, ""
    match = _UNIT_AT_END.search(heading)
    if not match or match.start() == 0:
        return heading, ""
    unit = next(group for group in match.groups() if group is not None)
    # The λ of "Failure rate (λ)" is a symbol. FIT is both a heading and a unit.
    is_symbol = squeezed(unit) in _FIELDS and squeezed(unit) != "fit"
    return heading[: match.start()], "" if is_symbol else unit
