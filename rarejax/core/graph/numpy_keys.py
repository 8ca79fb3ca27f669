"""JAX's Threefry keys in NumPy, where a key is its two words along a last axis."""

import math
from typing import Any

import jax
import numpy as np

from rarejax.core.graph.nodes import Node, Value
from rarejax.core.graph.numpy_indexing import INDEXING
from rarejax.core.graph.numpy_rules import Function, Rule
from rarejax.core.keys import fold_words, threefry


def is_threefry(value: Value) -> bool:
    """Whether these rules give JAX's own numbers for this key."""
    return value.dtype.name == "key<fry>" and jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]


def as_words(array: Any) -> np.ndarray:
    """Any concrete array in NumPy."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    return np.asarray(array)


def as_typed(value: Value, array: Any) -> Any:
    """The inverse of `as_words`, for an array that stands for `value`."""
    return jax.random.wrap_key_data(array, dtype=value.dtype) if value.is_key else array


def _blocks(words: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The Threefry block of each position in an array of `shape`, for each key."""
    counters = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    key = np.moveaxis(words, -1, 0).reshape(2, *words.shape[:-1], *[1] * len(shape))
    return threefry(key, np.zeros_like(counters), counters)


def _bits(node: Node) -> Function:
    dtype = node.outputs[0].dtype

    def bits(words: np.ndarray) -> np.ndarray:
        high, low = _blocks(words, tuple(node.params["shape"]))
        if dtype.itemsize == 8:
            return (high.astype(dtype) << dtype.type(32)) | low.astype(dtype)
        return (high ^ low).astype(dtype)

    return bits


def _seed(seed: np.ndarray) -> np.ndarray:
    high = seed >> 32 if seed.itemsize == 8 else np.zeros_like(seed)
    return np.stack([high.astype(np.uint32), seed.astype(np.uint32)], -1)


KEYS: dict[str, Rule] = {
    "random_bits": _bits,
    "random_fold_in": lambda node: fold_words,
    "random_seed": lambda node: _seed,
    "random_split": lambda node: (
        lambda words: np.stack(_blocks(words, tuple(node.params["shape"])), -1)
    ),
    "random_unwrap": lambda node: np.asarray,
    "random_wrap": lambda node: np.asarray,
    "stop_gradient": lambda node: np.asarray,
    # These count axes from the first, so they leave the words alone.
    **{op: INDEXING[op] for op in ("concatenate", "slice", "split", "squeeze", "stack", "unstack")},
}
