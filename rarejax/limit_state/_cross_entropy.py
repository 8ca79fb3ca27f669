"""The cross-entropy method (Rubinstein, 1997), as improved by Papaioannou, Geyer and Straub (2019).

Each level takes points u_i from the last proposal q_(t-1), and chooses the member of a parametric
family that is nearest the target pi_t in Kullback-Leibler divergence:

    q_t = argmax over q of  sum_i W_i log q(u_i),    W_i = pi_t(u_i) / q_(t-1)(u_i).

This is weighted maximum likelihood, and `proposals/mixture_fit.py` solves it. The targets, which
approach the inputs' law given failure, are in `adaptive.py`.

The paper's components are products of a von Mises-Fisher law and a Nakagami law. Ours are Gaussian,
with one variance along the mean and one across it, which have as few parameters and are cheaper to
sample.
"""

from __future__ import annotations

import functools
from typing import Any

from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.registry import Goal, Method, Options, Plan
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
from rarejax.limit_state.proposals import mixture_fit
from rarejax.limit_state.standard_normal import AnyModel

# Tuned: more components follow more modes, and each costs time at every point. Checked on the
# `cross_entropy` cells of tests/problems/limit_state.py.
COMPONENTS = 12


def prepare_proposal(
    key: AnyKey, model: AnyModel, n: int, max_levels: int, *, components: int
) -> PreparedProposal:
    """Adapt a mixture of at most `components`, by maximum likelihood at each level."""
    return adapt(key, model, n, fit=mixture_fit.fit, size=components, max_levels=max_levels)


@estimator(LimitState)
def cross_entropy(
    key: Key,
    model: LimitState,
    n: int,
    *,
    components: int = COMPONENTS,
    max_levels: int = MAX_LEVELS,
    proposal: Any = None,
) -> Estimate:
    """Estimate `P(g(X) <= 0)` by importance sampling from a mixture that is fitted level by level.

    Each level fits a Gaussian mixture to a sharper smoothed indicator of failure. The estimate
    comes from a fresh sample of the last mixture, so it is unbiased. The method needs no gradients
    and no design points, and works in 1,000 dimensions. It follows the values of `g`, so it can
    miss a failure mode that those values do not lead to.

    Args:
        key: A JAX random key.
        model: The limit state.
        n: The number of points at each level, and in the final sample. It should be at least 1,000,
            and at least 20 times the number of inputs.
        components: The most components that the mixture may have.
        max_levels: The most levels to run before giving up.
        proposal: The `details.proposal` of an earlier run, to sample from without adapting.

    Returns:
        An `Estimate` whose `details` holds the `proposal`, up to 16 failure `points`, their margins
        `g`, and the number of `undefined` points. Its status is `NOT_REACHED` if the levels did not
        reach failure, and `OUT_OF_RANGE` if `n` is too small for the dimension. It is `NO_HITS` or
        `COLLAPSED` if no point or only a few carry the estimate, and `MODEL_NAN` if `g` gave NaN at
        points that matter.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> model = rj.LimitState(lambda x: 5.0 - x[0], [rj.dist.Normal(0.0, 1.0)] * 2)
        >>> result = rj.limit_state.cross_entropy(jax.random.key(0), model, 10_000)
        >>> print(f"{result.value:.0e}")
        3e-07

    References:
        R. Y. Rubinstein (1997), "Optimization of computer simulation models with rare events",
        European Journal of Operational Research.

        I. Papaioannou, S. Geyer and D. Straub (2019), "Improved cross entropy-based importance
        sampling with a flexible mixture model", Reliability Engineering and System Safety.
    """
    prepare = functools.partial(prepare_proposal, components=as_count("components", components))
    return adaptive_estimate(
        "cross_entropy", prepare, key, model, n, max_levels=max_levels, proposal=proposal
    )


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Adapt the mixture once, and then sample from it."""
    components = as_count("components", options.get("components", COMPONENTS))
    prepare = functools.partial(prepare_proposal, components=components)
    return adaptive_plan(cross_entropy, prepare, key, model, goal, options)


METHOD = Method(cross_entropy, host_planner("cross_entropy", plan), DRIVER_OPTIONS)
