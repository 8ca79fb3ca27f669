"""Telling the user how a run is going."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.driver.stopping import Schedule, shortfall

Progress = bool | Callable[[Estimate], object] | None
_BAR_INTERVAL = 0.2


@contextlib.contextmanager
def reporter(progress: Progress) -> Iterator[Callable[[Schedule], object]]:
    """A function to call after each block."""
    if callable(progress):
        yield lambda schedule: progress(schedule.result())
    elif progress not in (None, True, False):
        raise ModelError(
            f"progress must be True, False, None or a function of an Estimate, not {progress!r}."
        )
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        with _bar() as update:
            yield update
    else:
        yield lambda schedule: None


@contextlib.contextmanager
def _bar() -> Iterator[Callable[[Schedule], None]]:
    from rich import console, progress

    columns = progress.BarColumn(24), progress.TimeElapsedColumn(), progress.TextColumn("{task.description}")
    start = shown = time.monotonic()
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("preparing", total=None)

        def update(schedule: Schedule) -> None:
            nonlocal shown
            if (now := time.monotonic()) - shown < _BAR_INTERVAL:
                return
            shown, result, goal = now, schedule.result(), schedule.goal
            need = shortfall(result, goal)
            shares = [
                (now - start) / max(goal.deadline - start, 1e-9),
                schedule.n_evals / (goal.max_evals or math.inf),
                1 / need if need else 0.0,
            ]
            value, error = np.ravel(result.value)[0], np.max(result.rel_error)
            text = f"{result.method}: {value:.4g} ± {error:.1%}, {schedule.n_evals:.3g} evaluations"
            bar.update(task, total=1.0, completed=min(max(shares), 0.99), description=text)

        yield update
