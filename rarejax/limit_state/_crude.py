"""Crude Monte Carlo.

Morio, Balesdent, Jacquemart and Vergé (2014), equation 1, with N independent points X_i:

    P = (1 / N) sum_i 1[g(X_i) <= 0].

The relative error is sqrt((1 - P) / (N P)), which is their equation 4. They write failure as
phi(X) > S, which is `LimitState.exceedance`. Unlike the normal interval that the relative error
suggests, ours still holds when there are few failures or none.
"""

from __future__ import annotations

import numpy as np

from rarejax.core import random
from rarejax.core.arrays import float_type
from rarejax.core.estimate import Estimate, revise
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.moments import Moments
from rarejax.core.random import LEAST_FLOAT32_ERROR
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when
from rarejax.core.types import Key
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import BLACK_BOX_OPTIONS, host_planner, unweighted_plan
from rarejax.limit_state.sampling import (
    Failures,
    block_size,
    counting_estimate,
    failure_indicators,
    stream,
)
from rarejax.limit_state.shapes import Mask


@estimator(LimitState)
def crude(key: Key, model: LimitState, n: int) -> Estimate:
    """Estimate `P(g(X) <= 0)` as the share of independent points that fail.

    It is unbiased and assumes nothing about `g`, so it is the reference for other methods. A
    relative error of 10% takes about `100 / P` points, so do not use it below about 1e-5.

    Args:
        key: A JAX random key.
        model: The limit state.
        n: The number of points.

    Returns:
        An `Estimate` whose `details` holds up to 16 failure `points`, their margins `g`, and the
        number of `undefined` points. Its status is `NO_HITS` if no point failed, `MODEL_NAN` if `g`
        gave NaN, and `PRECISION` if the error is finer than float32 can resolve.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.LimitState(lambda x: x[0] - 0.03, [rj.dist.Uniform(0.0, 1.0)])
        >>> result = rj.limit_state.crude(jax.random.key(0), model, 100_000)
        >>> print(f"{result.value:.2f}")
        0.03

    References:
        J. Morio, M. Balesdent, D. Jacquemart and C. Vergé (2014), "A survey of rare event
        simulation methods for static input-output models", Simulation Modelling Practice and
        Theory, section 2.
    """

    def draw(key: AnyKey, mask: Mask) -> tuple[Moments, Failures]:
        u = random.normal(key, (model.dimension, len(mask)))
        hit, gradient_factor, failures = failure_indicators(key, model, u, mask)
        return Moments.of_hits(hit.sum(dtype=np.int32) * gradient_factor, mask.sum()), failures

    moments, failures = stream(model, draw, key, n, block_size(model.dimension))
    result = counting_estimate("crude", moments, failures, n_evals=n, points_per_observation=1)
    too_fine = (float_type() == np.float32) & (result.std_error < LEAST_FLOAT32_ERROR)
    return revise(result, status=when(too_fine, Status.PRECISION))


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Plan large blocks of points. There is nothing to prepare."""
    return unweighted_plan(crude, model, options, min_n=1)


METHOD = Method(crude, host_planner("crude", plan), BLACK_BOX_OPTIONS, LEAST_FLOAT32_ERROR)
