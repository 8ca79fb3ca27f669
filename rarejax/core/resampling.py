"""Drawing indices in proportion to weights."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from rarejax.core import random
from rarejax.core.arrays import namespace
from rarejax.core.keys import AnyKey
from rarejax.core.types import (
    AnyArray,
    Array,
    Float,
    Int,
    Key,
)


def systematic_resample(
    key: AnyKey, weights: Float[AnyArray, " items"], count: int
) -> Int[AnyArray, " count"]:
    """`count` indices in increasing order, each expected in proportion to its weight.

    One uniform draw places a comb of evenly spaced marks over the cumulative weights, so an item is
    drawn within one of its expected number of times (Kitagawa, 1996).
    """
    xp = namespace(weights)
    cumulative = xp.cumsum(weights)
    marks = (xp.arange(count) + random.uniform(key, ())) / count * cumulative[-1]
    # Rounding must not carry a mark past the last item that has any weight.
    last_positive = xp.argmax(cumulative)
    return xp.minimum(xp.searchsorted(cumulative, marks), last_positive)


class AliasTable(NamedTuple):
    """Walker's alias method, which draws from a fixed table of weights in constant time.

    A draw takes a uniform column, keeps it with probability `keep`, and otherwise takes its
    `alias`.
    """

    keep: Float[Array, " items"]
    alias: Int[Array, " items"]

    @classmethod
    def of(cls, weights: Float[Array, " items"]) -> Self:
        """The table for `weights`, built by prefix sums so that it can be traced.

        Lay the light items' deficits along one line, and the heavy items' excesses along another. A
        light item is topped up by the heavy one opposite its start. A heavy item that gives too
        much in that way is topped up by the next.
        """
        items = len(weights)
        weights = weights / jnp.mean(weights)
        is_heavy = weights > 1
        deficit_ends = jnp.cumsum(jnp.maximum(1 - weights, 0.0))
        excess_ends = jnp.cumsum(jnp.maximum(weights - 1, 0.0))
        deficit_starts = jnp.concatenate([jnp.zeros(1, deficit_ends.dtype), deficit_ends[:-1]])

        last_served = jnp.minimum(jnp.searchsorted(deficit_ends, excess_ends), items - 1)
        overdrawn = deficit_ends[last_served] - excess_ends
        keep = jnp.where(is_heavy, 1 - overdrawn, weights)

        need_starts = jnp.where(is_heavy, excess_ends, deficit_starts)
        alias = jnp.searchsorted(excess_ends, need_starts, side="right")
        # Rounding may leave a last, negligible need with no donor.
        return cls(keep, jnp.where(alias < items, alias, jnp.argmax(weights)))

    def draw(self, key: Key, size: int) -> Int[Array, " size"]:
        items = len(self.keep)
        position, coin = random.uniform(key, (2, size))
        column = jnp.minimum((position * items).astype(jnp.int32), items - 1)
        return jnp.where(coin < self.keep[column], column, self.alias[column])
