"""The probabilities behind the importance measures that a gradient does not give."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.moments import Moments
from rarejax.core.staged import staged
from rarejax.core.types import Array, Float, Int, Key
from rarejax.structure import bdd, cut_sets, operative_sets
from rarejax.structure.diagram import Walk
from rarejax.structure.dominant_cut_sets import Cube, any_cube
from rarejax.structure.gates import Builder
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system import exact_part
from rarejax.system.cut_set_sampling import through_each_component
from rarejax.system.folding import Switches, folded, with_each_reversed

# Tuned: these bound the time of `rarejax.importance` on the industrial trees. Up to this total
# length of the cut sets, each component gets an exact diagram of its own.
_MOST_EXACT_MEMBERSHIPS = 30_000
# Those share one diagram if it is this small.
_MOST_SHARED_NODES = 30_000
# Beyond that length, each gets as many samples in this range as a budget of visits to nodes allows.
_SAMPLES_PER_COMPONENT = (32, 512)
_MOST_NODE_VISITS = 3e9

_VALUES_AT_ONCE = 2**23  # 64 megabytes.


class Probabilities(NamedTuple):
    value: Float[np.ndarray, " components"]
    std_error: Float[np.ndarray, " components"]


def given_each_state(
    structure: Structure,
    switches: Switches,
    max_nodes: int,
    p: Float[np.ndarray, " components"],
    q: Float[np.ndarray, " components"],
    which: Int[np.ndarray, " chosen"],
    failed: bool,
) -> Float[np.ndarray, " chosen"]:
    """The exact Q, given that each component of `which` in turn has `failed`, or works."""
    diagram = analysis_of(folded(structure, switches)).diagram(max_nodes)
    chunk = max(_VALUES_AT_ONCE // len(diagram), 1)
    values = np.zeros(len(which))
    for start in range(0, len(which), chunk):
        is_given = np.arange(len(p))[:, None] == which[start : start + chunk]
        given_p = np.where(is_given, failed, p[:, None])
        given_q = np.where(is_given, not failed, q[:, None])
        values[start : start + chunk] = diagram.probability(given_p, given_q)

    if switches:
        shared = with_each_reversed(structure, switches, max_nodes)
        if_reversed = np.full(len(p), np.nan)
        if shared is not None:
            if_reversed[list(switches.states)] = shared.probabilities(p, q)[list(shared.tops)]
        is_reversed = np.isin(which, switches.working if failed else switches.failed)
        values = np.where(is_reversed, if_reversed[which], values)
    return values


def in_a_failed_cut_set(
    key: Key,
    structure: Structure,
    max_nodes: int,
    p: Float[np.ndarray, " components"],
    q: Float[np.ndarray, " components"],
) -> Probabilities:
    """For each component, the probability that a minimal cut set which holds it has failed.

    This is the numerator of the Fussell-Vesely importance. It is exact for a short list of sets,
    sampled for a long one, and NaN if the sets do not fit in a diagram. With negations a set counts
    only along with its success terms, and a long list gives NaN too.
    """
    components = len(p)
    analysis = analysis_of(structure)
    unknown = Probabilities(np.full(components, np.nan), np.full(components, np.nan))
    try:
        sets = analysis.minimal_sets(max_nodes)
    except bdd.DiagramTooLarge:
        return unknown

    memberships = sum(order * count for order, count in cut_sets.counts_by_order(sets).items())
    if memberships <= _MOST_EXACT_MEMBERSHIPS:
        listed = list(cut_sets.best_first(sets, np.ones(components)))
        try:
            if analysis.coherent:
                exact = _of_unions(listed, max_nodes, p, q)
            else:
                function = analysis.diagram(max_nodes, split=False)
                exact = operative_sets.probability_by_component(function, listed, p, q, max_nodes)
            return Probabilities(exact, np.zeros(components))
        except bdd.DiagramTooLarge:
            pass
    if not analysis.coherent:
        return unknown

    each = int(np.clip(_MOST_NODE_VISITS / (components * len(sets)), *_SAMPLES_PER_COMPONENT))
    moments = to_host(_by_sampling(key, sets.walk, p, q, each * components))
    # A sample with no scatter is still allowed the effect of one more observation.
    error = np.maximum(moments.error, moments.mean / moments.count)
    return Probabilities(p * moments.value, p * error * np.exp(moments.log_scale))


def _of_unions(
    sets: Sequence[Sequence[int]],
    max_nodes: int,
    p: Float[np.ndarray, " components"],
    q: Float[np.ndarray, " components"],
) -> Float[np.ndarray, " components"]:
    components = len(p)
    sets_holding: list[list[Cube]] = [[] for _ in range(components)]
    for members in sets:
        for member in members:
            sets_holding[member].append(exact_part.as_cube(members))
    builder = Builder(components)
    unions = builder.finish([any_cube(builder, cubes) for cubes in sets_holding])
    try:
        shared = bdd.build(unions, min(max_nodes, _MOST_SHARED_NODES))
        return shared.probabilities(p, q)[list(shared.tops)]
    except bdd.DiagramTooLarge:
        # Each union then gets an order of its own.
        apart = (
            bdd.build(exact_part.union(components, cubes), max_nodes) for cubes in sets_holding
        )
        return np.array([union.probability(p, q) for union in apart])


@staged
def _by_sampling(
    key: Key, sets: Walk, p: Float[Array, " components"], q: Float[Array, " components"], n: int
) -> Moments:
    def one_over_coverage(with_i: Array, without_i: Array) -> Array:
        # The difference counts the failed sets that hold the component.
        return 1 / jnp.maximum(with_i - without_i, 1.0)

    return through_each_component(key, sets, p, q, n, one_over_coverage)
