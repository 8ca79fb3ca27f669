"""Subset simulation (Au and Beck, 2001), which is adaptive multilevel splitting for a static model.

Falling thresholds b_1 > b_2 > ... on the margin give nested events F_i = {G < b_i}, the last of
which is failure, F_m = {G <= 0}. A rare probability is then a product of moderate ones:

    P(F_m) = P(F_1) P(F_2 | F_1) ... P(F_m | F_(m-1)).

Each level has N points that follow the inputs' law given F_i. The next threshold is the p0 quantile
of their margins, and the share of them below it estimates P(F_(i+1) | F_i). Those points then seed
Markov chains, whose states are the next level. `next_level` accumulates the product, and `subset`
multiplies it by the last factor.

We depart from the paper in four ways.

- The chains use conditional sampling (see `markov_chains.py`), in place of the modified Metropolis
  algorithm, because it has one step size that is easy to adapt.
- A factor is the share that is actually below the threshold, and not p0 itself. The two differ when
  margins are tied, and when the threshold is taken from part of a large level.
- The paper's variance takes the levels to be independent, and so is too small. Ours comes from the
  ancestry of the last level, and counts all the dependence (`core.genealogy.ancestry_error`).
- The levels may follow any function that has the sign of G, where its own values would mislead
  them (see `guides.py`).

The constants marked "Tuned" are checked on the `subset` cells of tests/problems/limit_state.py, and
in the coverage table of `bench.limit_state.coverage`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.arrays import ceil_div, namespace, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.estimator import estimator
from rarejax.core.genealogy import ancestry_error
from rarejax.core.interval import ErrorModel
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.resampling import systematic_resample
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Float, Int, Key, StatusCode
from rarejax.core.validation import as_count, as_fraction
from rarejax.limit_state.gradient import log_gradient_term
from rarejax.limit_state.guides import Guide, guided_margin
from rarejax.limit_state.markov_chains import FIRST_STEP, Chains, grow_chains
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.parts import Scales
from rarejax.limit_state.sampling import Failures, SampleDetails
from rarejax.limit_state.shapes import Count, Flag, Margin, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import (
    AnyModel,
    failed,
    is_black_box,
    namespace_of,
    nan_as_lowest,
    physical,
    physical_and_margin,
)
from rarejax.limit_state.undefined import NEGLIGIBLE_SHARE

# Cited: the conditional probability of a level in Au and Beck's examples.
P0 = 0.1
MAX_LEVELS = 100

# Derived: with p0 = 1/8, a level whose size is a power of two divides into chains of equal length.
PILOT_P0 = 0.125
# Derived: enough levels for a probability of about 1e-108.
_PILOT_MAX_LEVELS = 120
# Tuned: a pilot that needs more of the budget than this would leave too little to estimate with.
_PILOT_BUDGET_SHARE = 0.4

# Tuned: a threshold is a quantile of at most about this many points, because sorting is slow. That
# scatters the factors around p0, which costs little variance.
_POINTS_FOR_QUANTILE = 1024
# Derived: a variance cannot be estimated from the descendants of fewer than two independent points.
_MIN_ANCESTORS = 2.0
# Tuned: thresholds that fall by less than this fraction have met a floor of `g` above 0.
_MIN_RELATIVE_FALL = 1e-3
# Tuned: the dependence of the chains' states multiplies the variance by about this. It sizes the
# levels, and sets the price of this method in the automatic choice.
_VARIANCE_INFLATION = 3.5


class Level(NamedTuple):
    """The points of one level, which follow the inputs' law given F_i, and the way there.

    Attributes:
        u: The points.
        g: Their margins.
        ancestor: For each, the point of the first level that it descends from.
        log_p: The log of the estimate of P(F_i).
        step: The step size that the chains have adapted to.
        i: The number of thresholds passed, which is 0 for the first level.
        thresholds: b_1 to b_i, and then NaN.
        next_threshold: b_(i+1).
        undefined: How many points so far had a margin of NaN.
        calls: The calls of `g` so far.
        conditional_probabilities: The `i` factors of the product so far, and then NaN.
    """

    u: Points
    g: PerPoint
    ancestor: Int[AnyArray, " points"]
    log_p: Scalar
    step: Scalar
    i: Count
    thresholds: Float[AnyArray, " thresholds"]
    next_threshold: Scalar
    undefined: Count
    calls: Scalar
    conditional_probabilities: Float[AnyArray, " levels"]


def run_levels(key: AnyKey, margin: Margin, d: int, n: int, *, p0: float, max_levels: int) -> Level:
    """Run levels of `n` points in `d` dimensions, and return the first in which `p0` fail."""
    p0 = as_fraction("p0", p0, P0)
    max_levels = as_count("max_levels", max_levels)

    def unfinished(level: Level) -> Flag:
        short_of_failure = level.next_threshold > 0
        return short_of_failure & (level.i + 1 < max_levels) & has_seeds(level)

    first = first_level(key, margin, d, n, p0=p0, max_levels=max_levels)
    return portable.while_loop(unfinished, lambda level: next_level(key, margin, level, p0), first)


def next_level(key: AnyKey, margin: Margin, level: Level, p0: float) -> Level:
    """Go from F_i to F_(i+1). `key` is that of the whole run."""
    xp = namespace(level.u)
    d, n = level.u.shape
    chains = _number_of_chains(n, p0)
    chain_length = ceil_div(n, chains)
    seed_key, chain_key = keys.split(keys.fold_in(key, level.i + 1))

    # The share of this level that lies in F_(i+1) estimates P(F_(i+1) | F_i).
    in_next_event = (nan_as_lowest(level.g) < level.next_threshold).astype(level.u.dtype)
    seeds = _choose_seeds(seed_key, chain_key, in_next_event, chains)
    conditional_probability = in_next_event.mean()

    # Chains that start in F_(i+1) and never leave it fill the next level.
    noise = random.normal(keys.fold_in(chain_key, 1), (chain_length, d, chains))
    start = Chains(level.u[:, seeds], level.g[seeds], level.step)
    paths = grow_chains(margin, level.next_threshold, start, noise)
    u = paths.u.swapaxes(0, 1).reshape(d, -1)[:, :n]
    g = paths.g.reshape(-1)[:n]

    return Level(
        u=u,
        g=g,
        ancestor=xp.tile(level.ancestor[seeds], chain_length)[:n],
        # P(F_(i+1)) = P(F_i) P(F_(i+1) | F_i).
        log_p=level.log_p + xp.log(conditional_probability),
        step=paths.step,
        i=level.i + 1,
        thresholds=portable.with_set(level.thresholds, level.i, level.next_threshold),
        next_threshold=_next_threshold(g, chains),
        undefined=level.undefined + xp.isnan(g).sum(dtype=xp.int32),
        calls=level.calls + paths.g.size,
        conditional_probabilities=portable.with_set(
            level.conditional_probabilities, level.i, conditional_probability
        ),
    )


def has_seeds(level: Level) -> Flag:
    """Whether any point can seed another level, which none can if all the margins are equal."""
    return (nan_as_lowest(level.g) < level.next_threshold).any()


def first_level(
    key: AnyKey, margin: Margin, d: int, n: int, *, p0: float, max_levels: int
) -> Level:
    """Draw independent points of the inputs' own law, each of which is its own ancestor."""
    chains = _number_of_chains(n, p0)
    u = random.normal(keys.fold_in(key, 0), (d, n))
    g = margin(u)
    xp = namespace(u)
    zero = xp.zeros(())
    return Level(
        u=u,
        g=g,
        ancestor=xp.arange(n, dtype=xp.int32),
        log_p=zero,
        step=zero + FIRST_STEP,
        i=xp.int32(0),
        thresholds=xp.full(max(max_levels - 1, 1), np.nan, u.dtype),
        next_threshold=_next_threshold(g, chains),
        undefined=xp.isnan(g).sum(dtype=xp.int32),
        calls=zero + n,
        conditional_probabilities=xp.full(max_levels, np.nan, u.dtype),
    )


def _number_of_chains(n: int, p0: float) -> int:
    chains = math.ceil(n * p0 - 1e-9)
    if not 2 <= chains < n:
        raise ModelError(f"n * p0 must be from 2 to n - 1, not {n * p0:g}. Raise n.")
    return chains


def _next_threshold(g: PerPoint, chains: int) -> Scalar:
    """Return a margin that has about `chains` of the points strictly below it."""
    xp = namespace(g)
    g = nan_as_lowest(g)
    # An odd stride does not keep landing on the same chains when their number is a power of two.
    stride = ceil_div(len(g), _POINTS_FOR_QUANTILE) | 1
    sample = g[::stride]
    quantile = xp.sort(sample)[min(ceil_div(chains, stride), len(sample) - 1)]
    # If the quantile lies on the lowest plateau of `g`, no point is below it. The next higher
    # margin then lets the whole plateau through.
    next_higher = xp.where(g > quantile, g, np.inf).min()
    is_usable = (g < quantile).any() | (quantile <= 0) | (g == quantile).all()
    return xp.where(is_usable, quantile, next_higher)


def _choose_seeds(
    choice_key: AnyKey, order_key: AnyKey, in_next_event: PerPoint, chains: int
) -> Int[AnyArray, " chains"]:
    """Choose the point that each chain starts from, evenly among those with an indicator of 1."""
    xp = namespace(in_next_event)
    seeds = systematic_resample(choice_key, in_next_event, chains)
    # The last chains are a step shorter if `chains` does not divide N, so the order is random.
    return xp.roll(seeds, random.integers(order_key, (), chains))


@estimator(LimitState)
def subset(
    key: Key,
    model: LimitState,
    n: int,
    *,
    p0: float = P0,
    max_levels: int = MAX_LEVELS,
    guide: Guide | None = None,
) -> Estimate:
    """Estimate `P(g(X) <= 0)` by subset simulation, as a product of conditional probabilities.

    Each level keeps the share `p0` of its points that have the lowest margins, and grows Markov
    chains from them that stay at least as low, until failure is no longer rare. The error comes
    from the ancestry of the last level, so it counts the dependence within and between levels.

    The method needs no gradients and assumes no shape, so it suits thin or intricate failure sets
    in any dimension. It follows the values of `g`, so it can miss a mode that those values do not
    lead to, and it stalls on plateaus. It has a bias of order `1 / n`.

    Args:
        key: A JAX random key.
        model: The limit state.
        n: The number of points at each level. `n * p0` must be at least 2.
        p0: The conditional probability that each level aims at, between 0 and 1.
        max_levels: The most levels to run, the first sample included.
        guide: The `details.proposal` of an importance-sampling run, for the levels to follow in
            place of the values of `g`. The `thresholds` are then not margins. `rarejax.estimate`
            finds a guide for itself where one is needed.

    Returns:
        An `Estimate` whose `details` holds the number of `levels`, their `thresholds` and
        `level_probabilities`, the effective number of `ancestors`, and up to 16 failure `points`
        with their margins `g`. Its status is `LEVEL_CAP` if the levels ran out, `NOT_REACHED` if
        the margins stopped falling, `COLLAPSED` if the failures have fewer than two effective
        ancestors, and `MODEL_NAN` if `g` gave NaN at points that matter.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.LimitState(lambda x: 4.0 - x[0], [rj.dist.Normal(0.0, 1.0)] * 2)
        >>> result = rj.limit_state.subset(jax.random.key(0), model, 200_000)
        >>> print(f"{result.value:.0e} from {result.details.levels} levels")
        3e-05 from 5 levels

    References:
        S.-K. Au and J. L. Beck (2001), "Estimation of small failure probabilities in high
        dimensions by subset simulation", Probabilistic Engineering Mechanics.

        I. Papaioannou, W. Betz, K. Zwirglmaier and D. Straub (2015), "MCMC algorithms for subset
        simulation", Probabilistic Engineering Mechanics.

        H. P. Chan and T. L. Lai (2013), "A general theory of particle filters in hidden Markov
        models and some applications", Annals of Statistics.
    """
    xp = namespace_of(model)
    level_key, gradient_key = keys.split(key)
    margin = guided_margin(model, guide)
    last = run_levels(level_key, margin, model.dimension, n, p0=p0, max_levels=max_levels)

    # P(F_m) = P(F_(m-1)) P(F_m | F_(m-1)), where the first factor is `exp(last.log_p)`.
    hit = failed(last.g)
    hits = hit.sum(dtype=last.g.dtype)
    last_factor = hits / n
    error = ancestry_error(last.ancestor, hit, is_first_level=last.i == 0)
    zero = log_gradient_term(gradient_key, model, last.u, xp.where(hit, 0.0, -np.inf))
    undefined_share = xp.isnan(last.g).sum(dtype=last.g.dtype) / xp.maximum(hits, 1)
    error_model = ErrorModel(
        log_scale=last.log_p,
        centre=last_factor * xp.exp(zero),
        error=last_factor * error.relative_error,
        skew=error.skewness,
        dof=error.degrees_of_freedom,
        # One failure fewer or more would move the last factor by this much.
        step_down=1 / n * (hits > 0),
        step_up=1 / n,
        bias_down=last_factor * undefined_share,
    )

    status = worst(
        when((error.ancestors < _MIN_ANCESTORS) & (hits > 0), Status.COLLAPSED),
        stop_status(last),
        when(undefined_share > NEGLIGIBLE_SHARE, Status.MODEL_NAN),
    )
    details = SubsetDetails(
        failures=_some_failures(model, last, is_rescaled=isinstance(guide, Scales)),
        levels=last.i + 1,
        thresholds=last.thresholds,
        ancestors=error.ancestors,
        level_probabilities=portable.with_set(last.conditional_probabilities, last.i, last_factor),
    )
    return from_error_model("subset", error_model, last.calls, status=status, details=details)


class SubsetDetails(SampleDetails):
    """The details of `subset`.

    Attributes:
        levels: The number of levels, the first sample included.
        thresholds: The margin that bounds each level after the first, and then NaN.
        ancestors: The effective number of first-level points that the failures descend from.
        level_probabilities: The factors of the estimate, and then NaN. Each is the share of a level
            that passed the next threshold or, for the last level, that failed.
        points: Up to 16 failure points in physical units, one in each row.
        g: The margin at each of them.
        undefined: How many points gave NaN or raised an exception, and were counted as failures.
    """

    levels: Count
    thresholds: Float[AnyArray, " thresholds"]
    ancestors: Scalar
    level_probabilities: Float[AnyArray, " levels"]


def stop_status(last: Level) -> StatusCode:
    """Say why the levels ended short of failure, if they did."""
    xp = namespace(last.g)
    max_levels = len(last.conditional_probabilities)
    out_of_levels = (last.i + 1 >= max_levels) & (last.next_threshold > 0)
    # More levels would help only if the thresholds were still falling.
    fall = last.thresholds[xp.maximum(last.i - 1, 0)] - last.next_threshold
    still_falling = (fall > _MIN_RELATIVE_FALL * last.next_threshold) | (last.i == 0)
    cut_short = out_of_levels & still_falling
    otherwise = when(~xp.any(failed(last.g)), Status.NOT_REACHED)
    return xp.where(cut_short, np.int32(Status.LEVEL_CAP), otherwise)


def _some_failures(model: AnyModel, last: Level, *, is_rescaled: bool) -> Failures:
    """Keep a few failures of the last level, and the count of undefined points in all levels."""
    # Mapping every point to physical units, only to keep 16, would be a waste.
    spaced = slice(None, None, max(len(last.g) // 256, 1))
    if is_rescaled:
        spaced = slice(None, None, max(len(last.g) // 32, 1))
        failures = Failures.of(*physical_and_margin(model, last.u[:, spaced]))
    else:
        failures = Failures.of(physical(model, last.u[:, spaced]), last.g[spaced])
    return stop_gradient(replace(failures, undefined=last.undefined))


def pilot_size(model: AnyModel) -> int:
    """Return the usual number of points in a level of a pilot run."""
    # Tuned: a larger pilot keeps more of the minor modes, and is paid for before any estimate.
    return 256 if is_black_box(model) else 512


def pilot_run(key: HostKey, model: HostModel, n: int, *, guide: Guide | None = None) -> Level:
    """Run a small subset simulation for a planner, within a share of the calls that are left."""
    affordable_levels = _PILOT_BUDGET_SHARE * model.budget.calls_left / n
    max_levels = int(min(max(affordable_levels, 1), _PILOT_MAX_LEVELS))
    margin = guided_margin(model, guide)
    return run_levels(key, margin, model.dimension, n, p0=PILOT_P0, max_levels=max_levels)


def rough_log_probability(pilot: Level) -> float:
    """Return the log of a pilot run's estimate."""
    last_factor = np.mean(failed(pilot.g))
    return float(pilot.log_p) + math.log(last_factor) if last_factor else -math.inf


def level_factors(pilot: Level) -> Float[np.ndarray, " levels"]:
    """Return a pilot's conditional probabilities, none above the p0 that it aimed at.

    They are far below it if `g` has plateaus, as a count does. If the pilot met no failure, the
    last is that of one point.
    """
    last_factor = max(float(np.mean(failed(pilot.g))), 1 / len(pilot.g))
    return np.minimum(np.append(pilot.conditional_probabilities[: pilot.i], last_factor), PILOT_P0)


def variance_per_call(pilot: Level) -> float:
    """Predict the relative variance of subset simulation, multiplied by its number of calls."""
    # A level of independent points would add (1 - p) / p to the variance, and N to the calls.
    factors = level_factors(pilot)
    return float(_VARIANCE_INFLATION * len(factors) * np.sum((1 - factors) / factors))
