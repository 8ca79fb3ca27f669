"""Numbers as people type them and spreadsheets save them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from rarejax.io.tables.sheets import Cell

_TIMES_TEN = re.compile(r"\s*[x×*·]\s*10(?:\^|\*\*|(?=[⁻⁺⁰¹²³⁴-⁹]))\(?([^()%]*)\)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([ '’.,])\d{3})(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)
_EITHER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_PLAIN = re.compile(r"(?=[.,]?\d)\d*(?:([.,])\d*)?(?:e[+-]?\d{1,4})?", re.ASCII)
_BLANKS = {"-", "--", "–", "—", "n/a", "na", "n.a.", "none", "null", "nan"}
_OTHER = {".": ",", ",": "."}


def is_blank(cell: Cell) -> bool:
    return cell.text.casefold() in _BLANKS


def _bare(text: str) -> str:
    """Without sign or percent sign, and with one way of writing exponents."""
    text = (
        unicodedata.normalize("NFKC", _TIMES_TEN.sub(r"e\1", text))
        .lower()
        .replace("−", "-")
        .replace("–", "-")
    )
    return re.sub(r"\s*[ed]\s*(?=[+-]?\d)", "e", text.lstrip("'").removesuffix("%").strip())


def _mark(digits: str) -> str | None:
    """The decimal mark that `digits` can only have been written with."""
    if _EITHER.fullmatch(digits):
        return None
    if grouped := _GROUPED.fullmatch(digits):
        return grouped[2] or _OTHER.get(grouped[1])
    return plain[1] if (plain := _PLAIN.fullmatch(digits)) else None


def is_number(cell: Cell) -> bool:
    digits = _bare(cell.text).lstrip("+-")
    return cell.number is not None or bool(_PLAIN.fullmatch(digits) or _GROUPED.fullmatch(digits))


class Numbers:
    """Reads the numbers of one table. Whether 1,234 is about one or a thousand is settled by its
    other cells.
    """

    def __init__(self, cells: Iterable[Cell], delimiter: str | None) -> None:
        self._marks = {
            _mark(_bare(cell.text).lstrip("+-")) for cell in cells if cell.number is None
        } - {None}
        self._commas = delimiter == ","

    def read(self, cell: Cell, *, small: bool = False, unit: float = 1.0) -> float:
        """The cell's value times `unit`, unless it has a percent sign. A `small` one is below a
        thousand.
        """
        percent = cell.text.endswith("%")
        if cell.number is not None:
            value = Decimal(repr(cell.number))
        elif is_number(cell):
            text = _bare(cell.text)
            digits = text[text[0] in "+-" :]
            if not digits[:1].isdigit() and digits[:1] not in ".,":
                raise _not_a_number(cell)
            mark = _mark(digits) or self._settled(cell, digits, small or percent)
            value = Decimal(re.sub(rf"[ '’{_OTHER[mark]}]", "", text).replace(",", ".")).scaleb(
                -2 * percent
            )
        else:
            raise _not_a_number(cell)
        number = float(value if percent else value * Decimal(repr(unit)))
        if not math.isfinite(number) or (number == 0) != (value == 0):
            raise cell.place.error(f"{cell.text!r} is beyond the range of floating-point numbers.")
        return number

    def _settled(self, cell: Cell, digits: str, small: bool) -> str:
        if not (either := _EITHER.fullmatch(digits)):
            return "."
        if small or (not self._marks and self._commas and either[1] == "."):
            return either[1]
        if len(self._marks) == 1:
            return "." if "." in self._marks else ","
        whole = digits.replace(either[1], "")
        decimal = digits.replace(",", ".")
        raise cell.place.error(
            f"{cell.text!r} is ambiguous: its separator may mark thousands or decimals."
            f" Write {whole} or {decimal}0."
        )


def _not_a_number(cell: Cell) -> Exception:
    return cell.place.error(f"{cell.text!r} is not a number. Write it like 0.001, 1E-03 or 0.1%.")
