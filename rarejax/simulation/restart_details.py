"""What a run of RESTART says about its own efficiency, in Villén-Altamirano's terms.

With `p_i = P_{i+1|i}` the probability of each level given the one before, and `P` that of failure,

    cost = f_V f_O f_R f_T (1 - ln P)^2,
    f_T  = (sum of (1 - p_i) / sqrt(p_i) + 1)^2 / (1 - ln P)^2,
    gain = 1 / (P cost),

where the cost is the number of events times the relative variance (the slides "Gain Obtained with
RESTART" and "Factor f_T"). The source counts computing time, and here events stand in for it.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.summary import Summary
from rarejax.core.types import AnyArray, Float, Int


class RestartDetails(eqx.Module):
    """The thresholds of a run of RESTART, and how near it came to the ideal efficiency.

    A given relative error costs `f_V f_O f_R f_T (1 - ln P)^2` events over its square, and each
    factor is ideally 1. Probabilities are shares of all events. The attributes need the concrete
    result of one model, so they cannot be read under `jit` or for a stack of models.

    Attributes:
        thresholds: The values T_i of the importance function at which trajectories are split.
        retrials: The number R_i of trials from each threshold, the original included.
        probability: P, the share of events that are failures of the system.
        level_probabilities: The probability of each threshold given the one before, and lastly
            that of failure given the highest.
        f_T: The loss from thresholds that lie further apart than is ideal.
        f_R: The loss from numbers of retrials that are not the best for those thresholds.
        f_V_f_O: The remaining loss, mostly from the unequal importance of the states in which a
            threshold is reached.
        gain: How many times more events crude simulation would need for the same error.
    """

    # Stored files know the fields by these names. They are the edges and the cumulative retrials of
    # `Thresholds`, the first two fields of `RestartDiagnostics`, and the run's summary.
    _edges: Float[AnyArray, " cells-1"]
    _copies: Float[AnyArray, " cells"]
    _events: Float[AnyArray, " cells+1"]
    _failures: Float[AnyArray, ""]
    _summary: Summary

    def merge(self, other: Self) -> Self:
        """The details of this run and another with the same thresholds, taken together."""
        return replace(
            self,
            _events=self._events + other._events,
            _failures=self._failures + other._failures,
            _summary=self._summary.merge(other._summary),
        )

    @property
    def thresholds(self) -> Float[np.ndarray, " thresholds"]:
        """The values T_i of the importance function at which trajectories are split."""
        return np.asarray(self._edges)[self._threshold_cells - 1]

    @property
    def retrials(self) -> Int[np.ndarray, " thresholds"]:
        """The number R_i of trials from each threshold, the original included."""
        r = np.asarray(self._copies)
        return np.round(r[self._threshold_cells] / r[self._threshold_cells - 1]).astype(int)

    @property
    def probability(self) -> float:
        """P, the share of events that are failures of the system."""
        return float(self._tail_probabilities[-1])

    @property
    def level_probabilities(self) -> Float[np.ndarray, " thresholds+1"]:
        """The probability of each threshold given the one before, and lastly of failure."""
        P = self._tail_probabilities
        return P[1:] / np.where(P[:-1] > 0, P[:-1], 1.0)

    @property
    def f_T(self) -> float:
        """The loss from thresholds that lie further apart than is ideal."""
        return (self._sum_over_levels + 1) ** 2 / self._ideal_cost

    @property
    def f_R(self) -> float:
        """The loss from numbers of retrials that are not the best for these thresholds."""
        P = self._tail_probabilities
        r = np.asarray(self._copies, float)[[0, *self._threshold_cells]]
        falls_back = 1 - self.level_probabilities
        with np.errstate(all="ignore"):
            # By the Cauchy-Schwarz inequality, the least value of this product over all r is the
            # square of the sum over the levels.
            relative_variance = np.sum(falls_back / (r * P[1:]))
            events = np.sum(falls_back * r * P[:-1])
            return float(relative_variance * events / self._sum_over_levels**2)

    @property
    def f_V_f_O(self) -> float:
        """The remaining loss: states of unequal importance, and events that are not counted."""
        return self._cost / (self.f_T * self.f_R * self._ideal_cost)

    @property
    def gain(self) -> float:
        """How many times more events crude simulation would need for the same error."""
        return 1 / (self.probability * self._cost) if self.probability else np.nan

    @property
    def _threshold_cells(self) -> Int[np.ndarray, " thresholds"]:
        """The cells that begin at a threshold."""
        return 1 + np.flatnonzero(np.diff(np.asarray(self._copies)) > 0)

    @property
    def _tail_probabilities(self) -> Float[np.ndarray, " thresholds+2"]:
        """1, then the probability of being at or above each threshold, and then P."""
        host = to_host(self)
        weighted_events = np.append(host._events[:-1] / host._copies, host._failures)
        tails = np.cumsum(weighted_events[::-1])[::-1]
        return tails[[0, *self._threshold_cells, -1]] / tails[0]

    @property
    def _sum_over_levels(self) -> float:
        """The sum of `(1 - p_i) / sqrt(p_i)`, or NaN if some level was never passed."""
        p = self.level_probabilities
        return float(np.sum((1 - p) / np.sqrt(p))) if p.all() else np.nan

    @property
    def _ideal_cost(self) -> float:
        return (1 - np.log(self.probability)) ** 2 if self.probability else np.nan

    @property
    def _cost(self) -> float:
        """The number of events times the relative variance."""
        with np.errstate(all="ignore"):
            error_model, _ = to_host(self._summary).read()
            return float(np.sum(self._events) * (error_model.total_error / error_model.centre) ** 2)


def events_by_cell(details: RestartDetails) -> tuple[Float[np.ndarray, " cells"], float]:
    """How many events began in each cell, and the weighted number of entries into failure."""
    return np.asarray(details._events)[:-1], float(details._failures)
