"""Limit-state functions that JAX cannot trace, which the host calls in batches."""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rarejax.core.errors import ModelError
from rarejax.core.types import Float
from rarejax.core.validation import as_count
from rarejax.limit_state.budget import Budget

_KEPT_ERRORS = 16
# A checkpoint recognises a black box by this many of its first values.
_FIRST_VALUES = 32
# A function that has raised this many times and has never returned is taken to be a mistake.
_ERRORS_BEFORE_GIVING_UP = 16
# An executor gets this many tasks for a batch, which keeps its workers busy at little overhead.
_TASKS = 256
_VECTORIZED_TASKS = 16


class BlackBox:
    """A limit-state function to be called on the host, with NumPy values.

    Use it for a finite-element solver, an external program or any other code that JAX cannot
    trace. Such a function is treated as a black box even without this wrapper, but the attempt to
    trace it costs a call. A black box works with `rarejax.estimate` and `threshold`, and not with
    the pure estimators. It has no gradients.

    Args:
        function: A function of one point, like any `g`. A call that raises, or that returns NaN or
            `None`, counts as a failure and is reported in the result's status.
        executor: Any `concurrent.futures` executor, to make calls side by side. By default they are
            made one after another.
        vectorized: Whether `function` takes many points at once, along the last axis of each input.
        chunk: The number of points in one task of the executor, or in one vectorised call.

    Attributes:
        errors: The last 16 exceptions that `function` raised, as pairs of their text and the point.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> box = rj.limit_state.BlackBox(lambda x: 3.0 - float(x[0]))
        >>> model = rj.LimitState(box, [rj.dist.Normal(0.0, 1.0)])
        >>> result = rj.estimate(jax.random.key(0), model, method="form")
        >>> print(f"{result.details.index:.2f}")
        3.00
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
        self.errors: deque[tuple[str, np.ndarray]] = deque(maxlen=_KEPT_ERRORS)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return f"BlackBox({self.function!r})"


class CountedCalls(Budget):
    """A black box during one run. It counts the calls, and holds the planner to the budget.

    Attributes:
        calls: The number of points evaluated so far.
        raised: How many of them raised an exception.
        undefined: How many of them raised or gave NaN.
        first_values: The first results. A black box has no graph to fingerprint, so a checkpoint
            recognises it by these.
    """

    def __init__(
        self,
        box: BlackBox,
        *,
        max_calls: int | None = None,
        deadline: float = math.inf,
        tracing_calls: int = 0,
    ) -> None:
        super().__init__(max_calls, deadline)
        self.box = box
        # A failed attempt to trace the function was a call too, and one that raised.
        self.calls = tracing_calls
        self.raised = tracing_calls
        self.first_values: list[float] = []

    def __call__(
        self,
        x: Float[np.ndarray, "inputs points"],
        names: Sequence[Hashable] | None,
        extra_arguments: tuple[Any, ...],
    ) -> Float[np.ndarray, " points"]:
        """Return the function at each column of `x`, with NaN where it failed."""
        count = x.shape[1]
        if count == 0:
            return np.zeros(0)
        self.spend(count)

        results = self._run_tasks(x, names, extra_arguments)
        values = np.concatenate([result.values for result in results])
        errors = [error for result in results for error in result.errors]

        self.box.errors.extend((text, points[:, 0]) for text, points in errors)
        self.first_values += values[: _FIRST_VALUES - len(self.first_values)].tolist()
        self.undefined += int(np.isnan(values).sum())
        self.raised += sum(points.shape[1] for _, points in errors)
        if self.raised == self.calls >= _ERRORS_BEFORE_GIVING_UP:
            last_error, _ = errors[-1]
            raise ModelError(
                f"g raised an error at every point, such as {last_error}. Try it on one point."
            )
        return values

    def _run_tasks(
        self,
        x: Float[np.ndarray, "inputs points"],
        names: Sequence[Hashable] | None,
        extra_arguments: tuple[Any, ...],
    ) -> list[_TaskResult]:
        """Divide the points into chunks, and evaluate each as one task."""
        box = self.box
        count = x.shape[1]
        tasks = 1
        if box.executor is not None:
            tasks = _VECTORIZED_TASKS if box.vectorized else _TASKS
        size = box.chunk or math.ceil(count / tasks)
        chunks = [x[:, start : start + size] for start in range(0, count, size)]
        task = functools.partial(_run_task, box.function, box.vectorized, names, extra_arguments)
        try:
            return list(box.executor.map(task, chunks) if box.executor else map(task, chunks))
        except ModelError:
            raise
        except Exception as error:
            # A task catches what the function raises, so this comes from the executor itself.
            raise ModelError(
                f"The executor could not run g: {error!r}. A process pool needs a function that can"
                " be pickled, defined at the top level of a module, and workers that stay alive."
            ) from error


class _TaskResult(NamedTuple):
    """What a worker sends back. Errors are text, because not every exception can be pickled."""

    values: Float[np.ndarray, " points"]
    errors: list[tuple[str, Float[np.ndarray, "inputs failed"]]]


def _run_task(
    function: Callable[..., Any],
    vectorized: bool,
    names: Sequence[Hashable] | None,
    extra_arguments: tuple[Any, ...],
    x: Float[np.ndarray, "inputs points"],
) -> _TaskResult:
    values = np.full(x.shape[1], np.nan)
    errors = []
    selections: Sequence[slice | int] = [slice(None)] if vectorized else range(x.shape[1])
    for columns in selections:
        # The function gets a copy, since it may write to its argument.
        point = x[:, columns].copy()
        argument = point if names is None else dict(zip(names, point, strict=True))
        try:
            value = function(argument, *extra_arguments)
        except Exception as error:
            errors.append((repr(error), x[:, columns].reshape(len(x), -1)))
            continue
        values[columns] = _as_values(value, point.shape[1:])
    return _TaskResult(values, errors)


def _as_values(value: Any, shape: tuple[int, ...]) -> float | np.ndarray:
    """Check what one call returned, and give it this shape."""
    if isinstance(value, float) and not shape:
        return value
    array = np.full(shape, np.nan) if value is None else np.asarray(value)
    check_output(array.shape, array.dtype, math.prod(shape))
    return array.reshape(shape)


def check_output(shape: tuple[int, ...], dtype: DTypeLike, points: int = 1) -> None:
    """Refuse a result of `g` that is not one real number for each point."""
    kind = np.dtype(dtype).kind
    if kind == "b":
        raise ModelError("g must return a number that is at most 0 on failure, not True or False.")
    if math.prod(shape) != points or kind in "cUSO":
        raise ModelError(
            f"g must return one real number for each point, not {dtype} of shape {shape} for"
            f" {points}. For several failure modes return their minimum, or use limit_state.union."
        )
