"""Random numbers for the hot loops.

Keys are split and folded by JAX. In float64 on a CPU, the array that one key yields is SplitMix64
(Steele, Lea and Flood, 2014), seeded from that key, because XLA runs it several times as fast as
Threefry there. It needs 64-bit multiplication, which float32 lacks and a GPU only emulates. They
get Threefry-2x32 with its 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), which is JAX's own
generator. Written out, and with both words used, it is three times as fast.

Given a `HostKey`, these functions return NumPy's own draws in float64.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import ceil_div, float_type, fusion_barrier
from rarejax.core.elementary import log, polynomial
from rarejax.core.keys import AnyKey, HostKey, threefry
from rarejax.core.types import AnyArray, Float, Int, Key, UInt

Shape = tuple[int, ...]
Words = UInt[AnyArray, "..."]

LEAST_FLOAT32_ERROR = 2.0**-23 / 4
"""Derived: float32 uniforms lie on a grid of 2^-23, which can bias a counted probability by about
that much. A standard error well below the grid would therefore claim too much."""

_FEWEST_VECTORISED = 2048  # Below this, NumPy's cost for each call outweighs its speed.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]


def bits(key: AnyKey, shape: Shape) -> Words:
    """Random words as wide as the float type."""
    if isinstance(key, HostKey):
        return key.generator().bit_generator.random_raw(math.prod(shape)).reshape(shape)
    if float_type() == np.float32:
        size = math.prod(shape)
        return fusion_barrier(jnp.concatenate(_word_pairs(key, ceil_div(size, 2))))[:size].reshape(
            shape
        )
    if not profile.current().splitmix:
        high, low = (words.astype(jnp.uint64) for words in _threefry_pairs(key, math.prod(shape)))
        return (high << np.uint64(32) | low).reshape(shape)
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape)
    return mix(_seed(key), counters)


def _word_pairs(key: Key, count: int) -> tuple[Words, Words]:
    """Two independent vectors of random words."""
    if float_type() == np.float64:
        return tuple(bits(key, (2, count)))
    return _threefry_pairs(key, count)


def _threefry_pairs(key: Key, count: int) -> tuple[Words, Words]:
    """Two independent vectors of 32-bit words."""
    words = jax.random.key_data(key)
    if words.shape != (2,):
        return tuple(jax.random.bits(key, (2, count), jnp.uint32))
    # JAX derives keys from counters whose first word is 0, so these start from another.
    return threefry(words, jnp.ones(count, jnp.uint32), jnp.arange(count, dtype=jnp.uint32))


def _seed(key: Key) -> Words:
    """The key's words, hashed.

    Drawing the seed with Threefry would cost a loop to compile at every call.
    """
    seed = jnp.zeros((), jnp.uint64)
    for word in jax.random.key_data(key):
        seed = mix(seed, word.astype(jnp.uint64) + np.uint64(1))
    return seed


def mix(seed: Words, counter: Words) -> Words:
    """Word number `counter` of the SplitMix64 sequence that starts at `seed`."""
    z = seed + counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def to_uniform(words: Words) -> Float[AnyArray, "..."]:
    """The midpoints of a grid of 2**-52 (float32: 2**-23), so never 0 or 1.

    The lowest bit is not used.
    """
    info = np.finfo(np.float64 if words.dtype == np.uint64 else np.float32)
    one = info.dtype.type(1).view(words.dtype)
    # The high bits become the mantissa of a float in [1, 2).
    in_one_to_two = ((words >> words.dtype.type(info.bits - info.nmant)) | one).view(info.dtype)
    return in_one_to_two - (1 - info.eps / 2)


def uniform(key: AnyKey, shape: Shape) -> Float[AnyArray, "..."]:
    """On a grid, so `uniform < p` is wrong for `p` near its spacing. See `to_uniform`."""
    if isinstance(key, HostKey):
        return key.generator().random(shape)
    return to_uniform(bits(key, shape))


def integers(key: AnyKey, shape: Shape, count: int) -> Int[AnyArray, "..."]:
    """From 0 to `count - 1`."""
    if isinstance(key, HostKey):
        return key.generator().integers(count, size=shape)
    return jax.random.randint(key, shape, 0, count)


def categorical(
    key: AnyKey, log_weights: Float[AnyArray, " categories"], shape: Shape
) -> Int[AnyArray, "..."]:
    """By the largest of the log weights plus Gumbel noise, which suits few categories."""
    if isinstance(key, HostKey):
        return np.argmax(log_weights + key.generator().gumbel(size=(*shape, len(log_weights))), -1)
    return jax.random.categorical(key, log_weights, shape=shape)


def exponential(key: Key, shape: Shape) -> Float[AnyArray, "..."]:
    """Of rate 1, and at most 36.7 (float32: 16.6)."""
    return -log(uniform(key, shape))


def normal(key: AnyKey, shape: Shape) -> Float[AnyArray, "..."]:
    """Standard, by Box and Muller's method, and at most 8.6 (float32: 5.8) in size."""
    if isinstance(key, HostKey):
        return _numpy_normal(key.generator(), math.prod(shape)).reshape(shape)
    size = math.prod(shape)
    radial, angular = _word_pairs(key, ceil_div(size, 2))
    radius = fusion_barrier(jnp.sqrt(-2 * log(to_uniform(radial))))
    angle = (to_uniform(angular) - 0.5) * math.pi  # Half a turn. The spare bit chooses the half.
    terms = 11 if angle.dtype == np.float64 else 7
    sine = angle * polynomial(_SINE[:terms], angle * angle)
    cosine = polynomial(_COSINE[:terms], angle * angle)
    signed = jnp.where(angular & angular.dtype.type(1) == 0, radius, -radius)
    # XLA vectorises this choice better than a concatenation.
    both = fusion_barrier(jnp.where(np.array([[True], [False]]), radius * sine, signed * cosine))
    return both.ravel()[:size].reshape(shape)


def _numpy_normal(generator: np.random.Generator, size: int) -> np.ndarray:
    """Box and Muller's method again.

    NumPy vectorises it, which makes it twice as fast as its own ziggurat.

    The tails come from the radius, which has every digit. The angle is in float32, whose sine is
    the quick one.
    """
    if size < _FEWEST_VECTORISED:
        return generator.standard_normal(size)
    pairs = ceil_div(size, 2)
    radius = np.sqrt(-2 * np.log(1 - generator.random(pairs)))
    angle = (
        generator.bit_generator.random_raw(ceil_div(pairs, 2))
        .view(np.int32)[:pairs]
        .astype(np.float32)
    )
    angle *= np.float32(math.pi / 2**31)
    both = np.empty((2, pairs))
    np.multiply(radius, np.sin(angle), out=both[0])
    np.multiply(radius, np.cos(angle), out=both[1])
    return both.ravel()[:size]
