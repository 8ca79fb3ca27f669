"""The race between the units' lives and repairs, whose winner is the next event."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import fusion_barrier
from rarejax.core.types import Array, Bool, Float, Int
from rarejax.repairable.simulators.unit_clocks import UnitClocks
from rarejax.simulation.lanes import first_true, min_rows, safe_divide

NO_UNIT = -1


class Race(NamedTuple):
    """The units at the start of a step.

    Attributes:
        life: The clocks of their lives.
        repair: The clocks of their repairs.
        age: How long each has been in its present activity, in its own time.
        ageing_rate: How fast each life runs: 1 if the unit is active, and 0 if it is failed.
        in_repair: Whether each is under repair.
        time_left: The time after which the step ends with no event.
    """

    life: UnitClocks
    repair: UnitClocks
    age: Float[Array, "units lanes"]
    ageing_rate: Float[Array, "units lanes"]
    in_repair: Bool[Array, "units lanes"]
    time_left: Float[Array, " lanes"]

    def failure_times(
        self, exponentials: Float[Array, "units lanes"]
    ) -> Float[Array, "units lanes"]:
        """When each working unit would fail, from a standard exponential draw for each."""
        residual = self.life.residual_time(self.age, exponentials)
        return jnp.where(self.ageing_rate > 0, safe_divide(residual, self.ageing_rate), np.inf)

    def repair_times(
        self, exponentials: Float[Array, "units lanes"]
    ) -> Float[Array, "units lanes"]:
        """When each repair in progress would end, from a standard exponential draw for each."""
        if not self.repair.kinds:
            return jnp.full_like(self.age, np.inf)
        return jnp.where(self.in_repair, self.repair.residual_time(self.age, exponentials), np.inf)


class RaceResult(NamedTuple):
    """How a step ends.

    Attributes:
        duration: The length of the step.
        winner: The unit whose life or repair ends it, or `NO_UNIT`.
        likelihood_ratio: The natural density of this result over the one used.
    """

    duration: Float[Array, " lanes"]
    winner: Int[Array, " lanes"]
    likelihood_ratio: Float[Array, " lanes"]


def natural_race(race: Race, exponentials: Float[Array, "units lanes"]) -> RaceResult:
    """Draw every unit's residual time from its own law, and take the first."""
    times = jnp.minimum(race.failure_times(exponentials), race.repair_times(exponentials))
    times = fusion_barrier(times)
    earliest = fusion_barrier(min_rows(times))
    return RaceResult(
        duration=jnp.minimum(earliest, race.time_left),
        winner=jnp.where(earliest < race.time_left, first_true(times == earliest), NO_UNIT),
        likelihood_ratio=jnp.ones_like(race.time_left),
    )
