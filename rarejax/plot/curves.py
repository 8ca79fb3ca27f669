"""Estimates with their 95% bands, against effort or against time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.types import AnyArray, Bool, Float, Times
from rarejax.plot.style import RED, prepared_axes

# A long history is thinned to this many points, evenly spaced on a log scale.
_MOST_POINTS = 200
# The evaluations go on a log scale if the last count is more than this many times the first.
_LOG_SCALE_RATIO = 20
# A curve with fewer points than this shows each of them.
_FEW_POINTS = 12


class _Band(NamedTuple):
    value: Float[AnyArray, " points"]
    low: Float[AnyArray, " points"]
    high: Float[AnyArray, " points"]


def convergence(
    history: Sequence[Estimate], *, exact: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw an estimate and its 95% band against the evaluations spent.

    Args:
        history: The estimates of one run in order, as `progress=history.append` collects them in
            `rarejax.estimate`. If each is a curve, its last point is drawn.
        exact: A value to mark with a dashed line.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), [0.1, 0.2])
        >>> history = []
        >>> _ = rj.estimate(jax.random.key(0), pumps, method="crude", progress=history.append)
        >>> ax = rj.plot.convergence(history, exact=0.02)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('evaluations', 'estimate')
    """
    if isinstance(history, Estimate) or not len(history):
        raise ModelError(
            "convergence takes a list of estimates. Collect one with progress=history.append."
        )
    counts = np.geomspace(1, len(history), _MOST_POINTS).round().astype(int)
    points = [_last_point(history[count - 1]) for count in np.unique(counts)]
    evaluations, value, low, high = np.array(points, float).T

    ax = prepared_axes(ax)
    if exact is not None:
        ax.axhline(exact, color="black", linestyle="--", linewidth=1, label="exact")
    _draw_band(ax, evaluations, _Band(value, low, high), ok=True)
    spans_widely = 0 < _LOG_SCALE_RATIO * evaluations[0] < evaluations[-1]
    ax.set(xscale="log" if spans_widely else "linear", xlabel="evaluations", ylabel="estimate")
    return ax


def reliability(
    times: Times,
    result: Estimate,
    *,
    survival: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability of failure against time, on a log scale, with its 95% band.

    Args:
        times: The times of the estimate's elements.
        result: An estimate that was made with `times=`, or by a sweep over the time.
        survival: Whether to draw the probability of working instead, on a linear scale.
        label: The curve's name in the legend, for when several share the axes.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes. A red cross marks each point whose status is not `ok`.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), rj.dist.Exponential(1e-4))
        >>> times = [10.0, 100.0, 1000.0]
        >>> ax = rj.plot.reliability(times, rj.estimate(jax.random.key(0), pumps, times=times))
        >>> ax.get_ylabel(), ax.get_yscale()
        ('probability of failure', 'log')
    """
    x = np.asarray(times, float)
    value = np.asarray(result.value)
    low, high = result.interval()
    if x.ndim != 1 or value.shape != x.shape:
        raise ModelError(f"There are {x.size} times, but the estimate has the shape {value.shape}.")

    ax = prepared_axes(ax)
    band = _Band(1 - value, low=1 - high, high=1 - low) if survival else _Band(value, low, high)
    _draw_band(ax, x, band, ok=result.ok, label=label)
    ax.set(xlabel="time", ylabel="reliability" if survival else "probability of failure")
    if not survival and np.any(value > 0):
        ax.set_yscale("log", nonpositive="mask")
    return ax


def _last_point(result: Estimate) -> list[float]:
    """The evaluations, the value and the two ends of the interval, at the last element."""
    low, high = result.interval()
    return [np.ravel(part)[-1] for part in (result.n_evals, result.value, low, high)]


def _draw_band(
    ax: Axes,
    x: Float[np.ndarray, " points"],
    band: _Band,
    ok: Bool[AnyArray, " #points"] | bool,
    label: str | None = None,
) -> None:
    (line,) = ax.plot(x, band.value, label=label, marker="." if len(x) < _FEW_POINTS else "")
    ax.fill_between(x, band.low, band.high, color=line.get_color(), alpha=0.2, linewidth=0)
    not_ok = ~np.broadcast_to(ok, x.shape)
    if not_ok.any():
        ax.plot(x[not_ok], band.value[not_ok], "x", color=RED, label="not ok")
    labelled, _ = ax.get_legend_handles_labels()
    if labelled:
        ax.legend(frameon=False)
    ax.grid(alpha=0.25)
