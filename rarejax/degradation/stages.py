"""The stages' laws gathered by kind, so that compile time does not grow with their number.

An array of stage times has one row for each random stage, in the order of the groups.
"""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from rarejax.core.arrays import fusion_barrier
from rarejax.core.types import AnyArray, Array, Bool, Float, Key
from rarejax.dist.base import Distribution, by_kind
from rarejax.dist.simple import Constant


class StageGroup(eqx.Module):
    """Independent stages whose laws are of one kind.

    Attributes:
        law: Its parameters are scalars that the stages share, or have one row for each stage.
        size: The number of stages.
    """

    law: Distribution
    size: int = eqx.field(static=True)

    @property
    def law_by_row(self) -> Distribution:
        """The law with a row of parameters for each stage, even if they are shared."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.size, 1)), self.law)

    def total(self, of_each: Float[AnyArray, "..."]) -> Float[Array, ""]:
        """The sum over the stages of a property of the law, such as its mean."""
        return jnp.broadcast_to(jnp.asarray(of_each, float), (self.size, 1)).sum()

    def sample(self, key: Key, n: int) -> Float[Array, "size n"]:
        return fusion_barrier(self.law.sample(key, (self.size, n)))


def group_by_kind(laws: Sequence[Distribution]) -> list[StageGroup]:
    return [
        StageGroup(jax.tree.map(lambda leaf: jnp.asarray(leaf)[:, None], law), len(positions))
        for law, positions in by_kind(laws)
    ]


def is_constant(law: Distribution) -> bool:
    """Whether the law is a `Constant`, or is made from one by shifting or truncating it."""
    inner = getattr(law, "law", None)
    return isinstance(law, Constant) or (inner is not None and is_constant(inner))


def split_rows(
    groups: Sequence[StageGroup], array: Float[Array, "stages columns"]
) -> list[Float[Array, "size columns"]]:
    """The rows of `array` that belong to each group."""
    parts = []
    start = 0
    for group in groups:
        parts.append(array[start : start + group.size])
        start += group.size
    return parts


def apply_by_row(
    groups: Sequence[StageGroup], method: str, array: Float[Array, "stages columns"]
) -> Float[Array, "stages columns"]:
    """The named method of each stage's law, applied to that stage's row."""
    pairs = zip(groups, split_rows(groups, array), strict=True)
    return jnp.concatenate([getattr(group.law, method)(rows) for group, rows in pairs])


class SumVersusShock(eqx.Module):
    """The failure event S >= V, in which S is `offset` plus the times of the random stages.

    Attributes:
        groups: The random stages.
        offset: The total time of the constant stages, which have no density to twist or integrate.
        shock: The law of V.
    """

    groups: tuple[StageGroup, ...]
    offset: Float[Array, ""]
    shock: Distribution

    @classmethod
    def of(cls, groups: Sequence[StageGroup], shock: Distribution) -> Self:
        constants = (group for group in groups if is_constant(group.law))
        offset = sum((group.total(group.law.support[0]) for group in constants), jnp.zeros(()))
        return cls(tuple(group for group in groups if not is_constant(group.law)), offset, shock)

    @property
    def size(self) -> int:
        """The number of random stages."""
        return sum(group.size for group in self.groups)

    @property
    def longest_random_time(self) -> Float[AnyArray, ""]:
        """The most that the random stages can last together, which may be infinite."""
        return sum(group.total(group.law.support[1]) for group in self.groups)

    @property
    def is_impossible(self) -> Bool[Array, ""]:
        """Whether the stages always end before the shock comes."""
        longest_sum = self.offset + self.longest_random_time
        earliest_shock = self.shock.support[0]
        if not self.groups and is_constant(self.shock):
            # A tie is a failure, and only between constants does it have any probability.
            return longest_sum < earliest_shock
        return longest_sum <= earliest_shock
