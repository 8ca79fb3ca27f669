"""The survival signature (Coolen and Coolen-Maturi, 2012).

Components with the same data are of one type. The signature is the probability that the system
works, given how many of each type do. It depends on the structure alone, and mixing it with
binomial laws gives the reliability at any time.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, ceil_div, is_concrete, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.gradients import with_gradient_of
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.lifetime import quadrature, signature_table
from rarejax.lifetime.crude import crude
from rarejax.lifetime.exact import exact
from rarejax.lifetime.laws import laws_of
from rarejax.lifetime.target import FUNCTIONS, Target, target
from rarejax.structure.bdd import DiagramTooLarge
from rarejax.structure.names import by_position
from rarejax.structure.structure import analysis_of
from rarejax.system._exact import exact as exact_probability
from rarejax.system._sequential_destruction import sequential_destruction
from rarejax.system.model import System, failed_and_working, needs_time

GROUPS = 16
_MOST_CELLS = 2**21
_MOST_SAMPLED = 2**16
_NODES = 200_000


class Types(eqx.Module):
    failing: Array | None
    """The exact table, by the number failed of each type."""
    kinds: tuple[int, ...] = eqx.field(static=True)
    fewest: int = eqx.field(static=True)
    """The size of the smallest cut set that a search found."""


class Signature(eqx.Module):
    """The details of `survival_signature`.

    Attributes:
        signature: The probability that the system works, indexed by how many of each type do.
        types: The names of the components of each type, in the order of its axes.
        exact: Whether it was counted instead of sampled.
    """

    signature: Array
    _runs: Array
    types: tuple[tuple[Any, ...], ...] = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def merge(self, other: Self) -> Self:
        runs = self._runs + other._runs
        return replace(
            self,
            signature=(self._runs * self.signature + other._runs * other.signature) / runs,
            _runs=runs,
        )


def prepare(model: System, *, types: Any = None, sampled: bool = False) -> Types:
    """The types, and the exact signature if it is cheap."""
    structure = model.structure
    analysis_of(structure).require_coherent("survival_signature", "Use method='splitting'.")
    if types is not None:
        labels = [label for _, label in sorted(by_position(structure, types, "types").items())]
    elif is_concrete(model.components):
        components = to_host(model.components)
        labels = [
            repr(jax.tree.flatten(jax.tree.map(_plain, components[name])))
            for name in structure.names
        ]
    else:
        labels = list(range(len(structure.names)))
    numbers = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    kinds = np.array([numbers[label] for label in labels])
    cells = math.prod(int(count) + 1 for count in np.bincount(kinds))

    def make() -> Types:
        try:
            wanted = not sampled and cells <= _MOST_CELLS
            table = (
                signature_table.counted(analysis_of(structure).diagram(_NODES, split=False), kinds)
                if wanted
                else None
            )
        except DiagramTooLarge:
            table = None
        cubes = (
            analysis_of(structure).dominant_cut_sets(np.ones(2 * len(kinds)), 16)
            if table is None
            else []
        )
        return Types(table, tuple(kinds.tolist()), min(map(len, cubes), default=0))

    found = analysis_of(structure).memoized("signature", kinds, make, sampled)
    if found.failing is None and cells > _MOST_SAMPLED:
        raise ModelError(
            f"With {len(numbers)} types of component the signature has too many entries."
            " Use method='exact' or 'mlmc'. "
            "If the model is traced, give types=, or"
            " prepared=rarejax.lifetime.survival_signature.prepare(model)."
        )
    return found


def _plain(leaf: Any) -> Any:
    return np.asarray(leaf).tobytes() if eqx.is_array(leaf) else leaf


def _curve(model: System, kinds: np.ndarray, table: Array, times: Array) -> tuple[Array, Array]:
    p, q = jax.vmap(lambda time: failed_and_working(model, time), out_axes=-1)(times)
    mixed = jnp.stack([table, 1 - table])[..., None]
    for kind in reversed(range(table.ndim)):
        i = int(np.argmax(kinds == kind))
        m = table.shape[kind] - 1
        k = np.arange(m + 1.0)[:, None]
        ways = np.array([[math.log(math.comb(m, j))] for j in range(m + 1)])
        chances = jnp.exp(
            ways + jax.scipy.special.xlogy(k, p[i]) + jax.scipy.special.xlogy(m - k, q[i])
        )
        mixed = (mixed * chances).sum(-2)
    return mixed[0], mixed[1]


def _with_slope(key: Key, model: System, n: int, wanted: Target, counted: bool) -> Array:
    """The signature cannot tell the components of a type apart, so another method gives their
    derivatives.
    """
    if wanted.times is None:
        return (
            exact(model, max_nodes=_NODES, f=wanted.f)
            if counted
            else crude(key, model, n, f=wanted.f)
        ).value
    times = wanted.times if jnp.ndim(wanted.times) else None
    if counted:
        return exact_probability(model, times=times, max_nodes=_NODES).value
    return sequential_destruction(key, model, n, times=times).value


@estimator(System, prepare, consumed=("types",), functions=FUNCTIONS)
def survival_signature(
    key: Key,
    model: System,
    n: int,
    *,
    measure: str | None = None,
    f: Any = None,
    times: Any = None,
    types: Any = None,
    sampled: bool = False,
    prepared: Any = None,
) -> Estimate:
    """The probability of failure, with the signature in `details`. If that is not counted, it takes
    `n` samples.

    Args:
        measure: `"probability"`, or `"mttf"`, which is the default for a model with lifetimes and
            no time.
        f: A function of the lifetime, whose mean is wanted instead.
        times: Times by which the probability of failure is wanted instead.
        types: A label for each component, by name. By default, those with equal data share a type.
        sampled: Whether to sample even a small system.
    """
    timeless = needs_time(model) and model.time is None
    wanted = target(model, measure or ("mttf" if timeless else "probability"), f, times, None)
    fixed = stop_gradient(model)
    kinds = np.array(prepared.kinds)
    counted = prepared.failing is not None
    laws = laws_of(fixed) if wanted.times is None else fixed.components
    size = ceil_div(n, GROUPS)

    def solve(table: Array) -> quadrature.Answer:
        curve = quadrature.in_batches(partial(_curve, fixed, kinds, table), table.size + len(kinds))
        return quadrature.solve(curve, curve, stop_gradient(wanted), laws)

    if counted:
        table = prepared.failing
        value, error, status = solve(table)
        values = jnp.stack([value - error, value + error], axis=-1)
        mean = Mean(Moments.of(values), low=value, high=value, **wanted.limits)
    else:
        draw = partial(
            signature_table.sampled, kernel=analysis_of(model.structure).kernel, kinds=kinds, n=size
        )
        tables = jax.lax.map(draw, jax.random.split(key, GROUPS))
        # One more table, in which any large enough set fails the system, bounds what one sample can
        # give.
        worst_case = sum(np.indices(tables.shape[1:], sparse=True)) >= prepared.fewest
        values, _, codes = jax.lax.map(
            solve, jnp.concatenate([tables, worst_case[None].astype(float)])
        )
        known = (
            {} if wanted.times is None else {"low": 0.0, "high": values[-1], "trials": float(size)}
        )
        mean = Mean(Moments.of(jnp.moveaxis(values[:-1], 0, -1)), **known, **wanted.limits)
        table = tables.mean(0)
        status = jnp.max(codes[:-1])
    moments = stop_gradient(mean.moments)
    slope = _with_slope(jax.random.fold_in(key, GROUPS), model, n, wanted, counted) * jnp.exp(
        -moments.log_scale
    )
    mean = replace(
        stop_gradient(mean), moments=replace(moments, mean=with_gradient_of(moments.mean, slope))
    )

    members = [np.flatnonzero(kinds == kind) for kind in range(table.ndim)]
    names = tuple(tuple(model.structure.names[i] for i in at) for at in members)
    status = worst(status, when(_types_differ(fixed, kinds, wanted), Status.OUT_OF_RANGE))
    details = Signature(jnp.flip(1 - table), jnp.ones(()), names, counted)
    return from_summary(
        "survival_signature", mean, n if counted else GROUPS * size, status=status, details=details
    )


def _types_differ(model: System, kinds: np.ndarray, wanted: Target) -> Array:
    """Whether the components of a type fail differently, as they can in a model other than the one
    prepared.
    """
    times = jnp.ravel(wanted.times) if wanted.times is not None else 10.0 ** jnp.arange(-12, 13)
    p = jax.vmap(model.probabilities)(times)
    first = np.unique(kinds, return_index=True)[1][kinds]
    return jnp.abs(p - p[:, first]) > 64 * jnp.finfo(p.dtype).eps * p
