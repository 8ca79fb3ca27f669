"""The clock that `max_seconds` is read on. It stands still while code is being compiled."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator

Watcher = Callable[[bool], object]
"""Told `True` when compiling starts, and `False` when it ends."""


# Tuned: every run, and every member of a stack, gets at least one block. So planning that a block
# cannot do without may take this long, even when no time is left. Most needs a twentieth of it.
_SECONDS_OF_GRACE = 3.0


class _State(threading.local):
    """Each thread has its own, so that one run's compiling does not lengthen another's budget."""

    stopped_for = 0.0
    compiling = False
    deadline = math.inf
    watcher: Watcher | None = None


_state = _State()


def now() -> float:
    """Seconds from an arbitrary start."""
    return time.monotonic() - _state.stopped_for


def with_grace(deadline: float) -> float:
    """The deadline for planning that begins now, and without which there would be no estimate."""
    return max(deadline, now() + _SECONDS_OF_GRACE)


class OutOfTime(Exception):
    """Raised by `check`, and caught by whoever set the deadline."""


@contextlib.contextmanager
def giving_up_at(deadline: float) -> Iterator[None]:
    """Within it, long work on the host ends with `OutOfTime` once `now` passes the deadline."""
    earlier = _state.deadline
    _state.deadline = deadline
    try:
        yield
    finally:
        _state.deadline = earlier


def check() -> None:
    """To be called now and then by long work that a planner could do without."""
    if _state.deadline < math.inf and now() >= _state.deadline:
        raise OutOfTime


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Marks tracing or compiling."""
    if _state.compiling:
        yield
        return
    start = time.monotonic()
    watcher = _state.watcher or (lambda _: None)
    try:
        _state.compiling = True
        watcher(True)
        yield
    finally:
        _state.compiling = False
        _state.stopped_for += time.monotonic() - start
        watcher(False)


@contextlib.contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    earlier = _state.watcher
    _state.watcher = watcher
    try:
        yield
    finally:
        _state.watcher = earlier
