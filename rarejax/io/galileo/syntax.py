"""The words and statements of a Galileo file. A statement ends at `;`, and may span lines."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from rarejax.io import limits
from rarejax.io.limits import Budget
from rarejax.io.place import Place

_OPENING = re.compile(r'(?:^|;|\*/)[ \t]*toplevel[\s"“]+[^;,\n]+\s*;', re.MULTILINE | re.IGNORECASE)
_WORD = re.compile(
    r"""
    (?P<skipped> \s+ | //[^\n]* | /\*.*?\*/ )
    | ["“] (?P<quoted> [^"“”\n]* ) ["”]
    | (?P<sign> [;=~(),] )
    | (?P<bare> p(?:and|or)<= | (?: [^\s;=~(),"“”/] | /(?![/*]) )+ )
    """,
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SIGNED_NUMBER = re.compile(f"[-+]?{NUMBER}")
# A message shows no more of a word than this.
_LONGEST_SHOWN = 60


class Word(NamedTuple):
    """A name, a number or a sign. One in quotes is never a keyword or a sign."""

    text: str
    place: Place
    is_quoted: bool = False
    is_sign: bool = False

    def __repr__(self) -> str:
        return repr(self.text[:_LONGEST_SHOWN])

    @property
    def keyword(self) -> str:
        return "" if self.is_quoted else self.text.casefold()


Statement = list[Word]


def is_galileo(text: str, path: str) -> bool:
    return path.lower().endswith(".dft") or bool(_OPENING.search(text))


def _words(text: str, path: str, budget: Budget) -> Iterator[Word]:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    place = Place(path, 1)
    position = 0
    while position < len(text):
        match = _WORD.match(text, position)
        if match is None:
            is_comment = text.startswith("/*", position)
            raise place.error(f"A {'comment' if is_comment else 'quotation'} is never closed.")
        position = match.end()
        if match.lastgroup != "skipped":
            budget.spend_cells(1, place)
            word = match[match.lastgroup or 0]
            yield Word(word, place, match.lastgroup == "quoted", match.lastgroup == "sign")
        elif lines := match[0].count("\n"):
            place = Place(path, (place.line or 1) + lines)


def statements(text: str, path: str, budget: Budget) -> list[Statement]:
    found: list[Statement] = [[]]
    for word in _words(text, path, budget):
        if word.keyword != ";":
            found[-1].append(word)
        elif found[-1]:
            limits.check(len(found), limits.DYNAMIC_ELEMENTS, "events and gates", word.place)
            found.append([])
    if found[-1]:
        raise found[-1][-1].place.error(
            "The last statement has no ';', so the file may have been cut short. Add one if not."
        )
    return found[:-1]


def number(word: Word, what: str, parameters: Mapping[str, float]) -> float:
    """The value of a number, or of a parameter that the file has declared."""
    if word.text in parameters:
        return parameters[word.text]
    if not _SIGNED_NUMBER.fullmatch(word.text) or not math.isfinite(float(word.text)):
        raise word.place.error(
            f"{what} must be a number such as 2.5e-4, or a declared param, not {word!r}."
        )
    value = float(word.text)
    if value == 0 and re.search("[1-9]", word.text.lower().partition("e")[0]):
        raise word.place.error(f"{what} is {word!r}, which is too small for a float64.")
    return value


def missing_semicolon(statement: Statement, word: Word) -> str:
    """A sentence for an error at `word`, if that is on a later line than its statement began."""
    earlier = [each.place.line for each in statement if each.place < word.place]
    return f" Is a ';' missing at the end of line {earlier[-1]}?" if earlier else ""
