"""Deriving keys from keys, with nothing to compile.

JAX compiles a program the first time that it splits or folds a concrete key. The driver and its
planners do both in NumPy instead.
"""

import hashlib
import threading
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Int, Key, UInt

THREEFRY = "threefry2x32"

KeyWords = UInt[AnyArray, "*keys 2"]
"""A Threefry key as plain numbers, which can be stored, stacked and sent between hosts."""


@dataclass(frozen=True)
class HostKey:
    """A key whose numbers NumPy draws. An algorithm that is given one runs on the host, uncompiled.

    Its stream is NumPy's SFC64, whose state is a hash of the key. It differs from that of the JAX
    key it came from.
    """

    seed: int
    path: tuple[int, ...] = ()
    """The splits and folds that led here from the seed."""

    @classmethod
    def of(cls, words: np.ndarray) -> "HostKey":
        high, low = words
        return cls(int(high) << 32 | int(low))

    def generator(self) -> np.random.Generator:
        """The key's generator, to be used at once.

        Each thread has only one, since making one costs more than most draws.
        """
        name = repr((self.seed, self.path)).encode()
        state = np.frombuffer(hashlib.blake2b(name, digest_size=32).digest(), "<u8")
        generator = _thread.generator
        generator.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": state},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return generator


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.generator = np.random.Generator(np.random.SFC64(0))


_thread = _PerThread()


AnyKey: TypeAlias = Any
"""A JAX key in a pure estimator, and a `HostKey` when the same code runs on the host."""
_FOLDED, _SPLIT = range(2)


def fold_in(key: AnyKey, index: Int[AnyArray, ""]) -> AnyKey:
    if isinstance(key, HostKey):
        return HostKey(key.seed, (*key.path, _FOLDED, int(index)))
    return jax.random.fold_in(key, index)


def split(key: AnyKey, count: int = 2) -> Any:
    if isinstance(key, HostKey):
        return [HostKey(key.seed, (*key.path, _SPLIT, index)) for index in range(count)]
    return jax.random.split(key, count)


def for_jax(key: AnyKey) -> Key:
    """A key for JAX code that a host algorithm calls."""
    if isinstance(key, HostKey):
        return from_words(key.generator().integers(2**32, size=2, dtype=np.uint32))
    return key


def as_key(key: Any) -> Key:
    """A typed Threefry key, from any typed key or from the raw form of `jax.random.PRNGKey`."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return from_words(key)
        if key.dtype == np.uint32 and key.shape == (4,):
            key = jax.random.wrap_key_data(jnp.asarray(key), impl="rbg")
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            is_threefry = jax.random.key_impl(key) == THREEFRY
            return key if is_threefry else from_words(jax.random.bits(key, (2,), jnp.uint32))
    raise ModelError(
        "The first argument must be one PRNG key, such as jax.random.key(0), not"
        f" {type(key).__name__}"
        f"{getattr(key, 'shape', '')}. Use jax.vmap for several keys."
    )


def key_words(key: Key) -> KeyWords:
    """The words of a concrete Threefry key."""
    return np.asarray(jax.random.key_data(key))


def from_words(words: KeyWords) -> Key:
    return jax.random.wrap_key_data(words, impl=THREEFRY)


def folded_on_host(key: Key, index: int) -> Key:
    """`jax.random.fold_in` of a concrete key."""
    return from_words(fold_words(key_words(key), np.uint32(index)))


def fold_words(words: KeyWords, index: Any) -> KeyWords:
    """`jax.random.fold_in`, in NumPy."""
    index = np.asarray(index, np.uint32)
    with np.errstate(over="ignore"):
        return np.stack(threefry(np.moveaxis(words, -1, 0), np.zeros_like(index), index), -1)


def threefry(
    words: UInt[AnyArray, "..."], x: UInt[AnyArray, "..."], y: UInt[AnyArray, "..."]
) -> tuple[UInt[AnyArray, "..."], UInt[AnyArray, "..."]]:
    """The Threefry-2x32-20 block of the counter `(x, y)`, in NumPy or in JAX."""
    schedule = words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA)
    x = x + schedule[0]
    y = y + schedule[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = ((y << turn) | (y >> (32 - turn))) ^ x
        x = x + schedule[group % 3]
        y = y + schedule[(group + 1) % 3] + np.uint32(group)
    return x, y
