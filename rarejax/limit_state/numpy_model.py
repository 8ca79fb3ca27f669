"""Limit states that NumPy evaluates on the host, for pilots, short runs and black boxes.

An estimator that is given one of these models and a `HostKey` runs step by step in NumPy, with
nothing to compile. `GraphModel` runs the traced graph of `g`, and `BlackBoxModel` calls `g` itself.
"""

from __future__ import annotations

import abc
import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import portable
from rarejax.core.cache import Cache
from rarejax.core.compiled import MOST_PROGRAMS, Layout, arrays_in
from rarejax.core.types import Array, Float
from rarejax.core.user.function import Computation, UserFunction
from rarejax.core.vectorised import MODE_SEARCH, Vectorised, Workload
from rarejax.dist.base import Distribution
from rarejax.limit_state.black_box import CountedCalls
from rarejax.limit_state.budget import Budget
from rarejax.limit_state.copula import cholesky_factor
from rarejax.limit_state.inputs import laws_by_kind
from rarejax.limit_state.model import LimitState, as_margin
from rarejax.limit_state.shapes import Count, Mask, PerPoint, Points
from rarejax.limit_state.tracing import TracedLimitState

_FUNCTIONS: Cache[Vectorised] = Cache(MOST_PROGRAMS)
_LAWS: Cache[Vectorised] = Cache(MOST_PROGRAMS)
_NUMBER = jax.ShapeDtypeStruct((), np.float64)


class Linearisation(NamedTuple):
    """The margin at some points, its gradient in standard normal space, and the calls spent."""

    g: PerPoint
    gradient: Points
    calls: Count


class HostModel(abc.ABC):
    """What the estimators read of a `LimitState`, for points that are columns of NumPy arrays.

    Attributes:
        budget: The count of the calls, and the limits on them.
        recorded_failures: If this is a list, it collects each batch of points with the log weights
            of those that fail, from which the driver works out a gradient.
    """

    recorded_failures: list[tuple[Points, PerPoint]] | None = None

    def __init__(self, model: LimitState, budget: Budget) -> None:
        _keep_freed_memory()
        self.budget = budget
        self.inputs = model.inputs
        self.correlation = model.correlation
        self.threshold = model.threshold
        self.dimension = model.dimension
        self._cholesky = None if model.correlation is None else cholesky_factor(model.correlation)
        self._kinds = laws_by_kind(model.inputs)
        self._marginal_maps = [_MarginalMap(_from_normal, laws) for laws, _ in self._kinds]

    @abc.abstractmethod
    def margins(self, x: Points, mask: Mask | None) -> PerPoint:
        """Return the margin at points in physical units, and infinity where `mask` is false."""

    def to_physical(self, u: Points) -> Points:
        """Map points from standard normal space to physical units."""
        return self._apply_by_kind(self._marginal_maps, u)

    def linearise(self, u: Points, mask: Mask, step: float) -> Linearisation:
        """Return the margin and its gradient in `u`, by forward differences of size `step`."""
        d, count = u.shape
        # Each point comes first unshifted, and then shifted along each axis in turn.
        shifted = u[:, None, :] + step * np.eye(d, d + 1, 1)[:, :, None]
        x = self.to_physical(shifted.reshape(d, -1))
        g = self.margins(x, np.tile(mask, d + 1)).reshape(d + 1, count)
        return Linearisation(g[0], (g[1:] - g[0]) / step, mask.sum() * (d + 1))

    def recording(self) -> Self:
        """Return a copy that collects `recorded_failures`."""
        recorder = copy.copy(self)
        recorder.recorded_failures = []
        return recorder

    def _apply_by_kind(self, maps: list[_MarginalMap], u: Points) -> Points:
        """Correlate the points, and pass the rows of each kind of law through that kind's map."""
        z = u if self._cholesky is None else portable.matmul(self._cholesky, u)
        if len(maps) == 1:
            return maps[0](z)
        result = np.empty_like(z)
        for marginal_map, (_, rows) in zip(maps, self._kinds, strict=True):
            result[rows] = marginal_map(z[rows])
        return result


class BlackBoxModel(HostModel):
    """A model whose `g` is called as it stands, with every call counted."""

    def __init__(self, model: LimitState, counted: CountedCalls) -> None:
        super().__init__(model, counted)
        self.counted = counted
        # The function gets NumPy scalars for its floats, and its integers as they were written.
        arrays = [
            np.asarray(leaf)[()] if eqx.is_inexact_array(leaf) else leaf
            for leaf in arrays_in(model.args)
        ]
        for place, integer in enumerate(model._integers.of(model.args)):
            if integer is not None:
                arrays[place] = integer if integer.ndim else int(integer)
        self._extra_arguments = () if model.args is None else (Layout(model.args).filled(arrays),)

    def margins(self, x: Points, mask: Mask | None) -> PerPoint:
        called = slice(None) if mask is None else mask
        values = self.counted(x[:, called], self.inputs.names, self._extra_arguments)
        g = np.full(x.shape[1], np.inf)
        g[called] = as_margin(values, self.threshold)
        return g


class GraphModel(HostModel):
    """A traced model whose graph NumPy runs, unless it is long enough to repay compiling `g`.

    Attributes:
        traced_model: The same model, for compiled code.
        shared: The numbers that `g` closes over, and then what it takes after the point.
    """

    def __init__(self, model: TracedLimitState, budget: Budget) -> None:
        super().__init__(model, budget)
        self.traced_model = model
        self.shared = [np.asarray(array) for array in (*model.function.numbers, *model.operands)]
        computation = model.function.computation
        closed_over = len(model.function.numbers)

        # This goes into a cache that outlives the model, so it must not refer to `self`.
        def value_at(shared: Sequence[Array], x: Float[Array, " inputs"]) -> Float[Array, ""]:
            return jnp.squeeze(called(computation, closed_over, shared, x))

        self._computation = computation
        self._value_at = value_at
        self._values = self.vectorise(computation, lambda shared, own: [value_at(shared, *own)])

    def margins(self, x: Points, mask: Mask | None) -> PerPoint:
        self.budget.spend(x.shape[1] if mask is None else int(mask.sum()))
        g = as_margin(self._values(self.shared, [x])[0], self.threshold)
        if mask is not None:
            g = np.where(mask, g, np.inf)
        self.budget.undefined += int(np.count_nonzero(np.isnan(g)))
        return g

    def linearise(self, u: Points, mask: Mask, step: float) -> Linearisation:
        """Return the margin and its exact gradient, or differences if JAX cannot give that."""
        if self._derivative is None:
            return super().linearise(u, mask, step)
        self.budget.spend(int(mask.sum()))
        return Linearisation(*self.with_gradient(self._derivative, u), mask.sum())

    def with_gradient(
        self, derivative: Vectorised, u: Points, *extra_numbers: PerPoint
    ) -> tuple[PerPoint, Points]:
        """Return the margin and its gradient in `u`, for a result of `differentiate`."""
        # The chain rule runs back through x_i = F_i^-1(Phi(z_i)) and then through z = L u.
        values, gradient_in_x = derivative(self.shared, [self.to_physical(u), *extra_numbers])
        gradient = gradient_in_x * self._apply_by_kind(self._marginal_derivatives, u)
        if self._cholesky is not None:
            gradient = portable.matmul(self._cholesky.T, gradient)
        if self.threshold is not None:
            gradient = -gradient
        return as_margin(values, self.threshold), gradient

    @property
    def seconds_per_point(self) -> float:
        """The time that NumPy is expected to take for the laws and `g` at one point."""
        pairs = zip(self._marginal_maps, self._kinds, strict=True)
        for_laws = sum(marginal_map.seconds(len(rows)) for marginal_map, (_, rows) in pairs)
        return self._values.seconds_per_point + for_laws

    @property
    def is_slower_compiled(self) -> bool:
        return self._values.is_slower_compiled

    @functools.cached_property
    def _derivative(self) -> Vectorised | None:
        return self.differentiate(self._computation, self._value_at)

    @functools.cached_property
    def _marginal_derivatives(self) -> list[_MarginalMap]:
        return [_MarginalMap(_from_normal_derivative, laws) for laws, _ in self._kinds]

    def differentiate(
        self,
        name: Hashable,
        value_at: Callable[..., Array],
        extra_numbers: int = 0,
        workload: Workload = MODE_SEARCH,
    ) -> Vectorised | None:
        """Return `value_at(shared, x, ...)` with its gradient in `x`, if JAX can give that."""

        def with_gradient(shared: Sequence[Array], own: Sequence[Array]) -> list[Array]:
            try:
                return list(jax.value_and_grad(value_at, 1)(shared, *own))
            except ValueError:
                # A loop of unknown length in `g` forbids reverse mode.
                return [value_at(shared, *own), jax.jacfwd(value_at, 1)(shared, *own)]

        try:
            return self.vectorise(("gradient", name), with_gradient, extra_numbers, workload)
        except (ValueError, NotImplementedError):
            return None

    def vectorise(
        self,
        name: Hashable,
        function: Callable[..., list[Array]],
        extra_numbers: int = 0,
        workload: Workload = MODE_SEARCH,
    ) -> Vectorised:
        """Return `function(shared, [x, ...])` for many points, traced once for each `name`."""

        def make() -> Vectorised:
            shared = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in self.shared]
            point = jax.ShapeDtypeStruct((self.dimension,), np.float64)
            return Vectorised(
                function, shared, [point, *[_NUMBER] * extra_numbers], workload=workload
            )

        # Two graphs may be alike but for which of their inputs is the point.
        place_of_point = len(self.traced_model.function.numbers)
        return _FUNCTIONS.get((name, place_of_point), make)


def called(
    computation: Computation, closed_over: int, shared: Sequence[Array], x: Float[Array, " inputs"]
) -> Float[Array, "..."]:
    """Return a function of `g`'s arguments at `x`. Its own numbers are the first of `shared`."""
    function = UserFunction(shared[:closed_over], computation)  # type: ignore[arg-type]
    return function(x, *shared[closed_over:]).astype(float)


class _MarginalMap:
    """A function of a law and a standard normal value, for all the inputs of one kind of law."""

    def __init__(
        self, function: Callable[[Distribution, Array], Array], laws: Distribution
    ) -> None:
        self._parameters = jax.tree.leaves(laws)
        self._parameter_columns = [parameter[:, None] for parameter in self._parameters]
        kind = jax.tree.structure(laws)

        def of_arrays(shared: Sequence[Array], own: Sequence[Array]) -> list[Array]:
            *parameters, z = (*shared, *own)
            return [function(jax.tree.unflatten(kind, parameters), z)]

        def of_columns(shared: Sequence[Array], own: Sequence[Array]) -> list[Array]:
            return of_arrays([parameter[:, None] for parameter in shared], own)

        # Most laws are element-wise formulas, so one trace on scalars serves any number of inputs.
        scalars = [_NUMBER] * (len(self._parameters) + 1)
        self._vectorised = _LAWS.get((function, kind), lambda: Vectorised(of_arrays, [], scalars))
        self._broadcasts = self._vectorised.broadcasts
        if not self._broadcasts:
            # This law has loops or tables, so it is traced again for just this many inputs.
            row = jax.ShapeDtypeStruct(laws.batch_shape, np.float64)
            rows = [row] * len(self._parameters)
            self._vectorised = _LAWS.get(
                (function, kind, laws.batch_shape),
                lambda: Vectorised(of_arrays, rows, [row], of_columns),
            )

    def __call__(self, z: Points) -> Points:
        if not self._broadcasts:
            return self._vectorised(self._parameters, [z])[0]
        result = self._vectorised.one.on_numpy.run(*self._parameter_columns, z)[0]
        # The result for a constant input does not depend on `z`, and so lacks its shape.
        return result if result.shape == z.shape else np.broadcast_to(result, z.shape)

    def seconds(self, inputs: int) -> float:
        """Return the expected time for one point that has this many inputs of the kind."""
        return self._vectorised.seconds_per_point * (inputs if self._broadcasts else 1)


def _from_normal(law: Distribution, z: Array) -> Array:
    return law.from_normal(z)


def _from_normal_derivative(law: Distribution, z: Array) -> Array:
    _, derivative = jax.jvp(law.from_normal, (z,), (jnp.ones_like(z),))
    return derivative


@functools.cache
def _keep_freed_memory() -> None:
    """Allocate and free one large array, after which glibc keeps the memory that is freed.

    Until then it returns memory to the system at once, and the temporary arrays of every batch are
    faulted in again, which takes a tenth of the time.
    """
    np.empty(2**21)
