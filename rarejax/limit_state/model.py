"""A function of uncertain inputs that fails where it is at most zero."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, PyTree, is_concrete, namespace
from rarejax.core.errors import ModelError
from rarejax.core.model import Model
from rarejax.core.named import Named
from rarejax.core.user.fresh import without_jit
from rarejax.core.validation import as_float
from rarejax.limit_state.arguments import Integers, as_args
from rarejax.limit_state.blackbox import BlackBox
from rarejax.limit_state.copula import as_correlation, factor
from rarejax.limit_state.inputs import Inputs


class LimitState(Model):
    """The event `g(X) <= 0`.

    Args:
        g: `g(x)`, or `g(x, args)`, of one point: a vector if `inputs` is a list, a mapping if it is
            one. It is traced at every call, so an edit to it or to anything it reads is seen. If it
            is an Equinox module, its float arrays are leaves of the model.
        inputs: The marginal laws, as a list, a mapping from names, or one array-valued law.
        correlation: The correlation matrix of the Gaussian copula, in the order of `inputs`.
            See `from_pearson`, `from_spearman` and `from_kendall` for other kinds.
        args: Any pytree. Its numbers become float leaves. An integer that `g` needs as one is given
            back as one.
    """

    _function: "_Static" = eqx.field(static=True)
    inputs: Inputs
    correlation: Array | None
    args: PyTree
    threshold: Array | None
    """For a model made by `exceedance`, in which `g` is the quantity that fails above it."""
    _g: PyTree = eqx.field(repr=False)
    """The float arrays of a `g` that is a pytree. `_function` then holds the rest of it."""
    _integers: Integers = eqx.field(static=True, repr=False)

    def __init__(
        self, g: Callable[..., Any], inputs: Any, correlation: Any = None, args: Any = None
    ) -> None:
        if not callable(g):
            raise ModelError(
                f"g must be a function of one point, such as lambda x: x[0] - x[1], not {g!r}."
            )
        self._function, self._g = _split(g)
        self.inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        self.correlation = (
            None if correlation is None else as_correlation(correlation, len(self.inputs))
        )
        self.args = as_args(args)
        self.threshold = None
        self._integers = Integers.among(args)

    @classmethod
    def exceedance(
        cls,
        phi: Callable[..., Any],
        inputs: Any,
        threshold: Any,
        correlation: Any = None,
        args: Any = None,
    ) -> Self:
        """The event `phi(X) > threshold`."""
        threshold = as_float("threshold", threshold)
        if threshold.ndim or (is_concrete(threshold) and not np.isfinite(threshold)):
            raise ModelError(f"threshold must be one finite number, not {threshold}.")
        return cls(phi, inputs, correlation, args)._with(threshold=threshold)

    @property
    def g(self) -> Any:
        return _joined(self._function, self._g)

    @property
    def dimension(self) -> int:
        return len(self.inputs)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return self.inputs.stack_shape

    def valid(self) -> Array:
        good = self.inputs.valid()
        if self.correlation is None:
            return good
        xp = namespace(self.correlation)
        return good & xp.all(xp.isfinite(factor(self.correlation)))

    def traced(self) -> Any:
        from rarejax.limit_state.traced import trace  # That module extends this class.

        return trace(self)

    def _numbers(self) -> Any:
        box = self.g if isinstance(self.g, BlackBox) else None
        return (
            box,
            self.inputs,
            self.correlation,
            self.args,
            self.threshold,
            jax.tree.leaves(self._g),
        )

    def _with_functions_of(self, other: Self) -> Self:
        return self._with(_function=_Static(other.g))

    def from_normal(self, u: Any) -> Array:
        """Points in physical units, from independent standard normal ones. Inputs are on the last
        axis.
        """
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

    def _with(self, kind: type | None = None, /, **fields: Any) -> Any:
        """A copy with other fields, unchecked, and perhaps of a subclass."""
        if "g" in fields:
            fields["_function"], fields["_g"] = _split(fields.pop("g"))
        copy: Any = object.__new__(kind or type(self))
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
    return (
        z
        if correlation is None
        else jax.scipy.linalg.solve_triangular(factor(correlation), z, lower=True)
    )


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
        raise ModelError(
            "The parts have different inputs or correlations. Build each on the same ones."
        )
    functions, weights = zip(*(_split(_plain(part.g)) for part in parts), strict=True)
    g: Any = _Combined(operation, functions)
    if boxes := [part.g for part in parts if isinstance(part.g, BlackBox)]:
        vectorized = len(boxes) == len(parts) and all(box.vectorized for box in boxes)
        g = BlackBox(g, boxes[0].executor, vectorized=vectorized, chunk=boxes[0].chunk)
    args = tuple(
        Named(
            {"args": part.args, "threshold": part.threshold} | ({} if own is None else {"g": own})
        )
        for part, own in zip(parts, weights, strict=True)
    )
    integers = {
        f"[{index}]['args']{path}": value
        for index, part in enumerate(parts)
        for path, value in part._integers.by_path.items()
    }
    return parts[0]._with(g=g, args=args, threshold=None, _integers=Integers(integers))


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
            g = without_jit(_joined(function, part.get("g")))
            value = g(x, *([] if part["args"] is None else [part["args"]]))
            values.append(margin(np.nan if value is None else value, part["threshold"]))
        if any(namespace(value).asarray(value).dtype == bool for value in values):
            return values[0] <= 0  # Refused by the caller, as for one function.
        return functools.reduce(getattr(namespace(values), self.operation), values)


class _Static:
    """A function as part of a pytree's structure: equal by value if it can be hashed, else by
    identity.
    """

    def __init__(self, value: Any, compared: Any = None) -> None:
        self.value = value
        self._compared = value if compared is None else compared
        try:
            self.hash: int | None = hash(self._compared)
        except TypeError:
            self.hash = None

    def __hash__(self) -> int:
        return id(self.value) if self.hash is None else self.hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Static):
            return False
        both_hash = self.hash is not None and other.hash is not None
        return self.value is other.value or (both_hash and bool(self._compared == other._compared))

    def __repr__(self) -> str:
        return repr(self.value)


def _split(g: Any) -> tuple[_Static, PyTree]:
    """`g` without its float arrays, and those arrays or `None`. Only an immutable pytree is taken
    apart.
    """
    if not isinstance(g, eqx.Module | jax.tree_util.Partial):
        return _Static(g), None
    weights, rest = eqx.partition(g, eqx.is_inexact_array)
    if not jax.tree.leaves(weights):
        return _Static(g), None
    leaves, structure = jax.tree.flatten(rest)
    return _Static(rest, (structure, tuple(map(_Static, leaves)))), weights


def _joined(function: _Static, weights: PyTree) -> Any:
    return function.value if weights is None else eqx.combine(weights, function.value)
