"""How the run went: the size of the model, the error, and the method's own diagnostics."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import rarejax as rj
from rarejax.cli.report.chapter import Chapter
from rarejax.core.estimate import Estimate

_FEWEST_POINTS_OF_CONVERGENCE = 4
# A diagnostic with more numbers than this is data, and too long for a table's cell.
_MOST_NUMBERS_IN_A_DIAGNOSTIC = 24


def add_diagnostics(chapter: Chapter, result: Estimate, history: list[Estimate]) -> None:
    structure = chapter.case.subject.structure
    chapter.page.heading("Diagnostics")
    chapter.page.facts(
        [
            ("components", f"{len(structure.names):,}"),
            ("coherent", "yes" if structure.coherent else "no"),
            ("relative error", f"{100 * float(np.max(result.rel_error)):.2g}%"),
            *_numeric_details(result.details),
        ]
    )
    if len(history) >= _FEWEST_POINTS_OF_CONVERGENCE and np.ndim(result.value) == 0:
        description = "The estimate and its 95% band against evaluations"
        chapter.figure(description, lambda: rj.plot.convergence(history))
    if np.any(np.asarray(getattr(result.details, "level_probabilities", 0.0)) > 0):
        description = "The probability of reaching each level"
        chapter.figure(description, lambda: rj.plot.splitting_levels(result))
    if result.method == "mlmc":
        chapter.figure("The mean and variance of each level", lambda: rj.plot.mlmc_levels(result))


def _numeric_details(details: Any) -> Iterator[tuple[str, str]]:
    """The name and text of each public field of a result's details that holds a few numbers."""
    if not dataclasses.is_dataclass(details):
        return
    for field in dataclasses.fields(details):
        value = getattr(details, field.name)
        is_numeric = isinstance(value, int | float | np.generic | np.ndarray)
        if field.name.startswith("_") or not is_numeric:
            continue
        # NaN pads the arrays of levels and points that were not used.
        numbers = [x for x in np.ravel(value).tolist() if not _is_nan(x)]
        if 0 < len(numbers) <= _MOST_NUMBERS_IN_A_DIAGNOSTIC:
            yield field.name.replace("_", " "), "; ".join(map(_formatted, numbers))


def _is_nan(number: object) -> bool:
    return isinstance(number, float) and math.isnan(number)


def _formatted(number: object) -> str:
    if isinstance(number, float):
        return f"{number:.4g}"
    if isinstance(number, int) and not isinstance(number, bool):
        return f"{number:,}"
    return str(number)
