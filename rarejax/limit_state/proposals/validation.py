"""Testing a proposal on failures that were found without it.

A proposal's own sample cannot show a region that the proposal never visits. Failures that follow
the inputs' law given failure can. Under that law the weight w = phi / q has the mean

    E(w / P | failure) = 1 + the relative variance of one point of q.

A single value of w / P says about how many points q needs to visit that failure's neighbourhood.

The failures of a subset simulation follow that law only if the simulation has worked. One that was
led astray ends in a region of little probability, and its own estimate is then low. So its failures
speak for no more of the probability than it has measured, and cannot condemn a proposal for
neglecting a region that does not matter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rarejax.core import portable
from rarejax.limit_state._subset import Level, rough_log_probability
from rarejax.limit_state.proposals.mixture import Mixture, unpadded
from rarejax.limit_state.shapes import PerPoint, Points
from rarejax.limit_state.standard_normal import failed

# Tuned: a proposal misses a region if this share of the probability has a relative weight this
# large. Tighter limits refuse proposals that are only slow. Checked on the `importance_sampling`,
# `cross_entropy` and `nais` cells of tests/problems/limit_state.py.
_MISSED_WEIGHT = 1e4
_MISSED_SHARE = 0.02
# Tuned: a pilot's estimate is often low by this factor when nothing is amiss.
_PILOT_ERROR = 2.0
# Derived: the square of exp(300) is still a float64.
_MAX_LOG_WEIGHT = 300.0


class Coverage(NamedTuple):
    """How well a proposal covers some failures.

    Attributes:
        weights: The relative weight w / P of each.
        shares: The share of the probability that each stands for. They sum to at most 1.
    """

    weights: PerPoint
    shares: PerPoint

    @property
    def variance(self) -> float:
        """The relative variance of one point of the proposal, or a lower bound on it."""
        return max(float(self.shares @ self.weights) - 1, 0.0)

    @property
    def misses_a_region(self) -> bool:
        return bool(self.shares @ (self.weights > _MISSED_WEIGHT) > _MISSED_SHARE)

    def weight_exceeded_by(self, share: float) -> float:
        """Return the relative weight that no more than `share` of the probability exceeds."""
        falling = np.argsort(-self.weights)
        is_beyond = np.cumsum(self.shares[falling]) > share
        return float(self.weights[falling][is_beyond].max(initial=1.0))


def coverage_of_run(q: Mixture, run: Level, log_p: float) -> Coverage:
    """Test `q` on the failures of a subset simulation, if the probability is `exp(log_p)`."""
    weights = _relative_weights(q, run.u[:, failed(run.g)], log_p)
    measured_share = min(_PILOT_ERROR * math.exp(min(rough_log_probability(run) - log_p, 0.0)), 1.0)
    return Coverage(weights, np.full(len(weights), measured_share / max(len(weights), 1)))


def coverage_of_sample(q: Mixture, u: Points, log_weights: PerPoint, log_p: float) -> Coverage:
    """Test `q` on a weighted sample of another proposal, in which a safe point has no weight."""
    hit = log_weights > -np.inf
    shares = portable.softmax(log_weights[hit]) if hit.any() else np.zeros(0)
    return Coverage(_relative_weights(q, u[:, hit], log_p), shares)


def _relative_weights(q: Mixture, failures: Points, log_p: float) -> PerPoint:
    return np.exp(np.minimum(unpadded(q).log_weights(failures) - log_p, _MAX_LOG_WEIGHT))
