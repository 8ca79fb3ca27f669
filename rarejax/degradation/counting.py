"""Crude sampling, and the splitting at every stage of Borodina and Lukashenko's section 3."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, fusion_barrier, is_concrete, stop_gradient
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import check_model, estimator
from rarejax.core.gradients import with_gradient_of
from rarejax.degradation import tree
from rarejax.degradation.boundary import log_slope
from rarejax.degradation.model import Degradation
from rarejax.degradation.stages import Race
from rarejax.degradation.survey import Survey, once
from rarejax.degradation.tally import Draws, tally


class Splits(eqx.Module):
    """The `prepared` option of `splitting` and `combined`."""

    factors: tree.Factors = eqx.field(static=True)
    survey: Survey | None = None

    def unless(self, model: Degradation, factors: Any) -> tree.Factors:
        """The caller's factors if there are any. An array of them has been through `prepare`
        already.
        """
        return tree.as_factors(
            model, self.factors if factors is None or eqx.is_array(factors) else factors
        )


def choose_factors(model: Degradation, factors: Any, leaf: Any) -> tree.Factors:
    check_model("prepare", model, Degradation)
    if factors is not None:
        return tree.as_factors(model, factors)
    return (
        once(tree.chosen_factors, model, leaf)
        if is_concrete(model)
        else tree.default_factors(model)
    )


def prepare(model: Degradation, *, factors: Any = None) -> Splits:
    """Check the factors, or choose them from a pilot if the model's numbers are concrete."""
    return Splits(choose_factors(model, factors, _log_hit))


def _log_hit(race: Race, times: Array, shock: Array) -> Array:
    return jnp.where(times.sum(0) + race.offset >= shock, 0.0, -np.inf)


def _count_hits(
    method: str, key: Key, model: Degradation, n: int, measure: str, factors: tree.Factors
) -> Estimate:
    def draw(key: Key, groups: int) -> Draws:
        key, shock_key = jax.random.split(key)
        race, times = tree.grow(key, model, factors, groups, len(factors))
        shock = fusion_barrier(race.shock.sample(shock_key, times.shape[1:]))
        total = times.sum(0) + race.offset
        failed = stop_gradient(total >= shock)
        hits = with_gradient_of(failed.astype(float), log_slope(race, times, shock, failed))
        return Draws(hits, shock, jnp.where(failed, shock, total))

    return tally(method, draw, key, model, n, measure, leaves=math.prod(factors))


@estimator(Degradation)
def crude(key: Key, model: Degradation, n: int, *, measure: str = "probability") -> Estimate:
    """The share of `n` independent races that the shock wins."""
    return _count_hits("crude", key, model, n, measure, tree.single(model))


@estimator(Degradation, prepare=prepare)
def splitting(
    key: Key,
    model: Degradation,
    n: int,
    *,
    measure: str = "probability",
    factors: Any = None,
    prepared: Splits | None = None,
) -> Estimate:
    """The share of failures among the leaves of `n` independent groups of races.

    Args:
        measure: `"probability"`, or a measure of the cycle.
        factors: The copies made on entering each exposed stage, or one number for all. By default a
            pilot chooses them.
        prepared: The result of `splitting.prepare(model)`.
    """
    assert prepared is not None
    return _count_hits("splitting", key, model, n, measure, prepared.unless(model, factors))
