"""Work done on the host with concrete numbers: in float64, and memoized."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import float_type, is_concrete, plain_options, to_host
from rarejax.core.cache import Cache
from rarejax.core.errors import ModelError
from rarejax.core.keys import as_key
from rarejax.core.model import with_array_leaves
from rarejax.core.types import (
    Key,
    PyTree,
)

_THIS_CALL: ContextVar[dict[Any, Any] | None] = ContextVar(
    "kept for this call of the driver", default=None
)
_PREPARATIONS: Cache[Any] = Cache(32)
_REPEATS = ContextVar("members of the stack", default=1)


@contextlib.contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def host_scope(name: str, key: Key, *arguments: PyTree) -> Iterator[tuple[Any, ...]]:
    """The setting of a driver function called `name`: float64, whatever JAX's own.

    It yields the key, and copies of the arguments that no float32 code has seen.
    """
    if not is_concrete((key, arguments)):
        raise ModelError(
            f"rarejax.{name} runs on the host. Under jit, vmap or grad, call a pure estimator."
        )
    with jax.enable_x64(True), _setting(_THIS_CALL, {}):
        plain = tuple(plain_options(each) if isinstance(each, dict) else each for each in arguments)
        yield as_key(key), *to_host(with_array_leaves(plain))


def once_in_this_call(key: Any, make: Callable[[], Any]) -> Any:
    """`make()`, kept until the driver returns. A user's function is not edited in that time."""
    kept = _THIS_CALL.get()
    if kept is None:
        return make()
    if key not in kept:
        kept[key] = make()
    return kept[key]


def repeated(count: int) -> contextlib.AbstractContextManager[None]:
    """Says that the set-up within will be done for `count` models, which may repay compiling it."""
    return _setting(_REPEATS, count)


def repeats() -> int:
    return _REPEATS.get()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def outside_trace(function: Callable[[], Any]) -> Any:
    """`function()` in float64 and with concrete results, even from code that is being traced."""

    def run() -> Any:
        with jax.core.eval_context(), jax.enable_x64(True), profile.planning():
            return to_host(function())

    if _THIS_CALL.get() is not None:
        return run()
    with ThreadPoolExecutor(1) as executor:  # A new thread has none of its caller's JAX context.
        return executor.submit(run).result()


class _Frozen(NamedTuple):
    """An array's content, in a form that can be hashed."""

    dtype: np.dtype
    shape: tuple[int, ...]
    content: bytes

    def thawed(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape).copy()


def memoized(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """`function(*arguments)` for concrete arguments. The latest results are kept, by content."""
    leaves, tree = jax.tree.flatten(arguments)
    hashable = tuple(
        _Frozen(leaf.dtype, leaf.shape, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else leaf
        for leaf in leaves
    )

    def call() -> Any:
        # The result may hold its arguments, so it gets copies that the caller cannot change.
        copies = [leaf.thawed() if isinstance(leaf, _Frozen) else leaf for leaf in hashable]
        with profile.planning():
            return function(*jax.tree.unflatten(tree, copies))

    return _PREPARATIONS.get((function, tree, hashable, float_type()), call)
