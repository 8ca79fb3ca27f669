"""The order in which components fail, with samples along the last axis."""

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, fusion_barrier

_PAIRWISE_UP_TO = 600


def ranks(times: Array, distinct: bool = True) -> Array:
    """For each component, 1 plus how many fail before it. Unsigned, and small.

    Ties go to the first. Unless ranks must be `distinct`, they may share one instead, which is
    quicker.
    """
    n = len(times)
    times = fusion_barrier(jax.lax.stop_gradient(times))
    dtype = np.uint8 if n < 255 else np.uint16 if n < 65535 else np.uint32
    if n > _PAIRWISE_UP_TO:
        return (1 + _inverse(jnp.argsort(times, axis=0))).astype(dtype)
    # Comparing all pairs vectorises, and so beats XLA's sort up to several hundred components.
    index = jnp.arange(n)[:, None]
    counter = np.dtype(f"int{8 * times.dtype.itemsize}")

    def count(j: Array, total: Array) -> Array:
        before = times[j] < times
        return total + (
            jnp.where(index > j, times[j] <= times, before) if distinct else before
        ).astype(counter)

    return loops.fori_loop(0, n, count, jnp.ones(times.shape, counter), unroll=min(n, 8)).astype(
        dtype
    )


def order(ranks: Array) -> Array:
    """The components from first to last."""
    return _inverse(ranks.astype(jnp.int32) - 1)


def _inverse(permutations: Array) -> Array:
    n, size = permutations.shape
    places = jnp.broadcast_to(jnp.arange(n, dtype=jnp.int32)[:, None], (n, size))
    return (
        jnp.zeros((n, size), jnp.int32)
        .at[permutations, jnp.arange(size)]
        .set(places, unique_indices=True)
    )
