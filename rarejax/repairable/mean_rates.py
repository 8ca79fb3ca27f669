"""Rough rates from the means of the laws. They steer the samplers, and never enter an estimate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Float
from rarejax.dist import Distribution
from rarejax.dist.base import typical_value
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import safe_divide
from rarejax.simulation.replication import OF_MISSIONS

# Derived: it keeps a rate positive in float32, for a law that cannot end within the mission.
_SMALLEST_HAZARD = 1e-30


class Rates(NamedTuple):
    """The rates of one unit of each type, were its laws exponential. With no such law, it is 0."""

    failure: Float[Array, " types"]
    repair: Float[Array, " types"]


def _reciprocal_mean(law: Distribution) -> Float[Array, " types"]:
    return 1 / jnp.where(jnp.isfinite(law.mean), law.mean, typical_value(law))


def mean_rates(model: Repairable, measure: str = "unavailability") -> Rates:
    """The reciprocals of the mean times, or for a mission the mean hazard rate of a new unit."""
    failure = model._by_type(model.life, _reciprocal_mean)
    if measure in OF_MISSIONS:
        hazard = model._by_type(model.life, lambda law: -law.logsf(model.time))
        if_one_life = jnp.maximum(hazard, _SMALLEST_HAZARD) / model.time
        if_several_lives = jnp.maximum(failure, 1 / model.time)
        failure = jnp.where(hazard < 1, if_one_life, if_several_lives) * ~model._fails_on_demand
    if model.repair is None:
        return Rates(failure, jnp.zeros_like(failure))
    repair = model._by_type(model.repair, _reciprocal_mean)
    # A type that fails on demand is never under repair. With a typical rate, it adds no time scale.
    typical = repair.sum() / model._is_repaired.sum()
    return Rates(failure, jnp.where(model._fails_on_demand, typical, repair))


def end_rate(model: Repairable, measure: str) -> Float[AnyArray, ""]:
    """The rate at which a mission is taken to end, or 0 if the measure has none."""
    return 1 / model.time if measure in OF_MISSIONS else 0.0


def first_failure_rate(model: Repairable, measure: str) -> Float[Array, ""]:
    """The rate at which some unit fails, while all of them work."""
    return mean_rates(model, measure).failure @ model._units_at_risk_when_new


def propagation_rates(
    model: Repairable, failure_rate: Float[Array, " types"]
) -> tuple[Float[Array, " types"], Float[Array, " types"]]:
    """Each type's rate of failure by other types, and its probability of failing its own."""
    sources, targets = model._propagation_pairs.T
    probabilities = model._propagation_probabilities
    source_rates = (failure_rate * model._units_at_risk_when_new)[sources]
    is_own = sources == targets
    zeros = jnp.zeros_like(failure_rate)
    from_others = zeros.at[targets].add(source_rates * probabilities * ~is_own)
    from_own = zeros.at[targets].add(probabilities * is_own)
    return from_others, from_own


def load(model: Repairable) -> Float[Array, ""]:
    """About minus the log of the probability that every unit works.

    A regenerative cycle has about `2 exp(load)` events.
    """
    rates = mean_rates(model)
    offered = jnp.sum(safe_divide(rates.failure * model._units_at_risk_when_new, rates.repair))
    if not model._has_queue:
        # The number of failed units is then nearly Poisson, with this mean.
        return offered
    # Otherwise it is treated as a birth and death process of N like units and c crews, in which
    #     pi(k + 1) / pi(k) = offered * (1 - k / N) / min(k + 1, c).
    units = sum(model.counts)
    k = np.arange(units)
    log_pi = jnp.cumsum(jnp.log(offered * (1 - k / units) / np.minimum(k + 1, model._n_crews)))
    log_others = jnp.max(log_pi) + jnp.log(jnp.exp(log_pi - log_pi.max()).sum())
    return jnp.logaddexp(0.0, log_others)
