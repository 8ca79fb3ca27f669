"""The probabilities behind the importance measures that a gradient does not give."""

import jax
import numpy as np

from rarejax.core.arrays import Array, Key, to_host
from rarejax.core.moments import Moments
from rarejax.core.staged import staged
from rarejax.structure import bdd, cut_sets
from rarejax.structure.diagram import Walk
from rarejax.structure.structure import Structure
from rarejax.system import known
from rarejax.system.coverage import through_each

_EXACT_MEMBERSHIPS = 30_000
_SAMPLES_EACH = 512
_MOST_WORK = 3e9


def pinned(
    structure: Structure,
    max_nodes: int,
    p: np.ndarray,
    q: np.ndarray,
    which: np.ndarray,
    failed: bool,
) -> np.ndarray:
    """The exact probability of failure with each component of `which` in turn certain to fail, or
    to work.
    """
    diagram = structure._diagram(max_nodes).compiled
    values = [np.zeros(0)]
    size = max(2**23 // diagram.program.size, 1)
    for start in range(0, len(which), size):
        own = np.arange(len(p))[:, None] == which[start : start + size]
        values.append(
            diagram.on_host(
                np.where(own, failed, p[:, None]), np.where(own, not failed, q[:, None])
            )
        )
    return np.concatenate(values)


@staged
def _sampled(key: Key, walk: Walk, p: Array, q: Array, n: int) -> Moments:
    return through_each(
        key, walk, p, q, n, lambda with_i, without: 1 / jax.numpy.maximum(with_i - without, 1.0)
    )


def through_cut_sets(
    key: Key, structure: Structure, max_nodes: int, p: np.ndarray, q: np.ndarray
) -> tuple[Array, Array]:
    """For each component, the probability that some minimal cut set holding it has failed, and its
    standard error.

    It is exact for short lists, sampled by Karp and Luby's method for long ones, and NaN with no
    diagram.
    """
    n = len(p)
    try:
        family = structure._family(max_nodes)
    except bdd.DiagramTooLarge:
        return np.full(n, np.nan), np.full(n, np.nan)
    if (
        sum(size * count for size, count in cut_sets.counts_by_order(family).items())
        <= _EXACT_MEMBERSHIPS
    ):
        holding: list[list[tuple[int, ...]]] = [[] for _ in range(n)]
        for members in cut_sets.best_first(family, np.ones(n)):
            for i in members:
                holding[i].append(tuple(2 * j for j in members))
        try:
            return np.array(
                [
                    bdd.build(known.union(n, cubes), max_nodes).compiled.on_host(p, q)
                    for cubes in holding
                ]
            ), np.zeros(n)
        except bdd.DiagramTooLarge:
            pass
    each = int(np.clip(_MOST_WORK / (n * len(family)), 32, _SAMPLES_EACH))
    moments = to_host(_sampled(key, family.walk, p, q, each * n))
    return p * moments.value, p * np.maximum(moments.error, moments.mean / moments.count) * np.exp(
        moments.log_scale
    )
