"""Delimited text and workbooks as rows of cells that know where they came from."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from rarejax.core.errors import ModelError
from rarejax.io import limits
from rarejax.io.text import Place, decode

_DELIMITERS = "\t;,|"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_HINT = re.compile(r"\A\"?sep=(.)\"?[^\S\n]*\r?\n", re.IGNORECASE)
_GUARDED = re.compile(r"'[=+\-@']")
_SAMPLED_ROWS = 200


class Cell(NamedTuple):
    text: str
    place: Place
    number: float | None = None
    """The value of a cell that its file marks as a number, and so has no doubt about separators."""


Row = dict[int, Cell]
"""The cells that are not blank, by column."""


@dataclass
class Sheet:
    place: Place
    rows: list[Row]
    """Those that are not blank."""
    delimiter: str | None = None


def tidy(text: str) -> str:
    """Without stray spaces, invisible marks or the apostrophe that keeps a name from being a
    formula.
    """
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\xa0", " "))
    text = text.strip()
    return text[1:] if _GUARDED.match(text) else text


def from_text(
    data: bytes, path: str, encoding: str | None, is_header: Callable[[Row], bool]
) -> Sheet:
    """The delimiter is the one that reveals a header of several columns, or else the one that most
    rows have.
    """
    text = decode(data, Place(path), encoding).rstrip("\x1a")
    if hint := _HINT.match(text):
        delimiter = hint[1]
        text = "\n" + text[hint.end() :]
    else:
        head = text[: 2**17]
        delimiter = max(_DELIMITERS, key=lambda d: _fitness(head, d, path, is_header))
    if text.count(delimiter) + text.count("\n") > limits.CELLS:
        raise _too_many_cells(Place(path))
    return Sheet(Place(path), list(_rows(text, delimiter, path)), delimiter)


def _fitness(
    text: str, delimiter: str, path: str, is_header: Callable[[Row], bool]
) -> tuple[int, int]:
    rows: list[Row] = []
    try:
        for row in _rows(text, delimiter, path):
            if len(row) > 1 and is_header(row):
                return len(row), 0
            if len(rows) == _SAMPLED_ROWS:
                break
            rows.append(row)
    except ModelError:
        pass
    return 0, sum(len(row) > 1 for row in rows)


def _rows(text: str, delimiter: str, path: str) -> Iterator[Row]:
    # Spaces after a closing quote would otherwise be an error.
    text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for texts in reader:
            row = {j: Cell(t, Place(path, line, j)) for j, t in enumerate(map(tidy, texts)) if t}
            line = reader.line_num + 1
            if row:
                yield row
    except csv.Error:
        raise Place(path, line).error(
            "A quoted cell is not closed, or is too long."
            ' Write a quotation mark inside a cell as "".'
        ) from None


def from_workbook(data: bytes, path: str) -> list[Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise Place(path).error(
            "Reading xlsx needs openpyxl. Install rarejax's xlsx extra."
        ) from None
    try:
        with warnings.catch_warnings(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
            if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
                raise Place(path).error(
                    f"The workbook unpacks past the limit of {limits.FILE_BYTES >> 20} MiB."
                )
            values, formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(data), read_only=True, data_only=only, keep_links=False
                )
                for only in (True, False)
            )
            seen = Counter[str]()
            pairs = zip(values.worksheets, formulas.worksheets, strict=True)
            return [_worksheet(*pair, f"{path}[{pair[0].title}]", seen) for pair in pairs]
    except ModelError:
        raise
    except Exception as error:  # The library raises whatever its parts do.
        raise Place(path).error(
            "The file is damaged, or is not an xlsx workbook. Save it as xlsx or CSV."
        ) from error


def _worksheet(values: Any, formulas: Any, name: str, seen: Counter[str]) -> Sheet:
    rows = []
    (
        values.reset_dimensions(),
        formulas.reset_dimensions(),
    )  # What a file says of its own size may be wrong.
    for line, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        seen["cells"] += len(pair[0]) + 1
        if seen["cells"] > limits.CELLS:
            raise _too_many_cells(Place(name))
        cells = (
            _cell(*both, Place(name, line, j)) for j, both in enumerate(zip(*pair, strict=True))
        )
        if row := {j: cell for j, cell in enumerate(cells) if cell.text}:
            rows.append(row)
    return Sheet(Place(name), rows)


def _cell(cell: Any, written: Any, place: Place) -> Cell:
    value = cell.value
    if value is None:
        unsolved = written.data_type == "f" and cell.data_type != "str"
        return Cell("(a formula with no saved value)" if unsolved else "", place)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return Cell(tidy(str(value)), place)
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return Cell(f"{100 * value:g}%", place, float(value))
    return Cell(repr(value).removesuffix(".0"), place, float(value))


def _too_many_cells(place: Place) -> ModelError:
    return place.error(f"The table has more than the limit of {limits.CELLS:,} cells.")
