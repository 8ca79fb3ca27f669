"""Twisted laws for the shock and the stages, and drawing failures from them.

A twist changes the probabilities of a law's bins and keeps the law within each bin. So any law with
an inverse survival function can be twisted, and the likelihood ratio is exactly

    P(bin) / P_twisted(bin).

The exponential twist multiplies the bins by exp(θ t). The adaptive twist multiplies those of stage
j by G_{j+1}(gap - t), the tabulated probability that the later stages close the gap that is left.
With exact tables and infinitely many bins, that would be the change of measure of zero variance.
For light tails it acts as an exponential twist whose θ is corrected at every stage, and for heavy
tails it makes one stage jump.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.arrays import fusion_barrier, look_up, stop_gradient
from rarejax.core.bisection import bisect
from rarejax.core.elementary import log, log1p
from rarejax.core.types import Array, ArrayLike, Bool, Float, Int, Key
from rarejax.degradation.stages import SumVersusShock, is_constant
from rarejax.degradation.tail_tables import (
    Tail,
    TailTables,
    binary_search,
    log_bin_probabilities,
    log_convolution_terms,
    log_shock_terms,
)
from rarejax.dist.base import Distribution

# Tuned: over all the stages, this share of the draws comes from the model's own laws and as much
# again from equally likely bins. It bounds the likelihood ratios where the tables are wrong, and is
# wasted where they are right. Checked on the problems of tests/problems/degradation.py.
_DEFENSIVE_SHARE = 0.02

# Tuned: the last bin is not twisted within itself, so the tables are trusted only if it is less
# likely than failure by a factor of exp(10). A larger margin refuses the very smallest p.
_LEAST_SPARE_DEPTH = 10

# Tuned: the most by which a weight of the exponential twist may exceed p. A larger bound accepts
# runs whose error hangs on weights that they have not seen. Checked on the light and the heavy tail
# in tests/degradation/test_importance_sampling.py.
_LARGEST_RELATIVE_WEIGHT = 2000.0

# Derived: exp(-80) and exp(60) are normal numbers in float32, and 40 halvings leave log θ to 1e-10.
_LOG_THETA_RANGE = (-80.0, 60.0)
_THETA_HALVINGS = 40


class Twist(eqx.Module):
    """The twisted laws, as cumulative probabilities of the bins that run from 0 to 1.

    Attributes:
        hazards: The lower edges of the bins, as cumulative hazards.
        shock: The twisted law of the shock.
        gaps: For each stage but the last, the least remaining gap at which each row applies.
        stages: For each stage but the last, a twisted law in each row.
        trusted: Whether the weights can be expected to show their own variance.
    """

    hazards: Float[Array, " bins"]
    shock: Float[Array, " bins+1"]
    gaps: Float[Array, "stages-1 rows"]
    stages: Float[Array, "stages-1 rows bins+1"]
    trusted: Bool[Array, ""]


class Failures(NamedTuple):
    """Samples in which S >= V, with weights whose mean estimates the probability of that."""

    log_weight: Float[Array, " samples"]
    times: Float[Array, "stages samples"]
    shock: Float[Array, " samples"]
    log_shock_ratio: Float[Array, " samples"]
    """The part of `log_weight` that is due to the shock."""


def cumulative_table(
    log_weights: Float[Array, "*rows bins"], uniform_share: float
) -> Float[Array, "*rows bins+1"]:
    """Cumulative probabilities in proportion to the weights, with a share spread over all bins."""
    bins = log_weights.shape[-1]
    sums = jnp.cumsum(jax.nn.softmax(log_weights, axis=-1) + uniform_share / bins, axis=-1)
    return jnp.concatenate([jnp.zeros_like(sums[..., :1]), sums / sums[..., -1:]], axis=-1)


def _defensive_twist(
    tables: TailTables,
    *,
    log_shock: Float[Array, " bins"],
    gaps: Float[Array, "stages-1 rows"],
    log_stages: Float[Array, "stages-1 rows bins"],
    trusted: Bool[Array, ""],
) -> Twist:
    """The twist with these log weights of the bins, each law being made a defensive mixture."""
    share = _DEFENSIVE_SHARE / len(tables.times)
    log_untwisted = log_bin_probabilities(tables.hazards) + math.log(share)

    def mixture(log_weights: Float[Array, "*rows bins"]) -> Float[Array, "*rows bins+1"]:
        log_twisted = jax.nn.log_softmax(log_weights, axis=-1)
        return cumulative_table(jnp.logaddexp(log_twisted, log_untwisted), share)

    deep_enough = -tables.log_p < tables.hazards[-1] - _LEAST_SPARE_DEPTH
    return Twist(
        tables.hazards, mixture(log_shock), gaps, mixture(log_stages), trusted & deep_enough
    )


def adaptive_twist(event: SumVersusShock, tables: TailTables) -> Twist:
    """The law of each time given failure and the times before it, as the tables have it."""
    log_shock = log_shock_terms(event, tables.hazards, tables.shocks, tables.whole_sum)

    # Stage j has a row for each knot of G_j, since those span the gaps that it can meet.
    gaps = tables.knots[:-1]
    later = Tail(tables.knots[1:], tables.log_tails[1:])
    log_stages = jax.lax.map(
        lambda stage: log_convolution_terms(tables.hazards, *stage),
        (tables.times[:-1], later, gaps),
    )
    return _defensive_twist(
        tables, log_shock=log_shock, gaps=gaps, log_stages=log_stages, trusted=jnp.array(True)
    )


def exponential_twist(event: SumVersusShock, tables: TailTables) -> Twist:
    """The twist by exp(θ (S - V)), with the θ that makes the twisted mean of S - V zero.

    That θ minimises Chernoff's bound, p <= E[exp(θ (S - V))].
    """
    # The rows are the terms of S - V: each random stage, and then offset - V.
    edges = jnp.concatenate([tables.times, event.offset - tables.shocks[None]])
    upper_edges = jnp.concatenate([edges[:, 1:], edges[:, -1:]], axis=1)
    middles = (edges + upper_edges) / 2
    # The shock's first bin may reach to infinity, so its finite edge stands for it.
    middles = middles.at[-1, 0].set(edges[-1, 1])

    def log_twisted(log_theta: Float[Array, ""]) -> Float[Array, "stages+1 bins"]:
        return log_bin_probabilities(tables.hazards) + jnp.exp(log_theta) * middles

    def mean_is_negative(log_theta: Float[Array, ""]) -> Bool[Array, ""]:
        return jnp.sum(jax.nn.softmax(log_twisted(log_theta), axis=-1) * middles) < 0

    lowest, highest = jnp.array(_LOG_THETA_RANGE)
    log_weights = log_twisted(bisect(mean_is_negative, lowest, highest, _THETA_HALVINGS).low)

    # No weight exceeds the bound, so the twist is safe where the bound is near the probability.
    log_bound = jax.nn.logsumexp(log_weights, axis=-1).sum()
    return _defensive_twist(
        tables,
        log_shock=log_weights[-1],
        gaps=tables.knots[:-1, :1],  # One row serves every gap.
        log_stages=log_weights[:-2, None],
        trusted=log_bound - tables.log_p < math.log(_LARGEST_RELATIVE_WEIGHT),
    )


def draw_bin(
    table: Float[Array, "*rows bins+1"], row: Int[ArrayLike, "..."], u: Float[Array, " samples"]
) -> tuple[Int[Array, " samples"], Float[Array, " samples"]]:
    """The bin that each uniform `u` falls in, in its row of the table, and its probability."""
    width = table.shape[-1]
    flat = table.ravel()
    start = row * width
    index = binary_search(flat, start, width - 1, u)
    return index, look_up(flat, start + index + 1) - look_up(flat, start + index)


def _draw_hazard(
    key: Key,
    hazards: Float[Array, " bins"],
    table: Float[Array, "*rows bins+1"],
    row: Int[Array, " samples"],
) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
    """Twisted cumulative hazards, and their log likelihood ratios.

    The cumulative hazard of any continuous time is a standard exponential, so one routine serves
    every law.
    """
    u_bin, u_within = fusion_barrier(random.uniform(key, (2, len(row))))
    index, twisted_probability = draw_bin(table, row, u_bin)

    # Within its bin, the hazard is an exponential that is truncated to the bin's width.
    minus_share_within = fusion_barrier(jnp.expm1(-jnp.diff(hazards, append=np.inf)))
    hazard = look_up(hazards, index) - log1p(u_within * look_up(minus_share_within, index))
    log_probability = look_up(fusion_barrier(log_bin_probabilities(hazards)), index)
    return fusion_barrier((hazard, log_probability - log(twisted_probability)))


def draw_shocks(
    key: Key, event: SumVersusShock, twist: Twist, n: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Log likelihood ratios, and twisted shock times that are differentiable with those fixed."""
    if is_constant(event.shock):
        return jnp.zeros(n), event.shock.sample(key, (n,))
    hazard, log_ratio = _draw_hazard(key, twist.hazards, twist.shock, jnp.zeros(n, jnp.int32))
    return log_ratio, fusion_barrier(event.shock.ilogcdf(-hazard))


def draw_shocks_given_failure(
    key: Key, shock: Distribution, log_probability: Float[Array, " samples"]
) -> Float[Array, " samples"]:
    """V given V <= S, by inversion, where `log_probability` is log P(V <= S) for each known S."""
    log_uniform_below = stop_gradient(log_probability) - random.exponential(
        key, log_probability.shape
    )
    return stop_gradient(shock).ilogcdf(log_uniform_below)


class _Progress(NamedTuple):
    """The state of the samples between one stage and the next."""

    gap: Float[Array, " samples"]
    """The time that the remaining stages must last."""
    log_weight: Float[Array, " samples"]


def draw_stages(
    key: Key, event: SumVersusShock, twist: Twist, target: Float[Array, " samples"]
) -> tuple[Float[Array, " samples"], Float[Array, "stages samples"]]:
    """Log weights whose mean is P(S >= target), and stage times that reach the target."""

    def draw_stage(
        progress: _Progress, stage: tuple[Distribution, Int[Array, ""]]
    ) -> tuple[_Progress, Float[Array, " samples"]]:
        law, number = stage
        gaps = twist.gaps[number]
        row = binary_search(gaps, 0, len(gaps), progress.gap)
        stage_key = jax.random.fold_in(key, number)
        hazard, log_ratio = _draw_hazard(stage_key, twist.hazards, twist.stages[number], row)
        time = fusion_barrier(law.ilogsf(-hazard))
        return _Progress(progress.gap - time, progress.log_weight + log_ratio), time

    progress = _Progress(target - event.offset, jnp.zeros_like(target))
    times = []
    drawn = 0
    for group in event.groups:
        size = min(group.size, event.size - 1 - drawn)  # The very last stage is left for below.
        if size:
            laws = jax.tree.map(lambda leaf, size=size: leaf[:size], group.law_by_row)
            numbers = jnp.arange(drawn, drawn + size)
            progress, group_times = loops.scan(draw_stage, progress, (laws, numbers))
            times.append(group_times)
        drawn += size

    # The last stage is integrated out: its tail at the gap joins the weight. It is then drawn given
    # that it closes the gap, since gradients and the pilot need whole failures.
    last_law = jax.tree.map(lambda leaf: leaf[-1], event.groups[-1].law_by_row)
    log_tail = fusion_barrier(last_law.logsf(progress.gap))
    further_hazard = random.exponential(jax.random.fold_in(key, drawn), target.shape)
    last_time = last_law.ilogsf(log_tail - further_hazard)
    return progress.log_weight + log_tail, jnp.concatenate([*times, last_time[None]])


def draw_failures(key: Key, event: SumVersusShock, twist: Twist, n: int) -> Failures:
    """Draw a twisted shock, and then twisted stages that outlast it."""
    shock_key, stages_key = jax.random.split(key)
    log_shock_ratio, shock = draw_shocks(shock_key, event, twist, n)
    log_stages_weight, times = draw_stages(stages_key, event, twist, shock)
    return Failures(log_shock_ratio + log_stages_weight, times, shock, log_shock_ratio)
