"""Numbers as people type them and as spreadsheets save them.

The decimal mark may be a point or a comma. Thousands may be separated by the other mark, a space or
an apostrophe. An exponent may be written `1E-06`, `1D-06`, `1×10^-6` or `1×10⁻⁶`.
"""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction

from rarejax.core.errors import ModelError
from rarejax.io import units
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
_START_OF_UNIT = re.compile(r"(?<=[\d.%⁰¹²³⁴-⁹])(?=[^\d.,%])")
_LONGEST_AMOUNT = 80


def is_blank(cell: Cell) -> bool:
    """Whether the cell says that it has no value, as "n/a" does."""
    return cell.text.casefold() in _BLANKS


def is_number(cell: Cell) -> bool:
    if cell.number is not None or _PLAIN.fullmatch(cell.text):
        return True
    # Most names end here, and a long list has millions.
    if cell.text[:1].isalpha():
        return False
    digits = _unsigned(cell)
    return bool(_PLAIN.fullmatch(digits) or _GROUPED.fullmatch(digits))


def without_unit(cell: Cell) -> tuple[Cell, str]:
    """The number and the unit of a cell like `2e-6/h`. Any other cell is returned with no unit."""
    is_plain = is_number(Cell(cell.text, cell.place))
    if not is_plain and len(cell.text) <= _LONGEST_AMOUNT:
        for start in reversed(list(_START_OF_UNIT.finditer(cell.text))):
            number = Cell(cell.text[: start.start()], cell.place)
            unit = cell.text[start.start() :].strip()
            # A second number, as in "2 10" or "1-1", is no unit.
            if is_number(number) and not is_number(Cell(unit, cell.place)) and units.parse(unit):
                return number._replace(number=cell.number), unit
    return cell, ""


def starts_with_number(cell: Cell) -> bool:
    """Whether the cell is a number, with or without a unit."""
    number, _ = without_unit(cell)
    return is_number(number)


def as_float(value: Decimal | Fraction, cell: Cell) -> float:
    """The float nearest to the value of a cell."""
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    underflowed = (number == 0) != (value == 0)
    if underflowed or not math.isfinite(number):
        raise cell.place.error(f"{cell.text!r} is beyond the range of floating-point numbers.")
    return number


def _normalised(text: str) -> str:
    """`text` without a percent sign, and with one way of writing minus signs and exponents."""
    if _PLAIN.fullmatch(text):
        return text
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
        numbers = (without_unit(cell)[0] for cell in cells if cell.number is None)
        marks = (_evident_mark(_unsigned(number)) for number in numbers)
        self._marks_in_use = {mark for mark in marks if mark is not None}
        self._comma_separated = delimiter == ","

    def read(self, cell: Cell, *, below_thousand: bool = False) -> float:
        """The value of a cell, which may be known to be `below_thousand`."""
        if cell.number is not None:
            return as_float(Decimal(repr(cell.number)), cell)
        is_percentage = cell.text.endswith("%")
        value = self._parse(cell, below_thousand or is_percentage)
        # In decimal arithmetic, 0.1% is the same float as 0.001.
        return as_float(value.scaleb(-2 if is_percentage else 0), cell)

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
