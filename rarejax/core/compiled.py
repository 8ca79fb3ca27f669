"""Compiling, into caches that are bounded and rarejax's own.

`jax.jit` keeps every program for as long as its function lives, and each program holds hundreds of
memory maps, of which a process may have only so many. Here each program has a `jit` of its own,
which is dropped when it has not been used for long. Arrays are arguments, and every other leaf is
part of the program.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax

from rarejax.core import clock, profile
from rarejax.core.arrays import float_type
from rarejax.core.cache import Cache
from rarejax.core.types import AnyArray, PyTree

MOST_PROGRAMS = 48
"""In each cache. A large program holds about 250 memory maps, and Linux allows a process 65,530."""


class Layout:
    """A pytree without its arrays."""

    def __init__(self, tree: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        # The type is kept because 1, 1.0 and True are equal.
        self._rest = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)

    def filled(self, arrays: Sequence[AnyArray]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if rest is None else rest[1] for rest in self._rest]
        return jax.tree.unflatten(self._structure, leaves)

    def __hash__(self) -> int:
        return hash((self._structure, self._rest))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and (self._structure, self._rest) == (
            other._structure,
            other._rest,
        )


def arrays_in(tree: PyTree) -> list[AnyArray]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def signature(function: Callable[..., PyTree], arguments: PyTree) -> Hashable:
    """All that the program of `function(*arguments)` depends on."""
    types = tuple((array.shape, array.dtype) for array in arrays_in(arguments))
    return function, Layout(arguments), types, float_type(), profile.current()


class OnArrays:
    """A function of pytrees, as one from arrays to a list of them. Tracing it sets `result`."""

    result: Layout

    def __init__(self, function: Callable[..., PyTree], arguments: PyTree) -> None:
        self._function = function
        self._arguments = Layout(arguments)
        self.__name__ = getattr(function, "__name__", "program")

    def __call__(self, *arrays: AnyArray) -> list[AnyArray]:
        result = self._function(*self._arguments.filled(arrays))
        self.result = Layout(result)
        return arrays_in(result)


_JITTED: Cache[tuple[OnArrays, Any]] = Cache(MOST_PROGRAMS)


def jitted(function: Callable[..., PyTree], cache: Cache[Any] = _JITTED) -> Callable[..., PyTree]:
    """Like `equinox.filter_jit`, for the pure estimators.

    `jit`, `vmap` and `grad` apply to the result.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        def make() -> tuple[OnArrays, Any]:
            flat = OnArrays(function, arguments)
            return flat, jax.jit(flat)

        flat, compiled = cache.get(signature(function, arguments), make)
        arrays = compiled(*arrays_in(arguments))
        return flat.result.filled(arrays)

    return call


class Executable:
    """A program for the driver, which waits for it in a way that Ctrl-C can end."""

    def __init__(self, function: Callable[..., PyTree], arguments: PyTree) -> None:
        self._flat = OnArrays(function, arguments)
        with clock.compiling(), jax.core.eval_context():
            lowered = jax.jit(self._flat).lower(*arrays_in(arguments))
        # XLA cannot be interrupted, so it gets a thread. It goes on after Ctrl-C, ready for the
        # next call.
        compiler = ThreadPoolExecutor(1, thread_name_prefix="rarejax-compile")
        self._compiled = compiler.submit(lowered.compile)
        compiler.shutdown(wait=False)

    def wait(self) -> None:
        if not self._compiled.done():
            with clock.compiling():
                self._compiled.result()

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._flat.result.filled(self._compiled.result()(*arrays_in(arguments)))


_EXECUTABLES: Cache[Executable] = Cache(MOST_PROGRAMS)


def executable(function: Callable[..., PyTree], *arguments: PyTree) -> Executable:
    """`function`, compiled for concrete arguments like these. Any thread may call the result."""
    key = signature(function, arguments), jax.default_device.value
    program = _EXECUTABLES.get(key, lambda: Executable(function, arguments))
    program.wait()
    return program
