"""The conditional probabilities of failure: given all but the longest stage, or given all the
stages.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, fusion_barrier, stop_gradient
from rarejax.core.elementary import LOG_2, log_sum_exp
from rarejax.degradation.stages import Race, by_rows


def longest_terms(race: Race, times: Array, shock: Array) -> tuple[Array, Array, Array]:
    """For each stage, the log chance that it is the longest and ends after the shock, given the
    others.

    Lengths count from each law's median, so that a long stage of little spread does not hide the
    rest. The other results are the times that this needs, and a mark on the longest stage in
    `times`.
    """
    shared = len(race.groups) == 1 and not race.groups[0].law.batch_shape
    halves = jax.lax.optimization_barrier(jnp.full((race.size, 1), -LOG_2))
    medians = 0.0 if shared else by_rows(stop_gradient(race.groups), "ilogsf", halves)
    lengths = times - medians
    first = fusion_barrier(jnp.arange(race.size)[:, None] == jnp.argmax(lengths, axis=0))
    rival = jnp.where(first, jnp.where(first, -np.inf, lengths).max(0), lengths.max(0)) + medians
    others = jnp.where(first, jnp.where(first, 0.0, times).sum(0), times.sum(0) - times)
    needed = fusion_barrier(jnp.maximum(shock - race.offset - others, rival))
    return fusion_barrier(by_rows(race.groups, "logsf", needed)), needed, first


def given_other_stages(race: Race, times: Array, shock: Array) -> Array:
    """Asmussen and Kroese's integrand. If the stages share one law, `times` lacks a row and one
    term serves.
    """
    if len(times) == race.size:
        return log_sum_exp(longest_terms(race, times, shock)[0], axis=0)
    total, longest = _sum_and_max(times)
    needed = fusion_barrier(jnp.maximum(shock - race.offset - total, longest))
    return math.log(race.size) + race.groups[0].law.logsf(needed)


def given_stages(race: Race, times: Array) -> Array:
    return race.shock.logcdf(fusion_barrier(times.sum(0) + race.offset))


def _sum_and_max(times: Array) -> tuple[Array, Array]:
    if not 0 < len(times) <= 16:
        return times.sum(0), times.max(0, initial=-np.inf)
    total = longest = times[0]
    for row in times[1:]:  # Written out, these fuse into their consumer.
        total = total + row
        longest = jnp.maximum(longest, row)
    return total, longest
