"""Rough rates from the means of the laws. They steer the samplers, and never enter an estimate."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Float
from rarejax.dist import Distribution, Exponential
from rarejax.dist.base import typical_value
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import safe_divide
from rarejax.simulation.replication import OF_MISSIONS, POINT_UNAVAILABILITY

# Derived: it keeps a rate positive in float32, for a law that cannot end within the mission.
_SMALLEST_HAZARD = 1e-30
# Derived: the lengths of a repair that are looked at, over its mean, and the stand-in means that
# are tried. Their spacing affects only the variance.
_LENGTHS = np.geomspace(1e-2, 1e4, 96)[:, None]
_STAND_INS = np.geomspace(0.5, 2048, 37)[:, None, None]
# Tuned: repairs so long that they hold less than this share of the time under repair are not
# steered for. Checked on "long_repairs_instant" in tests/problems/stress/repairable_over_time.py.
_NEGLIGIBLE_SHARE = 1e-3


class Rates(NamedTuple):
    """The rates of one unit of each type, were its laws exponential. With no such law, it is 0."""

    failure: Float[Array, " types"]
    repair: Float[Array, " types"]


def _reciprocal_mean(law: Distribution) -> Float[Array, " types"]:
    return 1 / jnp.where(jnp.isfinite(law.mean), law.mean, typical_value(law))


def _rate_for_instant(law: Distribution, time: Float[AnyArray, ""]) -> Float[Array, " types"]:
    """The rate of the exponential repair that best stands in for a law, on the way to an instant.

    A unit that is down at the instant failed a time r before it, with a density in proportion to
    S(r), the probability that a repair lasts that long. Steering by the mean m draws r with the
    density q(r), in proportion to exp(-r / m). The second moment of the weights is the integral of
    S^2 / q. A heavy tail makes that vast, unless m is well above the true mean.
    """
    rate = jnp.atleast_1d(_reciprocal_mean(law))
    if isinstance(law, Exponential):
        return rate
    log_S = law.logsf(_LENGTHS / rate)
    matters = (rate * time > _LENGTHS) & (log_S + np.log(_LENGTHS) > np.log(_NEGLIGIBLE_SHARE))
    # The integral needs a term, however short the mission is.
    matters = matters.at[0].set(True)
    log_q = -_LENGTHS / _STAND_INS - np.log(_STAND_INS)
    # The lengths are evenly spaced in their log, so each term has the weight r.
    terms = jnp.where(matters, np.log(_LENGTHS) + 2 * log_S - log_q, -np.inf)
    # Only times within the mission are drawn, which q is scaled for.
    within_mission = -jnp.expm1(-rate * time / _STAND_INS[:, 0])
    log_moment = jax.nn.logsumexp(terms, axis=1) + jnp.log(within_mission)
    return rate / jnp.asarray(_STAND_INS.ravel())[jnp.argmin(log_moment, axis=0)]


def mean_rates(model: Repairable, measure: str = "unavailability") -> Rates:
    """The reciprocals of the mean times, or for a mission the mean hazard rate of a new unit.

    For the unavailability at an instant, the repairs have the rates of `_rate_for_instant`.
    """
    failure = model._by_type(model.life, _reciprocal_mean)
    if measure in OF_MISSIONS:
        hazard = model._by_type(model.life, lambda law: -law.logsf(model.time))
        if_one_life = jnp.maximum(hazard, _SMALLEST_HAZARD) / model.time
        if_several_lives = jnp.maximum(failure, 1 / model.time)
        failure = jnp.where(hazard < 1, if_one_life, if_several_lives) * ~model._fails_on_demand
    if model.repair is None:
        return Rates(failure, jnp.zeros_like(failure))
    rate_of = _reciprocal_mean
    if measure == POINT_UNAVAILABILITY:
        rate_of = partial(_rate_for_instant, time=model.time)
    repair = model._by_type(model.repair, rate_of)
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
