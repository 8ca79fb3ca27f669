"""The tree of copies that splitting grows, and the choice of its factors.

Each path is copied R_i times on entering stage i, and every leaf meets a shock of its own. With all
factors 1 the tree is a single race.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key
from rarejax.core.errors import ModelError
from rarejax.core.staged import staged
from rarejax.core.validation import as_count
from rarejax.degradation.model import Degradation
from rarejax.degradation.stages import Race

Factors = tuple[int, ...]
PILOT = 1 << 14
_MOST_LEAVES = 1 << 16
_MOST_CHOSEN = 64
_MOST_SPLITS = 8


def single(model: Degradation) -> Factors:
    return (1,) * (model.count - model.exposed)


def as_factors(model: Degradation, factors: Any) -> Factors:
    count = model.count - model.exposed
    given = (
        tuple(factors) if isinstance(factors, Iterable) and np.ndim(factors) else (factors,) * count
    )  # type: ignore[arg-type]
    if len(given) != count:
        raise ModelError(
            f"factors must have one number for each of the {count} exposed stages, not"
            f" {len(given)}."
        )
    checked = tuple(as_count("Each of factors", factor) for factor in given)
    if math.prod(checked) > _MOST_LEAVES:
        raise ModelError(
            f"The product of factors, a group's leaves, must be at most {_MOST_LEAVES}. Split less."
        )
    return checked


def grow(key: Key, model: Degradation, factors: Factors, n: int, stages: int) -> tuple[Race, Array]:
    """The race, and the times of its first `stages` stages at the leaves of `n` trees."""
    copies = list(itertools.accumulate(factors, operator.mul))
    groups = []
    rows = [jnp.zeros((0, copies[-1] * n))]
    for paths, run in itertools.groupby(range(stages), copies.__getitem__):
        for group in model._groups([model.exposed + i for i in run]):
            groups.append(group)
            if Race.of([group], model.shock).groups:
                times = group.sample(jax.random.fold_in(key, len(groups)), paths * n)
                rows.append(jnp.tile(times, (1, copies[-1] // paths)))
    groups += model._groups(range(model.exposed + stages, model.count))
    return Race.of(groups, model.shock), jnp.concatenate(rows)


def default_factors(model: Degradation) -> Factors:
    """For when nothing is known: copies are cheapest at the last stages."""
    return tuple(2 if i >= len(single(model)) - 2 else 1 for i in range(len(single(model))))


def chosen_factors(model: Degradation, leaf: Callable[[Race, Array, Array], Array]) -> Factors:
    """The factors that minimise variance times work for the log observations `leaf(race, times,
    shock)`.

    Two leaves that part at stage i have as covariance the variance that the earlier stages explain.
    A stage then deserves paths in proportion to the root of the variance that it adds.
    """
    from scipy.optimize import isotonic_regression  # It takes longer to import than most runs take.

    count = len(single(model))
    cuts = np.unique(np.linspace(0, count, min(count, _MOST_SPLITS) + 1).round().astype(int))
    logs = np.asarray(_parted(model, leaf, tuple(map(int, cuts))), np.float64)
    if not np.isfinite(logs[-1].max()):
        return default_factors(model)
    values = np.exp(logs - logs.max())
    if values[-1].sum() ** 2 <= 20 * np.sum(values[-1] ** 2):
        return default_factors(model)
    values -= values.mean(axis=1, keepdims=True)
    explained = np.append(
        0.0, np.maximum.accumulate(np.maximum((values * values[-1]).mean(axis=1), 0.0))
    )
    if explained[-1] == 0:
        return single(model)
    work = np.diff(cuts) + 1.0 * (cuts[1:] == count)  # A leaf also draws its shock.
    gain = isotonic_regression(np.diff(explained) / work, weights=work).x
    paths = np.sqrt(np.maximum(gain / gain[-1], _MOST_CHOSEN**-2.0))
    factors = [1] * count
    for cut, wanted in zip(cuts[:-1], paths / paths[0], strict=True):
        factors[cut] = max(round(wanted / math.prod(factors)), 1)
    return tuple(factors)


@staged
def _parted(
    model: Degradation, leaf: Callable[[Race, Array, Array], Array], cuts: tuple[int, ...]
) -> Array:
    """Observations that share ever more of their stages with the last row."""
    runs = [
        model._groups(range(model.exposed + a, model.exposed + b))
        for a, b in itertools.pairwise(cuts)
    ]
    race = Race.of([group for run in runs for group in run], model.shock)
    run_of = [i for i, run in enumerate(runs) for _ in range(Race.of(run, model.shock).size)]
    shock_key, *keys = jax.random.split(jax.random.key(0), len(race.groups) + 1)
    rows = [group.sample(key, 2 * PILOT) for group, key in zip(race.groups, keys, strict=True)]
    own, other = jnp.split(jnp.concatenate([jnp.zeros((0, 2 * PILOT)), *rows]), 2, axis=1)
    shocks = model.shock.sample(shock_key, (2, PILOT))

    def sharing(last: Array) -> Array:
        times = jnp.where(np.array(run_of, int)[:, None] <= last, own, other)
        return leaf(race, times, jnp.where(last == len(runs) - 1, *shocks))

    return jax.lax.map(sharing, jnp.arange(len(runs)))
