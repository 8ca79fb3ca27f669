"""CSV and its relatives, whose delimiter is found from the text."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from rarejax.core.errors import ModelError
from rarejax.io import limits
from rarejax.io.place import Place
from rarejax.io.tables.sheets import Cell, Row, Sheet, tidy, too_many_cells
from rarejax.io.tables.table import kind_of
from rarejax.io.text import decode

# A tie goes to the first, since commas also occur within numbers and names.
_DELIMITERS = "\t;,|"
# Excel reads a first line such as "sep=;" as naming the delimiter.
_DELIMITER_LINE = re.compile(r"\A\"?sep=(.)\"?[^\S\n]*\r?\n", re.IGNORECASE)
_DOS_END_OF_FILE = "\x1a"
_SAMPLED_CHARACTERS = 2**17
_SAMPLED_ROWS = 200


class _Fit(NamedTuple):
    """How well a delimiter suits a text. A header outweighs any number of rows."""

    header_columns: int
    split_rows: int


def read(data: bytes, path: str, encoding: str | None) -> Sheet:
    """The cells of a delimited file."""
    text = decode(data, Place(path), encoding).rstrip(_DOS_END_OF_FILE)
    stated = _DELIMITER_LINE.match(text)
    if stated:
        delimiter = stated[1]
        text = "\n" + text[stated.end() :]  # The empty line keeps the line numbers right.
    else:
        sample = text[:_SAMPLED_CHARACTERS]
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(sample, candidate, path))
    if text.count(delimiter) + text.count("\n") > limits.CELLS:
        raise too_many_cells(Place(path))
    return Sheet(Place(path), list(_rows(text, delimiter, path)), delimiter)


def _fit(text: str, delimiter: str, path: str) -> _Fit:
    """The width of the header that a delimiter reveals, or else how many rows it splits."""
    split_rows = 0
    # The wrong delimiter, or the end of the sample, may leave a quotation open.
    with contextlib.suppress(ModelError):
        for index, row in enumerate(_rows(text, delimiter, path)):
            if len(row) > 1 and kind_of(row) is not None:
                return _Fit(header_columns=len(row), split_rows=0)
            if index == _SAMPLED_ROWS:
                break
            split_rows += len(row) > 1
    return _Fit(header_columns=0, split_rows=split_rows)


def _rows(text: str, delimiter: str, path: str) -> Iterator[Row]:
    # The strict reader would refuse spaces after a closing quote.
    text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
    stream = io.StringIO(text, newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for record in reader:
            row = {
                column: Cell(content, Place(path, line, column))
                for column, content in enumerate(map(tidy, record))
                if content
            }
            line = reader.line_num + 1  # A quoted cell may take several lines.
            if row:
                yield row
    except csv.Error:
        raise Place(path, line).error(
            "A quoted cell is not closed, or is too long."
            ' Write a quotation mark inside a cell as "".'
        ) from None
