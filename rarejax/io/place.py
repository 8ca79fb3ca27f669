"""A position in a file, which errors and warnings point to."""

import warnings
from typing import NamedTuple

from rarejax.core.errors import ModelError


class Place(NamedTuple):
    """A file, a line of it, or a cell of a table. The last prints as `data.csv:3 (cell B3)`."""

    path: str
    line: int | None = None
    """Counted from 1."""
    column: int | None = None
    """Counted from 0."""

    def __str__(self) -> str:
        if self.line is None:
            return self.path
        if self.column is None:
            return f"{self.path}:{self.line}"
        return f"{self.path}:{self.line} (cell {_column_letters(self.column)}{self.line})"

    def error(self, cause: object) -> ModelError:
        """The error to raise for a mistake here."""
        return ModelError(f"{self}: {cause}")

    def warn(self, cause: str) -> None:
        """Say that something here was converted, guessed or left out."""
        warnings.warn(f"{self}: {cause}", stacklevel=2)


def _column_letters(column: int) -> str:
    """A spreadsheet's name for a column: A to Z, then AA, AB and so on."""
    letters = ""
    remaining = column + 1
    while remaining:
        remaining, digit = divmod(remaining - 1, 26)
        letters = chr(ord("A") + digit) + letters
    return letters
