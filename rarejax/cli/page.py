"""One self-contained HTML page. Every piece of text is escaped on its way in."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from rarejax.driver.table import as_html, printable

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a202c; background: white; max-width: 58rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #cbd5e0; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.1rem .2rem 0; border-bottom: 1px solid #edf2f7; }
th, td.number { white-space: nowrap; }
img { max-width: 100%; height: auto; break-inside: avoid; } .wide { overflow-x: auto; }
.ok, .not-ok { font-size: 1.25rem; padding: .7rem 1rem; border-left: 5px solid #2f855a; background: #f0fff4; }
.not-ok { border-color: #c53030; background: #fff5f5; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _text(text: object) -> str:
    return escape(printable(str(text)))


class Page:
    def __init__(self, title: str) -> None:
        self._title = _text(title)
        self._parts = list[str]()

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_text(text)}</h2>")

    def paragraph(self, text: str, style: str = "") -> None:
        self._parts.append(f'<p class="{style}">{_text(text)}</p>')

    def facts(self, pairs: Iterable[tuple[str, object]]) -> None:
        rows = "".join(
            f"<tr><th>{_text(name)}</th><td>{_text(value)}</td></tr>" for name, value in pairs
        )
        self._parts.append(f"<table>{rows}</table>")

    def table(self, header: Sequence[str], rows: Sequence[Sequence[Any]], most: int) -> None:
        self._parts.append(f'<div class="wide">{as_html(header, rows, most)}</div>')
        if len(rows) > most:
            self.paragraph(f"The first {most} of {len(rows):,} rows. --csv writes them all.")

    def figure(self, description: str, draw: Callable[[], Any]) -> None:
        """`draw()` gives Matplotlib axes. Letters become outlines, so no name is markup inside the
        picture.
        """
        from matplotlib import pyplot

        picture = io.BytesIO()
        with (
            warnings.catch_warnings(),
            pyplot.rc_context({"svg.fonttype": "path", "svg.hashsalt": "rarejax"}),
        ):
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure = draw().figure
            figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
        pyplot.close(figure)
        data = base64.b64encode(picture.getvalue()).decode()
        self._parts.append(
            f'<p><img alt="{_text(description)}" src="data:image/svg+xml;base64,{data}"></p>'
        )

    def html(self) -> str:
        head = (
            f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width,'
            f' initial-scale=1"><title>{self._title}</title>'
            f"<style>{_STYLE}</style>"
        )
        body = "\n".join([f"<h1>{self._title}</h1>", *self._parts])
        return (
            "<!DOCTYPE html>\n<html"
            f' lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n'
        )
