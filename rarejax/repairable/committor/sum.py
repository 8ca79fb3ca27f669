"""The sum of two approximate committors, each of which knows ways to fail that the other misses."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from rarejax.core.types import Array, Float, Int
from rarejax.repairable.committor.base import CommittorApproximation, CommittorRatios
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import safe_divide


class SumCommittor(CommittorApproximation):
    """V is the sum of the parts' own, which must be in the same units."""

    parts: tuple[CommittorApproximation, CommittorApproximation]

    def value(self, model: Repairable, failed: Int[Array, "types lanes"]) -> Float[Array, " lanes"]:
        first, second = (part.value(model, failed) for part in self.parts)
        return first + second

    def with_time_left(self, time_left: Float[Array, " lanes"]) -> Self:
        first, second = (part.with_time_left(time_left) for part in self.parts)
        return replace(self, parts=(first, second))

    def ratios(self, model: Repairable, failed: Int[Array, "types lanes"]) -> CommittorRatios:
        first, second = (part.ratios(model, failed) for part in self.parts)
        V = first.value + second.value
        weight_of_first = safe_divide(first.value, V)
        weight_of_second = jnp.where(V > 0, safe_divide(second.value, V), 1.0)
        mean = jax.tree.map(lambda x, y: weight_of_first * x + weight_of_second * y, first, second)
        return mean._replace(value=V)

    def system_failure_rate(
        self, model: Repairable
    ) -> tuple[Float[Array, ""], Float[Array, " types"]]:
        # The parts overlap, so the larger of their figures is nearer than the sum.
        first, second = (part.system_failure_rate(model) for part in self.parts)
        return jnp.maximum(first[0], second[0]), jnp.maximum(first[1], second[1])
