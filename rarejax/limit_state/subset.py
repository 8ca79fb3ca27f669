"""Subset simulation (Au and Beck, 2001), which is adaptive multilevel splitting for a static model.

Each level keeps the points below a quantile of the margin and grows chains from them, with the
conditional sampling of Papaioannou, Betz, Zwirglmaier and Straub (2015), whose steps do not shrink
with the dimension. The variance comes from the shares of the last level that descend from each
first point (Chan and Lai, 2013; Lee and Whiteley, 2018), so it counts dependence within and between
levels.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.arrays import Array, Key, ceil_div, namespace, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.estimator import estimator
from rarejax.core.interval import ErrorModel
from rarejax.core.keys import AnyKey
from rarejax.core.resampling import systematic_resample
from rarejax.core.status import Status, when, worst
from rarejax.core.validation import as_count
from rarejax.limit_state.boundary import log_slope
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.space import (
    AnyModel,
    evaluate,
    failed,
    namespace_of,
    ordered,
    physical,
)
from rarejax.limit_state.tally import Failures, Sampled

_ACCEPTANCE = 0.4
_RANKED = 1024  # A threshold is a quantile of this many points at most, because sorting is slow.
_FEWEST_ANCESTORS = 2.0


class Levels(Sampled):
    """The details of `subset`.

    Attributes:
        levels: The number of levels, the first sample included.
        thresholds: The margin that bounds each later level, then NaN.
        ancestors: The effective number of first points that the failures descend from.
        level_probabilities: The share of each level that passed the next threshold or failed, then
            NaN.
    """

    levels: Array
    thresholds: Array
    ancestors: Array
    level_probabilities: Array


class Population(NamedTuple):
    """Points that follow the inputs' law below a threshold of probability `exp(log_p)`."""

    u: Array
    g: Array
    ancestor: Array
    log_p: Array
    step: Array
    level: Array
    thresholds: Array
    next_threshold: Array
    undefined: Array
    calls: Array
    shares: Array


@estimator(LimitState)
def subset(
    key: Key, model: LimitState, n: int, *, p0: float = 0.1, max_levels: int = 100
) -> Estimate:
    """Subset simulation with `n` points at each level, of which a share `p0` seed the next."""
    xp = namespace_of(model)
    run_key, slope_key = keys.split(key)
    last = descend(run_key, model, n, p0, max_levels)
    hit = failed(last.g)
    hits = hit.sum(dtype=last.g.dtype)
    shares = portable.totals_by(last.ancestor, hit / xp.maximum(hits, 1), n)
    concentration = xp.sum(shares**2)
    ancestors = 1 / xp.maximum(concentration, 1 / n)
    # The shares give the variance relative to the second moment, and a few large ones make it
    # uncertain.
    variance = xp.maximum(concentration - 1 / n, 0.0)
    relative = xp.sqrt(variance / xp.maximum(1 - variance, 0.1))
    skew = (
        xp.sum(shares**3)
        / xp.maximum(concentration, 1 / n) ** 1.5
        * (1 - hits / n * (last.level == 0))
    )
    share = hits / n * xp.exp(log_slope(slope_key, model, last.u, xp.where(hit, 0.0, -np.inf)))
    dof = xp.where(last.level == 0, np.inf, 2 * ancestors)
    spread = ErrorModel(
        last.log_p,
        share,
        hits / n * relative,
        skew,
        dof,
        step_down=1 / n * (hits > 0),
        step_up=1 / n,
    )

    status = worst(
        when((ancestors < _FEWEST_ANCESTORS) & (hits > 0), Status.COLLAPSED),
        stop_status(last, max_levels),
        when(last.undefined > 0, Status.MODEL_NAN),
    )
    spaced = slice(None, None, max(n // 256, 1))
    kept = Failures.of(physical(model, last.u[:, spaced]), last.g[spaced])
    failures = stop_gradient(Failures(kept._x, kept._g, kept._kept, last.undefined))
    details = Levels(
        failures,
        last.level + 1,
        last.thresholds,
        ancestors,
        portable.with_set(last.shares, last.level, hits / n),
    )
    return from_error_model("subset", spread, last.calls, status=status, details=details)


def stop_status(last: Population, max_levels: int) -> Array:
    """Why the levels ended without a failure, if they did."""
    xp = namespace(last.g)
    capped = (last.level + 1 >= max_levels) & (last.next_threshold > 0)
    falling = (
        last.thresholds[xp.maximum(last.level - 1, 0)] - last.next_threshold
        > 1e-3 * last.next_threshold
    )
    cut_short = capped & (falling | (last.level == 0))
    return xp.where(
        cut_short, np.int32(Status.LEVEL_CAP), when(~xp.any(failed(last.g)), Status.NOT_REACHED)
    )


def descend(
    key: AnyKey,
    model: AnyModel,
    n: int,
    p0: float = 0.1,
    max_levels: int = 100,
    *,
    margin: Callable[[Array], Array] | None = None,
    log_target: Array | None = None,
) -> Population:
    """The last level: that in which a share `p0` fail or, given `log_target`, have that
    probability.
    """
    xp = namespace_of(model)
    if not (isinstance(p0, float) and 0 < p0 < 1):
        raise ModelError(f"p0 must be a number between 0 and 1, such as 0.1, not {p0!r}.")
    chains = math.ceil(n * p0 - 1e-9)
    max_levels = as_count("max_levels", max_levels)
    if not 2 <= chains < n:
        raise ModelError(f"n * p0 must be from 2 to n - 1, not {n * p0:g}. Raise n.")
    at = margin or functools.partial(evaluate, model)

    def going(s: Population) -> Array:
        short = s.next_threshold > 0 if log_target is None else s.log_p + math.log(p0) > log_target
        return short & (s.level + 1 < max_levels) & (ordered(s.g) < s.next_threshold).any()

    def next_level(s: Population) -> Population:
        seeds, share, noise = _branch(keys.fold_in(key, s.level + 1), s, chains)

        def move(state: Any, noise: Array) -> Any:
            u, g, step = state
            proposal = propose(u, step, noise)
            state = _accept(u, g, step, proposal, at(proposal), s.next_threshold)
            return state, state[:2]

        (_, _, step), (u, g) = portable.scan(move, (s.u[:, seeds], s.g[seeds], s.step), noise)
        return _gather(s, seeds, share, step, u, g, chains)

    u = random.normal(keys.fold_in(key, 0), (model.dimension, n))
    g = at(u)
    zero = xp.zeros(())
    ancestor = xp.arange(n, dtype=xp.int32)
    thresholds = xp.full(max(max_levels - 1, 1), np.nan, u.dtype)
    counts = xp.isnan(g).sum(dtype=xp.int32), zero + n, xp.full(max_levels, np.nan, u.dtype)
    first = Population(
        u, g, ancestor, zero, zero + 0.6, xp.int32(0), thresholds, _quantile(g, chains), *counts
    )
    return portable.while_loop(going, next_level, first)


def _quantile(g: Array, chains: int) -> Array:
    """A margin with about `chains` points strictly below it, or with all of a plateau if that is
    lowest.
    """
    xp = namespace(g)
    g = ordered(g)
    stride = ceil_div(len(g), _RANKED) | 1
    sample = g[::stride]
    threshold = xp.sort(sample)[min(ceil_div(chains, stride), len(sample) - 1)]
    above = xp.where(g > threshold, g, np.inf).min()
    return xp.where(
        (g < threshold).any() | (threshold <= 0) | (g == threshold).all(), threshold, above
    )


def _branch(key: AnyKey, s: Population, chains: int) -> tuple[Array, Array, Array]:
    xp = namespace(s.u)
    d, n = s.u.shape
    pick, push = keys.split(key)
    below = (ordered(s.g) < s.next_threshold).astype(s.u.dtype)
    # A random rotation, because the last chains are a step shorter when `chains` does not divide
    # `n`.
    seeds = xp.roll(systematic_resample(pick, below, chains), random.integers(push, (), chains))
    return (
        seeds,
        below.mean(),
        random.normal(keys.fold_in(push, 1), (ceil_div(n, chains), d, chains)),
    )


def propose(u: Array, step: Array, noise: Array) -> Array:
    """A move that keeps the standard normal law, in any dimension."""
    xp = namespace(u)
    return xp.sqrt(1 - step * step) * u + step * noise


def _accept(u: Array, g: Array, step: Array, new_u: Array, new_g: Array, threshold: Array) -> Any:
    xp = namespace(u)
    inside = ordered(new_g) < threshold
    gain = min(len(g) / 200, 0.5)  # Few chains adapt slowly, or each would steer its own kernel.
    step = step * xp.exp(gain * (inside.sum(dtype=u.dtype) / len(g) - _ACCEPTANCE))
    step = xp.minimum(xp.maximum(step, 1e-6), 1.0)
    return xp.where(inside, new_u, u), xp.where(inside, new_g, g), step


def _gather(
    s: Population, seeds: Array, share: Array, step: Array, u: Array, g: Array, chains: int
) -> Population:
    xp = namespace(u)
    d, n = s.u.shape
    calls = g.size
    u = u.swapaxes(0, 1).reshape(d, -1)[:, :n]
    g = g.reshape(-1)[:n]
    return Population(
        u,
        g,
        xp.tile(s.ancestor[seeds], calls // chains)[:n],
        s.log_p + xp.log(share),
        step,
        s.level + 1,
        portable.with_set(s.thresholds, s.level, s.next_threshold),
        _quantile(g, chains),
        s.undefined + xp.isnan(g).sum(dtype=xp.int32),
        s.calls + calls,
        portable.with_set(s.shares, s.level, share),
    )
