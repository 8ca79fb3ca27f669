"""Bound Monte Carlo (Kumamoto, Tanaka and Inoue, 1977).

Some cut sets give a lower function and some path sets an upper one, with exact probabilities Q_L
and Q_U. Only the states between them are in doubt. They are drawn exactly, by walking their
decision diagram, so the variance is (Q_U - Q)(Q - Q_L) / n.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, ceil_div, stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.elementary import safe_log
from rarejax.core.errors import ModelError, listing
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.host import outside_trace
from rarejax.core.moments import Moments
from rarejax.core.staged import staged
from rarejax.core.summary import Mean
from rarejax.structure import bdd, leading
from rarejax.structure.circuit import Kernel
from rarejax.structure.diagram import Walk
from rarejax.structure.structure import Structure
from rarejax.system import birnbaum, brackets, known, words
from rarejax.system.curve import at_times, representative, underflow
from rarejax.system.model import System


class Brackets(eqx.Module):
    lower: Walk
    between: Walk


class BoundDetails(eqx.Module):
    lower: Array
    upper: Array


_fails = staged(Kernel.fails)
Sets = list[brackets.Members] | None


def _check(structure: Structure, sets: Sets, paths: bool) -> None:
    if sets:
        states = brackets.indicator(len(structure.names), sets) ^ paths
        for j in np.flatnonzero(outside_trace(lambda: _fails(structure._kernel, states)) == paths)[
            :1
        ]:
            kind = "path" if paths else "cut"
            names = listing(structure.names[i] for i in sets[j])
            raise ModelError(
                f"{{{names}}} is not a {kind} set of this structure. Remove it from {kind}_sets."
            )


def _brackets(
    structure: Structure, p: np.ndarray, q: np.ndarray, cuts: Sets, paths: Sets
) -> Brackets:
    _check(structure, cuts, paths=False)
    _check(structure, paths, paths=True)
    n = len(p)
    chosen = brackets.choose(structure, p) if cuts is None or paths is None else ([], [])
    upper = chosen[1] if paths is None else paths
    cubes: Sequence[leading.Cube] = [
        tuple(2 * i for i in members) for members in (chosen[0] if cuts is None else cuts)
    ]
    if cuts is None:
        costs = leading.costs_of(p, q)
        found = {*structure._leading(costs, leading.MOST), *cubes}
        best = sorted(found, key=lambda cube: (costs[list(cube)].sum(), cube))[: leading.MOST]
        cubes, doubt = known.fitting(best, lambda cubes: brackets.between(n, cubes, upper))
    else:
        doubt = bdd.build(brackets.between(n, cubes, upper), split=False)
    return Brackets(bdd.build(known.union(n, cubes), split=False).walk, doubt.walk)


def prepare(
    model: System, *, cut_sets: Any = None, path_sets: Any = None, times: Any = None
) -> Brackets:
    """The two bounds. Any choice leaves the estimate unbiased."""
    structure = model.structure
    structure._require_coherent("bound", "Use method='splitting'.")
    p, q = representative(model, times)
    cuts, paths = (
        None
        if sets is None
        else [tuple(sorted(set(map(structure._position, members)))) for members in sets]
        for sets in (cut_sets, path_sets)
    )
    return structure._latest(
        "bound", p, lambda: _brackets(structure, p, q, cuts, paths), cuts, paths
    )


@estimator(System, prepare, consumed=("cut_sets", "path_sets"))
def bound(
    key: Key,
    model: System,
    n: int,
    *,
    cut_sets: Any = None,
    path_sets: Any = None,
    times: Any = None,
    prepared: Any = None,
) -> Estimate:
    """The probability of failure of a coherent structure, from `n` states between two bounds.

    Args:
        cut_sets: Sets of names for the lower bound, instead of an automatic choice.
        path_sets: Sets of names for the upper bound.
        times: Times at which to give the probability, instead of the model's.
    """
    kernel = model.structure._kernel
    count = len(model.structure.names)
    value_key, extra_key, slope_key = jax.random.split(key, 3)

    def sample(p: Array, q: Array) -> tuple[Mean, Array, BoundDetails]:
        fixed = stop_gradient((p, q))

        def draw(key: Key, size: int) -> tuple[Array, Array]:
            states = words.pack(prepared.between(key, *fixed, size))
            return states, kernel.fails(states)

        def tally(key: Key, live: Array) -> Moments:
            return Moments.of_hits(
                words.count(draw(key, len(live))[1] & words.pack(live)), live.sum()
            )

        lower = prepared.lower.total(*fixed)
        doubt = prepared.between.total(*fixed)
        moments = stream(tally, value_key, n, max(2**19 // count, 512))
        mean = Mean(moments, safe_log(doubt), safe_log(lower), low=0.0, high=1.0)
        size = (
            ceil_div(min(birnbaum.affordable(kernel, count, 4 * n), n, 2**15), words.width())
            * words.width()
        )
        states, fails = draw(
            extra_key, size
        )  # Dropped by the compiler unless a gradient is wanted.
        log_weights = jnp.where(words.unpack(fails), safe_log(doubt / size), -np.inf)
        mean = birnbaum.with_slope(
            mean, p, known.slopes, q, slope_key, kernel, prepared.lower, states, log_weights
        )
        status = jnp.where(
            prepared.lower.roots[-1] > 0, underflow(lower + doubt * moments.mean, p, q), 0
        )
        return mean, status, BoundDetails(lower, lower + doubt)

    mean, status, details = at_times(model, times, sample)
    return from_summary("bound", mean, n, status=jnp.max(status), details=details)
