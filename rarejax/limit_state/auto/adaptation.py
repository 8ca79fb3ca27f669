"""Adapting a neighbour's proposal to one member of a stack, and testing it on that member alone.

This is a JAX function, which is mapped over the members.

1. A subset simulation gives the member's reliability index. The components move out or in by the
   ratio of that to the neighbour's, and are then fitted to rounds of the member's own failures.
2. The neighbour may lack a mode that the member has. So the member gets the two searches of
   `mode_search.py` that need no start: that subset simulation, and probes with their chains.
3. The proposal must cover the simulation's failures. Where chains end out of its reach, a last
   sample has components on them too, and measures how much probability lies there.

A member that does not pass is not mended here. It is tried with a nearer neighbour, or is planned
by itself.

The constants marked "Tuned" are checked by the stacks of `bench.stacks`.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, portable
from rarejax.core.types import Array, Float, Key
from rarejax.limit_state import _subset
from rarejax.limit_state._subset import Level
from rarejax.limit_state.auto import mode_search, probes
from rarejax.limit_state.auto.mixture_weights import with_even_share
from rarejax.limit_state.auto.mode_search import MAX_COVERED_WEIGHT
from rarejax.limit_state.auto.survey import POOR_VARIANCE
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.proposals import mixture, mixture_fit
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.shapes import Flag, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import evaluate, failed

# Derived: enough for a probability of 1e-54. The members of a tile wait for the deepest of them.
_MAX_LEVELS = 60
# Tuned: the rounds of fitting. A component moves by up to about two standard deviations in each.
_ROUNDS = 2
# Tuned: a sample has this many points for each input, between these limits. A mean that is fitted
# to k points multiplies the variance by about exp(d / k).
_POINTS_PER_INPUT = 64
_SAMPLE_SIZES = (1024, 4096)
# Tuned: so many of the chains that end out of reach get components, which share this weight.
_STRAYS = 4
_STRAY_WEIGHT = 0.25
# Derived: leaving out this part of the standard error costs under 0.5% of an interval's coverage.
_NEGLIGIBLE_ERRORS = 0.2


class Start(NamedTuple):
    """A member, and what it starts from.

    Attributes:
        model: The member.
        proposal: That of a neighbour.
        log_p: The log of the neighbour's probability.
        rtol: The relative error that the run is to reach.
    """

    model: LimitState
    proposal: Mixture
    log_p: Scalar
    rtol: Scalar


class Adapted(NamedTuple):
    """What is known of a member.

    Attributes:
        proposal: Its mixture.
        is_safe: Whether that has passed every test.
        log_p: The log of a rough probability, from the last sample.
        pilot_log_p: The same, from the subset simulation.
        variance: The relative variance of one point of the proposal, by the last sample.
        tested_variance: The greater of that and the variance by the simulation's failures.
        largest_weight: The largest weight of those failures, over the probability.
        calls: The calls of `g` that all this took.
    """

    proposal: Mixture
    is_safe: Flag
    log_p: Scalar
    pilot_log_p: Scalar
    variance: Scalar
    tested_variance: Scalar
    largest_weight: Scalar
    calls: Scalar


def adapt(key: Key, start: Start) -> Adapted:
    pilot_key, fit_key, chain_key, sample_key = jax.random.split(key, 4)
    model = start.model
    d = model.dimension
    n = int(np.clip(_POINTS_PER_INPUT * d, *_SAMPLE_SIZES))
    margin = functools.partial(evaluate, model)
    size = _subset.pilot_size(model)
    pilot = _subset.run_levels(
        pilot_key, margin, d, size, p0=_subset.PILOT_P0, max_levels=_MAX_LEVELS
    )
    pilot_log_p = pilot.log_p + jnp.log(failed(pilot.g).mean(dtype=float))

    stretch = _depth(pilot_log_p) / _depth(start.log_p)
    q = _fitted(fit_key, model, replace(start.proposal, mean=stretch * start.proposal.mean), n)

    _, seeds, settled = mode_search.probe(chain_key, model, pilot)
    is_stray = seeds.hit & _is_out_of_reach(q, settled, pilot_log_p, start.rtol)
    wider = mixture.joined(q, _at_strays(settled, is_stray))
    u, log_weights = mode_search.sample_failures(sample_key, model, wider, n)
    log_p = portable.log_sum_exp(log_weights) - np.log(n)

    # As in `proposals.validation`, the mean of w / P over failures is 1 + the relative variance.
    shares = portable.softmax(log_weights)
    weights = jnp.where(shares > 0, jnp.exp(q.log_weights(u) - log_p), 0.0)
    variance = (shares * weights).sum() - 1
    missed_share = jnp.where(weights > MAX_COVERED_WEIGHT, shares, 0.0).sum()
    of_pilot = _weights_of_failures(q, pilot, log_p, start.rtol)
    tested_variance = jnp.maximum(variance, of_pilot.sum() / failed(pilot.g).sum() - 1)

    # With many inputs a chain is mostly noise, and a component on it would not measure its mode.
    has_unmeasured_mode = is_stray.any() & (d > probes.FEW_INPUTS)
    is_safe = (
        model.valid()
        & jnp.isfinite(log_p + pilot_log_p)
        & (tested_variance < POOR_VARIANCE)
        & (missed_share < _NEGLIGIBLE_ERRORS * start.rtol)
        & ~has_unmeasured_mode
    )
    calls = pilot.calls + mode_search.most_calls_of_probing(model) + (_ROUNDS + 1) * n
    return Adapted(q, is_safe, log_p, pilot_log_p, variance, tested_variance, of_pilot.max(), calls)


def _depth(log_p: Scalar) -> Scalar:
    """Return about how far from the origin the failures of a half-space of this probability lie."""
    return jnp.hypot(portable.normal_ilogcdf(jnp.clip(log_p, -700.0, -1.0)), 1.0)


def _fitted(key: Key, model: LimitState, q: Mixture, n: int) -> Mixture:
    def fit_once(q: Mixture, key: Key) -> tuple[Mixture, None]:
        refitted = mixture_fit.refit(q, *mode_search.sample_failures(key, model, q, n))
        return replace(refitted, weight=with_even_share(refitted.weight, q.weight > 0)), None

    q, _ = loops.scan(fit_once, q, jax.random.split(key, _ROUNDS))
    return q


def _matters(u: Points, log_p: Scalar, rtol: Scalar) -> Array:
    """Say which points are not so remote that all points as far out are negligible together.

    The bound is Chernoff's for the chi-squared law, and so assumes nothing about `g`.
    """
    d = len(u)
    ratio = jnp.maximum(portable.column_dots(u, u) / d, 1.0)
    log_mass_beyond = d / 2 * (1 + jnp.log(ratio) - ratio)
    return log_mass_beyond > log_p + jnp.log(_NEGLIGIBLE_ERRORS * rtol)


def _weights_of_failures(q: Mixture, run: Level, log_p: Scalar, rtol: Scalar) -> PerPoint:
    """Return w / P at each point of a subset simulation, or 0 if it is safe or negligible."""
    counts = failed(run.g) & _matters(run.u, log_p, rtol)
    return jnp.where(counts, jnp.exp(q.log_weights(run.u) - log_p), 0.0)


def _is_out_of_reach(
    q: Mixture, settled: Float[Array, "stages inputs chains"], log_p: Scalar, rtol: Scalar
) -> Array:
    """Say which chains `q` would seldom visit at any of their stages, and that ever matter."""
    stages, d, chains = settled.shape
    u = jnp.moveaxis(settled, 0, 1).reshape(d, -1)
    is_seldom_met = q.log_weights(u) > log_p + np.log(MAX_COVERED_WEIGHT)
    matters = _matters(u, log_p, rtol)
    return is_seldom_met.reshape(stages, chains).all(0) & matters.reshape(stages, chains).any(0)


def _at_strays(settled: Float[Array, "stages inputs chains"], is_stray: Array) -> Mixture:
    """Return standard components on the strays that are nearest the origin, if there are any."""
    distance = jnp.where(is_stray, (settled * settled).sum(1).mean(0), np.inf)
    nearest = jnp.argsort(distance)[:_STRAYS]
    ones = jnp.ones(_STRAYS)
    weight = jnp.where(is_stray[nearest], _STRAY_WEIGHT / _STRAYS, 0.0)
    return Mixture(weight, settled.mean(0).T[nearest], along=ones, across=ones)
