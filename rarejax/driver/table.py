"""Small tables, as text, HTML and CSV. Users' names stay text in all three."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from rarejax.core.files import PathLike, replace_text

Row = tuple[Any, ...]

_ROWS_SHOWN = 20
# Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
_START_OF_FORMULA = re.compile(r"""(^|;)(?=[\s"']*[=+\-@＝＋－＠])""")
_UTF_8_MARK = "\ufeff"  # Without it, Excel reads the file in the local code page.


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name cannot drive a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, float | int)


def _shown(cell: Any) -> str:
    return f"{cell:.4g}" if isinstance(cell, float) else printable(str(cell))


def as_text(header: Sequence[str], rows: Sequence[Sequence[Any]], most: int | None = None) -> str:
    """The first `most` rows in aligned columns, with numbers to the right."""
    shown = [[_shown(cell) for cell in row] for row in rows[:most]]
    widths = [max(map(len, column)) for column in zip(header, *shown, strict=True)]
    aligns = [
        str.rjust if _is_number(cell) else str.ljust for cell in (rows[0] if rows else header)
    ]

    def line(texts: Sequence[str]) -> str:
        cells = zip(aligns, texts, widths, strict=True)
        return "  ".join(align(text, width) for align, text, width in cells).rstrip()

    lines = [line(header), *map(line, shown)]
    if len(shown) < len(rows):
        lines.append(f"... and {len(rows) - len(shown)} more")
    return "\n".join(lines)


def as_html(header: Sequence[str], rows: Sequence[Sequence[Any]], most: int | None = None) -> str:
    def data_cell(cell: Any) -> str:
        style = ' class="number"' if _is_number(cell) else ""
        return f"<td{style}>{html.escape(_shown(cell))}</td>"

    lines = ["".join(f"<th>{html.escape(name)}</th>" for name in header)]
    lines += ["".join(map(data_cell, row)) for row in rows[:most]]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{body}</table>"


def as_csv(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Numbers in full. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guarded(cell: Any) -> Any:
        return cell if _is_number(cell) else _START_OF_FORMULA.sub(r"\1'", printable(str(cell)))

    text = io.StringIO()
    csv.writer(text).writerows(map(guarded, row) for row in (header, *rows))
    return _UTF_8_MARK + text.getvalue()


class Tabular:
    """A result that prints as its estimate above its ranked `rows()`."""

    estimate: Any
    columns: tuple[str, ...]
    _remark = ""
    """What a reader of the table needs to be told, if anything."""

    def rows(self) -> list[Row]:
        raise NotImplementedError

    def to_csv(self, path: PathLike) -> None:
        """Write every row to the file `path`, for a spreadsheet."""
        replace_text(path, as_csv(self.columns, self.rows()))

    def __repr__(self) -> str:
        table = as_text(self.columns, self.rows(), _ROWS_SHOWN)
        return "\n".join(
            filter(None, [repr(self.estimate), table, textwrap.fill(self._remark, 100)])
        )

    def _repr_html_(self) -> str:
        table = as_html(self.columns, self.rows(), _ROWS_SHOWN)
        remark = self._remark and f"<p>{html.escape(self._remark)}</p>"
        return f"<p>{html.escape(repr(self.estimate))}</p>{table}{remark}"
