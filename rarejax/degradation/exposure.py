"""The mean time at risk in a cycle, `E min(S, V)`, which is the integral of `P(S >= u) P(V > u)`
over u.

With heavy tails it is itself decided by rare stages. So u is drawn in proportion to the tabulated
integrand, and the stages are twisted to reach it.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import Array, Key, stop_gradient
from rarejax.core.gradients import with_gradient_of
from rarejax.degradation.boundary import drift, log_slope
from rarejax.degradation.stages import Race
from rarejax.degradation.tails import Tails, log_tail_at
from rarejax.degradation.twist import Twist, cumulative, draw_stages, pick


class Horizons(eqx.Module):
    """A piecewise uniform law for u."""

    edges: Array
    table: Array
    finite: Array


def horizons(race: Race, tails: Tails) -> Horizons:
    largest = jnp.maximum(tails.knots[0, -1], tails.shocks[1])
    late = jnp.minimum(race.shock.ilogsf(-tails.hazards), 1e3 * largest)
    edges = jnp.sort(jnp.concatenate([jnp.zeros(1), tails.knots[0] + race.offset, late]))
    logs = log_tail_at(tails.knots[0], tails.log_tails[0], edges[:-1] - race.offset)
    logs += race.shock.logsf(edges[:-1]) + jnp.log(jnp.diff(edges))
    logs = jnp.where(jnp.any(logs > -np.inf), logs, 0.0)
    far = edges[:-1] - race.offset >= tails.knots[0, -8]
    finite = jnp.sum(jnp.where(far, jax.nn.softmax(logs), 0.0)) < 1e-4
    bounded = sum(group.total(group.law.support[1]) for group in race.groups) < np.inf
    return Horizons(edges, cumulative(logs, 0.01), finite | bounded)


def draw_exposures(
    key: Key, race: Race, twist: Twist, law: Horizons, weight: Array, shock: Array
) -> Array:
    """Observations of `E min(S, V)`. Failures, with their `weight` and `shock`, give the gradient
    in the shock.
    """
    u_key, key = jax.random.split(key)
    which, where = random.uniform(u_key, (2, len(weight)))
    index, chance = pick(law.table, 0, which)
    width = law.edges[index + 1] - law.edges[index]
    u = law.edges[index] + where * width
    fixed = stop_gradient(race)
    log_weight, times = draw_stages(key, fixed, twist, u)
    value = jnp.exp(log_weight + fixed.shock.logsf(u) + jnp.log(width / chance))
    slope = value * log_slope(race, times, u, value > 0, hold_shock=True)
    return with_gradient_of(
        value,
        slope + stop_gradient(weight) * drift(race.shock, stop_gradient(shock), upper=False)[1],
    )
