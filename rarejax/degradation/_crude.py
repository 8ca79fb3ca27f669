"""Crude Monte Carlo for the failure probability p_F = P(S >= V) of Borodina and Lukashenko.

With N independent samples of the stages and the shock, and I = 1 where S >= V,

    p_F ≈ (1 / N) Σ I^(i),    with the variance p_F (1 - p_F) / N.
"""

from functools import partial

import jax
import jax.numpy as jnp

from rarejax.core.arrays import fusion_barrier, stop_gradient
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.gradients import with_gradient_of
from rarejax.core.random import LEAST_FLOAT32_ERROR
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import Key
from rarejax.degradation.estimation import Observations, estimate_measure
from rarejax.degradation.gradient import log_weight_surrogate
from rarejax.degradation.model import Degradation
from rarejax.degradation.planning import block_plan, prepared_options
from rarejax.degradation.splitting_tree import Factors, grow_trees, no_splitting


def draw_indicators(model: Degradation, factors: Factors, key: Key, trees: int) -> Observations:
    """The indicator of failure at every leaf, each of which meets a shock of its own."""
    stages_key, shock_key = jax.random.split(key)
    event, T = grow_trees(stages_key, model, factors, trees)
    V = fusion_barrier(event.shock.sample(shock_key, T.shape[1:]))
    S = T.sum(0) + event.offset
    failed = stop_gradient(S >= V)
    # An indicator has no gradient of its own, so it takes that of the flow through S = V.
    indicator = with_gradient_of(failed.astype(float), log_weight_surrogate(event, T, V, failed))
    return Observations(indicator, V, time_at_risk=jnp.where(failed, V, S))


@estimator(Degradation)
def crude(key: Key, model: Degradation, n: int, *, measure: str = "probability") -> Estimate:
    """Estimate p = P(S >= V), or a measure of the cycle, by crude Monte Carlo.

    It draws the stages and the shock `n` times and counts the failures. It takes any laws and needs
    no preparation, but a relative error r needs `1 / (p r**2)` samples. Below about 1e-5, use
    `importance_sampling` or `conditional`.

    Args:
        key: A JAX random key.
        model: The stages and the shock.
        n: The number of independent samples.
        measure: `"probability"`, or for a model from `Degradation.from_process` also
            `"cycle_length"`, `"mttf"` or `"unavailability"`.

    Returns:
        An `Estimate`. For a measure of the cycle, its `details` is a `Cycle`. Its status is
        `NO_HITS` if no sample fails, and `INFINITE` if a repair or an unexposed stage has no mean.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.Degradation(rj.dist.Exponential(1.0), rj.dist.Exponential(0.25), count=2)
        >>> result = rj.degradation.crude(jax.random.key(0), model, 10**6)
        >>> print(f"{result.value:.2f}")  # 1 - (1 / 1.25) ** 2
        0.36

    References:
        A. V. Borodina, D. V. Efrosinin and E. V. Morozov (2017), Application of splitting to
        failure estimation in controllable degradation system, Communications in Computer and
        Information Science 700, 217-230.
    """
    draw = partial(draw_indicators, model, no_splitting(model))
    return estimate_measure("crude", draw, key, model, n, measure)


def plan(key: Key, model: Degradation, goal: Goal, options: Options) -> Plan:
    return block_plan(crude, model, prepared_options(crude, model, goal, options))


METHOD = Method(crude, plan, least_float32_error=LEAST_FLOAT32_ERROR)
