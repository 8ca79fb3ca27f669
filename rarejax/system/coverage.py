"""Coverage Monte Carlo (Kumamoto, Tanaka and Inoue, 1987), and its one-term form (Karp and Luby,
1985).

D1 and D2 are the first two sums of inclusion-exclusion over the cut sets, and the coverage `a` of a
state is the number of cut sets that have failed in it.

- Two terms: Q = D1 - D2 E[2 / a], with the state drawn given that a pair of cut sets has failed.
- One term: Q = D1 E[1 / a], given that one has.

The one-term form draws and counts cut sets on their zero-suppressed diagram, so it never lists
them.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.alias import AliasTable
from rarejax.core.arrays import Array, Key, ceil_div, stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.elementary import safe_log
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.structure import cut_sets
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.diagram import CompiledDiagram, Walk
from rarejax.structure.set_list import SetList
from rarejax.structure.structure import Structure, listed
from rarejax.system import birnbaum, words
from rarejax.system.brackets import indicator
from rarejax.system.curve import at_times, representative, underflow
from rarejax.system.model import System

_PAIRS_BY_DEFAULT = 400
_PAIRS_AT_MOST = 3000


class Cover(eqx.Module):
    walk: Walk
    members: Array | None
    """For the two-term form: which components are in each cut set, `(n, sets)`."""
    whole: CompiledDiagram | None
    """Every cut set, if `walk` has only some."""
    count: float = eqx.field(static=True)


class CoverageDetails(eqx.Module):
    first_term: Array
    missing: Array
    """A bound on the probability that a truncated list leaves out. The interval includes it."""
    terms: int = eqx.field(static=True)
    cut_sets: float = eqx.field(static=True)
    truncated: bool = eqx.field(static=True)


def _pair_logs(xp: Any, members: Array, log_p: Array) -> tuple[Array, Array, Array]:
    """The two cut sets of each pair, and the log probability that both fail."""
    j, k = (index.astype(np.int32) for index in np.triu_indices(members.shape[1], 1))
    members = members.astype(log_p.dtype)
    shared = members.T @ (members * log_p[:, None])
    return j, k, xp.diag(shared)[j] + xp.diag(shared)[k] - shared[j, k]


def prepare(
    model: System,
    *,
    terms: int | None = None,
    max_order: int | None = None,
    cutoff: float | None = None,
    most: int | None = None,
    times: Any = None,
    max_nodes: int = MAX_NODES,
) -> Cover:
    """The cut sets, and the choice of form."""
    structure = model.structure
    structure._require_coherent("coverage", "Use method='splitting'.")
    if terms not in (None, 1, 2):
        raise ModelError(f"terms must be 1, 2 or None, not {terms!r}.")
    if (cutoff is not None or most is not None) and model._on_host(0.0) is None:
        raise ModelError(
            "cutoff and most need concrete numbers."
            " Pass prepared=rarejax.system.coverage.prepare(model)."
        )
    costs = -np.log(np.maximum(representative(model, times)[0], 1e-300))
    settings = terms, max_order, cutoff, most, max_nodes
    return structure._latest(
        "coverage", costs, lambda: _cover(structure, costs, *settings), *settings
    )


def _cover(
    structure: Structure,
    costs: np.ndarray,
    terms: int | None,
    max_order: Any,
    cutoff: Any,
    most: Any,
    max_nodes: int,
) -> Cover:
    n = len(costs)
    whole = structure._family(max_nodes)
    family = whole
    count = total = cut_sets.count(whole)
    if (max_order, cutoff, most) != (None, None, None):
        sets = listed(whole, costs, max_order, cutoff, most)
        if (count := len(sets)) < total:
            flat = np.array([i for members in sets for i in members], np.int32)
            family = SetList(n, flat, np.cumsum([0, *map(len, sets)])).family
    if terms == 2 and count > _PAIRS_AT_MOST:
        raise ModelError(
            f"{count:,} cut sets have too many pairs. Use terms=1, or keep fewer with most=."
        )
    members = None
    if count > 1 and (terms == 2 or (terms is None and count <= _PAIRS_BY_DEFAULT)):
        members = indicator(n, sorted(cut_sets.best_first(family, costs)))
        # The two variances are about D2 ** 2 and D1 D2.
        if (
            terms is None
            and np.exp(_pair_logs(np, members, -costs)[2]).sum() > np.exp(-costs @ members).sum()
        ):
            members = None
    return Cover(family.walk, members, None if family is whole else whole.compiled, float(count))


def _block(walk: Walk) -> int:
    return int(np.clip(2**20 // (walk.total.program.size + len(walk.variables)), 64, 4096))


def _completed(key: Key, forced: Array, p: Array, q: Array) -> Array:
    """States in which the `forced` components have failed and the others are random, as floats."""
    size = forced.shape[1]
    return (
        forced | words.unpack(words.bernoulli(key, p, q, ceil_div(size, words.width())))[:, :size]
    ).astype(float)


def through_each(
    key: Key, walk: Walk, p: Array, q: Array, n: int, f: Callable[[Array, Array], Array]
) -> Moments:
    """For each component i, `f(a with i failed, a with i working)` where a cut set through i has
    otherwise failed.

    The cut set is drawn in proportion to the probability of its other members, by giving i a weight
    so large that the walk all but always takes it. Each observation is multiplied by the sum of
    those probabilities. `n` states are shared equally among the components.
    """
    count = len(p)
    size = _block(walk)
    total, sums = jax.value_and_grad(walk.total)(p)
    tilts = jnp.where(sums > 0, jnp.where(total > 0, 1e9 * total / sums, 1.0), p)
    chunk = min(size, count)
    repeats = size // chunk

    def tally(key: Key, live: Array) -> Moments:
        def some(item: tuple[Key, Array]) -> Moments:
            walk_key, state_key = jax.random.split(item[0])
            chosen = jnp.repeat(item[1], len(live))
            own = jnp.arange(count)[:, None] == chosen
            forced = walk(walk_key, jnp.where(own, tilts[:, None], p[:, None]), None, len(chosen))
            states = _completed(state_key, forced, p, q)
            values = f(walk.total(states), walk.total(jnp.where(own, 0.0, states)))
            values = jnp.where((forced & own).any(0), values * sums[chosen], 0.0)
            return Moments.of(values.reshape(chunk, -1), live)

        chosen = jnp.minimum(jnp.arange(count + -count % chunk), count - 1).reshape(-1, chunk)
        parts = jax.lax.map(some, (jax.random.split(key, len(chosen)), chosen))
        return jax.tree.map(lambda leaf: leaf.ravel()[:count], parts)

    return stream(tally, key, max(ceil_div(n, count), 2), repeats)


def _slopes(p: Array, log_unit: Array, q: Array, key: Key, prepared: Cover, n: int) -> Array:
    if prepared.whole is not None:
        return jnp.full_like(p, np.nan)
    # Component i decides the outcome when a cut set through it has otherwise failed, and no other
    # has.
    moments = through_each(
        key, prepared.walk, p, q, n, lambda with_i, without: (without == 0) / with_i
    )
    return moments.mean * jnp.exp(moments.log_scale - log_unit)


def _sampler(
    prepared: Cover, p: Array, first: Array
) -> tuple[Callable[[Key, int], Array], float, dict[str, Any]]:
    """How to draw the forced components, the numerator over the coverage, and the terms of the
    `Mean`.
    """
    members = prepared.members
    if members is None:
        terms = {"log_factor": safe_log(first), "low": 0.0, "high": 1.0}
        return lambda key, size: prepared.walk(key, p, None, size), 1.0, terms
    j, k, logs = _pair_logs(jnp, members, jnp.maximum(safe_log(p), -1e4))
    weights = jnp.exp(logs - jnp.max(logs))
    table = AliasTable.of(weights)

    def draw(key: Key, size: int) -> Array:
        pair = table.draw(key, size)
        return members[:, jnp.asarray(j)[pair]] | members[:, jnp.asarray(k)[pair]]

    log_second = jnp.where(first > 0, jnp.max(logs) + jnp.log(weights.sum()), -np.inf)
    return (
        draw,
        -2.0,
        {"log_factor": log_second, "log_offset": safe_log(first), "low": -1.0, "high": 0.0},
    )


@estimator(System, prepare)
def coverage(
    key: Key,
    model: System,
    n: int,
    *,
    terms: int | None = None,
    max_order: int | None = None,
    cutoff: float | None = None,
    most: int | None = None,
    times: Any = None,
    max_nodes: int = MAX_NODES,
    prepared: Any = None,
) -> Estimate:
    """The probability of failure of a coherent structure, from `n` states in which a cut set has
    failed.

    Args:
        terms: 1 or 2, by default the form with the smaller variance.
        max_order: Keep only the cut sets with at most this many members.
        cutoff: Keep only those at least this likely.
        most: Keep only this many of the likeliest.
        times: Times at which to give the probability, instead of the model's.
        max_nodes: The budget of the decision diagram that the cut sets come from.
    """
    value_key, slope_key = jax.random.split(key)

    def sample(p: Array, q: Array) -> tuple[Mean, Array, tuple[Array, Array]]:
        fixed_p, fixed_q = stop_gradient((p, q))
        first = prepared.walk.total(fixed_p)
        missing = (
            0 * first
            if prepared.whole is None
            else jnp.maximum(prepared.whole(fixed_p) - first, 0.0)
        )
        forced, numerator, form = _sampler(prepared, fixed_p, first)

        def tally(key: Key, live: Array) -> Moments:
            set_key, state_key = jax.random.split(key)
            covered = prepared.walk.total(
                _completed(state_key, forced(set_key, len(live)), fixed_p, fixed_q)
            )
            return Moments.of(numerator / jnp.maximum(covered, abs(numerator)), live)

        mean = Mean(
            stream(tally, value_key, n, _block(prepared.walk)),
            log_missing=safe_log(missing),
            **form,
        )
        status = worst(
            underflow(first + missing, p, q) * (prepared.count > 0),
            when(missing > first, Status.TRUNCATED),
        )
        return (
            birnbaum.with_slope(mean, p, _slopes, q, slope_key, prepared, n),
            status,
            (first, missing),
        )

    mean, status, sums = at_times(model, times, sample)
    terms = 1 if prepared.members is None else 2
    details = CoverageDetails(*sums, terms, prepared.count, prepared.whole is not None)  # type: ignore[call-arg]
    return from_summary("coverage", mean, n, status=jnp.max(status), details=details)
