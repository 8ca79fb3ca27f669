"""Small tables, as text, HTML and CSV."""

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any

from rarejax.core.files import PathLike, replace_text

_FORMULA = re.compile(r"""(^|;)(?=[\s"']*[=+\-@＝＋－＠])""")


def _cells(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [
        list(header),
        *([f"{x:.4g}" if isinstance(x, float) else printable(str(x)) for x in row] for row in rows),
    ]


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_text(header: Sequence[str], rows: Sequence[Sequence[Any]], most: int | None = None) -> str:
    cells = _cells(header, rows[:most])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    textual = [not rows or not isinstance(x, float | int) for x in (rows[0] if rows else header)]
    lines = [
        "  ".join(
            c.ljust(w) if left else c.rjust(w)
            for c, w, left in zip(row, widths, textual, strict=True)
        ).rstrip()
        for row in cells
    ]
    return "\n".join(
        lines + [f"... and {len(rows) - len(cells) + 1} more"] * (len(rows) >= len(cells))
    )


def as_html(header: Sequence[str], rows: Sequence[Sequence[Any]], most: int | None = None) -> str:
    names, *cells = _cells(header, rows[:most])
    lines = ["".join(f"<th>{html.escape(name)}</th>" for name in names)]
    for row, texts in zip(rows, cells, strict=False):
        styles = (' class="number"' * isinstance(x, float | int) for x in row)
        lines.append(
            "".join(
                f"<td{s}>{html.escape(text)}</td>" for s, text in zip(styles, texts, strict=True)
            )
        )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def as_csv(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Numbers in full. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guarded(x: Any) -> Any:
        if isinstance(x, float | int):
            return x
        text = printable(str(x))
        # Where the list separator is a semicolon, a spreadsheet splits the cell there.
        return _FORMULA.sub(r"\1'", text)

    csv.writer(text := io.StringIO()).writerows(
        [guarded(x) for x in row] for row in (header, *rows)
    )
    return "\ufeff" + text.getvalue()  # The mark tells Excel that it is UTF-8.


class Tabular:
    """A result that prints as its estimate above its ranked `rows()`."""

    estimate: Any
    columns: tuple[str, ...]

    def rows(self) -> list[tuple[Any, ...]]:
        raise NotImplementedError

    def to_csv(self, path: PathLike) -> None:
        """Write every row, for a spreadsheet."""
        replace_text(path, as_csv(self.columns, self.rows()))

    def __repr__(self) -> str:
        return f"{self.estimate!r}\n{as_text(self.columns, self.rows(), 20)}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self.estimate))}</p>{as_html(self.columns, self.rows(), 20)}"
