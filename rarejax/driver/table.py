"""Small tables, as text and as HTML."""

import html
from collections.abc import Sequence
from typing import Any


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
            c.ljust(w) if left else c.rjust(w) for c, w, left in zip(row, widths, textual, strict=True)
        ).rstrip()
        for row in cells
    ]
    return "\n".join(lines + [f"... and {len(rows) - len(cells) + 1} more"] * (len(rows) >= len(cells)))


def as_html(header: Sequence[str], rows: Sequence[Sequence[Any]], most: int | None = None) -> str:
    lines = (
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), _cells(header, rows[:most]), strict=False)
    )
    return f"<table>{''.join(lines)}</table>"


class Tabular:
    """A result that prints as its estimate above its ranked `rows()`."""

    estimate: Any
    columns: tuple[str, ...]

    def rows(self) -> list[tuple[Any, ...]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{self.estimate!r}\n{as_text(self.columns, self.rows(), 20)}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self.estimate))}</p>{as_html(self.columns, self.rows(), 20)}"
