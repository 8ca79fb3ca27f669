"""The committor as a sum of tables, each the exact solution of a small chain (`lumped_chain`).

Every table satisfies its own balance equations, so their sum satisfies them too. Likelihood ratios
then stay even however many events a cycle has. `tabulation` decides which tables a system gets.
"""

import jax.numpy as jnp

from rarejax.core.arrays import fusion_barrier, look_up
from rarejax.core.types import AnyArray, Array, Bool, Float, Int
from rarejax.repairable.committor.base import CommittorApproximation, CommittorRatios
from rarejax.repairable.mean_rates import load
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import row_numbers, safe_divide, sum_rows


class TableCommittor(CommittorApproximation):
    """V is the sum of an entry from each table.

    Attributes:
        members: 1 where a type is counted in a coordinate. Each type that has a life is in one
            of each table.
        largest_counts: The count beyond which a coordinate's states are not told apart.
        strides: The number of a state is the sum of its counts times these.
        values: V in each state of each table.
        weighted_needs: V times the failures that are still needed.
        failures_per_cycle: The mean number of failures of the system in a cycle.
        shares: Each type's share in those.
    """

    members: Float[AnyArray, "tables coordinates types"]
    largest_counts: Int[AnyArray, "tables coordinates 1"]
    strides: Int[AnyArray, "tables coordinates 1"]
    values: Float[AnyArray, "tables states"]
    weighted_needs: Float[AnyArray, "tables states"]
    failures_per_cycle: Float[AnyArray, ""]
    shares: Float[AnyArray, " types"]

    def _locate(
        self, failed: Int[Array, "types lanes"]
    ) -> tuple[Int[Array, "tables coordinates lanes"], Int[Array, "tables lanes"]]:
        """The counts in each table's coordinates, and the positions of those states."""
        tables, states = self.values.shape
        counts = fusion_barrier(jnp.matmul(self.members, failed.astype(float)).astype(jnp.int32))
        offsets = jnp.minimum(counts, self.largest_counts) * self.strides
        position = row_numbers(tables) * states + sum_rows(jnp.moveaxis(offsets, 1, 0))
        return counts, fusion_barrier(position)

    def _values_at(
        self, position: Int[Array, "tables *moves lanes"]
    ) -> Float[Array, "tables *moves lanes"]:
        return entries(self.values, position)

    def value(self, model: Repairable, failed: Int[Array, "types lanes"]) -> Float[Array, " lanes"]:
        _, position = self._locate(failed)
        return sum_rows(self._values_at(position))

    def ratios(self, model: Repairable, failed: Int[Array, "types lanes"]) -> CommittorRatios:
        counts, position = self._locate(failed)
        V = sum_rows(self._values_at(position))

        def ratio_after(
            change: int, moves: Bool[Array, "tables coordinates lanes"]
        ) -> Float[Array, "types lanes"]:
            after = position[:, None] + jnp.where(moves, change * self.strides, 0)
            by_type = jnp.tensordot(self.members, self._values_at(after), ((0, 1), (0, 1)))
            return jnp.where(V > 0, safe_divide(by_type, V), 1.0)

        weighted_needs = sum_rows(entries(self.weighted_needs, position))
        return CommittorRatios(
            value=V,
            failure=ratio_after(1, counts < self.largest_counts),
            repair=ratio_after(-1, (counts > 0) & (counts <= self.largest_counts)),
            failures_needed=safe_divide(weighted_needs, sum_rows(entries(self.values, position))),
        )

    def system_failure_rate(
        self, model: Repairable
    ) -> tuple[Float[Array, ""], Float[Array, " types"]]:
        cycle_rate = self.failure_rate @ model._units_at_risk_when_new * jnp.exp(-load(model))
        return cycle_rate * self.failures_per_cycle, jnp.asarray(self.shares)


def entries(
    table: Float[AnyArray, "tables ..."], position: Int[Array, "*shape"]
) -> Float[Array, "*shape"]:
    return fusion_barrier(look_up(jnp.ravel(table), fusion_barrier(position)))
