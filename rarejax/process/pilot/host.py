"""A traced process, evaluated on the host for any number of states."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core.cache import Cache
from rarejax.core.compiled import MOST_PROGRAMS, Layout, arrays_in, signature
from rarejax.core.types import Array, Bool, Float
from rarejax.core.user.function import UserFunction
from rarejax.core.vectorised import Vectorised
from rarejax.process import noise
from rarejax.process.tracing import TracedProcess

States = Float[np.ndarray, "state points"]
Draws = Float[np.ndarray, "components points"]
Values = Float[np.ndarray, " points"]
Flags = Bool[np.ndarray, " points"]

_PROGRAMS: Cache[Vectorised] = Cache(MOST_PROGRAMS)


class BudgetSpent(Exception):
    """The pilot has made as many calls of `step` as it may."""


class Arrival(NamedTuple):
    """The states after a step.

    Attributes:
        x: The states.
        margin: Their `g`.
        is_failed: Whether that is at most zero. NaN counts too, so that a run will meet it.
        has_ended: Whether the path stops or regenerates there.
    """

    x: States
    margin: Values
    is_failed: Flags
    has_ended: Flags


class HostProcess:
    """The model's functions in NumPy. The caller sets NumPy's error state.

    Attributes:
        calls: How often `step` has been evaluated.
        max_calls: The count beyond which `BudgetSpent` is raised.
        regenerates: Whether a path ends on returning to the start.
    """

    def __init__(self, model: TracedProcess) -> None:
        self.model = model
        self.calls = 0
        self.max_calls = math.inf
        self.regenerates = False
        self.start = np.asarray(model.start_vector, float)[:, None]
        self.components = model.components
        self.horizon = None if model.steps is None else int(model.horizon)  # type: ignore[arg-type]
        draw = np.zeros((self.components, 1))
        self._step = _on_points(_step, model, self.start, draw)
        self._observe = _on_points(_observe, model, self.start)
        self._quantiles = _on_points(_quantiles, model, draw, draw)

    def starts(self, count: int) -> States:
        return np.repeat(self.start, count, axis=1)

    def observe(self, x: States) -> Arrival:
        """The states as they are. Being at the start is no regeneration here."""
        margin, stops = self._observe(x)
        return Arrival(x, margin, ~(margin > 0), stops)

    def step(self, x: States, z: Draws) -> Arrival:
        self.calls += x.shape[1]
        if self.calls > self.max_calls:
            raise BudgetSpent
        x, margin, has_ended = self._step(x, z)
        if self.regenerates:
            has_ended = (x == self.start).all(0)
        return Arrival(x, margin, ~(margin > 0), has_ended)

    def quantiles(self, below: Draws, above: Draws) -> Draws:
        """The noise that has these probabilities below and above it."""
        return self._quantiles(below, above)[0]

    def natural_draws(self, generator: np.random.Generator, count: int) -> Draws:
        u = generator.random((self.components, count)).clip(2.0**-53)
        return self.quantiles(u, 1 - u)

    def importance(self, function: UserFunction, x: States, steps_left: Values) -> Values:
        """The values of the user's own importance function."""
        return _on_points(_importance, (self.model, function), x, steps_left)(x, steps_left)[0]


def _observe(model: TracedProcess, x: Array) -> list[Array]:
    return [model.margins(x), model.stops(x)]


def _step(model: TracedProcess, x: Array, z: Array) -> list[Array]:
    after = model.next_states(x, z)
    return [after, *_observe(model, after)]


def _quantiles(model: TracedProcess, below: Array, above: Array) -> list[Array]:
    return [noise.quantiles(model.noise, below, above)]


def _importance(shared: tuple[TracedProcess, UserFunction], x: Array, left: Array) -> list[Array]:
    model, function = shared
    return [model.on_lanes(function, x, left)]


def _on_points(
    function: Callable[..., list[Array]], shared: Any, *like: np.ndarray
) -> Callable[..., list[np.ndarray]]:
    """`function(shared, *arrays)`, for arrays like these but for the length of their last axis."""
    arrays = [np.asarray(array) for array in arrays_in(shared)]
    own = [jax.ShapeDtypeStruct(array.shape[:-1], array.dtype) for array in like]
    layout = Layout(shared)

    def of_many(arrays: Sequence[Array], own: Sequence[Array]) -> list[Array]:
        return function(layout.filled(arrays), *own)

    def of_one(arrays: Sequence[Array], own: Sequence[Array]) -> list[Array]:
        return [result[..., 0] for result in of_many(arrays, [each[..., None] for each in own])]

    def make() -> Vectorised:
        shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        return Vectorised(of_one, shapes, own, mapped=of_many)

    program = _PROGRAMS.get(signature(function, shared), make)
    return lambda *own: program(arrays, own)
