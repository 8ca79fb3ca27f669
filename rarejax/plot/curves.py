"""Estimates with their bands, against effort or against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.plot.style import RED, axes


def _banded(
    ax: Axes, x: Any, value: Any, low: Any, high: Any, ok: Any, name: str | None = None
) -> None:
    (line,) = ax.plot(x, value, label=name, marker="." if len(x) < 12 else "")
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if (doubtful := ~np.broadcast_to(ok, np.shape(x))).any():
        ax.plot(
            np.asarray(x)[doubtful], np.asarray(value)[doubtful], "x", color=RED, label="not ok"
        )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    ax.grid(alpha=0.25)


def convergence(
    history: Sequence[Estimate], *, exact: float | None = None, ax: Axes | None = None
) -> Axes:
    """The estimate and its 95% band as evaluations are spent. For a curve, its last point.

    Args:
        history: Estimates in order, as `rarejax.estimate(..., progress=history.append)` collects
            them.
        exact: A value to mark.
    """
    if isinstance(history, Estimate) or not len(history):
        raise ModelError(
            "convergence takes a list of estimates. Collect one with progress=history.append."
        )
    chosen = [
        history[i] for i in np.unique(np.geomspace(1, len(history), 200).round().astype(int)) - 1
    ]
    rows = [[np.ravel(x)[-1] for x in (r.n_evals, r.value, *r.interval())] for r in chosen]
    evals, value, low, high = np.array(rows, float).T
    ax = axes(ax)
    if exact is not None:
        ax.axhline(exact, color="black", linestyle="--", linewidth=1, label="exact")
    _banded(ax, evals, value, low, high, True)
    ax.set(
        xscale="log" if 0 < 20 * evals[0] < evals[-1] else "linear",
        xlabel="evaluations",
        ylabel="estimate",
    )
    return ax


def reliability(
    times: Any,
    result: Estimate,
    *,
    survival: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability of failure by each of `times`, on a log scale, with its 95% band.

    Args:
        result: From `times=`, or from a sweep over the time.
        survival: Whether to draw the probability of working instead, on a linear scale.
    """
    times = np.asarray(times, float)
    value = np.asarray(result.value)
    low, high = result.interval()
    if times.ndim != 1 or value.shape != times.shape:
        raise ModelError(
            f"There are {times.size} times, but the estimate has the shape {value.shape}."
        )
    ax = axes(ax)
    middle, low, high = (1 - value, 1 - high, 1 - low) if survival else (value, low, high)
    _banded(ax, times, middle, low, high, result.ok, label)
    ax.set(xlabel="time", ylabel="reliability" if survival else "probability of failure")
    if not survival and np.any(value > 0):
        ax.set_yscale("log", nonpositive="mask")
    return ax
