"""A limit state whose `g` has been traced, which is the form that every estimator works on."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, float_type, is_concrete, namespace
from rarejax.core.compiled import Layout, arrays_in
from rarejax.core.errors import ModelError
from rarejax.core.gradients import nan_gradient
from rarejax.core.host import once_in_this_call
from rarejax.core.user.fresh import without_jit
from rarejax.core.user.function import UserFunction, take
from rarejax.limit_state.blackbox import BlackBox, check_output
from rarejax.limit_state.model import LimitState, margin


class Untraceable(ModelError):
    """A pure estimator was given a black box."""

    calls = 0
    """How often `g` was called to find that out."""


class TracedLimitState(LimitState):
    """It has the leaves of the model that it was made from, in their order, and then the numbers of
    `g`.

    Its `args` is the tuple of the arrays in that model's, and it has no Python function.
    """

    function: UserFunction
    """Of one point, then the weights of `g`, then `args`."""
    counts: tuple[Array | None, ...]
    """For each of `args` that `g` needs as an integer, the value that it was traced with or should
    equal.
    """
    weights_are_fixed: bool = eqx.field(static=True)
    """Whether `g` reads its own float arrays as plain numbers, so that they have no derivatives."""

    def traced(self) -> "TracedLimitState":
        return self

    @property
    def operands(self) -> list[Array]:
        """What `function` takes after the point."""
        return [*jax.tree.leaves(self._g), *self.args]

    def valid(self) -> Array:
        good = super().valid()
        for leaf, count in zip(self.args, self.counts, strict=True):
            if count is not None:
                good &= namespace(leaf, count).all(leaf == count)
        return good

    def margins(self, x: Array) -> Array:
        """What is at most 0 on failure, at each column of `x`."""
        values = jax.vmap(lambda point: self.function(point, *self.operands), 1)(x)
        whole = [
            leaf for leaf, count in zip(self.args, self.counts, strict=True) if count is not None
        ]
        return nan_gradient(
            margin(values.reshape(-1).astype(float_type()), self.threshold),
            (whole, self._g if self.weights_are_fixed else None),
        )


class _Use(enum.Enum):
    """How `g` is given a number of `args` that the user wrote as an integer, from the best to the
    last resort.
    """

    FLOAT = "differentiable, like any other"
    INDEX = "a traced integer"
    COUNT = "a plain integer, which becomes part of the graph"


def trace(model: LimitState) -> TracedLimitState:
    if isinstance(model.g, BlackBox):
        raise Untraceable(
            "A black box cannot be compiled. Run it with rarejax.estimate(key, model, method=...)."
        )
    tracer = _Tracer(model)
    if model._g is not None or any(integer is not None for integer in tracer.integers):
        function, uses = tracer.with_best_weights()
    else:  # The members of a stack share one trace.
        function, uses = once_in_this_call(tracer.identity, tracer.with_best_uses)

    counts = []
    for leaf, integer, use in zip(tracer.arrays, tracer.integers, uses, strict=True):
        whole = namespace(leaf).round(leaf).astype(int) if use is _Use.INDEX else integer
        counts.append(None if use is _Use.FLOAT else whole)
    plain = model._with(g=None)._with(_g=model._g, args=tuple(tracer.arrays))
    return plain._with(
        TracedLimitState,
        function=function,
        counts=tuple(counts),
        weights_are_fixed=tracer.weights_are_fixed,
    )


class _Tracer:
    def __init__(self, model: LimitState) -> None:
        self._model = model
        self._calls = 0
        self.weights_are_fixed = False
        self._args = Layout(model.args)
        self._weights = jax.tree.leaves(model._g)
        given = arrays_in(model.args)
        # Keys travel as their words, which can be stacked and stored like any other array.
        self._key_types = [jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in given]
        self.arrays = [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in given]
        self.integers = model._integers.of(model.args)
        self._shapes = [
            jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
            for array in (np.zeros(model.dimension), *self._weights, *self.arrays)
        ]

    @property
    def identity(self) -> Any:
        rest = tuple(
            id(leaf) for leaf in jax.tree.leaves(self._model.args) if not eqx.is_array(leaf)
        )
        return jax.tree.structure(self._model), rest, tuple(self._shapes)

    def with_best_weights(self) -> tuple[UserFunction, list[_Use]]:
        """The weights of `g` are traced if it allows."""
        try:
            return self.with_best_uses()
        except Untraceable:
            if not self._weights or not is_concrete(self._weights):
                raise
        self.weights_are_fixed = True
        return self.with_best_uses()

    def with_best_uses(self) -> tuple[UserFunction, list[_Use]]:
        """All numbers are floats if `g` allows. Otherwise as few as possible are integers."""
        uses = [_Use.FLOAT] * len(self.arrays)
        try:
            return self._take(uses), uses
        except Untraceable:
            if all(integer is None for integer in self.integers):
                raise
        uses = [_Use.FLOAT if integer is None else _Use.COUNT for integer in self.integers]
        function = self._take(uses)
        for place in [place for place, use in enumerate(uses) if use is _Use.COUNT]:
            for better in (_Use.FLOAT, _Use.INDEX):
                try:
                    function = self._take([*uses[:place], better, *uses[place + 1 :]])
                except Untraceable:
                    continue
                uses[place] = better
                break
        return function, uses

    def _take(self, uses: Sequence[_Use]) -> UserFunction:
        at = self._at(uses)
        try:
            function = take("g", at, self._shapes)
        except ModelError:
            raise
        except Exception as error:
            refusal = Untraceable(
                f"JAX cannot trace g ({type(error).__name__}: {str(error).splitlines()[:1]})."
                " Write it with"
                " jax.numpy, or run it as a black box with rarejax.estimate."
            )
            refusal.calls = self._calls
            raise refusal from error
        check_output(function.result.shape, function.result.dtype)
        clamps = any(
            node.op in ("dynamic_slice", "gather") for node in function.computation.graph.nodes
        )
        if clamps and self._model.inputs.names is None:
            _check_indices(at, self._shapes)
        return function

    def _at(self, uses: Sequence[_Use]) -> Callable[..., Array]:
        model = self._model

        def as_given(leaf: Array, use: _Use, integer: Any, key_type: Any) -> Any:
            if use is _Use.COUNT:
                return integer if integer.ndim else int(integer)
            if use is _Use.INDEX:
                return jnp.round(leaf).astype(int)
            return leaf if key_type is None else jax.random.wrap_key_data(leaf, impl=key_type)

        def at(x: Array, *arrays: Array) -> Array:
            self._calls += 1
            weights = arrays[: len(self._weights)]
            leaves = arrays[len(self._weights) :]
            traced = jax.tree.unflatten(jax.tree.structure(model._g), weights)
            g = model.g if self.weights_are_fixed else model._with(_g=traced).g
            args = self._args.filled(
                list(map(as_given, leaves, uses, self.integers, self._key_types))
            )
            return jnp.asarray(
                without_jit(g)(model.inputs._point(x), *([] if args is None else [args]))
            )

        return at


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class _Indexed(np.ndarray):
    """A point that refuses an index beyond its end, which JAX would silently take as the last."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise ModelError(
                f"g reads x[{index}], but there are {len(self)} inputs, numbered from 0."
            )
        return np.asarray(self)[index]


def _check_indices(at: Callable[..., Any], shapes: Sequence[jax.ShapeDtypeStruct]) -> None:
    point, *rest = shapes
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda *arrays: at(np.ones(point.shape).view(_Indexed), *arrays), *rest)
    except ModelError:
        raise
    except Exception:  # A function written for JAX need not work on NumPy.
        pass
