"""Rough tables of the tail of every partial sum of stages, by numerical convolution.

They only steer sampling and judge methods, so their errors cost variance and never bias. Each law
is cut into bins at fixed values of its cumulative hazard, and each sum is tabulated at its own
quantiles for the same values. The tables therefore need no scale, and suit bounded, light and heavy
tails alike.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from rarejax.core import loops
from rarejax.core.arrays import Array, float_type, fusion_barrier, look_up
from rarejax.degradation.stages import Race, by_rows

BINS = 128
_DEEPEST = 720.0


class Tails(eqx.Module):
    """Row j describes random stage j, or the sum of it and those after it."""

    hazards: Array
    """The lower edges of the bins. The last bin has no upper edge."""
    times: Array
    """Each stage's quantiles at those edges."""
    shocks: Array
    """The shock's quantiles, counted into its lower tail."""
    knots: Array
    log_tails: Array
    """`log P(sum >= knot)`."""
    log_p: Array


def locate(table: Array, start: Array, width: int, x: Array) -> Array:
    """The last i below `width`, a power of two, with `table[start + i] <= x`, or 0 if there is
    none.
    """

    def halve(level: Array, index: Array) -> Array:
        further = index + jnp.right_shift(width // 2, level).astype(jnp.int32)
        return jnp.where(look_up(table, further) <= x, further, index)

    first = jnp.zeros(x.shape, jnp.int32) + start
    return loops.fori_loop(0, width.bit_length() - 1, halve, first) - start


def log_tail_at(knots: Array, log_tails: Array, x: Array) -> Array:
    """A tabulated tail, which beyond its last knot is negligible but not zero."""
    i = jnp.minimum(locate(knots, 0, BINS, x) + 1, BINS - 1)
    low = look_up(knots, i - 1)
    width = look_up(knots, i) - look_up(knots, i - 1)
    share = jnp.clip((x - low) / jnp.where(width > 0, width, 1.0), 0.0, 1.0)
    inside = look_up(log_tails, i - 1) * (1 - share) + look_up(log_tails, i) * share
    return jnp.where(x > knots[-1], -10 * _DEEPEST, inside)


def log_masses(hazards: Array) -> Array:
    """The log probability of each bin."""
    return jnp.log(-jnp.expm1(-jnp.diff(hazards, append=np.inf))) - hazards


def log_shares(hazards: Array, times: Array, knots: Array, log_tails: Array, gaps: Array) -> Array:
    """For each gap and bin, `log P(T is in the bin and T + the tabulated sum >= gap)`, by
    trapezoids.
    """
    lower = fusion_barrier(log_tail_at(knots, log_tails, gaps[..., None] - times))
    upper = jnp.concatenate([lower[..., 1:], jnp.zeros_like(lower[..., :1])], axis=-1)
    return fusion_barrier(
        log_masses(hazards) + upper + jnp.log(0.5 + 0.5 * jnp.exp(jnp.minimum(lower - upper, 0.0)))
    )


def tabulate(race: Race) -> Tails:
    """The tables, made twice: first to learn how small the probability is, then only as deep as
    that needs.
    """
    shapes = jax.eval_shape(_to_depth, race, _DEEPEST)
    empty = jax.tree.map(lambda leaf: jnp.full(leaf.shape, -np.inf, leaf.dtype), shapes)

    def again(_: Array, last: Tails) -> Tails:
        return _to_depth(race, jnp.minimum(25 - 1.15 * last.log_p, _DEEPEST))

    return loops.fori_loop(0, 2, again, empty)


@jax.jit
def _to_depth(race: Race, depth: Array) -> Tails:
    hazards = jnp.append(0.0, -log_ndtr(-jnp.linspace(-3.5, jnp.sqrt(2 * depth), BINS - 1)))
    largest = float(np.finfo(float_type()).max) / (4 * race.size + 8)
    times = jnp.minimum(by_rows(race.groups, "ilogsf", jnp.tile(-hazards, (race.size, 1))), largest)
    shocks = jnp.minimum(race.shock.ilogcdf(-hazards), largest)

    def add_stage(
        later: tuple[Array, Array], own: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        def refine(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            knots = jnp.interp(hazards, -last[1], last[0]).at[0].set(last[0][0])
            logs = jax.nn.logsumexp(log_shares(hazards, own, *later, knots), axis=-1)
            return knots, jax.lax.cummin(jnp.minimum(logs, 0.0))

        # Sums of equal quantiles span the range. The tail there shows where the sum's own quantiles
        # lie.
        table = loops.fori_loop(0, 2, refine, (later[0] + own, -hazards))
        return table, table

    last = times[-1], -hazards
    earlier = loops.scan(add_stage, last, times[:-1], reverse=True)[1]
    knots, log_tails = (
        jnp.concatenate([rows, row[None]]) for rows, row in zip(earlier, last, strict=True)
    )
    log_p = jax.nn.logsumexp(log_shares(hazards, -shocks, knots[0], log_tails[0], -race.offset))
    return Tails(hazards, times, shocks, knots, log_tails, log_p)
