"""A drawing of an event tree, with a column for each functional event and a line for each path."""

import graphlib
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rarejax.core.errors import ModelError, unknown
from rarejax.core.estimate import Estimate
from rarejax.core.validation import as_count
from rarejax.event_tree.logic import Forks
from rarejax.event_tree.model import EventTree, logic_of
from rarejax.plot.style import BLUE, GREY, RED, display_name, prepared_axes

_FAILED_STATES = ("failure", "failed", "fail", "fails")
# With more columns than this, the headings are turned upright and the usual states go unwritten.
_MOST_WIDE_COLUMNS = 8

_Column = tuple[str, int]
"""A functional event, and how often the path has forked on it before."""


class _Line(NamedTuple):
    forks: Forks
    sequence: str
    value: float | None

    @property
    def columns(self) -> list[_Column]:
        events = [event for event, _ in self.forks]
        return [(event, events[:place].count(event)) for place, event in enumerate(events)]


def event_tree(
    model: EventTree,
    values: Estimate | Any = None,
    *,
    initiator: str | None = None,
    most: int = 60,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the paths from one initiating event, with failures in red and linked trees in place.

    Args:
        model: The event tree. Of a total, only its own sequences are drawn.
        values: An `Estimate` or an array with a value for each sequence, to write beside it.
        initiator: Whose tree to draw. By default, the first's.
        most: How many paths to draw at most. With `values`, the leading ones are kept.
        labels: What to write for some functional events, in place of their names.
        ax: The axes to draw on. By default, those of a new figure of a size to suit.

    Returns:
        The axes.

    Examples:
        >>> import rarejax as rj
        >>> spray = rj.event_tree.fork("spray", success="out", failure="fire")
        >>> tree = rj.EventTree({"leak": spray}, 0.01)
        >>> ax = rj.plot.event_tree(tree, rj.event_tree.exact(tree))
        >>> "fire  0.01" in [text.get_text() for text in ax.texts]
        True
    """
    if not isinstance(model, EventTree):
        raise ModelError(f"event_tree draws an EventTree, not {type(model).__name__}.")
    initiators = list(dict.fromkeys(name for name, _ in model.sequences))
    initiator = initiators[0] if initiator is None else initiator
    if initiator not in initiators:
        raise unknown("initiator", initiator, initiators)
    every_line = _lines(model, initiator, values)
    ranked = sorted(range(len(every_line)), key=lambda place: -(every_line[place].value or 0.0))
    lines = [every_line[place] for place in sorted(ranked[: as_count("most", most)])]

    columns = _in_order(lines)
    is_wide = len(columns) <= _MOST_WIDE_COLUMNS
    width = 2.6 + len(columns) * (0.95 if is_wide else 0.2)
    ax = prepared_axes(ax, size=(width, (0.8 if is_wide else 1.7) + 0.26 * len(lines)))
    _draw_headings(
        ax, [(labels or {}).get(event, event) for event, _ in columns], len(lines), is_wide
    )
    _draw_lines(ax, lines, columns, is_wide)
    ax.text(-1, 0, f"{display_name(initiator, 20)} ", ha="right", va="center", size=8)
    if len(lines) < len(every_line):
        note = f"and {len(every_line) - len(lines):,} more paths"
        ax.text(len(columns), len(lines), note, va="center", size=7.5, color=GREY)
    ax.set(xlim=(-1, len(columns)), ylim=(len(lines) - 0.3, -0.8))  # The first row is at the top.
    ax.set_axis_off()
    return ax


def _lines(model: EventTree, initiator: str, values: Any) -> list[_Line]:
    logic = logic_of(model)
    by_name: dict[tuple[str, str], Any] = dict.fromkeys(model.sequences)
    if values is not None:
        numbers = np.asarray(getattr(values, "value", values), float)
        if numbers.shape != (len(by_name),):
            raise ModelError(
                f"The tree has {len(by_name)} sequences, but values has the shape {numbers.shape}."
            )
        by_name = dict(zip(by_name, numbers.tolist(), strict=True))
    named = ((logic.sequences[sequence], forks) for sequence, forks in logic.routes)
    return [
        _Line(forks, name[1], by_name[name])
        for name, forks in named
        if name[0] == initiator and name in by_name
    ]


def _in_order(lines: list[_Line]) -> list[_Column]:
    """The columns in an order that every path follows, or else as they are first met."""
    first_met = list(dict.fromkeys(column for line in lines for column in line.columns))
    sorter = graphlib.TopologicalSorter({column: () for column in first_met})
    for line in lines:
        for earlier, later in itertools.pairwise(line.columns):
            sorter.add(later, earlier)
    try:
        return list(sorter.static_order())
    except graphlib.CycleError:
        return first_met


def _draw_headings(ax: Axes, headings: list[str], rows: int, is_wide: bool) -> None:
    placing: dict[str, Any] = {"ha": "left", "va": "bottom", "rotation": 0 if is_wide else 90}
    for place, heading in enumerate(headings):
        ax.plot([place, place], [-0.8, rows - 0.5], color=GREY, linewidth=0.4, linestyle=":")
        ax.text(place, -0.8, display_name(heading, 14 if is_wide else 20), size=7.5, **placing)


def _draw_lines(ax: Axes, lines: list[_Line], columns: list[_Column], is_wide: bool) -> None:
    """The first path of each fork goes straight on, and the others drop to their own rows."""
    places = {column: place for place, column in enumerate(columns)}
    row_of: dict[Forks, int] = {(): 0}
    for row, line in enumerate(lines):
        starts = [-1, *(places[column] for column in line.columns), len(columns)]
        if row == 0:
            ax.plot(starts[:2], [0, 0], color=BLUE, linewidth=1)
        for depth, (_, state) in enumerate(line.forks, 1):
            # Another path has drawn this stretch, though not necessarily as far as this one goes.
            own_row = row_of.setdefault(line.forks[:depth], row)
            colour = RED if state.casefold() in _FAILED_STATES else BLUE
            x = [starts[depth], starts[depth], starts[depth + 1]]
            ax.plot(
                x, [row_of[line.forks[: depth - 1]], own_row, own_row], color=colour, linewidth=1
            )
            is_usual = state.casefold() in (*_FAILED_STATES, "success")
            if own_row == row and (is_wide or not is_usual):
                text = f" {display_name(state, 14 if is_wide else 4)}"
                ax.text(starts[depth], row - 0.08, text, va="bottom", size=6, color=GREY)
        figure = "" if line.value is None else f"  {line.value:.3g}"
        ax.text(
            len(columns) + 0.1, row, display_name(line.sequence, 22) + figure, va="center", size=7.5
        )
