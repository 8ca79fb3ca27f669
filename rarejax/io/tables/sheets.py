"""Rows of cells that know where they came from, whatever the format of their file."""

import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from rarejax.io.place import Place

# For `str.translate`, which deletes these zero-width spaces, joiners and marks of direction.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_NO_BREAK_SPACE = "\xa0"
_ESCAPED_FORMULA = re.compile(r"'[=+\-@']")


class Cell(NamedTuple):
    text: str
    place: Place
    number: float | None = None
    """The value, if the file stores the cell as a number. Its separators then need no guessing."""


Row = dict[int, Cell]
"""The cells that are not blank, by column."""


@dataclass
class Sheet:
    """A delimited file, or one sheet of a workbook."""

    place: Place
    rows: list[Row]
    """The rows that are not blank."""
    delimiter: str | None = None
    title: str = ""
    """What the sheet is called in its workbook."""


def first_cell(row: Row) -> Cell:
    return next(iter(row.values()))


def joined(row: Row) -> Cell:
    """A title or a note as one cell, though the delimiter may have cut it into several."""
    return Cell(", ".join(cell.text for cell in row.values()), first_cell(row).place)


def is_comment(row: Row) -> bool:
    """Whether a row opens with `# ` or `//`, or is a lone `#note`. `#1` is a name."""
    text = first_cell(row).text
    if text.startswith(("# ", "//")):
        return True
    return len(row) == 1 and text.startswith("#") and not text[1:2].isdigit()


def tidy(text: str) -> str:
    """A cell's text as it looks on the screen, so that names which look alike are equal.

    It loses stray spaces, invisible marks, and the apostrophe that keeps a spreadsheet from running
    a name as a formula.
    """
    if not text.isascii():
        visible = text.translate(_INVISIBLE).replace(_NO_BREAK_SPACE, " ")
        text = unicodedata.normalize("NFC", visible)
    text = text.strip()
    return text[1:] if _ESCAPED_FORMULA.match(text) else text
