"""What is known to have no bearing on an answer.

A column, attribute or title that is not read gets a warning, unless it is known to be harmless. So
a word that is missing from these lists costs a warning, and never a silent wrong number.
"""

import re


def _words(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


_DESCRIPTIONS = _words(
    """
    description desc label comment note remark text title reference ref source origin manufacturer
    vendor supplier maker owner operator author creator location place city country site system
    subsystem function flavor flavour shape
    """
)
_BOOKKEEPING = _words(
    """
    index idx no nr row rank id uid name tag code key serial drawing document page revision rev
    version date modified updated area zone room building region cost price capacity bandwidth
    voltage x y z latitude longitude lat lon lng pos position coordinates colour color fill width
    height graphics style font url
    """
)
_ORDINARY_WORDS = _words(
    """
    a all an and at by do for from me not of on our the this to with
    approved checked confidential created draft edit exported final first generated issue only
    prepared read report result review sheet summary table total
    analysis basic component cut data database edge equipment event export failure fault input
    link list minimal model network node plant probability project set study topology tree
    """
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\dA-Z_]*")
# Dates, and whole numbers that are no round thousands, cannot be a scale such as 1e-6 or 1000.
_DATE_OR_SERIAL = re.compile(r"\b(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|(?!10+\b)\d{1,4})\b")
_PUNCTUATION = re.compile(r"[\s,;:.!#()\[\]'\"_=–—-]|^//")


def _is_among(word: str, known: frozenset[str]) -> bool:
    return word in known or word.removesuffix("s") in known


def _noun(heading: str) -> str:
    """What a heading is about, which is its last word: the cost of "Spare part cost (EUR)"."""
    words = _WORD.findall(re.sub(r"[(\[].*", "", heading) or heading)
    return words[-1].casefold() if words else ""


def is_description(heading: str) -> bool:
    """Whether the heading is that of text for people. Numbers under it are not accounted for."""
    return _is_among(_noun(heading), _DESCRIPTIONS)


def is_bookkeeping(heading: str) -> bool:
    """Whether the heading is that of identifiers, dates, costs or drawing data."""
    is_serial = re.fullmatch(r"#|(part|serial|item|row|line)?[ _]?number", heading, re.IGNORECASE)
    return bool(is_serial) or _is_among(_noun(heading), _BOOKKEEPING)


def is_heading(heading: str) -> bool:
    return is_description(heading) or is_bookkeeping(heading)


def is_text(text: str) -> bool:
    """Whether a title or a note is made only of words that say nothing about the numbers."""
    known = _DESCRIPTIONS | _BOOKKEEPING | _ORDINARY_WORDS
    words = _PUNCTUATION.sub(" ", _DATE_OR_SERIAL.sub(" ", text)).casefold().split()
    return all(_is_among(word, known) for word in words)
