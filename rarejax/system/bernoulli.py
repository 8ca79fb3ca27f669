"""Random bit-sliced states, at a cost that follows the number of failures.

A uniform number for every component and trial would cost far more than evaluating the gates. So a
rare outcome is placed by the geometric gaps between its occurrences. That walk is sequential, and
is vectorised by cutting each component's trials among several lanes, which all step together.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rarejax.core import loops, random
from rarejax.core.arrays import add_at, fusion_barrier, running_sum
from rarejax.core.elementary import log, log1p
from rarejax.core.types import Array, Bool, Float, Int, Key, UInt
from rarejax.system.bitsliced import fill, shift_in, width, word_type

# These two affect speed alone. Above this mean probability, drawing the leading binary digits a
# word at a time is quicker than walking the gaps.
_DENSE_ABOVE = 0.008
_DENSE_DIGITS = 8


class Lanes(NamedTuple):
    """How parallel lanes are shared among the components."""

    component: Int[Array, " lanes"]
    rank: Float[Array, " lanes"]
    """The lane's place among those of its component. That of a spare lane is past the last."""
    siblings: Float[Array, " lanes"]
    """How many lanes its component has."""


class Placement(NamedTuple):
    """One step of every lane."""

    position: Float[Array, " lanes"]
    """Where the lane is afterwards."""
    trial: Float[Array, " lanes"]
    occurs: Bool[Array, " lanes"]
    """Whether to set the bit of `trial`."""
    unfinished: Bool[Array, " lanes"]


def rarer_outcome(
    p: Float[Array, " components"], q: Float[Array, " components"]
) -> Float[Array, " components"]:
    """The probability to draw with. Where it is that of working, the bits are inverted after."""
    return jnp.clip(jnp.nan_to_num(jnp.minimum(p, q)), 0.0, 0.5)


def bernoulli(
    key: Key, p: Float[Array, " components"], q: Float[Array, " components"], words: int
) -> UInt[Array, "components words"]:
    """Independent trials, true with probability `p` and false with probability `q`."""
    dense_key, sparse_key = jax.random.split(key)
    rare = rarer_outcome(p, q)

    # An event of probability r is the union of one of probability d <= r, which has few binary
    # digits, and an independent one of probability (r - d) / (1 - d), which is always rare.
    is_dense = jnp.mean(rare) > _DENSE_ABOVE
    digits = jnp.where(is_dense, jnp.floor(rare * 2**_DENSE_DIGITS), 0.0)
    remainder = (rare - digits / 2**_DENSE_DIGITS) / (1 - digits / 2**_DENSE_DIGITS)
    drawn = _by_geometric_gaps(sparse_key, remainder, words)
    drawn = loops.cond(
        is_dense,
        lambda sparse: sparse | _by_binary_digits(dense_key, digits.astype(int), words),
        lambda sparse: sparse,
        drawn,
    )
    return drawn ^ fill(p > q)[:, None]


def _by_binary_digits(
    key: Key, digits: Int[Array, " components"], words: int
) -> UInt[Array, "components words"]:
    """Trials that are true with probability `digits / 2 ** _DENSE_DIGITS`."""
    nothing = jnp.zeros((len(digits), words), word_type())

    def add_digit(place: Int[Array, ""], result: Array) -> Array:
        fair = random.bits(jax.random.fold_in(key, place), result.shape)
        return shift_in((digits >> place & 1 == 1)[:, None], result, fair)

    return loops.fori_loop(0, _DENSE_DIGITS, add_digit, nothing)


def _by_geometric_gaps(
    key: Key, p: Float[Array, " components"], words: int
) -> UInt[Array, "components words"]:
    """Each lane walks a stretch of one component's trials, from one occurrence to the next."""
    trials = words * width()
    lanes = share_lanes(p)
    stretch = jnp.ceil(trials / lanes.siblings)
    end = jnp.minimum((lanes.rank + 1) * stretch, trials)
    inverse_log_q = 1 / jnp.minimum(log1p(-p), -1e-30)[lanes.component]
    end = jnp.where(p[lanes.component] > 0, end, 0.0)

    def next_occurrence(key: Key, trial: Float[Array, " lanes"]) -> Placement:
        u = fine_uniform(key, trial.shape)
        # The short gaps decide a tiny p. A float64 grid is fine enough near 1 to give them, but in
        # float32 they must come from the small numbers.
        log_u = log(u) if width() == 64 else log1p(-u)
        trial = trial + 1 + jnp.floor(log_u * inverse_log_q)
        return Placement(position=trial, trial=trial, occurs=trial < end, unfinished=trial < end)

    return place_bits(key, next_occurrence, lanes.rank * stretch - 1, lanes, len(p), words)


def share_lanes(load: Float[Array, " components"]) -> Lanes:
    """One lane for each component, and the rest in proportion to `load`, so all finish together."""
    components = len(load)
    total = max(4 * components, 256)
    fractions = load / jnp.maximum(load.sum(), 1e-30)
    shares = 1 + jnp.floor((total - components - 1) * fractions).astype(jnp.int32)
    ends = running_sum(shares)

    lane = jnp.arange(total, dtype=jnp.int32)
    boundaries = jnp.zeros(total + 1, jnp.int32).at[ends].add(1)
    component = jnp.minimum(running_sum(boundaries)[:-1], components - 1)
    rank = lane - (ends - shares)[component]
    return Lanes(component, rank.astype(float), shares[component].astype(float))


class _Placing(NamedTuple):
    steps: Int[Array, ""]
    position: Float[Array, " lanes"]
    bits: UInt[Array, " components*words"]
    unfinished: Bool[Array, ""]


def place_bits(
    key: Key,
    step: Callable[[Key, Float[Array, " lanes"]], Placement],
    start: Float[Array, " lanes"],
    lanes: Lanes,
    components: int,
    words: int,
) -> UInt[Array, "components words"]:
    """Step the lanes from `start` until all have finished, setting the bits that they name."""

    def advance(state: _Placing) -> _Placing:
        placed = fusion_barrier(step(jax.random.fold_in(key, state.steps), state.position))
        trial = jnp.where(placed.occurs, placed.trial, 0).astype(jnp.int32)
        bit = placed.occurs.astype(word_type()) << (trial & (width() - 1)).astype(word_type())
        word = lanes.component * words + (trial >> (width().bit_length() - 1))
        # No trial is named twice, so adding a bit is the same as setting it.
        return _Placing(
            state.steps + 1,
            placed.position,
            add_at(state.bits, word, bit),
            jnp.any(placed.unfinished),
        )

    nothing = jnp.zeros(components * words, word_type())
    first = _Placing(jnp.int32(0), start, nothing, jnp.bool_(True))
    last = loops.while_loop(lambda state: state.unfinished, advance, first)
    return last.bits.reshape(components, words)


def fine_uniform(key: Key, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform numbers that in float32 reach down to 2**-33, where the usual grid ends at 2**-24."""
    if width() == 64:
        return random.uniform(key, shape)
    midpoints = (random.bits(key, shape).astype(float) + 0.5) * 2.0**-32
    return jnp.minimum(midpoints, 1 - 2.0**-24)
