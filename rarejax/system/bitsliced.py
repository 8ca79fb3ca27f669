"""Bit-sliced states: arrays of unsigned words that hold one trial in each bit.

A gate then costs one machine instruction for 64 trials. Words are as wide as JAX's float type.
"""

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import float_type
from rarejax.core.types import Array, ArrayLike, Bool, Float, Int, UInt
from rarejax.structure.circuit import Kernel

_WORDS_IN_CACHE = 1 << 18  # Two megabytes of 64-bit words.


def width() -> int:
    """The number of trials in a word."""
    return 8 * float_type().itemsize


def word_type() -> np.dtype:
    return np.dtype(f"uint{width()}")


def batch_words(kernel: Kernel) -> int:
    """How many words of each component to evaluate at once.

    As many as keep the kernel's values in cache, but for a large kernel up to 128 even so, since
    shorter rows cost more in loop overhead than the cache saves.
    """
    fitting = _WORDS_IN_CACHE // kernel.size_for_bits
    worth_a_loop = min(16 * fitting, 128)
    return min(max(fitting, worth_a_loop, 8), 2048)


def pack(flags: Bool[Array, "*batch trials"]) -> UInt[Array, "*batch words"]:
    """Booleans as words. The last word is padded with zeros."""
    padding = [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % width())]
    grouped = jnp.pad(flags, padding).reshape(*flags.shape[:-1], -1, width()).astype(word_type())
    places = jnp.arange(width(), dtype=word_type())
    return jnp.sum(grouped << places, axis=-1, dtype=word_type())


def unpack(words: UInt[Array, "*batch words"]) -> Bool[Array, "*batch trials"]:
    places = jnp.arange(width(), dtype=words.dtype)
    flags = (words[..., None] >> places) & 1 == 1
    return flags.reshape(*words.shape[:-1], -1)


def count(words: UInt[Array, "*batch words"]) -> Float[Array, "*batch"]:
    """The number of set bits."""
    return jax.lax.population_count(words).astype(float).sum(-1)


def fill(flags: Bool[Array, "*shape"]) -> UInt[Array, "*shape"]:
    """Words of all ones where `flags` is true, and of zeros elsewhere."""
    return -flags.astype(word_type())


def shift_in(
    digit: Bool[Array, "*#shape"], trials: UInt[Array, "*shape"], fair: UInt[Array, "*shape"]
) -> UInt[Array, "*shape"]:
    """Trials whose probability x becomes (digit + x) / 2, given fresh words of `fair` bits.

    They are joined by OR for a 1 and by AND for a 0. So the binary digits of any probability can be
    shifted in, from the least significant up.
    """
    return (trials & fair) | (fill(digit) & (trials | fair))


def lowest(bits: Int[ArrayLike, "*shape"]) -> UInt[Array, "*shape"]:
    """Words whose lowest `bits` bits are set, `bits` being clipped to the width."""
    bits = jnp.clip(bits, 0, width()).astype(word_type())
    all_ones = ~np.zeros((), word_type())
    return jnp.where(bits == width(), all_ones, (1 << bits) - 1)


def fails_when_flipped(
    kernel: Kernel, states: UInt[Array, "components words"]
) -> UInt[Array, "components words"]:
    """For each component, whether the system fails once that component's state is reversed."""
    components, words = states.shape
    chunk = min(max(batch_words(kernel) // words, 1), components)

    def with_each_flipped(chosen: Int[Array, " chunk"]) -> UInt[Array, "chunk words"]:
        flips = fill(jnp.arange(components)[:, None] == chosen)
        flipped = states[:, None, :] ^ flips[:, :, None]
        return kernel.fails(flipped.reshape(components, -1)).reshape(chunk, words)

    chunks = jnp.arange(components + -components % chunk).reshape(-1, chunk)
    return jax.lax.map(with_each_flipped, chunks).reshape(-1, words)[:components]
