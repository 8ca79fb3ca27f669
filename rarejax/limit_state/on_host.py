"""Limit states that the host evaluates, for the driver's pilots, its short runs and its black
boxes.

An estimator that is given one of these and a `HostKey` runs in NumPy, step by step.
"""

import abc
import copy
import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import portable
from rarejax.core.arrays import Array
from rarejax.core.cache import Cache
from rarejax.core.compiled import MOST_PROGRAMS, Layout, arrays_in
from rarejax.core.user.function import UserFunction
from rarejax.core.vectorised import Vectorised
from rarejax.dist.base import Distribution
from rarejax.limit_state.blackbox import Session
from rarejax.limit_state.copula import factor
from rarejax.limit_state.model import LimitState, margin
from rarejax.limit_state.traced import TracedLimitState

_FUNCTIONS: Cache[Vectorised] = Cache(MOST_PROGRAMS)
_LAWS: Cache[Vectorised] = Cache(MOST_PROGRAMS)
_NUMBER = jax.ShapeDtypeStruct((), np.float64)


class _Marginals:
    """A function of a law and one standard normal value, for the inputs that have one kind of law."""

    def __init__(
        self, function: Callable[[Distribution, Array], Array], laws: Distribution
    ) -> None:
        self._parameters = jax.tree.leaves(laws)
        self._columns = [parameter[:, None] for parameter in self._parameters]
        kind = jax.tree.structure(laws)

        def of_arrays(shared: Any, own: Any) -> list[Array]:
            arrays: list[Array] = [*shared, *own]
            return [function(jax.tree.unflatten(kind, arrays[:-1]), arrays[-1])]

        def of_columns(shared: Any, own: Any) -> list[Array]:
            return of_arrays([parameter[:, None] for parameter in shared], own)

        numbers = [_NUMBER] * (len(self._parameters) + 1)
        self._vectorised = _LAWS.get((function, kind), lambda: Vectorised(of_arrays, [], numbers))
        if (
            not self._vectorised.broadcasts
        ):  # It has loops or tables, so it is traced for this many inputs.
            rows = [jax.ShapeDtypeStruct(laws.batch_shape, np.float64)] * len(numbers)
            key = function, kind, laws.batch_shape
            self._vectorised = _LAWS.get(
                key, lambda: Vectorised(of_arrays, rows[1:], rows[:1], of_columns)
            )
            self._columns = []

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if self._columns:
            result = self._vectorised.one.on_numpy.run(*self._columns, z)[0]
            return (
                result if result.shape == z.shape else np.broadcast_to(result, z.shape)
            )  # A constant.
        return self._vectorised(self._parameters, [z])[0]

    def seconds(self, inputs: int) -> float:
        return self._vectorised.seconds_per_point * (inputs if self._columns else 1)


def _from_normal(law: Distribution, z: Array) -> Array:
    return law.from_normal(z)


def _from_normal_slope(law: Distribution, z: Array) -> Array:
    return jax.jvp(law.from_normal, (z,), (jnp.ones_like(z),))[1]


@functools.cache
def _keep_freed_memory() -> None:
    """glibc returns freed memory to the system at once, until it has seen a large array freed.

    A batch's temporary arrays would then be faulted in again for every batch, which takes a tenth
    of the time.
    """
    np.empty(2**21)


class HostModel(abc.ABC):
    """What the estimators read of a `LimitState`, with points as the columns of NumPy arrays.

    Attributes:
        failures: If a list, it collects each batch of weighted failure points, for a gradient.
    """

    failures: list[tuple[np.ndarray, np.ndarray]] | None = None

    def __init__(self, model: LimitState) -> None:
        _keep_freed_memory()
        self.inputs = model.inputs
        self.correlation = model.correlation
        self.threshold = model.threshold
        self.dimension = model.dimension
        self._factor = None if model.correlation is None else factor(model.correlation)
        self._groups = model.inputs._groups()
        self._marginals = [_Marginals(_from_normal, laws) for laws, _ in self._groups]

    def recording(self) -> Self:
        """A copy that collects `failures`."""
        recorder = copy.copy(self)
        recorder.failures = []
        return recorder

    def _by_kind(self, functions: list[_Marginals], u: np.ndarray) -> np.ndarray:
        z = u if self._factor is None else portable.matmul(self._factor, u)
        if len(functions) == 1:
            return functions[0](z)
        result = np.empty_like(z)
        for function, (_, rows) in zip(functions, self._groups, strict=True):
            result[rows] = function(z[rows])
        return result

    def to_physical(self, u: np.ndarray) -> np.ndarray:
        return self._by_kind(self._marginals, u)

    @abc.abstractmethod
    def margins(self, x: np.ndarray, live: np.ndarray | None) -> np.ndarray:
        """At each point in physical units, and infinite where `live` is false."""

    def with_slope(
        self, u: np.ndarray, live: np.ndarray, step: float
    ) -> tuple[Array, Array, Array]:
        """The margin, its gradient in `u` by forward differences, and the calls spent."""
        d, count = u.shape
        shifted = u[:, None, :] + step * np.eye(d, d + 1, 1)[:, :, None]
        g = self.margins(self.to_physical(shifted.reshape(d, -1)), np.tile(live, d + 1)).reshape(
            d + 1, count
        )
        return g[0], (g[1:] - g[0]) / step, live.sum() * (d + 1)


class BlackBoxModel(HostModel):
    """A function that is called point by point, with every call counted."""

    def __init__(self, model: LimitState, session: Session) -> None:
        super().__init__(model)
        self.session = session
        arrays = [
            np.asarray(leaf)[()] if eqx.is_inexact_array(leaf) else leaf
            for leaf in arrays_in(model.args)
        ]
        for place, integer in enumerate(model._integers.of(model.args)):
            if integer is not None:
                arrays[place] = integer if integer.ndim else int(integer)
        self._extra = () if model.args is None else (Layout(model.args).filled(arrays),)

    def margins(self, x: np.ndarray, live: np.ndarray | None) -> np.ndarray:
        called = slice(None) if live is None else live
        g = np.full(x.shape[1], np.inf)
        g[called] = margin(
            self.session(x[:, called], self.inputs.names, self._extra), self.threshold
        )
        return g


class GraphModel(HostModel):
    """A traced function. NumPy runs its graph, unless that is so long that compiling `g` alone is
    repaid.
    """

    def __init__(self, model: TracedLimitState) -> None:
        super().__init__(model)
        self.traced = model
        self._computation = computation = model.function.computation
        count = len(model.function.numbers)
        self._shared = [np.asarray(array) for array in (*model.function.numbers, *model.operands)]

        def value(shared: Any, x: Array) -> Array:
            return jnp.squeeze(
                UserFunction(shared[:count], computation)(x, *shared[count:])
            ).astype(float)

        self._value = value
        self._values = self._vectorised("value", lambda shared, own: [value(shared, *own)])

    def _vectorised(self, name: str, function: Callable[[Any, Any], Any]) -> Vectorised:
        def make() -> Vectorised:
            shared = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in self._shared]
            return Vectorised(
                function, shared, [jax.ShapeDtypeStruct((self.dimension,), np.float64)]
            )

        return _FUNCTIONS.get((name, self._computation), make)

    def margins(self, x: np.ndarray, live: np.ndarray | None) -> np.ndarray:
        g = margin(self._values(self._shared, [x])[0], self.threshold)
        return g if live is None else np.where(live, g, np.inf)

    @cached_property
    def _slopes(self) -> tuple[Vectorised, list[_Marginals]] | None:
        """The gradients of `g` and of the laws, or `None` if JAX cannot differentiate `g`."""
        value = self._value  # The cache must not hold this model.

        def with_gradient(shared: Any, own: Any) -> list[Array]:
            try:
                return list(jax.value_and_grad(value, 1)(shared, *own))
            except ValueError:  # A loop of unknown length forbids reverse mode.
                return [value(shared, *own), jax.jacfwd(value, 1)(shared, *own)]

        try:
            of_g = self._vectorised("gradient", with_gradient)
        except (ValueError, NotImplementedError):
            return None
        return of_g, [_Marginals(_from_normal_slope, laws) for laws, _ in self._groups]

    def with_slope(
        self, u: np.ndarray, live: np.ndarray, step: float
    ) -> tuple[Array, Array, Array]:
        if self._slopes is None:
            return super().with_slope(u, live, step)
        of_g, of_laws = self._slopes
        values, in_x = of_g(self._shared, [self.to_physical(u)])
        in_z = in_x * self._by_kind(of_laws, u)
        in_u = in_z if self._factor is None else self._factor.T @ in_z
        return margin(values, self.threshold), in_u if self.threshold is None else -in_u, live.sum()

    @property
    def seconds_per_point(self) -> float:
        """Foreseen, for the laws and `g`."""
        pairs = zip(self._marginals, self._groups, strict=True)
        return self._values.seconds_per_point + sum(
            each.seconds(len(rows)) for each, (_, rows) in pairs
        )
