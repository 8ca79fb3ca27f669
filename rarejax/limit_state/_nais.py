"""Nonparametric adaptive importance sampling, or NAIS (Zhang, 1996).

Each level takes points u_i from the last proposal q_(t-1), and makes the next proposal a weighted
kernel density estimate of the target pi_t:

    q_t(u) = sum_i W_i K_h(u - u_i) / sum_i W_i,    W_i = pi_t(u_i) / q_(t-1)(u_i),

where K_h is a Gaussian kernel of width h. The targets are in `adaptive.py`.

Zhang puts a kernel on every point, so weighing n points costs n^2. We resample a fixed number m of
centres, which makes it n m.
"""

from __future__ import annotations

import functools
from typing import Any

from rarejax.core import portable
from rarejax.core.arrays import namespace
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.resampling import systematic_resample
from rarejax.core.types import Key
from rarejax.core.validation import as_count
from rarejax.limit_state._importance_sampling import PreparedProposal
from rarejax.limit_state.adaptive import (
    DRIVER_OPTIONS,
    MAX_LEVELS,
    adapt,
    adaptive_estimate,
    adaptive_plan,
)
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import host_planner
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.shapes import PerPoint, Points
from rarejax.limit_state.standard_normal import AnyModel

# Tuned: more kernels follow finer shapes, and each costs time at every point. This and the two
# numbers below are checked on the `nais` cells of tests/problems/limit_state.py.
KERNELS = 128
# Tuned: the width is this multiple of Scott's rule, m^(-1 / (d + 4)). A proposal with gaps between
# its kernels gives heavy weights, and one that is too smooth only wastes points.
_WIDTH_FACTOR = 1.2
# Tuned: with more inputs the kernels no longer cover the failure set, and intervals are too narrow.
_MAX_INPUTS = 8


def prepare_proposal(
    key: AnyKey, model: AnyModel, n: int, max_levels: int, *, kernels: int
) -> PreparedProposal:
    """Adapt a kernel density with this many `kernels`."""
    return adapt(
        key,
        model,
        n,
        fit=kernel_density,
        size=kernels,
        max_levels=max_levels,
        too_many_inputs=model.dimension > _MAX_INPUTS,
    )


def kernel_density(key: AnyKey, u: Points, log_weights: PerPoint, m: int) -> Mixture:
    """Return the density of `m` kernels that estimates the law of these weighted points."""
    xp = namespace(u)
    d = len(u)
    # One root of W chooses the centres and the other weights them, so minor modes keep kernels.
    root_weights = xp.nan_to_num(portable.softmax(0.5 * log_weights), nan=1.0)
    centres = systematic_resample(key, root_weights, m)
    h = xp.full(m, m ** (-1 / (d + 4)) * _WIDTH_FACTOR, u.dtype)
    weights = root_weights[centres]
    return Mixture(weights / weights.sum(), u[:, centres].T, along=h, across=h)


@estimator(LimitState)
def nais(
    key: Key,
    model: LimitState,
    n: int,
    *,
    kernels: int = KERNELS,
    max_levels: int = MAX_LEVELS,
    proposal: Any = None,
) -> Estimate:
    """Estimate `P(g(X) <= 0)` by nonparametric adaptive importance sampling.

    Each level fits a kernel density to a sharper smoothed indicator of failure. The estimate comes
    from a fresh sample of the last density, so it is unbiased. Kernels follow a failure set of any
    shape, such as one that surrounds the origin, but only for up to 8 inputs. The method follows
    the values of `g`, so it can miss a failure mode that those values do not lead to.

    Args:
        key: A JAX random key.
        model: The limit state.
        n: The number of points at each level, and in the final sample. It should be at least 1,000.
        kernels: The number of kernels in the density.
        max_levels: The most levels to run before giving up.
        proposal: The `details.proposal` of an earlier run, to sample from without adapting.

    Returns:
        An `Estimate` whose `details` holds the `proposal`, up to 16 failure `points`, their margins
        `g`, and the number of `undefined` points. Its status is `NOT_REACHED` if the levels did not
        reach failure, and `OUT_OF_RANGE` if there are more than 8 inputs or `n` is too small. It is
        `NO_HITS` or `COLLAPSED` if no point or only a few carry the estimate, and `MODEL_NAN` if
        `g` gave NaN at points that matter.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> ring = rj.LimitState(lambda x: 25.0 - x @ x, [rj.dist.Normal(0.0, 1.0)] * 2)
        >>> result = rj.limit_state.nais(jax.random.key(0), ring, 40_000)
        >>> print(f"{result.value:.0e}")
        4e-06

    References:
        P. Zhang (1996), "Nonparametric importance sampling", Journal of the American Statistical
        Association.
    """
    prepare = functools.partial(prepare_proposal, kernels=as_count("kernels", kernels))
    return adaptive_estimate(
        "nais", prepare, key, model, n, max_levels=max_levels, proposal=proposal
    )


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Adapt the kernel density once, and then sample from it."""
    kernels = as_count("kernels", options.get("kernels", KERNELS))
    prepare = functools.partial(prepare_proposal, kernels=kernels)
    return adaptive_plan(nais, prepare, key, model, goal, options)


METHOD = Method(nais, host_planner("nais", plan), DRIVER_OPTIONS)
