"""Stages gathered by kind of law, so that compile time does not follow their number."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from rarejax.core.arrays import Array, Key, fusion_barrier
from rarejax.dist.base import Distribution, by_kind
from rarejax.dist.simple import Constant


class Group(eqx.Module):
    """`size` independent stages. The law's parameters are scalars that they share, or one row for
    each.
    """

    law: Distribution
    size: int = eqx.field(static=True)

    @property
    def rows(self) -> Distribution:
        """The law with a row of parameters for each stage."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.size, 1)), self.law)

    def total(self, each: Array) -> Array:
        """The sum over the stages of a property of the law."""
        return jnp.broadcast_to(jnp.asarray(each, float), (self.size, 1)).sum()

    def sample(self, key: Key, n: int) -> Array:
        return fusion_barrier(self.law.sample(key, (self.size, n)))


def grouped(laws: Sequence[Distribution]) -> list[Group]:
    return [
        Group(jax.tree.map(lambda x: jnp.asarray(x)[:, None], law), len(at))
        for law, at in by_kind(laws)
    ]


def is_constant(law: Distribution) -> bool:
    inner = getattr(law, "law", None)
    return isinstance(law, Constant) or (inner is not None and is_constant(inner))


def split_rows(groups: Sequence[Group], array: Array) -> list[tuple[Distribution, Array]]:
    """Each group's law, with its rows of an array that has one row for each stage."""
    parts = []
    start = 0
    for group in groups:
        parts.append((group.law, array[start : start + group.size]))
        start += group.size
    return parts


def by_rows(groups: Sequence[Group], method: str, array: Array) -> Array:
    """A method of each stage's law, applied to that stage's row."""
    return jnp.concatenate([getattr(law, method)(rows) for law, rows in split_rows(groups, array)])


class Race(eqx.Module):
    """Failure is `offset + the random stages >= shock`, where `offset` sums the constant stages."""

    groups: tuple[Group, ...]
    offset: Array
    shock: Distribution

    @classmethod
    def of(cls, groups: Sequence[Group], shock: Distribution) -> Self:
        offset = sum(
            (g.total(g.law.support[0]) for g in groups if is_constant(g.law)), jnp.zeros(())
        )
        return cls(tuple(g for g in groups if not is_constant(g.law)), offset, shock)

    @property
    def size(self) -> int:
        """The number of random stages."""
        return sum(group.size for group in self.groups)

    @property
    def impossible(self) -> Array:
        """Whether the stages always end before the shock."""
        most = self.offset + sum(group.total(group.law.support[1]) for group in self.groups)
        least = self.shock.support[0]
        return most <= least if self.groups or not is_constant(self.shock) else most < least
