"""Limit-state functions that JAX cannot trace, evaluated in batches from the host."""

import functools
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from rarejax.core import clock
from rarejax.core.errors import ModelError
from rarejax.core.validation import as_count

_REMEMBERED = 32
_ALL_FAILED = (
    16  # A function that has raised this many times and never returned is taken to be a mistake.
)


class BlackBox:
    """Marks `function` as one to call on the host, with NumPy values. It works with
    `rarejax.estimate` only.

    A function that JAX cannot trace is treated so without being marked.

    Args:
        function: Takes one point, as any `g` does. It may raise or return NaN: such calls are
            reported.
        executor: Any `concurrent.futures` executor, to make calls side by side.
        vectorized: Whether `function` takes many points at once, along the last axis of each input.
        chunk: The number of points in one task of the executor, or in one vectorised call.

    Attributes:
        errors: The last few exceptions that `function` raised, as text, each with its point.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        executor: Executor | None = None,
        *,
        vectorized: bool = False,
        chunk: int | None = None,
    ) -> None:
        if not callable(function):
            raise ModelError(f"A black box must be a function of one point, not {function!r}.")
        if executor is not None and not hasattr(executor, "map"):
            raise ModelError(f"executor must be a concurrent.futures executor, not {executor!r}.")
        self.function = function
        self.executor = executor
        self.vectorized = vectorized
        self.chunk = None if chunk is None else as_count("chunk", chunk)
        self.errors: deque[tuple[str, np.ndarray]] = deque(maxlen=16)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return f"BlackBox({self.function!r})"


class Exhausted(Exception):
    """The budget ran out before there was any estimate."""


class Session:
    """A black box during one run, with its calls counted. While planning, it keeps to the budget."""

    def __init__(
        self,
        box: BlackBox,
        most_calls: int | None = None,
        deadline: float = math.inf,
        tried: int = 0,
    ) -> None:
        self.box = box
        self.most_calls = most_calls
        self.deadline = deadline
        self.calls = self.raised = tried  # An attempt to trace the function was a call too.
        self.undefined = 0
        self.first_values: list[float] = []
        """By these a checkpoint recognises the function, since it has no graph."""

    def lift_limits(self) -> None:
        self.most_calls = None
        self.deadline = math.inf

    def __call__(self, x: np.ndarray, names: Any, extra: tuple[Any, ...]) -> np.ndarray:
        """The function at each column of `x`, with NaN where it failed."""
        box = self.box
        count = x.shape[1]
        if count == 0:
            return np.zeros(0)
        if self.calls + count > (self.most_calls or math.inf) or clock.now() > self.deadline:
            raise Exhausted
        tasks = 1 if box.executor is None else 16 if box.vectorized else 256
        size = box.chunk or math.ceil(count / tasks)
        chunks = [x[:, start : start + size] for start in range(0, count, size)]
        task = functools.partial(_evaluate, box.function, box.vectorized, names, extra)
        try:
            results = list((box.executor.map if box.executor else map)(task, chunks))
        except ModelError:
            raise
        except Exception as error:
            raise ModelError(
                f"The executor could not run g: {error!r}."
                " A process pool needs a function that can be"
                " pickled, defined at the top level of a module, and workers that stay alive."
            ) from error
        values = np.concatenate([values for values, _ in results])
        errors = [error for _, errors in results for error in errors]
        box.errors.extend((text, points[:, 0]) for text, points in errors)
        self.first_values += values[: _REMEMBERED - len(self.first_values)].tolist()
        self.calls += count
        self.undefined += int(np.isnan(values).sum())
        self.raised += sum(points.shape[1] for _, points in errors)
        if self.raised == self.calls >= _ALL_FAILED:
            raise ModelError(
                f"g raised an error at every point, such as {errors[-1][0]}. Try it on one point."
            )
        return values


def _evaluate(
    function: Callable[..., Any],
    vectorized: bool,
    names: Any,
    extra: tuple[Any, ...],
    x: np.ndarray,
) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    """One task. Errors travel as text, because not every exception can be pickled."""
    values = np.full(x.shape[1], np.nan)
    errors = []
    for where in [slice(None)] if vectorized else range(x.shape[1]):
        point = x[:, where].copy()
        try:
            value = function(
                point if names is None else dict(zip(names, point, strict=True)), *extra
            )
        except Exception as error:
            errors.append((repr(error), x[:, where].reshape(len(x), -1)))
            continue
        values[where] = _as_values(value, point.shape[1:])
    return values, errors


def _as_values(value: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(value, float) and not shape:
        return value
    array = np.full(shape, np.nan) if value is None else np.asarray(value)
    check_output(array.shape, array.dtype, math.prod(shape))
    return array.reshape(shape)


def check_output(shape: tuple[int, ...], dtype: Any, points: int = 1) -> None:
    if np.dtype(dtype).kind == "b":
        raise ModelError("g must return a number that is at most 0 on failure, not True or False.")
    if math.prod(shape) != points or np.dtype(dtype).kind in "cUSO":
        raise ModelError(
            f"g must return one real number for each point, not {dtype} of shape {shape} for"
            f" {points}."
            " For several failure modes return their minimum, or use limit_state.union."
        )
