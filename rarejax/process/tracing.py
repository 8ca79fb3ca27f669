"""Tracing the user's functions into graphs, which is the form that every estimator works on.

Compiled code is found by those graphs and not by the Python functions, so an edit is always seen,
and an unchanged function never compiles twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import float_type, is_concrete, namespace
from rarejax.core.errors import ModelError
from rarejax.core.graph.nodes import Graph
from rarejax.core.graph.on_numpy import NumPyFunction
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, PyTree
from rarejax.core.user.fresh import without_jit
from rarejax.core.user.function import UserFunction, take
from rarejax.limit_state.arguments import Integers
from rarejax.process.model import Process
from rarejax.process.noise import Draws, as_argument, as_inputs
from rarejax.process.state import StateLayout, as_vector, exactly_as_floats

States = Float[AnyArray, "state lanes"]


class TracedProcess(Process):
    """A process that holds graphs in place of Python functions.

    It has the float leaves of the model that it was made from, in their order, and then the numbers
    that the functions close over. Each graph takes the state as a vector, and the `operands` last.

    Attributes:
        functions: The graphs of `step`, of `g` and of any `stop`, by those names.
        counts: For each operand that the functions need as an integer, the value that it must have.
        layout: How the vector of a state is laid out.
        is_traced: For each function, which of its numbers JAX was tracing. The user may be
            differentiating in those.
    """

    functions: dict[str, UserFunction]
    counts: tuple[Int[AnyArray, "..."] | None, ...]
    layout: StateLayout = eqx.field(static=True)
    is_traced: tuple[tuple[str, tuple[bool, ...]], ...] = eqx.field(static=True)

    def __init__(self, binding: "Binding", functions: dict[str, UserFunction]) -> None:
        model = binding.model
        self.start = model.start
        self.noise = model.noise
        self.steps = model.steps
        self.args = tuple(binding.operands)
        self._weights = None
        self._functions = ()
        self._kinds = ()
        self._integers = Integers({})
        self.functions = functions
        self.counts = binding.counts
        self.layout = binding.layout
        self.is_traced = tuple(
            (name, tuple(not is_concrete(number) for number in function.numbers))
            for name, function in functions.items()
        )

    def traced(self) -> Self:
        return self

    @property
    def operands(self) -> tuple[Float[AnyArray, "..."], ...]:
        """The float arrays of `args`, and then those of the functions that are pytrees."""
        return self.args

    @property
    def start_vector(self) -> Float[AnyArray, " state"]:
        return as_vector(self.start)

    @property
    def components(self) -> int:
        """The number of numbers in one draw of the noise."""
        return len(as_inputs(self.noise))

    @property
    def horizon(self) -> Int[AnyArray, ""] | None:
        """`steps` as an integer."""
        return (
            None if self.steps is None else namespace(self.steps).round(self.steps).astype("int32")
        )

    def valid(self) -> Bool[AnyArray, ""]:
        xp = namespace(self)
        is_valid = super().valid()
        for leaf, kind in zip(jax.tree.leaves(self.start), self.layout.kinds, strict=True):
            if kind is not float:
                is_valid &= xp.all(leaf == xp.round(leaf).astype(kind))
        for operand, count in zip(self.operands, self.counts, strict=True):
            if count is not None:
                is_valid &= xp.all(operand == count)
        return is_valid

    def call(self, name: str, *arguments: AnyArray) -> Array:
        """The function of that name, for one state."""
        return self.functions[name](*arguments, *self.operands)

    def on_lanes(self, function: UserFunction, *arguments: AnyArray) -> Array:
        """A function that takes the operands last, mapped over the lanes of its other arrays."""
        return jax.vmap(lambda *own: function(*own, *self.operands), -1, -1)(*arguments)

    def next_states(self, x: States, z: Draws) -> States:
        return self.on_lanes(self.functions["step"], x, z)

    def margins(self, x: States) -> Float[Array, " lanes"]:
        """The value of `g`, or NaN if the state holds one."""
        return jnp.where(jnp.isnan(x).any(0), np.nan, self.on_lanes(self.functions["g"], x))

    def stops(self, x: States) -> Bool[Array, " lanes"]:
        if "stop" not in self.functions:
            return jnp.zeros(x.shape[-1], bool)
        return self.on_lanes(self.functions["stop"], x)


@dataclass(frozen=True)
class Binding:
    """How a model's state and arguments are handed to the user's functions while they are traced.

    Attributes:
        counts: For each operand, the plain integers that stand for it, or `None` if it is a float.
    """

    model: Process
    layout: StateLayout
    counts: tuple[Int[np.ndarray, "..."] | None, ...]

    @property
    def operands(self) -> list[Float[AnyArray, "..."]]:
        return _floats_in((self.model.args, self.model._weights))

    def take(
        self,
        name: str,
        body: Callable[..., Array],
        *shapes: tuple[int, ...],
        function: Callable[..., Any] | None = None,
    ) -> UserFunction:
        """Trace `body(call, state, *arrays)`, for float arrays of the given `shapes`.

        `call` is the model's function of that `name`, or else `function`, with `args` supplied.
        """

        def flat(x: Float[Array, " state"], *arrays: Array) -> Array:
            model = self._with_operands(arrays[len(shapes) :])
            plain = without_jit(function or model._function(name))
            last = () if model.args is None else (model.args,)

            def call(*arguments: Any, **keywords: Any) -> Any:
                return plain(*arguments, *last, **keywords)

            return body(call, self.layout.unpacked(x), *arrays[: len(shapes)])

        every_shape = [(self.layout.size,), *shapes, *map(np.shape, self.operands)]
        try:
            taken = take(name, flat, [jax.ShapeDtypeStruct(s, float_type()) for s in every_shape])
        except ModelError:
            raise
        except Exception as error:
            raise _Untraceable(
                f"JAX cannot trace {name} ({type(error).__name__}: {str(error).splitlines()[:1]})."
                " Write it with jax.numpy, and with jnp.where in place of if. With args, every"
                " function takes it last."
            ) from error
        _check_indices(name, taken)
        return taken

    def _with_operands(self, operands: Sequence[Array]) -> Process:
        pairs = zip(operands, self.counts, strict=True)
        given = iter([array if count is None else _plain(count) for array, count in pairs])
        parts = jax.tree.map(
            lambda leaf: next(given) if eqx.is_inexact_array(leaf) else leaf,
            (self.model.args, self.model._weights),
        )
        copy = object.__new__(type(self.model))
        vars(copy).update(vars(self.model), args=parts[0], _weights=parts[1])
        return copy


class _Untraceable(ModelError):
    """A function raised an error while it was traced."""


def trace(model: Process) -> TracedProcess:
    """Trace the model's functions as they are at this moment."""
    return TracedProcess(*bind(model))


def bind(model: Process) -> tuple[Binding, dict[str, UserFunction]]:
    """The model's functions, traced with the most differentiable binding that they allow."""
    leaves, structure = jax.tree.flatten(model.start)
    kinds = map(_present_kind, leaves, model._kinds)
    layout = StateLayout(structure, tuple(map(np.shape, leaves)), tuple(kinds))

    arrays = filter(eqx.is_array, jax.tree.leaves(model.args))
    pairs = zip(arrays, model._integers.of(model.args), strict=True)
    integers = [whole for array, whole in pairs if eqx.is_inexact_array(array)]
    integers += [None] * len(_floats_in(model._weights))
    try:
        return _take_all(Binding(model, layout, (None,) * len(integers)))
    except _Untraceable:
        if all(whole is None for whole in integers):
            raise
    # Some number that was written as an integer may be needed as a count or an index.
    return _take_all(Binding(model, layout, tuple(integers)))


def _take_all(binding: Binding) -> tuple[Binding, dict[str, UserFunction]]:
    model = binding.model
    layouts = []

    def next_state(step: Callable[..., Any], state: PyTree, z: Array) -> Array:
        leaves = binding.layout.leaves_of(step(state, as_argument(model.noise, z)))
        layouts.append(binding.layout.widened_for(leaves))
        return as_vector([exactly_as_floats(leaf) for leaf in leaves])

    functions = {"step": binding.take("step", next_state, (len(as_inputs(model.noise)),))}
    if layouts[-1] != binding.layout:
        return _take_all(replace(binding, layout=layouts[-1]))
    functions["g"] = binding.take("g", lambda g, state: one_number("g", g(state)))
    if model.stop is not None:
        functions["stop"] = binding.take("stop", lambda stop, state: _one_boolean(stop(state)))
    return binding, functions


def one_number(name: str, result: Any) -> Float[Array, ""]:
    """What the function of that name returned, which must be a single number."""
    array = _one_element(name, result)
    if array.dtype == bool:
        raise ModelError(
            f"{name} must return a number, and not a Boolean. For g, write limit - x in place of"
            " x >= limit."
        )
    return array.astype(float)


def _one_boolean(result: Any) -> Bool[Array, ""]:
    array = _one_element("stop", result)
    if array.dtype != bool:
        raise ModelError(f"stop must return a Boolean, such as x <= 0, and not {array.dtype}.")
    return array


def _one_element(name: str, result: Any) -> Array:
    if result is None or jnp.asarray(result).size != 1:
        found = "None" if result is None else f"an array of shape {jnp.asarray(result).shape}"
        raise ModelError(f"{name} must return one value for a state, and returns {found}.")
    return jnp.asarray(result).reshape(())


def _present_kind(leaf: Float[AnyArray, "..."], given: type) -> type:
    """A sweep may have put a fraction where the start was given as an integer."""
    if given is float or not is_concrete(leaf):
        return given
    values = np.asarray(leaf)
    return (
        given if np.all(np.isfinite(values)) and np.all(values == values.astype(given)) else float
    )


def _floats_in(tree: PyTree) -> list[Float[AnyArray, "..."]]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]


def _plain(count: Int[np.ndarray, "..."]) -> Any:
    return count if count.ndim else int(count)


def _check_indices(name: str, function: UserFunction) -> None:
    """Refuse a fixed index beyond the end of an array, which JAX would take as the last."""
    if not is_concrete(function):
        return
    graph = function.computation.graph
    numbers = graph.inputs[: len(function.numbers)]
    for node in graph.nodes:
        if node.op != "dynamic_slice" or node.params["slice_sizes"] != (1,):
            continue
        array, index = node.inputs
        of_index = Graph(numbers, graph.nodes, (index,)).pruned()
        is_fixed = not of_index.captured
        if is_fixed:
            (value,) = NumPyFunction(of_index)(*map(np.asarray, function.numbers))
            if value >= array.size:
                raise ModelError(
                    f"{name} reads element {value} of a vector of {array.size}, whose elements are"
                    " numbered from 0."
                )
