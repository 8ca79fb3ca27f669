"""Telling the user how a run is going, on a terminal or in a notebook."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from rarejax.core import clock
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.driver.stopping import Schedule, shortfall

Progress = bool | Callable[[Estimate], object] | None
Show = Callable[[str, float | None], object]
"""Takes a line of text, and the fraction of the work that is done if that is known."""

_INTERVAL = 0.2
_NOTEBOOK_DELAY = 0.5  # An answer that comes sooner leaves nothing in its cell.


class Report:
    """What the driver tells of its progress. This one passes nothing on."""

    def after_block(self, schedule: Schedule) -> None:
        """For a run of one model."""

    def after_round(self, advanced: Iterable[Schedule], finished: int, count: int) -> None:
        """For a stack of `count` members. `advanced` is lazy, since making each takes time."""


class _Callback(Report):
    """Gives a user's function each estimate so far, which is always that of one model."""

    def __init__(self, function: Callable[[Estimate], object]) -> None:
        self._function = function

    def after_block(self, schedule: Schedule) -> None:
        self._function(schedule.result())

    def after_round(self, advanced: Iterable[Schedule], finished: int, count: int) -> None:
        for schedule in advanced:
            self.after_block(schedule)


@contextlib.contextmanager
def reporter(progress: Progress) -> Iterator[Report]:
    if callable(progress):
        yield _Callback(progress)
        return
    if progress not in (None, True, False):
        raise ModelError(
            f"progress must be True, False, None or a function of an Estimate, not {progress!r}."
        )
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if progress is False or not (progress or on_terminal or _in_notebook()):
        yield Report()
        return
    with _notebook_line() if _in_notebook() else _terminal_bar() as show:
        status = _Status(show)
        with clock.watched_by(status.compiling):
            yield status


class _Status(Report):
    def __init__(self, show: Show) -> None:
        self._show = show
        self._start = clock.now()
        self._shown = -math.inf
        self._latest: tuple[str, float | None] = "preparing", None
        show(*self._latest)

    def compiling(self, started: bool) -> None:
        self._show(*(("compiling", None) if started else self._latest))

    def after_round(self, advanced: Iterable[Schedule], finished: int, count: int) -> None:
        now = clock.now()
        if now - self._shown < _INTERVAL:
            return
        self._shown = now
        self._latest = f"{finished:,} of {count:,} members finished", min(finished / count, 0.99)
        self._show(*self._latest)

    def after_block(self, schedule: Schedule) -> None:
        now = clock.now()
        if now - self._shown < _INTERVAL:
            return
        self._shown = now
        result = schedule.result()
        goal = schedule.goal
        need = float(shortfall(result, goal))
        # The run ends at the first of three limits: time, evaluations and precision.
        fractions = [
            (now - self._start) / max(goal.deadline - self._start, 1e-9),
            schedule.n_evals / (goal.max_evals or math.inf),
            1 / need if need else 0.0,
        ]
        value = np.ravel(result.value)[0]
        error = np.max(result.rel_error)
        text = f"{result.method}: {value:.4g} ± {error:.1%}, {schedule.n_evals:.3g} evaluations"
        self._latest = text, min(max(fractions), 0.99)
        self._show(*self._latest)


@contextlib.contextmanager
def _terminal_bar() -> Iterator[Show]:
    from rich import console, progress

    columns = (
        progress.BarColumn(24),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}"),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)

        def show(text: str, fraction: float | None) -> None:
            bar.update(
                task, description=text, total=None if fraction is None else 1.0, completed=fraction
            )

        yield show


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def _notebook_line() -> Iterator[Show]:
    """A line of plain text, which needs no widgets.

    A thread keeps it moving while the caller waits.
    """
    from IPython.display import DisplayHandle

    start = time.monotonic()
    latest = ""
    ended = threading.Event()

    def show(text: str, fraction: float | None) -> None:
        nonlocal latest
        latest = text if fraction is None else f"{fraction:.0%}, {text}"

    def keep_showing() -> None:
        if ended.wait(_NOTEBOOK_DELAY):
            return
        handle = DisplayHandle()
        publish = handle.display
        while not ended.is_set():
            publish(
                {"text/plain": f"rarejax, {time.monotonic() - start:.0f} s: {latest}"}, raw=True
            )
            publish = handle.update
            ended.wait(_INTERVAL)
        handle.update({"text/plain": ""}, raw=True)

    thread = threading.Thread(target=keep_showing, daemon=True)
    thread.start()
    try:
        yield show
    finally:
        ended.set()
        thread.join()
