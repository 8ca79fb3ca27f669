"""Choosing the splitting factors from a pilot, which the paper leaves to the user.

The stages are cut into segments, at whose starts the paths may split. Let v_j be the variance of a
leaf that segment j explains, c_j the cost of drawing it, and m_j its number of paths in a tree. The
variance of a tree's mean is Σ v_j / m_j and its cost is Σ c_j m_j, so their product is least for

    m_j ∝ sqrt(v_j / c_j).

Two leaves that share just the first j segments have the covariance v_1 + ... + v_j, and that is
what the pilot measures.
"""

import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete
from rarejax.core.estimator import check_model
from rarejax.core.staged import staged
from rarejax.core.types import Array, Float, Int
from rarejax.degradation.model import Degradation, exposed_count, stage_groups
from rarejax.degradation.preparation import set_up
from rarejax.degradation.splitting_tree import Factors, GivenFactors, as_factors, no_splitting
from rarejax.degradation.stages import SumVersusShock

LogObservation: TypeAlias = Callable[
    [SumVersusShock, Float[Array, "stages samples"], Float[Array, " samples"]],
    Float[Array, " samples"],
]
"""The log of an estimator's observation at a leaf, from the event, the stages and the shock."""

# Any factors leave the estimate unbiased. These constants are checked on the table of gains in
# `bench.degradation`.

# Tuned: more samples and segments fit the factors more closely, and delay the first answer.
_PILOT_SAMPLES = 1 << 14
_MOST_SEGMENTS = 8

# Tuned: with fewer effective samples than this, the pilot's covariances are mostly noise.
_LEAST_EFFECTIVE_SAMPLES = 20

# Tuned: more leaves could save more early draws, but leave fewer groups to give the error.
_MOST_CHOSEN_LEAVES = 64

# Tuned: without a pilot, the last two stages split in two, since copies are cheapest there.
_FALLBACK_STAGES = 2
_FALLBACK_FACTOR = 2


def given_or_chosen_factors(
    model: Degradation, given: GivenFactors | None, log_observation: LogObservation
) -> Factors:
    check_model("prepare", model, Degradation)
    if given is not None:
        return as_factors(model, given)
    if not is_concrete(model):
        # The factors set the shapes of arrays, so they cannot depend on traced numbers.
        return _fallback_factors(model)
    return set_up(_factors_from_pilot, model, log_observation)


def _fallback_factors(model: Degradation) -> Factors:
    stages = exposed_count(model)
    split = min(stages, _FALLBACK_STAGES)
    return (1,) * (stages - split) + (_FALLBACK_FACTOR,) * split


def _factors_from_pilot(model: Degradation, log_observation: LogObservation) -> Factors:
    from scipy.optimize import isotonic_regression  # It takes longer to import than most runs take.

    stages = exposed_count(model)
    segments = min(stages, _MOST_SEGMENTS)
    cuts = np.unique(np.linspace(0, stages, segments + 1).round().astype(int))
    logs = _coupled_leaves(model, log_observation, tuple(map(int, cuts)))
    logs = np.asarray(logs, np.float64)
    if not np.isfinite(logs[-1].max()):
        return _fallback_factors(model)
    values = np.exp(logs - logs.max())
    if values[-1].sum() ** 2 <= _LEAST_EFFECTIVE_SAMPLES * np.sum(values[-1] ** 2):
        return _fallback_factors(model)

    # The true covariances are positive, and grow as more segments are shared.
    values -= values.mean(axis=1, keepdims=True)
    covariances = np.maximum((values * values[-1]).mean(axis=1), 0.0)
    explained = np.append(0.0, np.maximum.accumulate(covariances))
    if explained[-1] == 0:
        return no_splitting(model)
    v = np.diff(explained)
    c = np.diff(cuts) + 1.0 * (cuts[1:] == stages)  # A leaf also draws its shock.

    # Paths never merge, so m_j cannot fall. Segments that would make it fall are pooled.
    v_over_c = isotonic_regression(v / c, weights=c).x
    m = np.sqrt(np.maximum(v_over_c / v_over_c[-1], _MOST_CHOSEN_LEAVES**-2.0))
    factors = [1] * stages
    for first_stage, paths in zip(cuts[:-1], m / m[0], strict=True):
        factors[first_stage] = max(round(paths / math.prod(factors)), 1)
    return tuple(factors)


@staged
def _coupled_leaves(
    model: Degradation, log_observation: LogObservation, cuts: tuple[int, ...]
) -> Float[Array, "segments samples"]:
    """Log observations, of which row j shares segments 0 to j with the last row."""
    segments = [
        stage_groups(model, range(model.exposed + start, model.exposed + end))
        for start, end in itertools.pairwise(cuts)
    ]
    event = SumVersusShock.of([group for segment in segments for group in segment], model.shock)
    random_stages = [SumVersusShock.of(segment, model.shock).size for segment in segments]
    segment_of_row = np.repeat(np.arange(len(segments)), random_stages)

    # Every time is drawn twice: once for the last row, and once for the rows that part from it.
    shock_key, *keys = jax.random.split(jax.random.key(0), len(event.groups) + 1)
    draws = 2 * _PILOT_SAMPLES
    rows = [group.sample(key, draws) for group, key in zip(event.groups, keys, strict=True)]
    shared, separate = jnp.split(jnp.concatenate([jnp.zeros((0, draws)), *rows]), 2, axis=1)
    shared_shock, separate_shock = model.shock.sample(shock_key, (2, _PILOT_SAMPLES))

    def observe(last_shared: Int[Array, ""]) -> Float[Array, " samples"]:
        times = jnp.where(segment_of_row[:, None] <= last_shared, shared, separate)
        shock = jnp.where(last_shared == len(segments) - 1, shared_shock, separate_shock)
        return log_observation(event, times, shock)

    return jax.lax.map(observe, jnp.arange(len(segments)))
