"""One HTML page that stands alone. Every piece of text is escaped on its way in."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib import util
from typing import Any

from rarejax.driver.table import Row, as_html, printable

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a202c; background: white;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; }
h2, h3 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #cbd5e0;
  break-after: avoid; }
h2.chapter { font-size: 1.4rem; margin-top: 3.5rem; border-bottom: 3px solid #4a5568; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.1rem .2rem 0;
  border-bottom: 1px solid #edf2f7; }
th, td.number { white-space: nowrap; }
.facts td { overflow-wrap: anywhere; }
img { max-width: 100%; height: auto; break-inside: avoid; }
.wide { overflow-x: auto; }
.subject { font-size: 1.15rem; font-weight: 600; }
.note { color: #4a5568; font-size: .9rem; }
.ok, .not-ok { font-size: 1.25rem; padding: .7rem 1rem; border-left: 5px solid #2f855a;
  background: #f0fff4; }
.not-ok { border-color: #c53030; background: #fff5f5; }
.warning { padding: .4rem 1rem; border-left: 5px solid #b7791f; background: #fffff0; }
"""
# The browser is told to run no script and to fetch nothing, whatever the page holds.
_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Letters become outlines, so no name is markup inside a picture. The salt makes the ids repeatable.
_SVG_SETTINGS: dict[Any, Any] = {"svg.fonttype": "path", "svg.hashsalt": "rarejax"}


def _escaped(text: object) -> str:
    return escape(printable(str(text)))


class Page:
    """A page that is built from the top down.

    Attributes:
        can_plot: Whether Matplotlib is there to draw its figures.
    """

    def __init__(self, title: str) -> None:
        self._title = _escaped(title)
        self._parts: list[str] = []
        self._heading_tag = "h2"
        self.can_plot = util.find_spec("matplotlib") is not None
        if self.can_plot:
            os.environ.setdefault("MPLBACKEND", "agg")  # This backend needs no display.
        else:
            message = "The report has no plots, because Matplotlib is not installed."
            warnings.warn(message, stacklevel=1)

    def chapter(self, text: str) -> None:
        """Begin one of several chapters. The headings that follow lie within it."""
        self._parts.append(f'<h2 class="chapter">{_escaped(text)}</h2>')
        self._heading_tag = "h3"

    def heading(self, text: str) -> None:
        self._parts.append(f"<{self._heading_tag}>{_escaped(text)}</{self._heading_tag}>")

    def closing(self, text: str) -> None:
        """Add a heading that is outside any chapter."""
        self._heading_tag = "h2"
        self.heading(text)

    def paragraph(self, text: str, style: str = "") -> None:
        """Add a paragraph. Its `style` is one of the classes in `_STYLE`, or none."""
        self._parts.append(f'<p class="{style}">{_escaped(text)}</p>')

    def facts(self, facts: Iterable[tuple[str, object]]) -> None:
        """Add a table with a name and a value in each row."""
        rows = "".join(
            f"<tr><th>{_escaped(name)}</th><td>{_escaped(value)}</td></tr>" for name, value in facts
        )
        self._parts.append(f'<table class="facts">{rows}</table>')

    def table(self, header: Sequence[str], rows: Sequence[Row]) -> None:
        self._parts.append(f'<div class="wide">{as_html(header, rows)}</div>')

    def figure(self, description: str, draw: Callable[[], Any]) -> None:
        """Add the picture on the Matplotlib axes that `draw()` returns."""
        from matplotlib import pyplot

        svg = io.BytesIO()
        with warnings.catch_warnings(), pyplot.rc_context(_SVG_SETTINGS):
            # A name in a script that the font lacks is still right in the tables.
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure = draw().figure
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        pyplot.close(figure)
        source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
        self._parts.append(f'<p><img alt="{_escaped(description)}" src="{source}"></p>')

    def html(self) -> str:
        head = (
            '<meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{_SECURITY_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title>"
            f"<style>{_STYLE}</style>"
        )
        lines = [
            "<!DOCTYPE html>",
            f'<html lang="en"><head>{head}</head>',
            "<body>",
            f"<h1>{self._title}</h1>",
            *self._parts,
            "</body></html>",
        ]
        return "\n".join(lines) + "\n"
