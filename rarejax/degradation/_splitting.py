"""Splitting at every stage (Borodina and Lukashenko, section 3).

On entering stage i a path is copied R_i times, so that one path from stage M becomes a group of
D = R_M ... R_{K-1} dependent ones. With A_i failures in group i, and R_{M-1} independent groups,

    p_F ≈ Σ A_i / (R_{M-1} D).                                                      (equation 7)

R_{M-1} is our `n`. The standard error comes from the groups' means A_i / D. Every path meets a
shock of its own. The paper does not say how to choose the factors, and we take them from a pilot
(`splitting_factors`).

Every path is copied, whether or not it is near failure. So the method saves draws of the early
stages, and does not make failure any more frequent.
"""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np

from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.random import LEAST_FLOAT32_ERROR
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import Array, Float, Key
from rarejax.degradation._crude import draw_indicators
from rarejax.degradation.estimation import estimate_measure
from rarejax.degradation.model import Degradation
from rarejax.degradation.planning import block_plan, prepared_options
from rarejax.degradation.preparation import SplittingPreparation
from rarejax.degradation.splitting_factors import given_or_chosen_factors
from rarejax.degradation.splitting_tree import GivenFactors
from rarejax.degradation.stages import SumVersusShock


def prepare(model: Degradation, *, factors: GivenFactors | None = None) -> SplittingPreparation:
    """Check the factors of `splitting`, or choose those that minimise variance times work.

    The choice takes a pilot with a fixed key. If the model is traced, or the pilot sees too few
    failures, the factors are 2 at the last two stages and 1 elsewhere.

    Args:
        model: The stages and the shock.
        factors: The copies to make on entering each exposed stage, one number for all of them, or
            `None` to choose them.

    Returns:
        The value for `prepared=`, whose `factors` attribute has one number for each exposed stage.

    Examples:
        >>> import rarejax as rj
        >>> model = rj.Degradation(rj.dist.Exponential(1.0), rj.dist.Exponential(0.25), count=3)
        >>> rj.degradation.splitting.prepare(model, factors=2).factors
        (2, 2, 2)
    """
    return SplittingPreparation(given_or_chosen_factors(model, factors, _log_indicator))


def _log_indicator(
    event: SumVersusShock, T: Float[Array, "stages samples"], V: Float[Array, " samples"]
) -> Float[Array, " samples"]:
    return jnp.where(T.sum(0) + event.offset >= V, 0.0, -np.inf)


@estimator(Degradation, prepare=prepare)
def splitting(
    key: Key,
    model: Degradation,
    n: int,
    *,
    measure: str = "probability",
    factors: GivenFactors | None = None,
    prepared: SplittingPreparation | None = None,
) -> Estimate:
    """Estimate p = P(S >= V), or a measure of the cycle, by splitting at every stage.

    Each path is copied on entering each exposed stage, and the failures are counted at the leaves.
    That gains a small factor on `crude` where the late stages and the shock decide the outcome. It
    does not make failure more frequent, so below about 1e-5 use `importance_sampling`.

    Args:
        key: A JAX random key.
        model: The stages and the shock.
        n: The number of independent groups of paths.
        measure: `"probability"`, or for a model from `Degradation.from_process` also
            `"cycle_length"`, `"mttf"` or `"unavailability"`.
        factors: The copies to make on entering each exposed stage, or one number for all of them.
            Their product may be at most 65,536. By default a pilot chooses them.
        prepared: The result of `splitting.prepare(model)`, which is called if this is left out.

    Returns:
        An `Estimate`, whose `n_evals` counts the leaves. For a measure of the cycle, its `details`
        is a `Cycle`. Its status is `NO_HITS` if no leaf fails, and `INFINITE` if a repair or an
        unexposed stage has no mean.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.Degradation(rj.dist.Exponential(1.0), rj.dist.Exponential(0.25), count=2)
        >>> result = rj.degradation.splitting(jax.random.key(0), model, 10**6, factors=(1, 3))
        >>> print(f"{result.value:.2f}", int(result.n_evals))  # 1 - (1 / 1.25) ** 2
        0.36 3000000

    References:
        A. Borodina and O. Lukashenko, A variance reduction technique for the failure probability
        estimation, section 3.

        A. V. Borodina, D. V. Efrosinin and E. V. Morozov (2017), Application of splitting to
        failure estimation in controllable degradation system, Communications in Computer and
        Information Science 700, 217-230.
    """
    assert prepared is not None
    R = prepared.factors_to_use(model, factors)
    D = math.prod(R)
    # Equation 7: the mean over the n groups of the mean of each one's D indicators.
    draw = partial(draw_indicators, model, R)
    return estimate_measure("splitting", draw, key, model, n, measure, leaves=D)


def plan(key: Key, model: Degradation, goal: Goal, options: Options) -> Plan:
    options = prepared_options(splitting, model, goal, options)
    factors = options["prepared"].factors_to_use(model, options.get("factors"))
    return block_plan(splitting, model, {**options, "factors": factors}, leaves=math.prod(factors))


METHOD = Method(splitting, plan, least_float32_error=LEAST_FLOAT32_ERROR)
