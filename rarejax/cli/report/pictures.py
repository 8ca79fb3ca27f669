"""The probability of failure over time, and the drawing of the structure."""

from typing import Any

import numpy as np

import rarejax as rj
from rarejax.cli import output, request
from rarejax.cli.report.chapter import Chapter
from rarejax.core.types import Float
from rarejax.driver.uncertainty import Uncertainty
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.structure import analysis_of

# An exact curve is cheap, and needs many points to show the teeth of periodic tests. A sampled one
# takes every fiftieth of them, to a precision that is enough for a log scale.
_CURVE_POINTS = 300
_SAMPLED_CURVE_STRIDE = 50
_CURVE_RTOL = 0.05
# The band of uncertainty takes every draw at every time. For a model with more components than
# this, it is drawn as a bar at every tenth time.
_MOST_COMPONENTS_FOR_WHOLE_BAND = 50
_BAND_STRIDE = 10


def add_curve(
    chapter: Chapter,
    spread: Uncertainty | None,
    own_times: Float[np.ndarray, " times"] | None = None,
) -> None:
    """Add the probability of failure at `--times`, or else up to the mission time.

    A model that is not a `System` has the latter curve only if it brings its `own_times`.
    """
    case = chapter.case
    model = case.model
    given = request.times_of(chapter.arguments, case)
    has_own_curve = isinstance(model, rj.System) and model.time and request.changes_with_time(model)
    has_own_curve = has_own_curve or own_times is not None
    if given is None and not (has_own_curve and chapter.page.can_plot):
        return
    with chapter.section("Over time"):
        limits = chapter.limits()
        is_exact = analysis_of(case.subject.structure).diagram_fits(
            limits.get("max_nodes", MAX_NODES)
        )
        options: dict[str, Any]
        if given is None and own_times is not None:
            times = own_times
            options = chapter.options | {"rtol": _CURVE_RTOL}
        elif given is None:
            times = np.linspace(0, case.study.time or 0.0, _CURVE_POINTS + 1)[1:]
            times = times if is_exact else _every(_SAMPLED_CURVE_STRIDE, times)
            options = limits | {"rtol": _CURVE_RTOL}
        else:
            times = np.unique(given)
            options = limits if isinstance(model, rj.System) else chapter.options
        curve = rj.estimate(chapter.key, model, times=times, **options)
        chapter.tables["over_time"] = output.estimate_table(curve, case, times.tolist())

        def draw() -> Any:
            ax = rj.plot.reliability(times, curve)
            ax.set_xlabel(f"time ({case.time_unit})" if case.time_unit else "time")
            if spread is not None and is_exact:
                _draw_band(ax, chapter, spread, times)
            return ax

        chapter.figure("The probability of failure against time", draw)
        if given is not None:
            name = "probability" if isinstance(model, rj.System) else case.measure
            chapter.table(output.curve_table(curve, name, case, times.tolist(), {}))


def _every(stride: int, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " fewer"]:
    return times[stride - 1 :: stride]


def _draw_band(
    ax: Any, chapter: Chapter, spread: Uncertainty, times: Float[np.ndarray, " times"]
) -> None:
    """Shade the 5th to the 95th percentile, over the models that `spread` has drawn."""
    is_small = len(chapter.case.subject.structure.names) <= _MOST_COMPONENTS_FOR_WHOLE_BAND
    is_whole = is_small or len(times) < _CURVE_POINTS
    times = times if is_whole else _every(_BAND_STRIDE, times)
    curves = rj.estimate(chapter.key, spread.models, times=times, **chapter.limits())
    if np.all(curves.ok):
        low, high = np.percentile(curves.value, [5, 95], axis=0)
        # A band through few times would cut across the teeth of periodic tests.
        shade = ax.fill_between if is_whole else ax.vlines
        shade(times, low, high, color="grey", alpha=0.3, label="90% uncertainty band")
        ax.legend(frameon=False, loc="lower right")


def add_structure(chapter: Chapter) -> None:
    if not chapter.page.can_plot or chapter.case.is_event_tree:
        return
    subject = chapter.case.subject
    # A tree's labels are sentences, for which its boxes have no room.
    labels = subject.node_labels
    with chapter.section("Structure"):
        logic = chapter.case.model if subject.is_dynamic else subject.structure
        chapter.figure("The structure", lambda: rj.plot.structure(logic, labels=labels))
