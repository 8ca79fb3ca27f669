"""Multilevel Monte Carlo over nested lists of cut sets (Nagapetyan, Aslett and Vollmer, 2016).

The source is a talk, and numbers no equations. It takes nested lists of the minimal cut sets,

    C_0 ⊂ C_1 ⊂ ... ⊂ C_L = C,    T_l = min over C in C_l of (max over i in C of τ_i),

where τ_i are the components' lifetimes (`prepare`). A short list gives a lifetime that is cheap and
a little too long, and T_L is the system's own. The telescoping sum is

    E[f(T_L)] = E[f(T_0)] + Σ_{l=1}^{L} E[f(T_l) - f(T_{l-1})].

Term l is the mean of N_l samples of its own, in each of which both lifetimes come from the same τ
(`level_term`). If one such sample has the variance σ_l², the sum has the variance Σ σ_l² / N_l
(`TelescopingSum`). For a standard error ε, the cost is least with (`optimal_counts`)

    N_l = ε⁻² (σ_l / sqrt|C_l|) Σ_k σ_k sqrt|C_k|.

We depart from the source in four ways.

- The last level in use always takes the whole list, so there is no bias however few are used. The
  source stops once the bias is within its tolerance. `allocation` has the adaptive steps.
- A level's cost is its running time and not |C_l|, since drawing τ can cost more than a few sets.
- A correction is rarely nonzero, so σ_l² allows for one that was not seen (`unseen_corrections`).
- By default the sets are ordered by an exact probability, and the levels grow fourfold.
  `selection="source"` gives the source's rule (`level_selection`).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete, namespace, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.interval import ErrorModel
from rarejax.core.keys import key_words
from rarejax.core.moments import Moments
from rarejax.core.random import LEAST_FLOAT32_ERROR
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean, Summary
from rarejax.core.types import AnyArray, Array, Float, Int, Key, Numbers, StatusCode, Times
from rarejax.core.validation import as_count, one_of
from rarejax.core.work import Work, try_block
from rarejax.lifetime import allocation, level_selection
from rarejax.lifetime.heavy_tails import has_infinite_variance, survival_diagram
from rarejax.lifetime.hierarchy import Hierarchy, listed_sets, unlisted_hierarchy
from rarejax.lifetime.laws import check_structure, laws_of
from rarejax.lifetime.planning import prepared_options
from rarejax.lifetime.quantiles import SampledQuantiles, quantile_grid
from rarejax.lifetime.sampling import Sampling, level_moments
from rarejax.lifetime.target import FUNCTIONS, LifetimeFunction, Target, as_target
from rarejax.lifetime.unseen_corrections import level_variances
from rarejax.structure.set_kernel import SetKernel
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System

# Tuned: the fewest samples that one number `n` gives a level. Fewer would leave its error to the
# allowance for an unseen correction. Checked on the case of `mlmc` in tests/contract.
_FEWEST_DEFAULT_SAMPLES = 256

# Tuned: a positive quantity that is within so many errors of 0 has been lost in the cancellation
# between levels. Checked on "grown-20-by-1" in tests/problems/lifetime.py.
_LEAST_ERRORS_FROM_ZERO = 3

# Tuned: the levels' third moments rest on few nonzero corrections, so the skewness is capped at
# that of a mean with a single hit. Checked on the coverage in tests/lifetime/test_mlmc.py.
_LARGEST_SKEW = 1.0


def prepare(model: System, *, selection: str = "likelihood") -> Hierarchy:
    """Sort a structure's cut sets or path sets into the nested levels of `mlmc`.

    Gates and graphs cost less to evaluate than their components' lifetimes do to draw, so they have
    one level. The result is memoized, and any levels leave the estimate unbiased.

    Args:
        model: The system.
        selection: `"likelihood"` orders the sets by their probability of failing before the system
            does, in levels that grow fourfold. `"source"` is the rule of Nagapetyan, Aslett and
            Vollmer, in levels that double, and needs a model that is not traced.

    Returns:
        The value for `prepared=`. Its `sizes` are the numbers of sets at each level.

    Examples:
        >>> import itertools
        >>> import rarejax as rj
        >>> sets = rj.Structure.from_cut_sets(itertools.combinations(range(8), 3))
        >>> model = rj.System(sets, rj.dist.Exponential(1.0))
        >>> rj.lifetime.mlmc.prepare(model, selection="source").sizes.tolist()
        [8, 15, 29, 56]
    """
    one_of("selection", selection, ("likelihood", "source"))
    check_structure(model.structure)
    sets = listed_sets(model.structure)
    if sets is None:
        return unlisted_hierarchy(model)
    has_numbers = is_concrete((model.components, model.parameters))
    if selection == "source" and not has_numbers:
        raise ModelError(
            "selection='source' needs concrete numbers."
            " Pass prepared=rarejax.lifetime.mlmc.prepare(...)."
        )
    # The levels do not depend on the model's time, which may be traced.
    timeless = System(model.structure, model.components, parameters=model.parameters)
    known = timeless if has_numbers else None

    def nested_lists() -> tuple[SetKernel, Int[np.ndarray, " levels"]]:
        # C_l is C_{l-1} and the sets of `additions[l]`.
        if selection == "source":
            additions = level_selection.by_source(timeless, sets)
        else:
            additions = level_selection.by_likelihood(known, sets)
        sizes = np.cumsum([len(added) for added in additions], dtype=np.int32)
        return SetKernel.of(sets, additions), sizes

    leaves, tree = jax.tree.flatten(to_host(known))
    numbers = np.concatenate([np.zeros(0), *map(np.ravel, leaves)])
    analysis = analysis_of(model.structure)
    kernel, sizes = analysis.memoized("levels", numbers, nested_lists, selection, tree)
    return Hierarchy(kernel, sizes, survival_diagram(model))


def level_term(
    f: Target,
    level: Int[Array, ""],
    T_l: Float[Array, " samples"],
    T_below: Float[Array, " samples"],
) -> Float[Array, "*value samples"]:
    """Samples of a term of the telescoping sum: f(T_0), or f(T_l) - f(T_{l-1})."""
    return f(T_l) - jnp.where(level > 0, f(T_below), 0.0)


def optimal_counts(
    variance: Float[np.ndarray, "levels elements"], cost: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, " levels"]:
    """N_l, from `variance` = σ_l² / ε² and the `cost` that stands for |C_l|."""
    C = cost[:, None]
    N = np.sqrt(variance / C) * np.sqrt(variance * C).sum(0)
    # For an array of answers, each level serves the element that needs it most.
    return N.max(1)


class TelescopingSum(Summary):
    """The sum of independent means: a coarse estimate, and then its corrections.

    Attributes:
        levels: The moments of each term, along the first axis.
        floor: The least value that the sum can have.
        ceiling: Its greatest value, which is 1 just for a probability.
    """

    levels: Moments
    floor: float = eqx.field(static=True)
    ceiling: float = eqx.field(static=True)

    def merge(self, other: Self) -> Self:
        return replace(self, levels=self.levels.merge(other.levels))

    def variances(self, log_scale: Float[AnyArray, "*value"]) -> Float[AnyArray, " levels *value"]:
        """σ_l², in units of `exp(2 log_scale)`."""
        return level_variances(self.levels, log_scale, is_probability=self.ceiling == 1)

    def read(self) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        level_0 = jax.tree.map(lambda leaf: leaf[0], self.levels)
        mean_0 = Mean(level_0, floor=self.floor, ceiling=self.ceiling)
        if self.ceiling == 1:
            mean_0 = replace(mean_0, low=0.0, high=1.0)
        coarse, status = mean_0.read()
        if len(self.levels.mean) == 1:
            return coarse, status

        # The sum of the terms, and its variance Σ σ_l² / N_l, in the units of level 0.
        terms = self.levels.in_units(coarse.log_scale)
        N = xp.maximum(terms.count, 1.0)
        total = terms.mean.sum(0)
        variance_of_corrections = (self.variances(coarse.log_scale) / N)[1:].sum(0)
        error = xp.hypot(coarse.error, xp.sqrt(variance_of_corrections))

        # The third cumulants of independent means add, as their variances do.
        skew = (terms.m3 / N**3).sum(0) / xp.maximum(error, 1e-10) ** 3
        skew = xp.clip(skew, -_LARGEST_SKEW, _LARGEST_SKEW)
        has_hits = terms.hits.sum(0) > 0
        has_cancelled = has_hits & (_LEAST_ERRORS_FROM_ZERO * error > abs(total))
        status = worst(status, when(has_cancelled & (self.floor == 0), Status.COLLAPSED))
        return replace(coarse, centre=total, error=error, skew=skew), status


def telescoping_sum(
    key: Key,
    model: System,
    hierarchy: Hierarchy,
    target: Target,
    N: Float[Array, " levels"],
    largest_count: float,
) -> tuple[TelescopingSum | SampledQuantiles, StatusCode]:
    """The summary of `N[l]` samples of each term, and what the laws' tails say against it."""
    laws = laws_of(model)
    fixed_laws = stop_gradient(laws)
    f = target
    if target.quantiles is not None:
        f = Target(times=quantile_grid(fixed_laws, hierarchy))
    sampling = Sampling(key, hierarchy, f, N, level_term, largest_count)
    terms = level_moments(laws, sampling, wanted=target)
    summary = TelescopingSum(terms, floor=f.floor, ceiling=f.ceiling)

    at_level_L = has_infinite_variance(fixed_laws, target, hierarchy.lifetime, hierarchy.survival)
    status = when(at_level_L, Status.INFINITE)
    if len(hierarchy.sizes) > 1:
        # A system with fewer cut sets lives longer, and may have a heavier tail.
        at_level_0 = has_infinite_variance(fixed_laws, target, hierarchy.coarsest, survival=None)
        status = worst(status, when(at_level_0, Status.OUT_OF_RANGE))

    if target.quantiles is None:
        return summary, status
    return SampledQuantiles(summary, f.times, jnp.asarray(target.quantiles)), status


class MlmcDetails(eqx.Module):
    """The `details` of `mlmc`, with levels along the first axis. Those not in use have no samples.

    Attributes:
        size: The number of sets at each level.
        mean: The mean of f(T) at level 0, and then of each correction. For quantiles, f is the
            indicator of failure by each time of a grid.
        variance: The observed variance of one sample at each level.
        samples: The number of samples at each level.
        cost: The number of sets that were evaluated at each level, over all its samples.
    """

    size: Int[AnyArray, " levels"]
    _moments: Moments

    @property
    def mean(self) -> Float[AnyArray, " levels *value"]:
        return self._moments.value

    @property
    def variance(self) -> Float[AnyArray, " levels *value"]:
        moments = self._moments
        standard_error = moments.error * namespace(moments).exp(moments.log_scale)
        return moments.count * standard_error**2

    @property
    def samples(self) -> Float[AnyArray, " levels"]:
        # Every element of an array of answers has the same count.
        return self._moments.count.reshape(*self.size.shape, -1)[..., 0]

    @property
    def cost(self) -> Float[AnyArray, " levels"]:
        return self.size * self.samples

    def merge(self, other: Self) -> Self:
        """The details of this run and `other` together."""
        return replace(self, _moments=self._moments.merge(other._moments))


@estimator(System, prepare, whole_n=False, functions=FUNCTIONS)
def mlmc(
    key: Key,
    model: System,
    n: int | Sequence[int] | Float[Array, " levels"],
    *,
    measure: str = "mttf",
    f: LifetimeFunction | None = None,
    times: Times | None = None,
    quantiles: Numbers | None = None,
    selection: str = "likelihood",
    prepared: Hierarchy | None = None,
) -> Estimate:
    """Estimate the mean lifetime, or another expectation, by multilevel Monte Carlo.

    Most lifetimes are drawn through a few of the cut sets, and ever fewer samples correct them
    through ever more:

        E[f(T)] = E[f(T_0)] + E[f(T_1) - f(T_0)] + ... + E[f(T_L) - f(T_{L-1})].

    The last level in use is the whole list, so there is no bias. Use it for a structure that is a
    list of many thousands of cut sets or path sets. Gates and graphs have one level, and there it
    is `crude`. `rarejax.estimate` chooses the levels and their counts from a pilot.

    Args:
        key: A JAX random key.
        model: A coherent system whose components all have lifetime laws.
        n: A list of the samples at each of the first so many levels. Or the number at level 0, and
            then every level evaluates equally many sets.
        measure: `"mttf"` for the mean lifetime, or `"probability"` of failure by the model's time.
        f: A JAX function of one lifetime, with a number or an array as its value, whose mean is
            wanted instead.
        times: Times by which the probability of failure is wanted instead.
        quantiles: Probabilities, such as 0.1 for the B10 life, whose times are wanted instead.
        selection: How the sets are put in levels: by `"likelihood"`, or by the `"source"`'s rule.
        prepared: The result of `mlmc.prepare(model)`, which is called if this is left out.

    Returns:
        An `Estimate`, whose `details` has each level's `size`, `mean`, `variance`, `samples` and
        `cost`. Its status is `INFINITE` if the variance is, `OUT_OF_RANGE` if only that of level 0
        may be, `NO_HITS` if nothing fails by a time, `COLLAPSED` if the answer is lost in its error
        or a quantile lies beyond the samples, and `TRUNCATED` if a level in use has no samples.

    Examples:
        >>> import itertools
        >>> import jax
        >>> import rarejax as rj
        >>> any_three = rj.Structure.from_cut_sets(itertools.combinations(range(8), 3))
        >>> model = rj.System(any_three, rj.dist.Exponential(1.0))
        >>> result = rj.lifetime.mlmc(jax.random.key(0), model, [200_000, 100_000])
        >>> print(f"{result.value:.1f}", result.details.size)  # 1/8 + 1/7 + 1/6
        0.4 [14 56]

    References:
        T. Nagapetyan, L. J. M. Aslett and S. J. Vollmer (2016), Multi-level Monte Carlo for system
        reliability simulation, a talk at Mathematical Methods in Reliability, Durham.

        M. B. Giles (2008), Multilevel Monte Carlo path simulation, Operations Research 56, 607-617.
    """
    assert prepared is not None
    N = _as_counts(n, prepared.sizes)
    target = as_target(model, measure, f=f, times=times, quantiles=quantiles)
    largest_count = np.inf if isinstance(n, jax.Array) else float(np.max(n))
    summary, status = telescoping_sum(key, model, prepared, target, N, largest_count)

    # The levels in use are those up to the last with samples. One without would break the sum.
    in_use = jnp.cumsum((N > 0)[::-1])[::-1] > 0
    has_gap = (in_use & (N < 1)) | ~in_use[0]
    status = worst(status, when(has_gap, Status.TRUNCATED))

    is_below_last = jnp.append(in_use[1:], False)
    sizes = jnp.where(is_below_last, prepared.sizes, prepared.sizes[-1]) * in_use
    terms = summary.curve if isinstance(summary, SampledQuantiles) else summary
    details = MlmcDetails(sizes, stop_gradient(terms.levels))
    return from_summary("mlmc", summary, N.sum(), status=status, details=details)


def _as_counts(
    n: int | Sequence[int] | Float[Array, " given"], sizes: Int[Array, " levels"]
) -> Float[Array, " levels"]:
    """N_l for every level, which is 0 beyond the last in use."""
    if isinstance(n, jax.Array) and n.ndim == 1:
        counts = n.astype(float)
    elif isinstance(n, list | tuple):
        counts = jnp.array([float(as_count("Each count in n", count, least=2)) for count in n])
    else:
        first = as_count("n", n)
        # N_l |C_l| is the same at every level. A structure without a list has the one size 0.
        equal_cost = jnp.round(float(first) * ((sizes[0] + 1e-9) / (sizes + 1e-9)))
        counts = jnp.maximum(equal_cost, min(first, _FEWEST_DEFAULT_SAMPLES))
        return counts.at[0].set(float(first))
    if not 0 < len(counts) <= len(sizes):
        raise ModelError(
            f"There are {len(sizes)} levels, so n must be one number or a list of up to"
            f" {len(sizes)}."
        )
    return jnp.pad(counts, (0, len(sizes) - len(counts)))


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    options = prepared_options(mlmc, model, options)
    hierarchy = options["prepared"]
    components = len(model.structure.names)

    def draw_block(N: Float[np.ndarray, " levels"], index: int) -> Estimate:
        work = Work(mlmc, key_words(key), model, N, {**options, "measure": goal.measure})
        return try_block(work, index)

    found = allocation.run_pilot(
        draw_block,
        optimal_counts,
        goal,
        nanoseconds=hierarchy.sample_nanoseconds(components),
        batch_size=hierarchy.batch_size(components),
    )
    return Plan("mlmc", options, found.counts, pilot_evals=found.pilot_evals, blocks=found.blocks)


METHOD = Method(mlmc, plan, least_float32_error=LEAST_FLOAT32_ERROR)
