"""Bit-sliced random states: arrays `(components, words)` holding one trial in each bit.

Drawing a uniform number for every component and trial would cost far more than evaluating the
gates. Here the cost follows the number of failures instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.arrays import Array, Key, add_at, float_type, fusion_barrier, running_sum
from rarejax.core.elementary import log, log1p
from rarejax.structure.circuit import Kernel

_DIGITS = 8
_DENSE_ABOVE = 0.008
_POOL_WORDS = 1 << 18


def width() -> int:
    """The number of trials in a word."""
    return 8 * float_type().itemsize


def word_type() -> np.dtype:
    return np.dtype(f"uint{width()}")


def batch_words(kernel: Kernel) -> int:
    """How many words to evaluate at once: enough to hide the cost of a wave, and few enough to stay
    in cache.
    """
    fitting = _POOL_WORDS // kernel.size
    return min(max(fitting, min(16 * fitting, 128), 8), 2048)


def pack(flags: Array) -> Array:
    """Booleans along the last axis as words, padded with zeros."""
    padded = jnp.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % width())])
    grouped = padded.reshape(*flags.shape[:-1], -1, width()).astype(word_type())
    return jnp.sum(grouped << jnp.arange(width(), dtype=word_type()), axis=-1, dtype=word_type())


def unpack(words: Array) -> Array:
    flags = (words[..., None] >> jnp.arange(width(), dtype=words.dtype)) & 1 == 1
    return flags.reshape(*words.shape[:-1], -1)


def count(words: Array) -> Array:
    """The set bits along the last axis, as a float."""
    return jax.lax.population_count(words).astype(float).sum(-1)


def fill(flags: Array) -> Array:
    """Words of all ones where `flags` is true, and of zeros elsewhere."""
    return -flags.astype(word_type())


def lowest(bits: Array) -> Array:
    """Words whose lowest `bits` bits are set, `bits` being clipped to the width."""
    bits = jnp.clip(bits, 0, width()).astype(word_type())
    return jnp.where(bits == width(), ~np.zeros((), word_type()), (1 << bits) - 1)


def bernoulli(key: Key, p: Array, q: Array, words: int) -> Array:
    """Independent trials, true with probability `p` and false with probability `q`."""
    dense_key, sparse_key = jax.random.split(key)
    rare = jnp.clip(jnp.nan_to_num(jnp.minimum(p, q)), 0.0, 0.5)
    # Where failures are common, the leading binary digits of p are drawn a word at a time.
    dense = jnp.mean(rare) > _DENSE_ABOVE
    digits = jnp.where(dense, jnp.floor(rare * 2**_DIGITS), 0.0)
    drawn = _gaps(sparse_key, (rare - digits / 2**_DIGITS) / (1 - digits / 2**_DIGITS), words)
    drawn = loops.cond(
        dense, lambda x: x | _binary(dense_key, digits.astype(int), words), lambda x: x, drawn
    )
    return drawn ^ fill(p > q)[:, None]


def _binary(key: Key, digits: Array, words: int) -> Array:
    """True with probability `digits / 2 ** _DIGITS`: each digit joins a fair word by OR if it is 1,
    else AND.
    """
    result = jnp.zeros((len(digits), words), word_type())

    def join(place: Array, result: Array) -> Array:
        fair = random.bits(jax.random.fold_in(key, place), result.shape)
        return (result & fair) | (fill(digits >> place & 1 == 1)[:, None] & (result | fair))

    return loops.fori_loop(0, _DIGITS, join, result)


def _lanes(load: Array) -> tuple[Array, Array, Array]:
    """Share parallel lanes among the components by `load`: each lane's component, rank there and
    fellows.
    """
    n = len(load)
    total = max(4 * n, 256)
    shares = 1 + jnp.floor((total - n - 1) * (load / jnp.maximum(load.sum(), 1e-30))).astype(
        jnp.int32
    )
    ends = running_sum(shares)
    lane = jnp.arange(total, dtype=jnp.int32)
    owner = jnp.minimum(running_sum(jnp.zeros(total + 1, jnp.int32).at[ends].add(1))[:-1], n - 1)
    rank = lane - (ends - shares)[owner]  # Spare lanes have a rank past the last.
    return owner, rank.astype(float), shares[owner].astype(float)


Step = Callable[[Key, Array], tuple[Array, Array, Array, Array]]


def _scatter(key: Key, step: Step, start: Array, owner: Array, n: int, words: int) -> Array:
    """Set one bit for each lane and step. `step(key, state)` gives `(state, trial, hit, more)`."""

    def body(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        i, state, result, _ = carry
        state, trial, hit, more = fusion_barrier(step(jax.random.fold_in(key, i), state))
        trial = jnp.where(hit, trial, 0).astype(jnp.int32)
        bit = hit.astype(word_type()) << (trial & (width() - 1)).astype(word_type())
        word = owner * words + (trial >> (width().bit_length() - 1))
        return i + 1, state, add_at(result, word, bit), jnp.any(more)

    first = jnp.int32(0), start, jnp.zeros(n * words, word_type()), jnp.bool_(True)
    return loops.while_loop(lambda carry: carry[3], body, first)[2].reshape(n, words)


def _fine_uniform(key: Key, shape: tuple[int, ...]) -> Array:
    """Uniform numbers whose smallest values use every bit of the word, which float32's usual grid
    does not.
    """
    if width() == 64:
        return random.uniform(key, shape)
    return jnp.minimum((random.bits(key, shape).astype(float) + 0.5) * 2.0**-32, 1 - 2.0**-24)


def _gaps(key: Key, p: Array, words: int) -> Array:
    """Each lane walks a stretch of one component's trials, from failure to failure by geometric
    gaps.
    """
    trials = words * width()
    owner, rank, fellows = _lanes(p)
    length = jnp.ceil(trials / fellows)
    end = jnp.minimum((rank + 1) * length, trials)
    stretch = 1 / jnp.minimum(log1p(-p), -1e-30)[owner]
    end = jnp.where(p[owner] > 0, end, 0.0)

    def step(key: Key, trial: Array) -> tuple[Array, Array, Array, Array]:
        # A float64 grid is fine enough near 1. In float32 the short gaps must come from small
        # numbers.
        u = _fine_uniform(key, trial.shape)
        trial = trial + 1 + jnp.floor((log(u) if width() == 64 else log1p(-u)) * stretch)
        return trial, trial, trial < end, trial < end

    return _scatter(key, step, rank * length - 1, owner, len(p), words)


def dagger(key: Key, p: Array, q: Array, groups: int, group_words: int, length: int) -> Array:
    """Dagger-sampled trials, in independent groups that each use the first `length` bits of their
    words.

    One number places at most one failure in each run of `floor(1 / p)` trials. A run that passes
    the end of its group is cut off there, which leaves the probability of each trial unchanged.
    """
    rare = jnp.clip(jnp.nan_to_num(jnp.minimum(p, q)), 0.0, 0.5)
    inverse = 1 / jnp.maximum(rare, 1e-30)
    run = jnp.minimum(jnp.floor(inverse), length)
    runs = jnp.where(rare > 0, jnp.ceil(length / run), 0.0)
    owner, rank, fellows = _lanes(runs)
    inverse = inverse[owner]
    run = run[owner]
    runs = runs[owner]
    total = jnp.where(rank < fellows, groups * runs, 0.0)

    def step(key: Key, item: Array) -> tuple[Array, Array, Array, Array]:
        group = jnp.floor((item + 0.5) / jnp.maximum(runs, 1.0))
        offset = jnp.floor(_fine_uniform(key, item.shape) * inverse)
        trial = (item - group * runs) * run + offset
        hit = (item < total) & (offset < run) & (trial < length)
        return item + fellows, group * (group_words * width()) + trial, hit, item + fellows < total

    return _scatter(key, step, rank, owner, len(p), groups * group_words) ^ fill(p > q)[:, None]


def flipped(kernel: Kernel, states: Array) -> Array:
    """For each component, whether the system fails once that component's state is reversed."""
    n, words = states.shape
    chunk = min(max(batch_words(kernel) // words, 1), n)

    def some(chosen: Array) -> Array:
        flips = fill(jnp.arange(n)[:, None] == chosen)
        return kernel.fails((states[:, None, :] ^ flips[:, :, None]).reshape(n, -1)).reshape(
            chunk, words
        )

    return jax.lax.map(some, jnp.arange(n + -n % chunk).reshape(-1, chunk)).reshape(-1, words)[:n]
