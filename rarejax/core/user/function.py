"""A user's function, as what it computes and the numbers that it computes with.

It is traced afresh at every call of rarejax, so an edit is always seen. Its literals and the arrays
that it closes over are lifted out of the graph, to become leaves like a model's own. What is left
is compared by fingerprint. So an edited number, or a new lambda with the same body, finds the code
already compiled.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import clock
from rarejax.core.arrays import float_type, is_concrete, to_host
from rarejax.core.cache import Cache
from rarejax.core.errors import ModelError
from rarejax.core.graph.fingerprint import fingerprint
from rarejax.core.graph.nodes import Graph, Value
from rarejax.core.graph.numpy_keys import as_typed, as_words
from rarejax.core.graph.on_jax import run_on_jax
from rarejax.core.graph.precision import in_precision
from rarejax.core.graph.tracing import Converter
from rarejax.core.types import AnyArray
from rarejax.core.user import fresh
from rarejax.core.user.reach import reachable


class Computation:
    """The graph of a function, whose inputs are its lifted numbers and then its arguments."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._float_type = float_type()
        self.fingerprint = fingerprint(graph)

    @property
    def graph(self) -> Graph:
        """In JAX's present precision."""
        return self._graph if float_type() == self._float_type else self._in_other_precision

    @cached_property
    def _in_other_precision(self) -> Graph:
        return in_precision(self._graph, float_type())

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Computation) and self.fingerprint == other.fingerprint


class UserFunction(eqx.Module):
    """A traced function of arrays, which returns one array.

    It holds nothing of the Python function.
    """

    numbers: tuple[AnyArray, ...]
    computation: Computation = eqx.field(static=True)

    def __call__(self, *arguments: AnyArray) -> AnyArray:
        graph = self.computation.graph
        pairs = zip(graph.inputs, (*self.numbers, *arguments), strict=True)
        inputs = [as_typed(v, x) if v.is_key else jnp.asarray(x, v.dtype) for v, x in pairs]
        return run_on_jax(graph, inputs)[0]

    @property
    def result(self) -> Value:
        return self.computation.graph.outputs[0]

    @property
    def digest(self) -> str:
        """Of what it computes and of its concrete numbers. It is the same in every process."""
        digest = hashlib.sha256(self.computation.fingerprint.digest.encode())
        for number in filter(is_concrete, self.numbers):
            digest.update(to_host(number).tobytes())
        return digest.hexdigest()


_REPEATABLE: Cache[None] = Cache(256)
"""The digests of functions that came out the same in two traces."""


def take(name: str, function: Callable[..., AnyArray], arguments: Sequence[Any]) -> UserFunction:
    """Trace `function` for arrays like `arguments`. It raises whatever the function does.

    Args:
        name: What the user calls the function, for messages.
    """
    with clock.compiling():
        try:
            return _take(name, function, arguments)
        except TypeError as error:
            if isinstance(error, jax.errors.JAXTypeError) or not _mixes_precisions(error):
                raise
        # Arrays made in one precision can break the rules of a loop in the other. The function is
        # then traced in theirs, and its graph is converted.
        with jax.enable_x64(float_type() != np.float64):
            return _take(
                name, function, [_in_present_precision(argument) for argument in arguments]
            )


def _mixes_precisions(error: Exception) -> bool:
    return "32" in str(error) and "64" in str(error)


def _in_present_precision(argument: Any) -> jax.ShapeDtypeStruct:
    is_float = jnp.issubdtype(argument.dtype, jnp.floating)
    return jax.ShapeDtypeStruct(argument.shape, float_type() if is_float else argument.dtype)


def _take(name: str, function: Callable[..., AnyArray], arguments: Sequence[Any]) -> UserFunction:
    around = reachable(function)
    converter = Converter(keep_rules=True, read=fresh.reader(around))
    states_before = fresh.generator_states(around)
    jaxpr = fresh.trace(function, arguments)
    states_after = fresh.generator_states(around)
    taken = _lifted(converter.graph(jaxpr))
    inner = set(fresh.inner_variables(jaxpr))
    if not inner and states_before == states_after and taken.digest in _REPEATABLE:
        return taken

    if any(
        number.dtype != float_type() and number.dtype in (np.float32, np.float64)
        for number in taken.numbers
    ):
        # A conversion left over from the other precision can make a trace that is ill typed. This
        # raises if so.
        fresh.trace(taken, arguments)
    again = fresh.trace(function, arguments)
    # A function may seed a generator for itself, and then leaves it in the same state each time.
    if (
        fresh.generator_states(around) != states_after
        or _lifted(converter.graph(again)).digest != taken.digest
    ):
        raise ModelError(
            f"{name} gives another result each time it is called, so it probably draws its own"
            " random numbers."
            " JAX would freeze one draw."
            " Make the noise an input of the model, or draw it once, outside the function."
        )
    if inner.isdisjoint(fresh.inner_variables(again)):
        _REPEATABLE.get(taken.digest, lambda: None)
        return taken
    return _lifted(converter.graph(fresh.trace(function, arguments, past_caches=True)))


def _lifted(graph: Graph) -> UserFunction:
    constants = graph.captured
    numbers = tuple(_as_leaf(value) for value in constants)
    for value in constants:
        value.constant = None
    return UserFunction(numbers, Computation(replace(graph, inputs=(*constants, *graph.inputs))))


def _as_leaf(constant: Value) -> AnyArray:
    """A key becomes its words, which can be stacked and compared like any other array."""
    if not constant.is_key:
        return constant.constant
    return (
        as_words(constant.constant)
        if is_concrete(constant.constant)
        else jax.random.key_data(constant.constant)
    )


Tracer = Callable[[str, Any], UserFunction]
"""`tracer(name, function)` traces an option that takes more than one array."""


def take_option(name: str, function: Any, argument: jax.ShapeDtypeStruct | Tracer) -> UserFunction:
    """An option that is a function of one array, such as a lifetime's `f`.

    Its result becomes a float. Any other kind of function comes with a `Tracer` of its own.
    """
    if isinstance(function, UserFunction):
        return function
    if callable(argument):
        return argument(name, function)
    plain = fresh.without_jit(function)
    try:
        return take(name, lambda x: jnp.asarray(plain(x)).astype(float), [argument])
    except jax.errors.JAXTypeError:
        raise ModelError(
            f"{name} must be written with jax.numpy, and with jnp.where in place of if."
        ) from None
