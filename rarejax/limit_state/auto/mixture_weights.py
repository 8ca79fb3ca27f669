"""Choosing the weights of a mixture's components so as to minimise the variance.

Let r_k = q_k / phi for each component, and let n points u_i come from an earlier proposal, with
weights w_i that are 0 where they are safe. With component weights a, the second moment of one
point's estimate, over P^2, is about

    M(a) = sum_i c_i / (a . r(u_i)),    c_i = w_i / (n P^2).

This is convex in a. At its minimum every component in use has the same -dM/da_k, so multiplying a_k
by the root of that derivative moves towards it.

The constants marked "Tuned" are checked on the `auto` cells of tests/problems/limit_state.py.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarejax.core.types import AnyArray, Bool, Float
from rarejax.limit_state.log_space import log_mean
from rarejax.limit_state.proposals.mixture import Mixture, scaled_ratios, unpadded
from rarejax.limit_state.shapes import PerPoint, Points

# Tuned: the share that is spread evenly over the components. It keeps a mode that this sample
# happened to underrate, and costs at most that share of the efficiency.
_EVEN_SHARE = 0.15
# Tuned: the weights need not converge, since the sample's own noise soon dominates.
_ITERATIONS = 8
# Tuned: only the heaviest few components are kept, which makes every point cheaper, if that raises
# M by less than this factor and M is small enough to be well known.
_PRUNED_COMPONENTS = 4
_PRUNING_TOLERANCE = 1.15
_MAX_MOMENT_TO_PRUNE = 6


class MeasuredProposal(NamedTuple):
    """A proposal, with its measured log probability and the relative variance of a point."""

    proposal: Mixture
    log_p: float
    variance: float


def optimise_weights(
    q: Mixture, u: Points, log_weights: PerPoint, tied: int = 0
) -> MeasuredProposal:
    """Give `q` the weights that minimise its variance on a weighted sample of failures.

    The first `tied` components count as one, and keep their proportions. A sample cannot weigh the
    hundreds of parts of a series system one by one.
    """
    log_p = log_mean(log_weights)
    if not np.isfinite(log_p):
        return MeasuredProposal(unpadded(q), -math.inf, math.inf)

    hit = log_weights > -np.inf
    # Each column of r has a unit of its own, which its c absorbs.
    r, log_unit = scaled_ratios(q, u[:, hit], np.where(q.weight > 0, 0.0, -np.inf))
    c = np.exp(log_weights[hit] - log_unit - 2 * log_p) / len(log_weights)

    first = max(tied, 1)
    proportions = q.weight[:first] / q.weight[:first].sum()
    r = np.concatenate([proportions[None] @ r[:first], r[first:]])
    a, moment = _best_weights(np.append(q.weight[:first].sum(), q.weight[first:]), r, c)
    proposal = replace(q, weight=np.concatenate([a[0] * proportions, a[1:]]))
    return MeasuredProposal(unpadded(proposal), log_p, float(moment - 1))


def with_even_share(
    a: Float[AnyArray, " components"], in_use: Bool[AnyArray, " components"]
) -> Float[AnyArray, " components"]:
    """Return the weights `a`, with a share of them spread evenly over the components in use."""
    return (1 - _EVEN_SHARE) * a + _EVEN_SHARE * in_use / in_use.sum()


def _best_weights(
    start: Float[np.ndarray, " components"], r: Float[np.ndarray, "components hits"], c: PerPoint
) -> tuple[Float[np.ndarray, " components"], float]:
    """Return the weights a, and M(a)."""
    in_use = start > 0

    def second_moment(a: Float[np.ndarray, " components"]) -> float:
        return np.sum(np.where(c > 0, c / (a @ r), 0.0))

    a = start / start.sum()
    for _ in range(_ITERATIONS):
        a *= np.sqrt(r @ (c / (with_even_share(a, in_use) @ r) ** 2))
        a = a / a.sum()
    a = with_even_share(a, in_use)
    moment = second_moment(a)

    # Dropping the only component of a mode would make M huge, so this cannot lose a mode it sees.
    pruned = np.where(a >= np.sort(a)[-_PRUNED_COMPONENTS:][0], a, 0.0)
    pruned /= pruned.sum()
    pruned_moment = second_moment(pruned)
    if pruned_moment < _PRUNING_TOLERANCE * moment and moment < _MAX_MOMENT_TO_PRUNE:
        return pruned, pruned_moment
    return a, moment
