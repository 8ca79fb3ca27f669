"""Walker's alias method, with the table built by prefix sums so that it can be traced."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from rarejax.core import random
from rarejax.core.arrays import Array, Key


class AliasTable(NamedTuple):
    keep: Array
    alias: Array

    @classmethod
    def of(cls, weights: Array) -> Self:
        """Lay the light items' deficits along one line and the heavy items' excesses along another.

        A light item is topped up by the heavy one opposite its start. A heavy item that gives too
        much in that way is topped up by the next.
        """
        weights = weights / jnp.mean(weights)
        deficit = jnp.maximum(1 - weights, 0.0)
        heavy = weights > 1
        lacking = jnp.cumsum(deficit)
        spare = jnp.cumsum(jnp.maximum(weights - 1, 0.0))
        starts = jnp.concatenate([jnp.zeros(1, lacking.dtype), lacking[:-1]])
        overdrawn = lacking[jnp.minimum(jnp.searchsorted(lacking, spare), len(weights) - 1)] - spare
        alias = jnp.searchsorted(spare, jnp.where(heavy, spare, starts), side="right")
        return cls(
            jnp.where(heavy, 1 - overdrawn, weights),
            jnp.where(alias < len(weights), alias, jnp.argmax(weights)),
        )

    def draw(self, key: Key, size: int) -> Array:
        column, coin = random.uniform(key, (2, size))
        column = jnp.minimum((column * len(self.keep)).astype(jnp.int32), len(self.keep) - 1)
        return jnp.where(coin < self.keep[column], column, self.alias[column])
