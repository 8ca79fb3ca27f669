"""Conditional Monte Carlo, alone and at the leaves of the splitting tree.

Integrating out the longest stage is the estimator of Asmussen and Kroese (2006), which Borodina and
Lukashenko apply to this process and combine with splitting. It suits heavy tails. Here its shock is
drawn twisted, which removes most of its variance. Integrating out the shock suits a shock whose
coming early is the rare part.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from rarejax.core import loops, random
from rarejax.core.arrays import Array, Key, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.gradients import nan_gradient
from rarejax.core.validation import one_of
from rarejax.degradation import survey, tree
from rarejax.degradation.counting import Splits, choose_factors
from rarejax.degradation.integrand import given_other_stages, given_stages
from rarejax.degradation.model import Degradation
from rarejax.degradation.stages import Race, is_constant
from rarejax.degradation.survey import INTEGRANDS, Survey
from rarejax.degradation.tally import Draws, tally
from rarejax.degradation.twist import draw_shocks
from rarejax.dist.base import Distribution


def better_integrand(model: Degradation, found: Survey, integrate: str) -> Array:
    """An index into `INTEGRANDS`: a Python integer if the model's structure or the caller decides."""
    one_of("integrate", integrate, ("auto", *INTEGRANDS))
    if found.twist is not None and found.ratios is None:
        raise ModelError(
            "prepared has no pilot, so it is for another method. Use conditional.prepare(model)."
        )
    if found.twist is None:
        if integrate == "stage":
            raise ModelError(
                "Every exposed stage is constant, so none can be integrated. Use integrate='shock'."
            )
        return 1
    if integrate != "auto":
        return INTEGRANDS.index(integrate)
    return 0 if is_constant(model.shock) else found.penalties.argmin()


def _condition(
    method: str,
    key: Key,
    model: Degradation,
    n: int,
    measure: str,
    integrate: str,
    found: Survey,
    factors: tree.Factors,
) -> Estimate:
    def on_stage(key: Key, groups: int) -> Draws:
        stages = len(factors) - isinstance(model.stages, Distribution)
        key, shock_key = jax.random.split(key)
        race, times = tree.grow(key, model, factors, groups, stages)
        assert found.twist is not None
        log_ratio, shock = draw_shocks(shock_key, race, stop_gradient(found.twist), times.shape[1])
        return Draws(given_other_stages(race, times, shock) + log_ratio, shock)

    def on_shock(key: Key, groups: int) -> Draws:
        key, shock_key = jax.random.split(key)
        race, times = tree.grow(key, model, factors, groups, len(factors))
        logs = given_stages(race, times)
        if is_constant(model.shock):
            logs = nan_gradient(logs, race)
        return Draws(
            logs,
            stop_gradient(model.shock).ilogcdf(
                stop_gradient(logs) - random.exponential(shock_key, logs.shape)
            ),
        )

    which = better_integrand(model, found, integrate)

    def draw(key: Key, groups: int) -> Draws:
        if isinstance(which, int):
            return (on_stage, on_shock)[which](key, groups)
        return loops.cond(which == 0, lambda: on_stage(key, groups), lambda: on_shock(key, groups))

    misled = (
        False if found.twist is None else jnp.asarray(found.misled(n))[which] | ~found.twist.trusted
    )
    return tally(
        method, draw, key, model, n, measure, leaves=math.prod(factors), survey=found, misled=misled
    )


@estimator(Degradation, prepare=survey.prepare)
def conditional(
    key: Key,
    model: Degradation,
    n: int,
    *,
    measure: str = "probability",
    integrate: str = "auto",
    prepared: Survey | None = None,
) -> Estimate:
    """The mean of `n` conditional probabilities of failure.

    The status is `OUT_OF_RANGE` where `n` samples would miss the races that carry the probability.

    Args:
        measure: `"probability"`, or a measure of the cycle.
        integrate: `"stage"` for the longest stage, `"shock"`, or `"auto"` for the one of less
            variance.
        prepared: The result of `conditional.prepare(model)`.
    """
    assert prepared is not None
    return _condition(
        "conditional", key, model, n, measure, integrate, prepared, tree.single(model)
    )


def _given_stages(race: Race, times: Array, shock: Array) -> Array:
    return given_stages(race, times)


def prepare_combined(model: Degradation, *, factors: Any = None, integrate: str = "auto") -> Splits:
    """Survey the model, and check or choose the factors."""
    found = survey.prepare(model)
    with jax.core.eval_context():
        concrete = not isinstance(found.ratios, jax.core.Tracer)
        on_stage = concrete and better_integrand(model, found, integrate) == 0
        leaf = given_other_stages if on_stage else _given_stages
    return Splits(choose_factors(model, factors, leaf), found)


@estimator(Degradation, prepare=prepare_combined)
def combined(
    key: Key,
    model: Degradation,
    n: int,
    *,
    measure: str = "probability",
    factors: Any = None,
    integrate: str = "auto",
    prepared: Splits | None = None,
) -> Estimate:
    """`splitting` in `n` independent groups, with the integrand of `conditional` at the leaves."""
    if prepared is None or prepared.survey is None:
        raise ModelError("prepared must come from combined.prepare(model).")
    factors = prepared.unless(model, factors)
    return _condition("combined", key, model, n, measure, integrate, prepared.survey, factors)
