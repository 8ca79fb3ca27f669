"""The survival signature (Coolen and Coolen-Maturi, 2012).

The components fall into types, of which type k has m_k members with the one law F_k. The signature
Φ(l_1, ..., l_K) is the probability that the system works, given that l_k of each type do. It
depends on the structure alone, and the laws enter only through binomial probabilities:

    P(T > t) = Σ_l Φ(l_1, ..., l_K) Π_k C(m_k, l_k) (1 - F_k(t)) ** l_k F_k(t) ** (m_k - l_k).

`_curve` is that sum. We hold the table in terms of failure, so that a small P(T <= t) keeps its
digits. It is counted on the decision diagram where that is cheap, and is otherwise sampled
(`signature_table`). Expectations follow from the curve as in `_exact`.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from rarejax import system
from rarejax.core.arrays import ceil_div, is_concrete, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.gradients import with_gradient_of
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, StatusCode, Times
from rarejax.lifetime._crude import crude
from rarejax.lifetime._exact import exact, solve
from rarejax.lifetime.curve import Answer, CdfAndSf, in_batches
from rarejax.lifetime.laws import laws_of
from rarejax.lifetime.planning import block_size, prepared_options
from rarejax.lifetime.signature_table import count_table, sample_table, table_shape
from rarejax.lifetime.target import (
    FUNCTIONS,
    LifetimeFunction,
    Target,
    as_target,
    default_measure,
)
from rarejax.structure.bdd import DiagramTooLarge
from rarejax.structure.names import by_position
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System, failed_and_working

# The tuned constants below are checked on the networks in tests/problems/lifetime.py.

# Tuned: the cells of a sampled table are dependent, so the error comes from independent tables.
# More of them give it more degrees of freedom, and each needs a quadrature of its own.
_SAMPLED_TABLES = 16

# Tuned: the largest diagram and table to count, and the largest table to sample, where every sample
# evaluates the structure once for each cell. Beyond them another method is far quicker.
_MOST_NODES = 200_000
_MOST_COUNTED_CELLS = 2**21
_MOST_SAMPLED_CELLS = 2**16

# Tuned: the cut sets to search for the smallest, whose size bounds what an unseen sample can give.
_CUT_SETS_SEARCHED = 16

# Tuned: nanoseconds for each component of a sample, beside the one that it takes for each cell.
_NANOSECONDS_PER_RANK = 10

# Tuned: the members of a type may differ by this many units in the last place, from rounding.
_TYPE_TOLERANCE_IN_ULPS = 64


class ComponentTypes(eqx.Module):
    """The `prepared` option of `survival_signature`.

    Attributes:
        table: The counted share of failing states, by the number failed of each type. It is `None`
            if the table is to be sampled.
        type_of: The type of each component, from 0.
        smallest_cut_set: For a sampled table, the size of the smallest cut set that a search found.
    """

    table: Float[AnyArray, "*table"] | None
    type_of: tuple[int, ...] = eqx.field(static=True)
    smallest_cut_set: int = eqx.field(static=True)


class SignatureDetails(eqx.Module):
    """The `details` of `survival_signature`.

    Attributes:
        signature: The probability that the system works, indexed by how many of each type do.
        types: The names of the components of each type, in the order of the signature's axes.
        exact: Whether the signature was counted, and not sampled.
    """

    signature: Float[AnyArray, "*table"]
    _runs: Float[AnyArray, ""]
    types: tuple[tuple[Hashable, ...], ...] = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def merge(self, other: Self) -> Self:
        """The details of this run and `other` together, whose blocks are equally long."""
        runs = self._runs + other._runs
        signature = (self._runs * self.signature + other._runs * other.signature) / runs
        return replace(self, signature=signature, _runs=runs)


def prepare(
    model: System, *, types: Mapping[Any, Hashable] | None = None, sampled: bool = False
) -> ComponentTypes:
    """Sort the components into types, and count the survival signature if that is cheap.

    Args:
        model: A coherent system. If it is traced and `types` is not given, every component is a
            type of its own.
        types: A label for each component, by name. By default, those with equal data share a type.
        sampled: Whether to leave the signature to be sampled, even if it could be counted.

    Returns:
        The value for `prepared=`. It serves any model with this structure in which the members of
        each type have equal data.

    Raises:
        ModelError: If the signature can be neither counted nor held in 65,536 entries.

    Examples:
        >>> import rarejax as rj
        >>> model = rj.System(rj.k_of_n(2, "a", "b", "c"), [0.1, 0.2, 0.1])
        >>> rj.lifetime.survival_signature.prepare(model).type_of
        (0, 1, 0)
    """
    analysis = analysis_of(model.structure)
    analysis.require_coherent("survival_signature", "Use method='splitting'.")
    labels = _type_labels(model, types)
    type_numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    type_of = np.array([type_numbers[label] for label in labels])
    cells = math.prod(table_shape(type_of))

    def counted_table() -> Float[np.ndarray, "*table"] | None:
        if sampled or cells > _MOST_COUNTED_CELLS:
            return None
        try:
            return count_table(analysis.diagram(_MOST_NODES, split=False), type_of)
        except DiagramTooLarge:
            return None

    def make() -> ComponentTypes:
        table = counted_table()
        smallest = 0
        if table is None:
            # With equal costs, the dominant cut sets are the smallest.
            cut_sets = analysis.dominant_cut_sets(np.ones(2 * len(type_of)), _CUT_SETS_SEARCHED)
            smallest = min(map(len, cut_sets), default=0)
        return ComponentTypes(table, tuple(type_of.tolist()), smallest)

    prepared = analysis.memoized("signature", type_of, make, sampled)
    if prepared.table is None and cells > _MOST_SAMPLED_CELLS:
        raise ModelError(
            f"With {len(type_numbers)} types of component the signature has too many entries."
            " Use method='exact' or 'mlmc'. If the model is traced, give types=, or"
            " prepared=rarejax.lifetime.survival_signature.prepare(model)."
        )
    return prepared


def _type_labels(model: System, types: Mapping[Any, Hashable] | None) -> list[Hashable]:
    """A label for each component, in the structure's order. Equal labels make a type."""
    names = model.structure.names
    if types is not None:
        labels = by_position(model.structure, types, "types")
        return [labels[position] for position in sorted(labels)]
    if not is_concrete(model.components):
        return list(range(len(names)))

    def content(leaf: object) -> object:
        return np.asarray(leaf).tobytes() if eqx.is_array(leaf) else leaf

    components = to_host(model.components)
    return [repr(jax.tree.flatten(jax.tree.map(content, components[name]))) for name in names]


def _curve(
    model: System,
    type_of: Int[np.ndarray, " components"],
    table: Float[Array, "*table"],
    times: Float[Array, " times"],
) -> CdfAndSf:
    """The module's sum over the j = m_k - l_k failures of each type, for 1 - Φ and for Φ."""
    F, sf = jax.vmap(lambda time: failed_and_working(model, time), out_axes=-1)(times)
    sums = jnp.stack([table, 1 - table])[..., None]
    # The product factorises, so the types are summed out one at a time.
    for k in reversed(range(table.ndim)):
        member = int(np.argmax(type_of == k))
        m_k = table.shape[k] - 1
        j = np.arange(m_k + 1.0)[:, None]
        log_choices = np.array([[math.log(math.comb(m_k, count))] for count in range(m_k + 1)])
        binomial = jnp.exp(log_choices + xlogy(j, F[member]) + xlogy(m_k - j, sf[member]))
        sums = (sums * binomial).sum(-2)
    return sums[0], sums[1]


class _Outcome(NamedTuple):
    """A table, and the answer that it gives."""

    table: Float[Array, "*table"]
    mean: Mean
    status: StatusCode


_TableSolver = Callable[[Float[Array, "*table"]], Answer]


def _from_counted_table(
    table: Float[Array, "*table"], solve_table: _TableSolver, target: Target
) -> _Outcome:
    # The summary must be a mean, as a sampled table's is. Two observations at value ± error have
    # just that mean and standard error.
    value, error, status = solve_table(table)
    moments = Moments.of(jnp.stack([value - error, value + error], axis=-1))
    mean = Mean(moments, low=value, high=value, floor=target.floor, ceiling=target.ceiling)
    return _Outcome(table, mean, status)


def _from_sampled_tables(
    tables: Float[Array, " tables *table"],
    solve_table: _TableSolver,
    target: Target,
    *,
    samples_in_table: int,
    smallest_cut_set: int,
) -> _Outcome:
    # The answer is linear in the table, so each table gives an unbiased observation. One more, in
    # which any large enough set fails the system, bounds what an unseen sample could give (see
    # `rarejax.core.interval`).
    failures = sum(np.indices(tables.shape[1:], sparse=True))
    worst_case = np.asarray(failures >= smallest_cut_set, float)
    answers = jax.lax.map(solve_table, jnp.concatenate([tables, worst_case[None]]))

    moments = Moments.of(jnp.moveaxis(answers.value[:-1], 0, -1))
    mean = Mean(moments, floor=target.floor, ceiling=target.ceiling)
    if target.times is not None:
        mean = replace(mean, low=0.0, high=answers.value[-1], trials=float(samples_in_table))
    return _Outcome(tables.mean(0), mean, jnp.max(answers.status[:-1]))


@estimator(System, prepare, consumed=("types",), functions=FUNCTIONS)
def survival_signature(
    key: Key,
    model: System,
    n: int,
    *,
    measure: str | None = None,
    f: LifetimeFunction | None = None,
    times: Times | None = None,
    types: Mapping[Any, Hashable] | None = None,
    sampled: bool = False,
    prepared: ComponentTypes | None = None,
) -> Estimate:
    """Find a system's survival signature, and from it a probability of failure or a mean life.

    The signature is the probability that the system works, given how many components of each type
    do. It is counted exactly where that is cheap, and is otherwise sampled. Use it when you want
    the signature itself, or for a structure with few types. It gives no quantiles.

    Args:
        key: A JAX random key.
        model: A coherent system. For a probability, its components may be plain probabilities.
        n: The number of random orders of failure, if the signature is sampled.
        measure: `"probability"` of failure by the model's time, or `"mttf"` for the mean lifetime.
            The default is `"mttf"` for a model with lifetime laws and no time.
        f: A JAX function of one lifetime, with a number or an array as its value, whose mean is
            wanted instead.
        times: Times by which the probability of failure is wanted instead.
        types: A label for each component, by name. By default, those with equal data share a type.
        sampled: Whether to sample the signature, even if it could be counted.
        prepared: The result of `survival_signature.prepare(model)`, which is called if this is left
            out.

    Returns:
        An `Estimate`, whose `details` has the `signature`, the members of its `types`, and whether
        it is `exact`. Its status is `OUT_OF_RANGE` if the members of a type have different data,
        and `NO_HITS` if no sampled state fails. The statuses of `exact` can also arise.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> bridge = rj.Structure.from_cut_sets([[1, 2], [4, 5], [1, 3, 5], [2, 3, 4]])
        >>> result = rj.lifetime.survival_signature(jax.random.key(0), rj.System(bridge, 0.01), 2)
        >>> print(*(f"{phi:.1f}" for phi in result.details.signature))
        0.0 0.0 0.2 0.8 1.0 1.0

    References:
        F. P. A. Coolen and T. Coolen-Maturi (2012), Generalizing the signature to systems with
        multiple types of components, in Complex Systems and Dependability, Springer, 115-130.
    """
    assert prepared is not None
    target = as_target(model, measure or default_measure(model), f=f, times=times)
    fixed = stop_gradient(model)
    type_of = np.array(prepared.type_of)
    # A probability needs no quadrature, and so no lifetime laws.
    laws = laws_of(fixed) if target.times is None else fixed.components

    def solve_table(table: Float[Array, "*table"]) -> Answer:
        curve = in_batches(partial(_curve, fixed, type_of, table), table.size + len(type_of))
        return solve(curve, curve, stop_gradient(target), laws)

    is_counted = prepared.table is not None
    if prepared.table is not None:
        n_evals = n
        table, mean, status = _from_counted_table(prepared.table, solve_table, target)
    else:
        size = ceil_div(n, _SAMPLED_TABLES)
        n_evals = _SAMPLED_TABLES * size
        kernel = analysis_of(model.structure).kernel
        keys = jax.random.split(key, _SAMPLED_TABLES)
        table, mean, status = _from_sampled_tables(
            jax.lax.map(lambda key: sample_table(key, kernel, type_of, size), keys),
            solve_table,
            target,
            samples_in_table=size,
            smallest_cut_set=prepared.smallest_cut_set,
        )

    gradient_key = jax.random.fold_in(key, _SAMPLED_TABLES)
    surrogate = _by_another_method(gradient_key, model, n, target, is_counted=is_counted)
    mean = _with_gradient(mean, surrogate)
    status = worst(status, when(_differ_within_type(fixed, type_of, target), Status.OUT_OF_RANGE))

    names = model.structure.names
    members = tuple(
        tuple(names[position] for position in np.flatnonzero(type_of == k))
        for k in range(table.ndim)
    )
    details = SignatureDetails(jnp.flip(1 - table), jnp.ones(()), members, is_counted)
    return from_summary("survival_signature", mean, n_evals, status=status, details=details)


def _by_another_method(
    key: Key, model: System, n: int, target: Target, *, is_counted: bool
) -> Float[Array, "*value"]:
    """The same quantity, for its gradient, since the signature cannot tell a type's members apart.

    The compiler drops this unless a gradient is asked for.
    """
    if target.times is None:
        if is_counted:
            return exact(model, max_nodes=_MOST_NODES, f=target.f).value
        return crude(key, model, n, f=target.f).value
    times = target.times if jnp.ndim(target.times) else None  # A scalar is the model's own time.
    if is_counted:
        return system.exact(model, times=times, max_nodes=_MOST_NODES).value
    return system.sequential_destruction(key, model, n, times=times).value


def _with_gradient(mean: Mean, surrogate: Float[Array, "*value"]) -> Mean:
    mean = stop_gradient(mean)
    moments = mean.moments
    differentiable = with_gradient_of(moments.mean, surrogate * jnp.exp(-moments.log_scale))
    return replace(mean, moments=replace(moments, mean=differentiable))


def _differ_within_type(
    model: System, type_of: Int[np.ndarray, " components"], target: Target
) -> Bool[Array, "times components"]:
    """Where a component fails unlike the first of its type, as labels or another model may have."""
    # An expectation depends on all times, in whatever unit they are.
    times = 10.0 ** jnp.arange(-12, 13) if target.times is None else jnp.ravel(target.times)
    p = jax.vmap(model.probabilities)(times)
    _, first_of_type = np.unique(type_of, return_index=True)
    difference = jnp.abs(p - p[:, first_of_type[type_of]])
    return difference > _TYPE_TOLERANCE_IN_ULPS * jnp.finfo(p.dtype).eps * p


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    options = prepared_options(survival_signature, model, options)
    options.pop("types", None)  # It is part of `prepared`, and its labels cannot be compiled.
    prepared = options["prepared"]
    if prepared.table is not None:
        # Nothing is sampled, so the smallest block gives the answer.
        return Plan("survival_signature", options, 2)
    cells = math.prod(table_shape(np.array(prepared.type_of)))
    nanoseconds = len(prepared.type_of) * (_NANOSECONDS_PER_RANK + cells)
    return Plan("survival_signature", options, block_size(nanoseconds), evals_per_n=1)


METHOD = Method(survival_signature, plan)
