"""Units of time, of rate and of probability, as engineers write them.

Tables, Open-PSA files and the `time` argument all share this one reading. A unit is

    [scale] [failures] [per [scale]] [unit of time, or demand]

so it covers `years`, `1e-6/h`, `failures per million hours`, `%/1000 h`, `years-1` and `ppm`. Text
with any other word is no unit, and the caller refuses it. This module must not import JAX.
"""

import functools
import re
import unicodedata
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

# The power of time in a quantity.
TIME = 1
RATE = -1
NUMBER = 0


class Unit(NamedTuple):
    """A number x in this unit is x · scale · hours^power in hours."""

    power: int
    hours: Fraction = Fraction(1)
    """The length of its unit of time."""
    scale: Fraction = Fraction(1)
    per_demand: bool = False

    def factor(self, hours: Fraction) -> Fraction:
        """What converts a number in this unit to a unit of time that is `hours` long."""
        return self.scale * (self.hours / hours) ** self.power


# Cited: the year of 8,760 hours is that of IEC 61508. A month is a twelfth of it.
_SPELLINGS_BY_LENGTH = {
    Fraction(1, 3600): "second sec s",
    Fraction(1, 60): "minute min",
    Fraction(1): "hour hr h",
    Fraction(24): "day d",
    Fraction(168): "week wk",
    Fraction(730): "month mo",
    Fraction(8760): "year yr y a annum",
}
HOUR = Fraction(1)
YEAR = Fraction(8760)
_LENGTHS = {
    spelling: hours
    for hours, listed in _SPELLINGS_BY_LENGTH.items()
    for word in listed.split()
    for spelling in ([word, word + "s"] if len(word) > 1 else [word])
}
_SCALES = {
    "%": Fraction(1, 100),
    "percent": Fraction(1, 100),
    "percentage": Fraction(1, 100),
    "pct": Fraction(1, 100),
    "‰": Fraction(1, 1000),
    "ppm": Fraction(1, 10**6),
    "hundred": Fraction(100),
    "thousand": Fraction(1000),
    "thousands": Fraction(1000),
    "mille": Fraction(1000),
    "million": Fraction(10**6),
    "millions": Fraction(10**6),
    "billion": Fraction(10**9),
    # These are what is left of 10⁶ and 10⁹ when a program drops the superscript.
    "106": Fraction(10**6),
    "109": Fraction(10**9),
}
_ABBREVIATIONS = {
    "fit": "per billion hours",
    "fits": "per billion hours",
    "fpmh": "per million hours",
    "mh": "million hours",
    "mhr": "million hours",
    "mhrs": "million hours",
    "kh": "thousand hours",
    "khr": "thousand hours",
    "hourly": "per hour",
    "yearly": "per year",
    "annual": "per year",
    "cent": "hundred",
}
_PER = ("per", "/")
_DEMANDS = ("demand", "demands", "dem")
_WORDS_THAT_CHANGE_NOTHING = (
    *("failure", "failures", "fails", "f", "faults", "repairs", "events", "outages"),
    *("occurrences", "occ", "in", "of", "x", "×", "*", "·"),
    *("operating", "operation", "calendar", "reactor"),
)
_PLAIN_NUMBERS = ("-", "–", "0-1", "0..1", "fraction", "probability", "dimensionless", "p.u.", "pu")

_SUPERSCRIPT = re.compile("[⁻⁺⁰¹²³⁴-⁹]+")
_TOKEN = re.compile(
    r"""
      (?<![\d.]) 10 \s* (?: \^ | \*\* | (?=-) ) \s* \(? (?P<exponent>[+-]?\d{1,2}) (?!\d) \)?
    | (?P<reciprocal> (?<=[a-z]) \s* (?:\^|\*\*)? \(? -1 (?!\d) \)? )
    | (?P<grouped> \d{1,3} (?:[ ,']000){1,4} (?!\d) )
    | (?P<number> (?: \d{1,12} (?:\.\d{1,12})? | (?<![a-z]) ) e [+-]? \d{1,2} (?!\d)
                | \d{1,12} (?:\.\d{1,12})? )
    | (?P<word> [^\W\d_]+ | [^\s_.-] )
    """,
    re.VERBOSE | re.IGNORECASE,
)
_LONGEST_UNIT = 60


class _Token(NamedTuple):
    value: str | Fraction
    start: int
    end: int


def name_of(hours: Fraction) -> str:
    """The plural name of a unit of time, such as `"years"`."""
    return _SPELLINGS_BY_LENGTH[hours].split()[0] + "s"


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Unit | None:
    """The unit that the whole of `text` is, or `None`."""
    if len(text) > _LONGEST_UNIT:
        return None
    text = _normalised(text).strip()
    if text[:1] + text[-1:] in ("()", "[]"):
        text = text[1:-1].strip()
    if text.casefold() in _PLAIN_NUMBERS:
        return Unit(NUMBER)
    return _unit_of([token.value for token in _tokens(text)])


def may_mean_demands(text: str) -> bool:
    """Whether a unit is `/d`, which is per demand in a PSA and per day anywhere else."""
    return bool(re.search(r"(/|\bper\b)\s*d\W*$", text, re.IGNORECASE))


class Mention(NamedTuple):
    """A unit within a sentence."""

    unit: Unit
    text: str
    before: str
    """The part of the sentence that precedes it."""
    is_amount: bool
    """Whether it opens with a number, as "24 hours" and "95%" do, and so may be no unit at all."""


def mentions(sentence: str) -> Iterator[Mention]:
    """The units in a sentence such as a title. Each is the longest run of words that is one."""
    sentence = _normalised(sentence)
    for run in _runs_of_unit_words(sentence):
        values = [token.value for token in run]
        unit = _unit_of(values)
        # A lone "a", "s" or whole number is far more often something else.
        is_evident = unit is not None and (
            unit.power == RATE
            or unit.scale < 1
            or any(value in _LENGTHS and len(str(value)) > 1 for value in values)
            or any(value in _DEMANDS or value in _SCALES for value in values)
        )
        if unit is not None and is_evident:
            start = run[0].start
            text = sentence[start : run[-1].end]
            yield Mention(unit, text, sentence[:start], isinstance(values[0], Fraction))


def _runs_of_unit_words(sentence: str) -> Iterator[list[_Token]]:
    run: list[_Token] = []
    for token in _tokens(sentence):
        is_the_verb = sentence[token.start : token.end] in ("fit", "fits", "Fit", "Fits")
        if _is_unit_word(token.value) and not is_the_verb:
            run.append(token)
        elif run:
            yield run
            run = []
    if run:
        yield run


def _is_unit_word(value: str | Fraction) -> bool:
    kinds = (_LENGTHS, _SCALES, _PER, _DEMANDS, _WORDS_THAT_CHANGE_NOTHING, ("^-1",))
    return isinstance(value, Fraction) or any(value in kind for kind in kinds)


def _normalised(text: str) -> str:
    # This comes first, because NFKC turns superscripts into plain digits.
    text = _SUPERSCRIPT.sub(r"^\g<0>", text)
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        written = match[0].casefold()
        values: list[str | Fraction]
        if match["exponent"]:
            values = [Fraction(10) ** int(match["exponent"])]
        elif match["reciprocal"]:
            values = ["^-1"]
        elif match["grouped"]:
            values = [Fraction(re.sub(r"\D", "", written))]
        elif match["number"] and written not in _SCALES:
            values = [Fraction("1" + written if written.startswith("e") else written)]
        else:
            values = [*_ABBREVIATIONS.get(written, written).split()]
        yield from (_Token(value, match.start(), match.end()) for value in values)


def _unit_of(values: list[str | Fraction]) -> Unit | None:
    values = [value for value in values if value not in _WORDS_THAT_CHANGE_NOTHING]
    if len(values) > 1 and values[-1] == "^-1":
        values = [*values[:-2], "/", values[-2]]
    # "FIT" brings its own "per", so "per FIT" and "per km per year" both end here.
    divisions = [index for index, value in enumerate(values) if value in _PER]
    if not values or len(divisions) > 1:
        return None

    last = values[-1]
    has_dimension = last in _LENGTHS or last in _DEMANDS
    scales = values[:-1] if has_dimension else values
    split = divisions[0] if divisions else len(scales)
    above = _product(scales[:split])
    below = _product(scales[split + 1 :])
    if above is None or below is None or (divisions and last in _PER):
        return None
    if last in _DEMANDS:
        return Unit(NUMBER, scale=above / below, per_demand=True)
    if has_dimension:
        return Unit(RATE if divisions else TIME, _LENGTHS[str(last)], above / below)
    # A bare number is a unit only if it is a power of ten.
    scale = above / below
    is_power_of_ten = re.fullmatch(r"(1/)?10*", str(scale))
    return Unit(NUMBER, scale=scale) if is_power_of_ten else None


def _product(values: list[str | Fraction]) -> Fraction | None:
    """The product of some scales, or `None` if they are not that."""
    product = Fraction(1)
    for value in values:
        factor = value if isinstance(value, Fraction) else _SCALES.get(value)
        # "10%" is an amount, such as a percentile.
        if not factor or (value in ("%", "percent") and len(values) > 1):
            return None
        product *= factor
    return product
