"""Work done on the host with concrete numbers: in float64, and remembered."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import Key, PyTree, as_key, float_type, is_concrete, to_host
from rarejax.core.errors import ModelError


@contextlib.contextmanager
def host_scope(name: str, key: Key, *arguments: PyTree) -> Iterator[tuple[Any, ...]]:
    """Float64, whatever JAX's setting, with the key and copies of the arguments that no float32 code has seen."""
    if not is_concrete((key, arguments)):
        raise ModelError(f"rarejax.{name} runs on the host. Under jit, vmap or grad, call a pure estimator.")
    with jax.enable_x64(True):
        yield as_key(key), *to_host(arguments)


def remembered(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """`function(*arguments)` for concrete arguments, kept for the last few values in each precision."""
    leaves, tree = jax.tree.flatten(arguments)
    arrays, static = eqx.partition(leaves, eqx.is_array)
    numbers = tuple(x if x is None else (x.dtype, x.shape, np.asarray(x).tobytes()) for x in arrays)
    return _call(function, tree, numbers, tuple(static), float_type())


@functools.lru_cache(maxsize=32)
def _call(function: Any, tree: Any, numbers: tuple[Any, ...], static: tuple[Any, ...], precision: Any) -> Any:
    arrays = [x if x is None else np.frombuffer(x[2], x[0]).reshape(x[1]).copy() for x in numbers]
    return function(*tree.unflatten(eqx.combine(arrays, list(static))))
