"""The mean time for which a cycle is exposed to the shock:

    E[min(S, V)] = ∫ P(S >= u) P(V > u) du.

With heavy tails it is itself decided by rare stages. So u is drawn in proportion to the tabulated
integrand, and the stages are twisted to reach it.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import stop_gradient
from rarejax.core.gradients import with_gradient_of
from rarejax.core.types import Array, Bool, Float, Key
from rarejax.degradation.gradient import log_weight_surrogate, quantile_derivative
from rarejax.degradation.stages import SumVersusShock
from rarejax.degradation.tail_tables import TailTables, log_tail_at
from rarejax.degradation.twisting import Twist, cumulative_table, draw_bin, draw_stages

# These constants are checked on the cycles of tests/problems/degradation.py, whose tails are light.

# Tuned: the share of u that is spread evenly over the bins, in case the tables miss a part of the
# integral.
_UNIFORM_SHARE = 0.01

# Tuned: the integral counts as infinite if more than this share of it lies beyond all but a
# sixteenth of the knots. A smaller share would also refuse finite means that converge slowly.
_KNOTS_PER_LAST = 16
_MOST_SHARE_BEYOND = 1e-4

# Tuned: the range of u ends at this multiple of the largest tabulated time. It only keeps the edges
# finite, since the integrand is negligible long before.
_REACH = 1e3


class TimeProposal(eqx.Module):
    """A piecewise uniform law for u.

    Attributes:
        edges: The edges of its bins.
        cumulative: The probability below each edge.
        is_finite: Whether the integral converges, as far as the tables can tell.
    """

    edges: Float[Array, " edges"]
    cumulative: Float[Array, " edges"]
    is_finite: Bool[Array, ""]


def time_proposal(event: SumVersusShock, tables: TailTables) -> TimeProposal:
    # Either factor of the integrand may fall first, so the edges are the quantiles of both S and V.
    tail = tables.whole_sum
    largest = jnp.maximum(tail.knots[-1], tables.shocks[1])
    late_shocks = jnp.minimum(event.shock.ilogsf(-tables.hazards), _REACH * largest)
    edges = jnp.sort(jnp.concatenate([jnp.zeros(1), tail.knots + event.offset, late_shocks]))

    starts = edges[:-1]
    log_areas = log_tail_at(tail, starts - event.offset)
    log_areas += event.shock.logsf(starts) + jnp.log(jnp.diff(edges))
    # A shock at time 0 leaves no area at all, and then any proposal will do.
    log_areas = jnp.where(jnp.any(log_areas > -np.inf), log_areas, 0.0)

    is_far = starts - event.offset >= tail.knots[-len(tail.knots) // _KNOTS_PER_LAST]
    converges = jnp.sum(jnp.where(is_far, jax.nn.softmax(log_areas), 0.0)) < _MOST_SHARE_BEYOND
    is_bounded = event.longest_random_time < np.inf
    return TimeProposal(edges, cumulative_table(log_areas, _UNIFORM_SHARE), converges | is_bounded)


def draw_time_at_risk(
    key: Key,
    event: SumVersusShock,
    twist: Twist,
    proposal: TimeProposal,
    *,
    failure_weight: Float[Array, " samples"],
    failure_shock: Float[Array, " samples"],
) -> Float[Array, " samples"]:
    """Observations of E[min(S, V)], one for each of the estimator's own weighted failures."""
    u_key, stages_key = jax.random.split(key)
    u_bin, u_within = random.uniform(u_key, (2, len(failure_weight)))
    index, probability = draw_bin(proposal.cumulative, 0, u_bin)
    width = proposal.edges[index + 1] - proposal.edges[index]
    u = proposal.edges[index] + u_within * width

    # An estimate of P(S >= u), times P(V > u), over the density of u.
    fixed = stop_gradient(event)
    log_weight, times = draw_stages(stages_key, fixed, twist, u)
    value = jnp.exp(log_weight + fixed.shock.logsf(u) + jnp.log(width / probability))

    # The stages act through P(S >= u). The shock moves min(S, V) only in a failure, so its part of
    # the gradient is E[dV; S >= V].
    through_stages = value * log_weight_surrogate(event, times, u, value > 0, hold_shock=True)
    shock_shift = quantile_derivative(event.shock, stop_gradient(failure_shock), upper=False).shift
    return with_gradient_of(value, through_stages + stop_gradient(failure_weight) * shock_shift)
