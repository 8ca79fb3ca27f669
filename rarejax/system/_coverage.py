"""Coverage Monte Carlo (Kumamoto, Tanaka and Inoue, 1987; section 6 of Kumamoto's review).

D_1 and D_2 are the first two sums of inclusion-exclusion over the minimal cut sets (equations 37
and 38). The coverage α(b) of a state b is the number of cut sets that have failed in it (35). With
N states b_ν drawn given that a pair of cut sets has failed,

    Q_3 = D_1 - D_2 (1 / N) Σ 2 / α(b_ν).                                          (equation 45)

The table of pairs grows as the square of the number of cut sets, and where they overlap much the
subtraction cancels. So we also have the one-term form of Karp and Luby (1985), with the states
drawn given that one cut set has failed:

    Q = D_1 (1 / N) Σ 1 / α(b_ν).

That form draws and counts cut sets on their zero-suppressed diagram, and never lists them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.elementary import safe_log
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator, with_prepared
from rarejax.core.keys import key_words
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal, Method, Options, Plan, Uncompiled
from rarejax.core.resampling import AliasTable
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, StatusCode, Times
from rarejax.core.work import Work, in_numpy, try_block
from rarejax.structure import cut_sets
from rarejax.structure.analysis import StructureAnalysis
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.diagram import CompiledDiagram, Walk
from rarejax.structure.set_list import SetList
from rarejax.structure.structure import analysis_of
from rarejax.system import birnbaum
from rarejax.system.bounding_sets import incidence
from rarejax.system.cut_set_sampling import block_size, completed_states, through_each_component
from rarejax.system.model import System, failed_and_working_on_host
from rarejax.system.planning import block_plan
from rarejax.system.times import at_times, representative_probabilities, underflow_status

# Tuned: the table of pairs is built in every call. At 400 cut sets it has 80,000 rows, whose cost
# is slight beside a block's. At 3,000 it has 4.5 million.
_MOST_SETS_FOR_PAIRS_BY_DEFAULT = 400
_MOST_SETS_FOR_PAIRS = 3000

# Tuned: the block of a short run in NumPy. Where cut sets hardly overlap, as in the rare trees of
# `bench.first_answer`, so few samples reach 1%.
_SHORT_BLOCK = 384


class CutSetTables(eqx.Module):
    """The cut sets to sample from.

    Attributes:
        walk: Their diagram.
        members: For the two-term form, which components are in each. Otherwise `None`.
        whole: The diagram of every cut set, if `walk` has only some.
        count: How many there are in `walk`.
    """

    walk: Walk
    members: Bool[AnyArray, "components sets"] | None
    whole: CompiledDiagram | None
    count: float = eqx.field(static=True)


class CoverageDetails(eqx.Module):
    """What a run of `coverage` was based on.

    Attributes:
        first_term: D_1, the sum of the cut sets' probabilities, or rare-event approximation.
        missing: A bound on the probability that a truncated list leaves out. The interval includes
            it.
        terms: 1 or 2, the form that was used.
        cut_sets: The number of cut sets that were sampled from.
        truncated: Whether they were fewer than all.
    """

    first_term: Float[Array, "*times"]
    missing: Float[Array, "*times"]
    terms: int = eqx.field(static=True)
    cut_sets: float = eqx.field(static=True)
    truncated: bool = eqx.field(static=True)


class _Limits(NamedTuple):
    """The user's limits on the list of cut sets."""

    max_order: int | None
    cutoff: float | None
    most: int | None


class _Pairs(NamedTuple):
    j: Int[np.ndarray, " pairs"]
    k: Int[np.ndarray, " pairs"]
    log_probability: Float[AnyArray, " pairs"]
    """That both cut sets have failed."""


def _pairs(
    members: Bool[AnyArray, "components sets"], log_p: Float[AnyArray, " components"]
) -> _Pairs:
    """The terms of D_2: every j < k, with the product of P_i over the union of C_j and C_k."""
    xp = namespace(log_p)
    j, k = (index.astype(np.int32) for index in np.triu_indices(members.shape[1], 1))
    members = members.astype(log_p.dtype)
    log_intersection = members.T @ (members * log_p[:, None])
    log_single = xp.diag(log_intersection)
    return _Pairs(j, k, log_single[j] + log_single[k] - log_intersection[j, k])


def prepare(
    model: System,
    *,
    terms: int | None = None,
    max_order: int | None = None,
    cutoff: float | None = None,
    most: int | None = None,
    times: Times | None = None,
    max_nodes: int = MAX_NODES,
) -> CutSetTables:
    """Find the minimal cut sets and choose the form, for `prepared=`.

    Args:
        model: The system. `cutoff` and `most` need its numbers to be concrete.
        terms: 1 or 2, by default the form with the smaller variance.
        max_order: Keep only the cut sets with at most this many members.
        cutoff: Keep only the cut sets that are at least this likely.
        most: Keep only this many of the likeliest cut sets.
        times: The times of the curve. The choices are made for the middle one.
        max_nodes: The budget of the decision diagram that the cut sets come from.
    """
    analysis = analysis_of(model.structure)
    analysis.require_coherent("coverage", "Use method='splitting'.")
    if terms not in (None, 1, 2):
        raise ModelError(f"terms must be 1, 2 or None, not {terms!r}.")
    needs_numbers = cutoff is not None or most is not None
    if needs_numbers and failed_and_working_on_host(model, 0.0) is None:
        raise ModelError(
            "cutoff and most need concrete numbers."
            " Pass prepared=rarejax.system.coverage.prepare(model)."
        )
    p, _ = representative_probabilities(model, times)
    costs = -np.log(np.maximum(p, 1e-300))
    settings = (terms, _Limits(max_order, cutoff, most), max_nodes)
    return analysis.memoized(
        "coverage", costs, lambda: _tables(analysis, costs, *settings), *settings
    )


def _tables(
    analysis: StructureAnalysis,
    costs: Float[np.ndarray, " components"],
    terms: int | None,
    limits: _Limits,
    max_nodes: int,
) -> CutSetTables:
    components = len(costs)
    whole = analysis.minimal_sets(max_nodes)
    kept = whole
    count = cut_sets.count(whole)
    if any(limit is not None for limit in limits):
        sets = cut_sets.listed(whole, costs, *limits)
        if len(sets) < count:
            count = len(sets)
            flat = np.array([member for members in sets for member in members], np.int32)
            starts = np.cumsum([0, *map(len, sets)])
            kept = SetList(components, flat, starts).family

    if terms == 2 and count > _MOST_SETS_FOR_PAIRS:
        raise ModelError(
            f"{count:,} cut sets have too many pairs. Use terms=1, or keep fewer with most=."
        )
    may_use_pairs = terms == 2 or (terms is None and count <= _MOST_SETS_FOR_PAIRS_BY_DEFAULT)
    members = None
    if count > 1 and may_use_pairs:
        members = incidence(components, sorted(cut_sets.best_first(kept, costs)))
        if terms is None and not _two_terms_are_better(members, -costs):
            members = None
    return CutSetTables(kept.walk, members, None if kept is whole else whole.compiled, float(count))


def _two_terms_are_better(
    members: Bool[np.ndarray, "components sets"], log_p: Float[np.ndarray, " components"]
) -> bool:
    """The variances are about D_2 ** 2 with two terms, and D_1 D_2 with one."""
    d_1 = np.exp(log_p @ members).sum()
    d_2 = np.exp(_pairs(members, log_p).log_probability).sum()
    return not d_2 > d_1


class _Form(NamedTuple):
    """The estimate `exp(log_offset) + exp(log_factor) * mean(numerator / α)`."""

    draw_forced: Callable[[Key, int], Bool[Array, "components samples"]]
    """Draws the members of one cut set, or of a pair."""
    numerator: float
    log_factor: Float[Array, ""]
    log_offset: Float[Array, ""] | float
    low: float
    high: float
    """The range of `numerator / α`."""


def _one_term_form(tables: CutSetTables, p: Float[Array, " components"], d_1: Array) -> _Form:
    """Q = D_1 E[1 / α]."""

    def draw_set(key: Key, size: int) -> Bool[Array, "components samples"]:
        return tables.walk(key, p, None, size)

    return _Form(draw_set, 1.0, log_factor=safe_log(d_1), log_offset=-np.inf, low=0.0, high=1.0)


def _two_term_form(tables: CutSetTables, p: Float[Array, " components"], d_1: Array) -> _Form:
    """Q = D_1 + D_2 E[-2 / α]."""
    members = tables.members
    assert members is not None
    # A finite stand-in for log 0, since the product of matrices would turn -inf into NaN.
    pairs = _pairs(members, jnp.maximum(safe_log(p), -1e4))
    log_largest = jnp.max(pairs.log_probability)
    weights = jnp.exp(pairs.log_probability - log_largest)
    alias_table = AliasTable.of(weights)

    def draw_pair(key: Key, size: int) -> Bool[Array, "components samples"]:
        pair = alias_table.draw(key, size)
        return members[:, jnp.asarray(pairs.j)[pair]] | members[:, jnp.asarray(pairs.k)[pair]]

    log_d_2 = jnp.where(d_1 > 0, log_largest + jnp.log(weights.sum()), -np.inf)
    return _Form(draw_pair, -2.0, log_factor=log_d_2, log_offset=safe_log(d_1), low=-1.0, high=0.0)


def _importances(
    p: Float[Array, " components"],
    log_unit: Float[Array, ""],
    q: Float[Array, " components"],
    key: Key,
    tables: CutSetTables,
    n: int,
) -> Float[Array, " components"]:
    """dQ/dp_i is the probability that the rest of a cut set with i has failed, and no other set."""
    if tables.whole is not None:
        # The sets that were left out may hold most of a component's importance.
        return jnp.full_like(p, np.nan)
    moments = through_each_component(
        key, tables.walk, p, q, n, lambda with_i, without_i: (without_i == 0) / with_i
    )
    return moments.mean * jnp.exp(moments.log_scale - log_unit)


class _AtOneTime(NamedTuple):
    mean: Mean
    status: StatusCode
    d_1: Float[Array, ""]
    missing: Float[Array, ""]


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
    times: Times | None = None,
    max_nodes: int = MAX_NODES,
    prepared: CutSetTables | None = None,
) -> Estimate:
    """Estimate the probability of failure Q of a coherent structure by coverage Monte Carlo.

    The sum D_1 of the minimal cut sets' probabilities counts a failed state once for each of the α
    sets that have failed in it. This method samples failed states to correct that. Its one-term
    form is `D_1 mean(1 / α)`, and its two-term form is `D_1 - D_2 mean(2 / α)`, where D_2 is the
    sum over pairs of sets. The rarer the failure, the smaller its relative error. It needs the cut
    sets to fit in a diagram, and is poor where failure is common and they overlap much.

    Args:
        key: A JAX random key.
        model: The system, which must have no negations.
        n: The number of states.
        terms: 1 or 2, by default the form with the smaller variance.
        max_order: Keep only the cut sets with at most this many members.
        cutoff: Keep only the cut sets that are at least this likely.
        most: Keep only this many of the likeliest cut sets.
        times: Times at which to give the probability, instead of the model's `time`.
        max_nodes: The budget of the decision diagram that the cut sets come from.
        prepared: The result of `coverage.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate`, whose `details` give the `first_term` D_1, the number of `cut_sets`, the
        `terms` used, and whether the list was `truncated`. If it was, the interval includes
        `details.missing`, a bound on what was left out, and the gradient is NaN. The status is
        `TRUNCATED` if that bound exceeds D_1.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> voter = rj.System(rj.at_least(3, "a", "b", "c", "d"), 1e-5)
        >>> result = rj.system.coverage(jax.random.key(0), voter, 1000)
        >>> print(f"{result.value:.2e} from {result.details.cut_sets:.0f} cut sets")
        4.00e-15 from 4 cut sets

    References:
        H. Kumamoto, T. Tanaka and K. Inoue (1987), A new Monte Carlo method for evaluating
        system-failure probability, IEEE Transactions on Reliability R-36(1), 63-68.

        R. M. Karp and M. Luby (1985), Monte-Carlo algorithms for the planar multiterminal network
        reliability problem, Journal of Complexity 1(1), 45-64.
    """
    assert prepared is not None
    value_key, gradient_key = jax.random.split(key)
    has_pairs = prepared.members is not None

    def at_probabilities(
        p: Float[Array, " components"], q: Float[Array, " components"]
    ) -> _AtOneTime:
        fixed_p, fixed_q = stop_gradient((p, q))
        d_1 = prepared.walk.total(fixed_p)
        missing = 0 * d_1
        if prepared.whole is not None:
            missing = jnp.maximum(prepared.whole(fixed_p) - d_1, 0.0)
        form = (_two_term_form if has_pairs else _one_term_form)(prepared, fixed_p, d_1)

        def draw_block(key: Key, mask: Bool[Array, " samples"]) -> Moments:
            set_key, state_key = jax.random.split(key)
            b = completed_states(state_key, form.draw_forced(set_key, len(mask)), fixed_p, fixed_q)
            alpha = prepared.walk.total(b)
            # α is at least the number of sets that were forced, unless no set can fail at all.
            return Moments.of(form.numerator / jnp.maximum(alpha, abs(form.numerator)), mask)

        mean = Mean(
            stream(draw_block, value_key, n, block_size(prepared.walk)),
            log_factor=form.log_factor,
            log_offset=form.log_offset,
            low=form.low,
            high=form.high,
            log_missing=safe_log(missing),
        )
        status = worst(
            underflow_status(d_1 + missing, p, q) * (prepared.count > 0),
            when(missing > d_1, Status.TRUNCATED),
        )
        mean = birnbaum.with_gradient(mean, p, _importances, q, gradient_key, prepared, n)
        return _AtOneTime(mean, status, d_1, missing)

    run = at_times(model, times, at_probabilities)
    details = CoverageDetails(
        first_term=run.d_1,
        missing=run.missing,
        terms=2 if has_pairs else 1,
        cut_sets=prepared.count,
        truncated=prepared.whole is not None,
    )
    return from_summary("coverage", run.mean, n, status=jnp.max(run.status), details=details)


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    options = with_prepared(coverage, model, options)
    # A sample draws every component, and makes a pass over the diagram to count its coverage.
    nanoseconds = 30 * len(model.structure.names) + 2 * options["prepared"].walk.total.program.size
    return replace(block_plan(coverage, options, nanoseconds), uncompiled=Uncompiled(_SHORT_BLOCK))


def pilot_run(key: Key, model: System, plan: Plan, most: int) -> Estimate:
    """One block of at most `most` samples, in NumPy if a short run could be afforded there."""
    work = Work(coverage, key_words(key), model, min(_SHORT_BLOCK, most), dict(plan.options))
    short = in_numpy(work)
    if short.affordable_evals >= 2 * short.n:
        return short.block(work.key, short.n)
    return try_block(work._replace(n=min(plan.n, most)), 0)


METHOD = Method(coverage, plan)
