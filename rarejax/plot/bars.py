"""Ranked bars, with 95% whiskers where the values were sampled."""

from dataclasses import fields

import numpy as np
from matplotlib.axes import Axes

from rarejax.core.validation import as_count, one_of
from rarejax.driver.importance_measures import Importance
from rarejax.driver.sensitivity import Sensitivity
from rarejax.plot.style import BLUE, RED, axes, label


def _bars(rows: list[tuple[object, float, float]], title: str, most: int, ax: Axes | None) -> Axes:
    rows = sorted((row for row in rows if not np.isnan(row[1])), key=lambda row: -abs(row[1]))[
        : as_count("most", most)
    ]
    ax = axes(ax, (6.4, 1 + 0.25 * len(rows)))
    values, errors = (np.array([row[i] for row in rows], float) for i in (1, 2))
    longest = 1.1 * np.max(np.abs(values[np.isfinite(values)]), initial=0.0) or 1.0
    whiskers = 1.96 * np.where(np.isfinite(errors), errors, 0.0)
    bars = ax.barh(
        range(len(rows)),
        np.clip(values, -longest, longest),
        xerr=whiskers if whiskers.any() else None,
        color=[BLUE if value >= 0 else RED for value in values],
    )
    ax.bar_label(bars, [f"{value:.3g}" for value in values], padding=3, fontsize=8)
    ax.set_yticks(range(len(rows)), [label(row[0]) for row in rows])
    ax.set(xlabel=title, ylim=(len(rows) - 0.4, -0.6))
    ax.margins(x=0.15)
    return ax


def importance(
    result: Importance, measure: str = "criticality", *, most: int = 15, ax: Axes | None = None
) -> Axes:
    """The components that rank highest by one of the measures of `rarejax.importance`."""
    one_of("importance measure", measure, (field.name for field in fields(result.std_error)))
    values = getattr(result, measure)
    errors = getattr(result.std_error, measure)
    rows = [(name, float(values[name]), float(errors[name])) for name in values]
    return _bars(rows, measure.replace("_", " "), most, ax)


def elasticity(result: Sensitivity, *, most: int = 15, ax: Axes | None = None) -> Axes:
    """The parameters of `rarejax.sensitivity` to which the answer responds most."""
    rows = [
        (name, e, abs(e * error / slope) if slope else 0.0)
        for name, _, slope, error, e in result.rows()
    ]
    return _bars(rows, "elasticity (% change in the answer for 1% in the parameter)", most, ax)
