"""Ranked bars, with 95% whiskers where the values were sampled.

A bar reads as a finding, so a value that cannot be told from no effect at all is only counted.
"""

from dataclasses import fields
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rarejax.core.validation import as_count, one_of
from rarejax.driver import noise
from rarejax.driver.importance_measures import Importance
from rarejax.driver.sensitivity import Sensitivity
from rarejax.driver.table import Row
from rarejax.plot.style import BLUE, GREY, RED, display_name, prepared_axes

# Derived: a normal variable lies within this many standard deviations 95% of the time.
_Z_95 = 1.96


class _Bar(NamedTuple):
    name: object
    value: float
    std_error: float
    is_noise: bool


def importance(
    result: Importance, measure: str = "criticality", *, most: int = 15, ax: Axes | None = None
) -> Axes:
    """Draw the components that rank highest by one measure of importance.

    Args:
        result: What `rarejax.importance` returned.
        measure: `"birnbaum"`, `"criticality"`, `"fussell_vesely"`, `"risk_achievement_worth"`,
            `"risk_reduction_worth"` or `"diagnostic"`.
        most: The most bars to draw.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes, with the largest bar at the top. Sampled values have 95% whiskers, and those
        that are within noise of no effect are left out.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.System(rj.series("tank", "pump", "valve"), [1e-4, 1e-2, 1e-3])
        >>> ax = rj.plot.importance(rj.importance(jax.random.key(0), model))
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['pump', 'valve', 'tank']
    """
    one_of("importance measure", measure, (field.name for field in fields(result.std_error)))
    values = getattr(result, measure)
    errors = getattr(result.std_error, measure)
    # Every measure but Fussell and Vesely's shows an effect just where the Birnbaum measure does.
    test = measure if measure == "fussell_vesely" else "birnbaum"
    effects, effect_errors = (
        np.array([getattr(each, test)[name] for name in values], float)
        for each in (result, result.std_error)
    )
    bars = [
        _Bar(name, float(values[name]), float(errors[name]), is_noise)
        for name, is_noise in zip(values, noise.is_noise(effects, effect_errors), strict=True)
    ]
    return _draw_ranked(bars, measure.replace("_", " "), most, ax)


def elasticity(result: Sensitivity, *, most: int = 15, ax: Axes | None = None) -> Axes:
    """Draw the parameters to which the answer responds most.

    An elasticity is the percentage by which the answer changes for a change of 1% in a parameter.

    Args:
        result: What `rarejax.sensitivity` returned.
        most: The most bars to draw.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes, with the largest bar at the top. A negative elasticity is red, and sampled values
        have 95% whiskers. Those that are within noise of zero are left out.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.System(rj.series("tank", "pump", "valve"), [1e-4, 1e-2, 1e-3])
        >>> ax = rj.plot.elasticity(rj.sensitivity(jax.random.key(0), model), most=2)
        >>> [f"{bar.get_width():.1f}" for bar in ax.patches]
        ['0.9', '0.1']
    """
    return draw_elasticities(result.rows(), most, ax)


def draw_elasticities(rows: list[Row], most: int = 15, ax: Axes | None = None) -> Axes:
    """Draw rows that are laid out as those of a `Sensitivity`."""
    errors = noise.elasticity_errors(rows)
    bars = [
        _Bar(row[0], row[-1], error, is_noise)
        for row, error, is_noise in zip(rows, errors, noise.is_noisy_elasticity(rows), strict=True)
    ]
    title = "elasticity (% change in the answer for 1% in the parameter)"
    return _draw_ranked(bars, title, most, ax)


def _draw_ranked(bars: list[_Bar], title: str, most: int, ax: Axes | None) -> Axes:
    defined = [bar for bar in bars if not np.isnan(bar.value) and not bar.is_noise]
    shown = sorted(defined, key=lambda bar: -abs(bar.value))[: as_count("most", most)]
    ax = prepared_axes(ax, size=(6.4, 1 + 0.25 * len(shown)))
    values = np.array([bar.value for bar in shown], float)
    errors = np.array([bar.std_error for bar in shown], float)

    # A risk reduction worth can be infinite. Its bar is drawn a little longer than the others.
    largest_finite = np.max(np.abs(values[np.isfinite(values)]), initial=0.0)
    longest = 1.1 * largest_finite if largest_finite > 0 else 1.0
    whiskers = _Z_95 * np.where(np.isfinite(errors), errors, 0.0)
    rows = range(len(shown))
    drawn = ax.barh(
        rows,
        np.clip(values, -longest, longest),
        xerr=whiskers if whiskers.any() else None,
        color=[BLUE if value >= 0 else RED for value in values],
    )
    ax.bar_label(drawn, [f"{value:z.3g}" for value in values], padding=3, fontsize=8)
    ax.set_yticks(rows, [display_name(bar.name) for bar in shown])
    left_out = sum(bar.is_noise for bar in bars)
    if left_out:
        ax.set_title(f"{left_out:,} within noise, not drawn", loc="right", size=8, color=GREY)
    ax.set(xlabel=title, ylim=(len(shown) - 0.4, -0.6))  # The first row is at the top.
    ax.margins(x=0.15)
    return ax
