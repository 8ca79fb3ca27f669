"""Twisted laws for the shock and the stages, and drawing races from them.

A twist changes the probabilities of a law's bins and keeps the law within each, so any law with an
inverse survival function can be twisted and the likelihood ratio is exact. The exponential twist
multiplies the bins by `exp(theta * t)`. The adaptive one multiplies them by the tabulated chance
that the later stages close the remaining gap. For light tails that is an exponential twist whose
`theta` is corrected at every stage, and for heavy tails it makes one stage jump.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.arrays import Array, Key, fusion_barrier, look_up
from rarejax.core.elementary import log, log1p
from rarejax.degradation.stages import Race, is_constant
from rarejax.degradation.tails import BINS, Tails, locate, log_masses, log_shares

_LARGEST_WEIGHT = 2000.0


class Twist(eqx.Module):
    """Cumulative probabilities of the bins, from 0 to 1."""

    hazards: Array
    shock: Array
    gaps: Array
    """For each stage but the last, the least remaining gap at which each of its rows applies."""
    stages: Array
    trusted: Array


class Failures(eqx.Module):
    """Races that the shock wins, with weights whose mean estimates the probability of that."""

    log_weight: Array
    times: Array
    shock: Array
    log_shock_ratio: Array
    """The part of `log_weight` that is due to the shock."""


def cumulative(logs: Array, spare: float) -> Array:
    """Bins in proportion to `exp(logs)`, with a share `spare` spread evenly so that none is left
    out.
    """
    sums = jnp.cumsum(jax.nn.softmax(logs, axis=-1) + spare / logs.shape[-1], axis=-1)
    return jnp.concatenate([jnp.zeros_like(sums[..., :1]), sums / sums[..., -1:]], axis=-1)


def _twist(tails: Tails, shock: Array, gaps: Array, stages: Array, trusted: Array) -> Twist:
    spare = 0.02 / len(tails.times)
    plain = log_masses(tails.hazards) + math.log(spare)

    def defended(logs: Array) -> Array:
        return cumulative(jnp.logaddexp(jax.nn.log_softmax(logs, axis=-1), plain), spare)

    deep_enough = -tails.log_p < tails.hazards[-1] - 10
    return Twist(tails.hazards, defended(shock), gaps, defended(stages), trusted & deep_enough)


def adaptive(race: Race, tails: Tails) -> Twist:
    shock = log_shares(
        tails.hazards, -tails.shocks, tails.knots[0], tails.log_tails[0], -race.offset
    )
    rows = tails.times[:-1], tails.knots[1:], tails.log_tails[1:], tails.knots[:-1]
    stages = jax.lax.map(lambda row: log_shares(tails.hazards, *row), rows)
    return _twist(tails, shock, tails.knots[:-1], stages, jnp.array(True))


def exponential(race: Race, tails: Tails) -> Twist:
    """The one `theta` that makes the stages' mean equal the shock's, which minimises Chernoff's
    bound.
    """
    edges = jnp.concatenate([tails.times, race.offset - tails.shocks[None]])
    middles = (edges + jnp.concatenate([edges[:, 1:], edges[:, -1:]], axis=1)) / 2
    middles = middles.at[-1, 0].set(edges[-1, 1])

    def twisted(log_theta: Array) -> Array:
        return log_masses(tails.hazards) + jnp.exp(log_theta) * middles

    def halve(_: Array, ends: Array) -> Array:
        short = jnp.sum(jax.nn.softmax(twisted(ends.mean()), axis=-1) * middles) < 0
        return ends.at[jnp.where(short, 0, 1)].set(ends.mean())

    log_theta = loops.fori_loop(0, 40, halve, jnp.array([-80.0, 60.0]))[0]
    logs = twisted(log_theta)
    # No weight exceeds the bound, so the twist is safe where the bound is near the probability.
    trusted = jax.nn.logsumexp(logs, axis=-1).sum() - tails.log_p < math.log(_LARGEST_WEIGHT)
    return _twist(tails, logs[-1], tails.knots[:-1, :1], logs[:-2, None], trusted)


def pick(table: Array, row: Array, u: Array) -> tuple[Array, Array]:
    """The bin that the uniform `u` falls in, in a row of cumulative probabilities, and its
    probability.
    """
    width = table.shape[-1]
    flat = table.ravel()
    start = row * width
    index = locate(flat, start, width - 1, u)
    return index, look_up(flat, start + index + 1) - look_up(flat, start + index)


def _draw_hazard(key: Key, hazards: Array, table: Array, row: Array) -> tuple[Array, Array]:
    """A twisted cumulative hazard, which is exponential when not twisted, and its log likelihood
    ratio.
    """
    which, where = fusion_barrier(random.uniform(key, (2, len(row))))
    index, chance = pick(table, row, which)
    kept = fusion_barrier(jnp.expm1(-jnp.diff(hazards, append=np.inf)))
    hazard = look_up(hazards, index) - log1p(where * look_up(kept, index))
    return fusion_barrier(
        (hazard, look_up(fusion_barrier(log_masses(hazards)), index) - log(chance))
    )


def draw_shocks(key: Key, race: Race, twist: Twist, n: int) -> tuple[Array, Array]:
    """Log likelihood ratios, and shock times that are differentiable with those held fixed."""
    if is_constant(race.shock):
        return jnp.zeros(n), race.shock.sample(key, (n,))
    hazard, log_ratio = _draw_hazard(key, twist.hazards, twist.shock, jnp.zeros(n, jnp.int32))
    return log_ratio, fusion_barrier(race.shock.ilogcdf(-hazard))


def draw_failures(key: Key, race: Race, twist: Twist, n: int) -> Failures:
    shock_key, key = jax.random.split(key)
    log_ratio, shock = draw_shocks(shock_key, race, twist, n)
    log_rest, times = draw_stages(key, race, twist, shock)
    return Failures(log_ratio + log_rest, times, shock, log_ratio)


def draw_stages(key: Key, race: Race, twist: Twist, target: Array) -> tuple[Array, Array]:
    """Log weights and stage times that reach `target`. The last stage is drawn given that it does."""

    def step(state: tuple[Array, Array], stage: Any) -> tuple[tuple[Array, Array], Array]:
        gap, log_weight = state
        law, number = stage
        gaps = twist.gaps[number]
        row = locate(gaps, 0, min(len(gaps), BINS), gap)
        hazard, log_ratio = _draw_hazard(
            jax.random.fold_in(key, number), twist.hazards, twist.stages[number], row
        )
        time = fusion_barrier(law.ilogsf(-hazard))
        return (gap - time, log_weight + log_ratio), time

    state = (target - race.offset, jnp.zeros_like(target))
    times = []
    start = 0
    for group in race.groups:
        size = min(group.size, race.size - 1 - start)
        if size:
            laws = jax.tree.map(lambda leaf, size=size: leaf[:size], group.rows)
            state, drawn = loops.scan(step, state, (laws, jnp.arange(start, start + size)))
            times.append(drawn)
        start += size
    last = jax.tree.map(lambda leaf: leaf[-1], race.groups[-1].rows)
    log_tail = fusion_barrier(last.logsf(state[0]))
    final = last.ilogsf(log_tail - random.exponential(jax.random.fold_in(key, start), target.shape))
    return state[1] + log_tail, jnp.concatenate([*times, final[None]])
