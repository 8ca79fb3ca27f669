"""CSV and its relatives, whose delimiter is found from the text."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from rarejax.core.errors import ModelError
from rarejax.io import limits
from rarejax.io.limits import Budget
from rarejax.io.place import Place
from rarejax.io.tables.choices import Choices
from rarejax.io.tables.sheets import Cell, Row, Sheet, tidy
from rarejax.io.tables.table import HEADER_SEARCH_ROWS, Kind, kind_of

# A tie goes to the first, since commas also occur within numbers and names.
_DELIMITERS = "\t;,|"
# Excel reads a first line such as "sep=;" as naming the delimiter.
_DELIMITER_LINE = re.compile(r"\A\"?sep=(.)\"?[^\S\n]*\r?\n", re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_FILLED_LINE = re.compile(r"\w[^\r\n]*")
_NAME = re.compile(r"\b[^\W\d]\w*")
_DOS_END_OF_FILE = "\x1a"
_SAMPLED_CHARACTERS = 2**17
_SAMPLED_ROWS = 200


class _Fit(NamedTuple):
    """How well a delimiter suits a text. A header outweighs any number of rows."""

    header_columns: int
    split_rows: int


def read(text: str, path: str, choices: Choices, budget: Budget, by_default: Kind) -> Sheet:
    """The cells of a delimited file. With no header, it is of the kind `by_default`."""
    text = text.rstrip(_DOS_END_OF_FILE)
    stated = _DELIMITER_LINE.match(text)
    if stated:
        delimiter = stated[1]
        text = "\n" + text[stated.end() :]  # The empty line keeps the line numbers right.
    else:
        sample = text[:_SAMPLED_CHARACTERS]
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(sample, candidate, path, choices))
    file = Place(path)
    lines = max(text.count("\n"), text.count("\r"))
    budget.spend_cells(text.count(delimiter) + lines, file)

    # Parsing is slow, so the other limits are checked on the text, once the header shows which.
    rows = _rows(text, delimiter, path)
    top = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    widest_first = sorted(top, key=lambda row: len(row) == 1)
    kind = next(filter(None, (kind_of(row, choices) for row in widest_first)), by_default)
    _check_size(text, lines, kind, file)
    return Sheet(file, [*top, *rows], delimiter)


def _check_size(text: str, lines: int, kind: Kind, file: Place) -> None:
    most_rows = limits.LISTED_SETS if kind is Kind.SETS else limits.COMPONENTS
    if lines > most_rows:
        filled = sum(1 for _ in _FILLED_LINE.finditer(text))
        limits.check(filled - HEADER_SEARCH_ROWS, most_rows, "rows", file)
    if kind is Kind.SETS:
        members = sum(map(text.count, ",;*&")) + lines
        limits.check(members, limits.CELLS, "members of sets", file)
        if members > limits.LISTED_SETS:
            names = {match[0] for match in _NAME.finditer(text)}
            limits.check(len(names), limits.LISTED_SETS, "different names", file)


def _fit(text: str, delimiter: str, path: str, choices: Choices) -> _Fit:
    """The width of the header that a delimiter reveals, or else how many rows it splits."""
    split_rows = 0
    # The wrong delimiter, or the end of the sample, may leave a quotation open.
    with contextlib.suppress(ModelError):
        for index, row in enumerate(_rows(text, delimiter, path)):
            if len(row) > 1 and kind_of(row, choices) is not None:
                return _Fit(header_columns=len(row), split_rows=0)
            if index == _SAMPLED_ROWS:
                break
            split_rows += len(row) > 1
    return _Fit(header_columns=0, split_rows=split_rows)


def _rows(text: str, delimiter: str, path: str) -> Iterator[Row]:
    # The strict reader would refuse spaces after a closing quote.
    text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
    # A `StringIO` would hold a copy of four bytes to the character.
    lines = (match[0] for match in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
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
