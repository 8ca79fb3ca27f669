"""A function of uncertain inputs that fails where it is at most zero."""

import functools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, PyTree, as_float, is_concrete, namespace
from rarejax.core.errors import ModelError
from rarejax.core.model import Model
from rarejax.core.named import Named
from rarejax.limit_state.blackbox import BlackBox
from rarejax.limit_state.copula import as_correlation, factor
from rarejax.limit_state.inputs import Inputs


class LimitState(Model):
    """The event `g(X) <= 0`.

    Args:
        g: `g(x)`, or `g(x, args)`, of one point: a vector if `inputs` is a list, a mapping if it is one.
            It is static under `jit`, so a new function compiles anew. Vary numbers through `args`.
        inputs: The marginal laws, as a list, a mapping from names, or one array-valued law.
        correlation: The correlation matrix of the Gaussian copula, in the order of `inputs`.
            See `from_pearson`, `from_spearman` and `from_kendall` for other kinds.
        args: Any pytree. Its numbers become float leaves.
    """

    _function: "_Static" = eqx.field(static=True)
    inputs: Inputs
    correlation: Array | None
    args: PyTree
    threshold: Array | None
    """For a model made by `exceedance`, in which `g` is the quantity that fails above it."""

    def __init__(self, g: Callable[..., Any], inputs: Any, correlation: Any = None, args: Any = None) -> None:
        if not callable(g):
            raise ModelError(f"g must be a function of one point, such as lambda x: x[0] - x[1], not {g!r}.")
        self._function = _Static(g)
        self.inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        self.correlation = None if correlation is None else as_correlation(correlation, len(self.inputs))
        self.args = _as_args(args)
        self.threshold = None

    @classmethod
    def exceedance(
        cls, phi: Callable[..., Any], inputs: Any, threshold: Any, correlation: Any = None, args: Any = None
    ) -> Self:
        """The event `phi(X) > threshold`."""
        threshold = as_float("threshold", threshold)
        if threshold.ndim or (is_concrete(threshold) and not np.isfinite(threshold)):
            raise ModelError(f"threshold must be one finite number, not {threshold}.")
        return cls(phi, inputs, correlation, args)._with(threshold=threshold)

    @property
    def g(self) -> Any:
        return self._function.value

    @property
    def dimension(self) -> int:
        return len(self.inputs)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return self.inputs.stack_shape

    def valid(self) -> Array:
        good = self.inputs.valid()
        return good if self.correlation is None else good & jnp.all(jnp.isfinite(factor(self.correlation)))

    def from_normal(self, u: Any) -> Array:
        """Points in physical units, from independent standard normal ones. Inputs are on the last axis."""
        return self._pointwise(to_physical, u)

    def to_normal(self, x: Any) -> Array:
        """The inverse of `from_normal`."""
        return self._pointwise(to_standard, x)

    def _pointwise(self, function: Callable[..., Array], points: Any) -> Array:
        points = jnp.asarray(points).astype(float)
        if points.shape[-1:] != (self.dimension,):
            raise ModelError(
                f"Points must have {self.dimension} inputs on their last axis, not {points.shape}."
            )
        columns = points.reshape(-1, self.dimension).T
        return function(self.inputs, self.correlation, columns).T.reshape(points.shape)

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, unchecked."""
        if "g" in fields:
            fields["_function"] = _Static(fields.pop("g"))
        copy = object.__new__(type(self))
        for name, value in (vars(self) | fields).items():
            object.__setattr__(copy, name, value)
        return copy

    def __or__(self, other: "LimitState") -> "LimitState":
        return union(self, other)

    def __and__(self, other: "LimitState") -> "LimitState":
        return intersection(self, other)


@jax.jit
def to_physical(inputs: Inputs, correlation: Array | None, u: Array) -> Array:
    """The map from normal space, for points in columns."""
    if correlation is not None:
        u = jnp.matmul(factor(correlation), u, precision="highest")
    return inputs._apply("from_normal", u)


@jax.jit
def to_standard(inputs: Inputs, correlation: Array | None, x: Array) -> Array:
    z = inputs._apply("to_normal", x)
    return z if correlation is None else jax.scipy.linalg.solve_triangular(factor(correlation), z, lower=True)


def margin(value: Array, threshold: Array | None) -> Array:
    """What is at most 0 on failure. A value that only equals its threshold is safe."""
    if threshold is None:
        return value
    gap = threshold - value
    return gap + (gap == 0) * np.finfo(gap.dtype).tiny


def union(*parts: LimitState) -> LimitState:
    """The event that any of `parts` fails: a series system. Also written `a | b`."""
    return _combine("minimum", parts)


def intersection(*parts: LimitState) -> LimitState:
    """The event that all of `parts` fail: a parallel system. Also written `a & b`."""
    return _combine("maximum", parts)


def _combine(operation: str, parts: tuple[LimitState, ...]) -> LimitState:
    if not parts or not all(isinstance(part, LimitState) for part in parts):
        raise ModelError(
            "A union or intersection takes one or more LimitState models, as separate arguments."
        )
    laws = [(part.inputs, part.correlation) for part in parts]
    trees: list[Any] = [jax.tree.structure(law) for law in laws]
    same = all(tree == trees[0] for tree in trees)
    if not same or (is_concrete(laws) and not all(_equal(law, laws[0]) for law in laws)):
        raise ModelError("The parts have different inputs or correlations. Build each on the same ones.")
    g: Any = _Combined(operation, tuple(_Static(_plain(part.g)) for part in parts))
    if boxes := [part.g for part in parts if isinstance(part.g, BlackBox)]:
        vectorized = len(boxes) == len(parts) and all(box.vectorized for box in boxes)
        g = BlackBox(g, boxes[0].executor, vectorized=vectorized, chunk=boxes[0].chunk)
    args = tuple(Named({"args": part.args, "threshold": part.threshold}) for part in parts)
    return parts[0]._with(g=g, args=args, threshold=None)


def _plain(g: Any) -> Any:
    return g.function if isinstance(g, BlackBox) else g


def _equal(a: PyTree, b: PyTree) -> bool:
    return all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


@dataclass(frozen=True)
class _Combined:
    operation: str
    functions: tuple["_Static", ...]

    def __call__(self, x: Any, args: Any) -> Array:
        values = []
        for function, part in zip(self.functions, args, strict=True):
            value = function.value(x, *([] if part["args"] is None else [part["args"]]))
            values.append(margin(np.nan if value is None else value, part["threshold"]))
        if any(jnp.result_type(value) == np.bool_ for value in values):
            return values[0] <= 0  # Refused by the caller, as for one function.
        return functools.reduce(getattr(namespace(values), self.operation), values)


class _Static:
    """A function as part of a pytree's structure: equal by value if it can be hashed, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.hash: int | None = hash(value)
        except TypeError:
            self.hash = None

    def __hash__(self) -> int:
        return id(self.value) if self.hash is None else self.hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Static):
            return False
        return self.value is other.value or (self.hash is not None and bool(self.value == other.value))

    def __repr__(self) -> str:
        return repr(self.value)


def _as_args(args: Any) -> PyTree:
    def convert(node: Any) -> Any:
        if isinstance(node, dict):
            return Named({name: _as_args(value) for name, value in node.items()})
        numeric = isinstance(node, numbers.Real) or (eqx.is_array(node) and node.dtype.kind in "fiu")
        return as_float("args", node) if numeric and not isinstance(node, bool) else node

    return jax.tree.map(
        convert, args, is_leaf=lambda node: isinstance(node, dict) and isinstance(node, Mapping)
    )
