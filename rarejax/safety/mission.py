"""The span of time that is averaged over, and the instants that cut it into panels."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import float_type
from rarejax.core.types import Array, Float
from rarejax.safety.histories import Time
from rarejax.system.open_psa_formulas.over_time import Schedules
from rarejax.system.open_psa_formulas.periodic_test import TEST_TOLERANCE

MOST_PANELS = 1_000_000
"""Derived: a test every hour for a hundred years. A compiled panel takes tens of microseconds."""

# Derived: an instant is a sum, a product and a quotient of rounded numbers.
_ROUNDING_IN_ULPS = 16


class Mission(NamedTuple):
    start: Time
    end: Time
    schedules: Schedules

    @property
    def rounding(self) -> Time:
        """The error in an instant."""
        return _ROUNDING_IN_ULPS * np.finfo(float_type()).eps * self.end

    @property
    def resolution(self) -> Time:
        """Instants that are closer than this are the same. Twice as far off, a test is past."""
        return jnp.maximum(2 * TEST_TOLERANCE * self.end, self.rounding)

    def next_instant(self, time: Time) -> Time:
        """The first jump after those at `time`, or infinity."""
        return jnp.append(self.schedules.next_after(time + self.resolution), np.inf).min()

    def is_over(self, time: Time) -> Array:
        """It is true of NaN too, so that a loop ends."""
        return ~(time < self.end - self.resolution)

    def either_side(self, time: Time) -> Float[Array, "2"]:
        return time + 2 * self.resolution * jnp.array([-1.0, 1.0])
