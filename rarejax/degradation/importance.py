"""Importance sampling by twisting the shock and the stages, with the last stage integrated out."""

import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import Key, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.gradients import with_gradient_of
from rarejax.core.validation import one_of
from rarejax.degradation.boundary import log_slope
from rarejax.degradation.model import Degradation
from rarejax.degradation.survey import TWISTS, Survey, prepare_twist, race_of
from rarejax.degradation.tally import Draws, tally
from rarejax.degradation.twist import draw_failures


@estimator(Degradation, prepare=prepare_twist)
def importance_sampling(
    key: Key,
    model: Degradation,
    n: int,
    *,
    measure: str = "probability",
    twist: str = "adaptive",
    prepared: Survey | None = None,
) -> Estimate:
    """The mean weight of `n` races twisted towards failure.

    Args:
        measure: `"probability"`, or a measure of the cycle.
        twist: `"exponential"` twists every time by one `exp(theta * t)`, and is `OUT_OF_RANGE` on
            heavy tails. `"adaptive"` corrects the twist at each stage for the gap that is left, and
            suits any law.
        prepared: The result of `importance_sampling.prepare(model, twist=twist)`.
    """
    assert prepared is not None
    race = race_of(model)
    adaptive = one_of("twist", twist, TWISTS) == "adaptive"
    tables = prepared.twist if adaptive else prepared.exponential
    if race.groups and (tables is None or len(tables.gaps) != race.size - 1):
        raise ModelError(
            f"prepared is for another twist or other stages. Use prepare(model, twist={twist!r})."
        )

    def draw(key: Key, size: int) -> Draws:
        if tables is None:  # Only the shock is random.
            logs = jnp.broadcast_to(race.shock.logcdf(race.offset), (size,))
            return Draws(
                logs,
                stop_gradient(race.shock).ilogcdf(
                    stop_gradient(logs) - random.exponential(key, (size,))
                ),
            )
        drawn = draw_failures(key, stop_gradient(race), stop_gradient(tables), size)
        slope = log_slope(race, drawn.times, drawn.shock, drawn.log_weight > -np.inf)
        return Draws(with_gradient_of(drawn.log_weight, slope), drawn.shock)

    misled = False if tables is None else ~tables.trusted
    return tally(
        "importance_sampling", draw, key, model, n, measure, survey=prepared, misled=misled
    )
