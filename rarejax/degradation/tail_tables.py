"""Rough tables of the tail of every partial sum of stages, by numerical convolution.

With G_j(x) = P(T_j + ... + T_last >= x), the tables are filled from the last stage backwards by

    G_j(x) = Σ over bins b of P(T_j in b) * (the mean over b of G_{j+1}(x - T_j)).

Each law is cut into bins at fixed values of its cumulative hazard, and each sum is tabulated at its
own quantiles for the same values. The tables therefore need no scale, and suit bounded, light and
heavy tails alike. They only steer sampling and judge methods, so their errors cost variance and
never bias.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from rarejax.core import loops
from rarejax.core.arrays import float_type, fusion_barrier, look_up
from rarejax.core.types import Array, ArrayLike, Float, Int
from rarejax.degradation.stages import SumVersusShock, apply_by_row

# Tuned: more bins bring the twist nearer to the ideal one, but a stage's table grows as their
# square. It must be a power of two. Checked on the problems of tests/problems/degradation.py.
BINS = 128

# Derived: exp(-720) is 2e-313, just below the least normal number in float64.
_DEEPEST_HAZARD = 720.0

# Tuned: the second pass reaches a cumulative hazard of 25 + 1.15 log(1 / p). The margin allows for
# an error in the first pass's p, and costs coarser bins. Checked on the same problems.
_DEPTH_MARGIN = 25
_DEPTH_FACTOR = 1.15

# Tuned: the edges are equally spaced in normal score from here up, so the first bin holds 2e-4 of a
# law. A lower start spends bins where failure does not come from. Checked on the same problems.
_LOWEST_SCORE = -3.5


class Tail(NamedTuple):
    """The tail of a sum of stages, which is interpolated between its knots."""

    knots: Float[Array, "*sums bins"]
    log_tails: Float[Array, "*sums bins"]
    """log P(sum >= knot)."""


class TailTables(eqx.Module):
    """The bins of every law, and the tail of every partial sum.

    Attributes:
        hazards: The lower edges of the bins, as cumulative hazards. The last bin has no upper edge.
        times: Each random stage's quantiles at those edges.
        shocks: The shock's quantiles, which count into its lower tail and so decrease.
        knots: Row j has the knots of G_j.
        log_tails: Row j has log G_j at those knots.
        log_p: The log of the failure probability, as the tables give it.
    """

    hazards: Float[Array, " bins"]
    times: Float[Array, "stages bins"]
    shocks: Float[Array, " bins"]
    knots: Float[Array, "stages bins"]
    log_tails: Float[Array, "stages bins"]
    log_p: Float[Array, ""]

    @property
    def whole_sum(self) -> Tail:
        return Tail(self.knots[0], self.log_tails[0])


def binary_search(
    table: Float[Array, " entries"], start: Int[ArrayLike, "..."], width: int, x: Float[Array, "*x"]
) -> Int[Array, "*x"]:
    """The last i below `width`, a power of two, with `table[start + i] <= x`. It is 0 if none."""

    def halve(step: Int[Array, ""], index: Int[Array, "*x"]) -> Int[Array, "*x"]:
        further = index + jnp.right_shift(width // 2, step).astype(jnp.int32)
        return jnp.where(look_up(table, further) <= x, further, index)

    first = jnp.zeros(x.shape, jnp.int32) + start
    return loops.fori_loop(0, width.bit_length() - 1, halve, first) - start


def log_tail_at(tail: Tail, x: Float[Array, "*x"]) -> Float[Array, "*x"]:
    """log P(sum >= x), by linear interpolation."""
    knots, log_tails = tail
    above = jnp.minimum(binary_search(knots, 0, len(knots), x) + 1, len(knots) - 1)
    low = look_up(knots, above - 1)
    width = look_up(knots, above) - low
    along = jnp.clip((x - low) / jnp.where(width > 0, width, 1.0), 0.0, 1.0)
    inside = look_up(log_tails, above - 1) * (1 - along) + look_up(log_tails, above) * along
    # Beyond the last knot the tail is negligible, but a finite log keeps differences from NaN.
    return jnp.where(x > knots[-1], -10 * _DEEPEST_HAZARD, inside)


def log_bin_probabilities(hazards: Float[Array, " bins"]) -> Float[Array, " bins"]:
    """log(exp(-H_b) - exp(-H_{b+1})), which is the same for every law."""
    return jnp.log(-jnp.expm1(-jnp.diff(hazards, append=np.inf))) - hazards


def log_convolution_terms(
    hazards: Float[Array, " bins"],
    times: Float[Array, " bins"],
    later: Tail,
    gaps: Float[Array, "*gaps"],
) -> Float[Array, "*gaps bins"]:
    """log P(T is in the bin and T + the later sum >= gap), where T has the quantiles `times`."""
    at_lower_edge = fusion_barrier(log_tail_at(later, gaps[..., None] - times))
    # The last bin's upper edge is infinite, and so closes any gap.
    certain = jnp.zeros_like(at_lower_edge[..., :1])
    at_upper_edge = jnp.concatenate([at_lower_edge[..., 1:], certain], axis=-1)

    # The trapezoid rule, with the larger of the two values taken out of the logarithm.
    log_upper_bound = log_bin_probabilities(hazards) + at_upper_edge
    ratio = jnp.exp(jnp.minimum(at_lower_edge - at_upper_edge, 0.0))
    return fusion_barrier(log_upper_bound + jnp.log(0.5 + 0.5 * ratio))


def log_shock_terms(
    event: SumVersusShock, hazards: Float[Array, " bins"], shocks: Float[Array, " bins"], tail: Tail
) -> Float[Array, " bins"]:
    """log P(V is in the bin and S >= V), where `tail` is that of all the random stages."""
    # -V is one more term of the sum, which then has to reach -offset.
    return log_convolution_terms(hazards, -shocks, tail, -event.offset)


def tabulate(event: SumVersusShock, bins: int = BINS) -> TailTables:
    """The tables, made first at full depth to learn p, and then only as deep as that p needs."""
    # The two passes are a loop so that they compile once. Its first state, with log p = -inf, asks
    # for the full depth.
    shapes = _tabulate_to_depth.eval_shape(event, _DEEPEST_HAZARD, bins)
    unknown = jax.tree.map(lambda leaf: jnp.full(leaf.shape, -np.inf, leaf.dtype), shapes)

    def next_pass(_: Int[Array, ""], previous: TailTables) -> TailTables:
        depth = jnp.minimum(_DEPTH_MARGIN - _DEPTH_FACTOR * previous.log_p, _DEEPEST_HAZARD)
        return _tabulate_to_depth(event, depth, bins)

    return loops.fori_loop(0, 2, next_pass, unknown)


@partial(jax.jit, static_argnames="bins")
def _tabulate_to_depth(event: SumVersusShock, depth: Float[ArrayLike, ""], bins: int) -> TailTables:
    # A normal score z has a cumulative hazard of about z ** 2 / 2.
    scores = jnp.linspace(_LOWEST_SCORE, jnp.sqrt(2 * depth), bins - 1)
    hazards = jnp.append(0.0, -log_ndtr(-scores))

    # The quantiles of a heavy tail are capped, so that their sums cannot overflow.
    largest = float(np.finfo(float_type()).max) / (4 * event.size + 8)
    times = apply_by_row(event.groups, "ilogsf", jnp.tile(-hazards, (event.size, 1)))
    times = jnp.minimum(times, largest)
    shocks = jnp.minimum(event.shock.ilogcdf(-hazards), largest)

    def add_stage(later: Tail, own_times: Float[Array, " bins"]) -> tuple[Tail, Tail]:
        def refine(_: Int[Array, ""], guess: Tail) -> Tail:
            knots = jnp.interp(hazards, -guess.log_tails, guess.knots).at[0].set(guess.knots[0])
            terms = log_convolution_terms(hazards, own_times, later, knots)
            log_tails = jax.nn.logsumexp(terms, axis=-1)
            # A tail is at most 1 and never rises, whatever the errors of the rule.
            return Tail(knots, jax.lax.cummin(jnp.minimum(log_tails, 0.0)))

        # Sums of equal quantiles span the range. The tail at them shows where the sum's own
        # quantiles lie, and the second round evaluates it there.
        tail = loops.fori_loop(0, 2, refine, Tail(later.knots + own_times, -hazards))
        return tail, tail

    last = Tail(times[-1], -hazards)
    _, earlier = loops.scan(add_stage, last, times[:-1], reverse=True)
    knots = jnp.concatenate([earlier.knots, last.knots[None]])
    log_tails = jnp.concatenate([earlier.log_tails, last.log_tails[None]])
    log_p = jax.nn.logsumexp(log_shock_terms(event, hazards, shocks, Tail(knots[0], log_tails[0])))
    return TailTables(hazards, times, shocks, knots, log_tails, log_p)
