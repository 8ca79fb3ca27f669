"""Drawing states in which a cut set has failed, from the diagram of the minimal cut sets.

`cut_sets.total(p)` is the sum over the sets of the product of their members' `p`. At a state of
zeros and ones it therefore counts the sets that have failed, which is the state's coverage.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from rarejax.core import profile
from rarejax.core.arrays import ceil_div
from rarejax.core.blocks import stream
from rarejax.core.moments import Moments
from rarejax.core.types import Array, Bool, Float, Int, Key
from rarejax.structure.diagram import Walk
from rarejax.system import bitsliced
from rarejax.system.bernoulli import bernoulli

# Derived: a walk with these odds misses the favoured component once in 1e9 draws. Such a draw
# counts as 0, so the relative bias is 1e-9.
_FAVOURED_ODDS = 1e9


def block_size(cut_sets: Walk) -> int:
    """How many states to draw at once, each of which makes a pass over the diagram."""
    values_per_state = cut_sets.total.program.size + len(cut_sets.variables)
    return profile.current().widths.cut_set_states.samples(values_per_state)


def completed_states(
    key: Key,
    forced: Bool[Array, "components samples"],
    p: Float[Array, " components"],
    q: Float[Array, " components"],
) -> Float[Array, "components samples"]:
    """States of zeros and ones, in which the `forced` components fail and the others are random."""
    samples = forced.shape[1]
    drawn = bitsliced.unpack(bernoulli(key, p, q, ceil_div(samples, bitsliced.width())))
    return (forced | drawn[:, :samples]).astype(float)


def through_each_component(
    key: Key,
    cut_sets: Walk,
    p: Float[Array, " components"],
    q: Float[Array, " components"],
    n: int,
    observe: Callable[
        [Float[Array, " samples"], Float[Array, " samples"]], Float[Array, " samples"]
    ],
) -> Moments:
    """Karp and Luby's sampler, for each component i over the cut sets that hold it.

    A set is drawn in proportion to the probability of its other members, whose sum over the sets is
    D_i, and the state is completed. The observation is D_i times
    `observe(coverage with i failed, coverage with i working)`. The `n` states are shared equally
    among the components, and the moments have one element for each.
    """
    components = len(p)
    size = block_size(cut_sets)
    d_1, d_i = jax.value_and_grad(cut_sets.total)(p)
    # With this weight in place of p_i, the walk all but always takes a set that holds i.
    favouring = jnp.where(d_i > 0, jnp.where(d_1 > 0, _FAVOURED_ODDS * d_1 / d_i, 1.0), p)
    chunk = min(size, components)

    def draw_block(key: Key, mask: Bool[Array, " repeats"]) -> Moments:
        def draw_chunk(key_and_components: tuple[Key, Int[Array, " chunk"]]) -> Moments:
            key, chunk_components = key_and_components
            set_key, state_key = jax.random.split(key)
            favoured = jnp.repeat(chunk_components, len(mask))
            is_favoured = jnp.arange(components)[:, None] == favoured
            weights = jnp.where(is_favoured, favouring[:, None], p[:, None])

            forced = cut_sets(set_key, weights, None, len(favoured))
            states = completed_states(state_key, forced, p, q)
            coverage_with = cut_sets.total(states)
            coverage_without = cut_sets.total(jnp.where(is_favoured, 0.0, states))
            values = observe(coverage_with, coverage_without)
            holds_favoured = (forced & is_favoured).any(0)
            values = jnp.where(holds_favoured, values * d_i[favoured], 0.0)
            return Moments.of(values.reshape(chunk, -1), mask)

        # The last chunk is filled up with the last component, and the surplus is dropped.
        padded = jnp.minimum(jnp.arange(components + -components % chunk), components - 1)
        chunks = padded.reshape(-1, chunk)
        moments = jax.lax.map(draw_chunk, (jax.random.split(key, len(chunks)), chunks))
        return jax.tree.map(lambda leaf: leaf.ravel()[:components], moments)

    return stream(draw_block, key, max(ceil_div(n, components), 2), block=size // chunk)
