"""Numbers as people type them and as spreadsheets save them.

The decimal mark may be a point or a comma. Thousands may be separated by the other mark, a space or
an apostrophe. An exponent may be written `1E-06`, `1D-06`, `1×10^-6` or `1×10⁻⁶`.
"""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from rarejax.core.errors import ModelError
from rarejax.io.tables.sheets import Cell

_TIMES_TEN = re.compile(
    r"""
    \s* [x×*·] \s* 10
    (?: \^ | \*\* | (?=[⁻⁺⁰¹²³⁴-⁹]) )
    \(? (?P<exponent>[^()%]*) \)?
    """,
    re.VERBOSE,
)
_EXPONENT_LETTER = re.compile(r"\s*[ed]\s*(?=[+-]?\d)")
# 0.001 and 3,5e-6
_PLAIN = re.compile(r"(?=[.,]?\d)\d*(?:(?P<mark>[.,])\d*)?(?:e[+-]?\d{1,4})?", re.ASCII)
# 1,234,567 and 1 250,5
_GROUPED = re.compile(
    r"""
    [1-9]\d{0,2}
    (?P<separator>[ '’.,]) \d{3} (?: (?P=separator) \d{3} )*
    (?: (?!(?P=separator)) (?P<mark>[.,]) \d* )?
    """,
    re.ASCII | re.VERBOSE,
)
# 1,250 and 1.250, which match both of the above.
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}(?P<mark>[.,])\d{3}", re.ASCII)
_BLANKS = {"-", "--", "–", "—", "n/a", "na", "n.a.", "none", "null", "nan"}
_OTHER_MARK = {".": ",", ",": "."}


def is_blank(cell: Cell) -> bool:
    """Whether the cell says that it has no value, as "n/a" does."""
    return cell.text.casefold() in _BLANKS


def is_number(cell: Cell) -> bool:
    if cell.number is not None:
        return True
    digits = _unsigned(cell)
    return bool(_PLAIN.fullmatch(digits) or _GROUPED.fullmatch(digits))


def _normalised(text: str) -> str:
    """`text` without a percent sign, and with one way of writing minus signs and exponents."""
    # This comes first, because NFKC turns superscripts into plain digits.
    text = _TIMES_TEN.sub(r"e\g<exponent>", text)
    text = unicodedata.normalize("NFKC", text).lower()
    text = text.replace("−", "-").replace("–", "-")
    text = text.lstrip("'").removesuffix("%").strip()
    return _EXPONENT_LETTER.sub("e", text)


def _unsigned(cell: Cell) -> str:
    return _normalised(cell.text).lstrip("+-")


def _evident_mark(digits: str) -> str | None:
    """The decimal mark that `digits` must have been written with, if they show it."""
    if _AMBIGUOUS.fullmatch(digits):
        return None
    grouped = _GROUPED.fullmatch(digits)
    if grouped:
        return grouped["mark"] or _OTHER_MARK.get(grouped["separator"])
    plain = _PLAIN.fullmatch(digits)
    return plain["mark"] if plain else None


class NumberReader:
    """Reads the numbers of one table.

    Whether 1,234 is about one or about a thousand is settled by the table's other `cells`.
    """

    def __init__(self, cells: Iterable[Cell], delimiter: str | None) -> None:
        marks = (_evident_mark(_unsigned(cell)) for cell in cells if cell.number is None)
        self._marks_in_use = {mark for mark in marks if mark is not None}
        self._comma_separated = delimiter == ","

    def read(self, cell: Cell, *, below_thousand: bool = False, unit: float = 1.0) -> float:
        """The value of a cell.

        Args:
            cell: The cell.
            below_thousand: Whether the number is known to have no thousands separator.
            unit: A factor to multiply by. A cell with a percent sign has its own unit instead.
        """
        is_percentage = cell.text.endswith("%")
        # In decimal arithmetic, 0.1% is the same float as 0.001.
        if cell.number is not None:
            value = Decimal(repr(cell.number))
        else:
            value = self._parse(cell, below_thousand or is_percentage)
            value = value.scaleb(-2 if is_percentage else 0)
        number = float(value if is_percentage else value * Decimal(repr(unit)))
        underflowed = (number == 0) != (value == 0)
        if underflowed or not math.isfinite(number):
            raise cell.place.error(f"{cell.text!r} is beyond the range of floating-point numbers.")
        return number

    def _parse(self, cell: Cell, below_thousand: bool) -> Decimal:
        if not is_number(cell):
            raise _not_a_number(cell)
        text = _normalised(cell.text)
        digits = text[1:] if text.startswith(("+", "-")) else text
        if digits.startswith(("+", "-")):
            raise _not_a_number(cell)
        mark = _evident_mark(digits) or self._inferred_mark(cell, digits, below_thousand)
        ungrouped = re.sub(f"[ '’{_OTHER_MARK[mark]}]", "", text)
        return Decimal(ungrouped.replace(",", "."))

    def _inferred_mark(self, cell: Cell, digits: str, below_thousand: bool) -> str:
        """The decimal mark of a number that does not show it."""
        ambiguous = _AMBIGUOUS.fullmatch(digits)
        if not ambiguous:
            return "."  # It has no mark, so either will do.
        mark = ambiguous["mark"]
        if below_thousand:
            return mark
        if len(self._marks_in_use) == 1:
            return next(iter(self._marks_in_use))
        # Where the comma is the decimal mark, spreadsheets do not separate cells by commas.
        if not self._marks_in_use and self._comma_separated and mark == ".":
            return mark
        whole = digits.replace(mark, "")
        decimal = digits.replace(",", ".")
        raise cell.place.error(
            f"{cell.text!r} is ambiguous: its separator may mark thousands or decimals."
            f" Write {whole} or {decimal}0."
        )


def _not_a_number(cell: Cell) -> ModelError:
    return cell.place.error(f"{cell.text!r} is not a number. Write it like 0.001, 1E-03 or 0.1%.")
