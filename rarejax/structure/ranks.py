"""The order in which components fail."""

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import fusion_barrier
from rarejax.core.types import Array, Float, Int, UInt

# Comparing all pairs vectorises, and so beats XLA's sort up to about this many components.
_PAIRWISE_UP_TO = 600


def ranks(
    times: Float[Array, "components samples"], distinct: bool = True
) -> UInt[Array, "components samples"]:
    """For each component, 1 plus how many fail before it, in the smallest type that will do.

    Ties go to the first. Unless the ranks must be `distinct` they may share one, which is quicker.
    """
    n = len(times)
    times = fusion_barrier(jax.lax.stop_gradient(times))
    # The type's largest value is kept for "never".
    dtype = np.min_scalar_type(n + 1)
    if n > _PAIRWISE_UP_TO:
        return (1 + _inverse(jnp.argsort(times, axis=0))).astype(dtype)

    # A counter as wide as the times keeps the comparison and the sum in the same vector lanes.
    counter = np.dtype(f"int{8 * times.dtype.itemsize}")
    index = jnp.arange(n)[:, None]

    def count_component(j: Int[Array, ""], total: Array) -> Array:
        is_before = times[j] < times
        if distinct:
            is_before = jnp.where(index > j, times[j] <= times, is_before)
        return total + is_before.astype(counter)

    ones = jnp.ones(times.shape, counter)
    return loops.fori_loop(0, n, count_component, ones, unroll=min(n, 8)).astype(dtype)


def order(ranks: UInt[Array, "components samples"]) -> Int[Array, "components samples"]:
    """The components from first to last, from distinct ranks."""
    return _inverse(ranks.astype(jnp.int32) - 1)


def _inverse(permutations: Int[Array, "items samples"]) -> Int[Array, "items samples"]:
    items, samples = permutations.shape
    places = jnp.broadcast_to(jnp.arange(items, dtype=jnp.int32)[:, None], (items, samples))
    inverse = jnp.zeros((items, samples), jnp.int32)
    return inverse.at[permutations, jnp.arange(samples)].set(places, unique_indices=True)
