"""The sections of a report that are particular to a dynamic fault tree."""

import numpy as np

from rarejax.cli.report import pictures, rankings
from rarejax.cli.report.chapter import Chapter
from rarejax.core.estimate import Estimate
from rarejax.driver.uncertainty import Uncertainty

# A curve with no teeth needs few points, and a sampled one takes a run for each.
_EXACT_POINTS = 60
_SAMPLED_POINTS = 6


def add_analyses(chapter: Chapter, estimate: Estimate, spread: Uncertainty | None) -> None:
    """There are no cut sets, since the order of failures matters."""
    with chapter.section("Importance"):
        rankings.add_rankings(chapter)
    time = chapter.case.time
    points = _EXACT_POINTS if estimate.method == "exact" else _SAMPLED_POINTS
    own_times = np.linspace(0, time, points + 1)[1:] if time else None
    pictures.add_curve(chapter, spread, own_times)
