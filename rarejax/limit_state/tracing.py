"""Tracing the user's `g` into a graph, which is the form that every pure estimator works on.

Compiled code is found by that graph and not by the Python function, so an edit to `g` is always
seen, and an unchanged `g` never compiles twice.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import float_type, is_concrete, namespace
from rarejax.core.compiled import Layout, arrays_in
from rarejax.core.errors import ModelError
from rarejax.core.gradients import nan_gradient
from rarejax.core.host import once_in_this_call
from rarejax.core.trees import repeated
from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.core.user.fresh import without_jit
from rarejax.core.user.function import UserFunction, take
from rarejax.limit_state.black_box import BlackBox, check_output
from rarejax.limit_state.inputs import as_point
from rarejax.limit_state.model import LimitState, as_margin
from rarejax.limit_state.shapes import Flag, PerPoint, Points


class Untraceable(ModelError):
    """A pure estimator was given a black box.

    Attributes:
        calls: How often `g` was called to find that out.
    """

    calls = 0


class TracedLimitState(LimitState):
    """A limit state that holds the graph of `g` in place of a Python function.

    It has the leaves of the model that it was made from, in their order, and then the numbers that
    `g` closes over. Its `args` is the flat tuple of the arrays in that model's `args`.

    Attributes:
        function: The graph. It takes one point, then the float arrays of `g`, then `args`.
        counts: For each of `args` that `g` needs as an integer, the whole value that it must equal.
        weights_are_fixed: Whether `g` reads its own float arrays as plain numbers, so that they
            have no derivatives.
    """

    function: UserFunction
    counts: tuple[Int[AnyArray, "..."] | None, ...]
    weights_are_fixed: bool = eqx.field(static=True)

    def traced(self) -> TracedLimitState:
        return self

    @property
    def operands(self) -> list[AnyArray]:
        """What `function` takes after the point."""
        return [*jax.tree.leaves(self._g), *self.args]

    def valid(self) -> Flag:
        is_valid = super().valid()
        for leaf, count in zip(self.args, self.counts, strict=True):
            if count is not None:
                is_valid &= namespace(leaf, count).all(leaf == count)
        return is_valid

    def margins(self, x: Points) -> PerPoint:
        """Return the margin at each column of `x`, which is in physical units."""
        values = jax.vmap(lambda point: self.function(point, *self.operands), 1)(x)
        margins = as_margin(values.reshape(-1).astype(float_type()), self.threshold)
        # Integers and fixed weights would get a gradient of zero, which would be silently wrong.
        pairs = zip(self.args, self.counts, strict=True)
        integers = [leaf for leaf, count in pairs if count is not None]
        fixed_weights = self._g if self.weights_are_fixed else None
        return nan_gradient(margins, (integers, fixed_weights))


class _Form(enum.Enum):
    """The form in which `g` gets a number that the user wrote as an integer, best first."""

    FLOAT = "differentiable, like any other number"
    INDEX = "a traced integer"
    COUNT = "a plain integer, which becomes part of the graph"


def trace(model: LimitState) -> TracedLimitState:
    """Trace the model's `g` as it is at this moment, or raise `Untraceable`."""
    if isinstance(model.g, BlackBox):
        raise Untraceable(
            "A black box cannot be compiled. Run it with rarejax.estimate(key, model, method=...)."
        )
    tracer = _Tracer(model)
    has_integers = any(integer is not None for integer in tracer.integers)
    if model._g is not None or has_integers:
        function, forms = tracer.with_best_weights()
    else:
        # No number can be part of the graph, so the members of a stack share one trace.
        function, forms = once_in_this_call(tracer.identity, tracer.with_best_forms)

    counts = []
    for leaf, integer, form in zip(tracer.arrays, tracer.integers, forms, strict=True):
        if form is _Form.INDEX:
            counts.append(namespace(leaf).round(leaf).astype(int))
        else:
            counts.append(integer if form is _Form.COUNT else None)
    return model._with(g=None)._with(
        TracedLimitState,
        _g=model._g,
        args=tuple(tracer.arrays),
        function=function,
        counts=tuple(counts),
        weights_are_fixed=tracer.weights_are_fixed,
    )


def trace_stack(stack: LimitState, first: TracedLimitState) -> TracedLimitState | None:
    """Return a stack along one axis with its `first` member's graph, if that serves them all."""
    (count,) = stack.stack_shape
    arrays = [
        jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in arrays_in(stack.args)
    ]
    # A number that `g` reads as an integer, or as a plain float, may be a part of the graph.
    pairs = zip(arrays, first.counts, strict=True)
    in_graph = [array for array, integer in pairs if integer is not None]
    if first.weights_are_fixed:
        in_graph += jax.tree.leaves(stack._g)
    if not all(np.all(array == array[0]) for array in in_graph):
        return None
    return repeated(first, count)._with(
        inputs=stack.inputs,
        correlation=stack.correlation,
        threshold=stack.threshold,
        args=tuple(map(np.asarray, arrays)),
        _g=stack._g,
    )


class _Tracer:
    """The search for the most differentiable form in which `g` can be traced."""

    def __init__(self, model: LimitState) -> None:
        self._model = model
        self._calls = 0
        self._args_layout = Layout(model.args)
        self._weights = jax.tree.leaves(model._g)
        self.weights_are_fixed = False
        self.integers = model._integers.of(model.args)

        # Keys travel as their words, which can be stacked and stored like any other array.
        given = arrays_in(model.args)
        self._key_types = [jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in given]
        self.arrays = [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in given]
        self._shapes = [
            jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
            for array in (np.zeros(model.dimension), *self._weights, *self.arrays)
        ]

    @property
    def identity(self) -> Hashable:
        """What two models must share if one trace is to serve both."""
        leaves = jax.tree.leaves(self._model.args)
        other_objects = tuple(id(leaf) for leaf in leaves if not eqx.is_array(leaf))
        return jax.tree.structure(self._model), other_objects, tuple(self._shapes)

    def with_best_weights(self) -> tuple[UserFunction, list[_Form]]:
        """Trace `g` with its own float arrays as tracers if it allows, and otherwise as numbers."""
        try:
            return self.with_best_forms()
        except Untraceable:
            if not self._weights or not is_concrete(self._weights):
                raise
        self.weights_are_fixed = True
        return self.with_best_forms()

    def with_best_forms(self) -> tuple[UserFunction, list[_Form]]:
        """Trace `g` with as few of the numbers in `args` made integers as it allows."""
        forms = [_Form.FLOAT] * len(self.arrays)
        try:
            return self._trace(forms), forms
        except Untraceable:
            if all(integer is None for integer in self.integers):
                raise

        # Start from the numbers just as the user gave them, and then relax one at a time.
        forms = [_Form.FLOAT if integer is None else _Form.COUNT for integer in self.integers]
        function = self._trace(forms)
        places = [place for place, form in enumerate(forms) if form is _Form.COUNT]
        for place in places:
            for better in (_Form.FLOAT, _Form.INDEX):
                try:
                    function = self._trace([*forms[:place], better, *forms[place + 1 :]])
                except Untraceable:
                    continue
                forms[place] = better
                break
        return function, forms

    def _trace(self, forms: Sequence[_Form]) -> UserFunction:
        flat_g = self._flat_function(forms)
        try:
            function = take("g", flat_g, self._shapes)
        except ModelError:
            raise
        except Exception as error:
            refusal = Untraceable(
                f"JAX cannot trace g ({type(error).__name__}: {str(error).splitlines()[:1]})."
                " Write it with jax.numpy, or run it as a black box with rarejax.estimate."
            )
            refusal.calls = self._calls
            raise refusal from error
        check_output(function.result.shape, function.result.dtype)

        # These two operations clamp an index that is out of range, which would hide a mistake.
        nodes = function.computation.graph.nodes
        may_clamp = any(node.op in ("dynamic_slice", "gather") for node in nodes)
        if may_clamp and self._model.inputs.names is None:
            _check_indices(flat_g, self._shapes)
        return function

    def _flat_function(self, forms: Sequence[_Form]) -> Callable[..., Array]:
        """Return `g` as a function of a point, its own float arrays and the arrays of `args`."""
        model = self._model

        def flat_g(x: Float[AnyArray, " inputs"], *arrays: Array) -> Array:
            self._calls += 1
            weights = arrays[: len(self._weights)]
            leaves = arrays[len(self._weights) :]
            if self.weights_are_fixed:
                g = model.g
            else:
                g = model._with(_g=jax.tree.unflatten(jax.tree.structure(model._g), weights)).g
            restored = list(map(_in_form, leaves, forms, self.integers, self._key_types))
            args = self._args_layout.filled(restored)
            extra_arguments = () if args is None else (args,)
            return jnp.asarray(without_jit(g)(as_point(model.inputs, x), *extra_arguments))

        return flat_g


def _in_form(leaf: Array, form: _Form, integer: AnyArray, key_type: Any) -> AnyArray | int:
    """Return one array of `args` as `g` is to see it."""
    if form is _Form.COUNT:
        return integer if integer.ndim else int(integer)
    if form is _Form.INDEX:
        return jnp.round(leaf).astype(int)
    return leaf if key_type is None else jax.random.wrap_key_data(leaf, impl=key_type)


def _is_key(leaf: AnyArray) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class _CheckedPoint(np.ndarray):
    """A point that refuses an index beyond its end, which JAX would silently take as the last."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise ModelError(
                f"g reads x[{index}], but there are {len(self)} inputs, numbered from 0."
            )
        return np.asarray(self)[index]


def _check_indices(flat_g: Callable[..., Array], shapes: Sequence[jax.ShapeDtypeStruct]) -> None:
    """Call `g` on a `_CheckedPoint`, to see whether it reads an input that does not exist."""
    point_shape, *other_shapes = shapes
    point = np.ones(point_shape.shape).view(_CheckedPoint)
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda *arrays: flat_g(point, *arrays), *other_shapes)
    except ModelError:
        raise
    except Exception:
        # A function that was written for JAX need not work on a NumPy array.
        pass
