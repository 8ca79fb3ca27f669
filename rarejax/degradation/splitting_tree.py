"""The tree of paths that splitting grows (Borodina and Lukashenko, section 3).

Each path is copied R_i times on entering stage i, so one tree, or group, has D = R_M ... R_{K-1}
leaves. With every factor 1 it is a single path, which is how the other estimators use it.
"""

import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Array, Float, Int, Key
from rarejax.core.validation import as_count
from rarejax.degradation.model import Degradation, exposed_count, stage_groups
from rarejax.degradation.stages import SumVersusShock, is_constant

Factors: TypeAlias = tuple[int, ...]
"""R_M to R_{K-1}."""

GivenFactors: TypeAlias = int | Sequence[int] | Int[AnyArray, "..."]
"""A factor for each exposed stage, or one for all of them."""

# A block holds the times of every leaf of several trees at once, so this bounds its memory.
_MOST_LEAVES = 1 << 16


def no_splitting(model: Degradation) -> Factors:
    return (1,) * exposed_count(model)


def as_factors(model: Degradation, factors: GivenFactors) -> Factors:
    stages = exposed_count(model)
    given: tuple[object, ...] = (factors,) * stages
    if np.ndim(factors) and isinstance(factors, Iterable):
        given = tuple(factors)
    if len(given) != stages:
        raise ModelError(
            f"factors must have one number for each of the {stages} exposed stages, not"
            f" {len(given)}."
        )
    checked = tuple(as_count("Each of factors", factor) for factor in given)
    if math.prod(checked) > _MOST_LEAVES:
        raise ModelError(
            f"The product of factors, a group's leaves, must be at most {_MOST_LEAVES}. Split less."
        )
    return checked


def grow_trees(
    key: Key, model: Degradation, factors: Factors, trees: int, *, skip_last_stage: bool = False
) -> tuple[SumVersusShock, Float[Array, "stages leaves*trees"]]:
    """The failure event with its stages in the order of the rows, and the times at the leaves.

    Leaf j of tree i is column `j * trees + i`. A last stage that is skipped has no row.
    """
    paths_at = list(itertools.accumulate(factors, operator.mul))
    leaves = paths_at[-1]
    drawn_stages = len(factors) - skip_last_stage

    groups = []
    rows = [jnp.zeros((0, leaves * trees))]
    # Consecutive stages with no split between them have equally many paths, and are drawn together.
    for paths, stages in itertools.groupby(range(drawn_stages), paths_at.__getitem__):
        for group in stage_groups(model, [model.exposed + stage for stage in stages]):
            groups.append(group)
            if not is_constant(group.law):
                times = group.sample(jax.random.fold_in(key, len(groups)), paths * trees)
                # All the leaves that descend from a path share its time.
                rows.append(jnp.tile(times, (1, leaves // paths)))
    groups += stage_groups(model, range(model.exposed + drawn_stages, model.count))
    return SumVersusShock.of(groups, model.shock), jnp.concatenate(rows)
