"""What the host needs to know of a system's tests: how many there are, and what sets them."""

import jax.numpy as jnp
import numpy as np

from rarejax.core.gradients import model_jacobian
from rarejax.core.staged import staged
from rarejax.core.types import Array, Bool, Float
from rarejax.safety.histories import Histories
from rarejax.system.model import System
from rarejax.system.open_psa_formulas.over_time import Schedules


@staged
def _schedules(model: System) -> Schedules:
    return Histories(model, with_intensities=False).schedules()


def count_instants(model: System) -> float:
    """About how many distinct instants the tests have, up to the model's time."""
    schedules = _schedules(model)
    first, interval = np.unique(np.stack(schedules).reshape(2, -1), axis=1)
    with np.errstate(invalid="ignore"):
        counts = np.floor((model.time - first) / interval) + 1
    return float(np.sum(counts, where=counts > 0))


@staged
def _slopes_of_schedules(model: System) -> Float[Array, "2 numbers"]:
    def totals(model: System) -> Float[Array, "2"]:
        first, interval = Histories(model, with_intensities=False).schedules()
        repeats = jnp.isfinite(interval)
        return jnp.stack([jnp.where(repeats, each, 0.0).sum() for each in (first, interval)])

    return model_jacobian(totals, model)


def numbers_that_set_tests(model: System) -> Bool[np.ndarray, " numbers"]:
    """Which of the model's numbers move a periodic test, in the order of its leaves."""
    return (np.nan_to_num(_slopes_of_schedules(model)) != 0).any(0)
