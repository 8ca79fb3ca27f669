"""What a run of RESTART says about its own efficiency, in the terms of Villén-Altamirano's
analysis.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np

from rarejax.core.arrays import Array, to_host
from rarejax.core.summary import Summary


class RestartDetails(eqx.Module):
    """The properties need concrete numbers from one model. Probabilities are shares of all events.

    The cost of a given relative error is `f_V f_O f_R f_T (1 - ln P)²` events.
    """

    _edges: Array
    _copies: Array
    _events: Array
    """Simulated in each cell, and while the system was down."""
    _failures: Array
    _summary: Summary

    def merge(self, other: Self) -> Self:
        return replace(
            self,
            _events=self._events + other._events,
            _failures=self._failures + other._failures,
            _summary=self._summary.merge(other._summary),
        )

    @property
    def _rises(self) -> np.ndarray:
        """The cells that begin at a threshold."""
        return 1 + np.flatnonzero(np.diff(np.asarray(self._copies)) > 0)

    @property
    def thresholds(self) -> np.ndarray:
        """The values of the importance function at which trajectories are split."""
        return np.asarray(self._edges)[self._rises - 1]

    @property
    def retrials(self) -> np.ndarray:
        """R_i, the number of trials from each threshold, the original included."""
        copies = np.asarray(self._copies)
        return np.round(copies[self._rises] / copies[self._rises - 1]).astype(int)

    @property
    def _tails(self) -> np.ndarray:
        host = to_host(self)
        tails = np.cumsum(np.append(host._events[:-1] / host._copies, host._failures)[::-1])[::-1]
        return tails[[0, *self._rises, -1]] / tails[0]

    @property
    def probability(self) -> float:
        """P, the share of events that are failures of the system."""
        return float(self._tails[-1])

    @property
    def level_probabilities(self) -> np.ndarray:
        """The chance of each threshold given the one before, and lastly of system failure."""
        tails = self._tails
        return tails[1:] / np.where(tails[:-1] > 0, tails[:-1], 1.0)

    @property
    def _effort(self) -> float:
        """The sum of `(1 - p) / sqrt(p)` over the levels."""
        p = self.level_probabilities
        return float(np.sum((1 - p) / np.sqrt(p))) if p.all() else np.nan

    @property
    def _ideal(self) -> float:
        return (1 - np.log(self.probability)) ** 2 if self.probability else np.nan

    @property
    def _work(self) -> float:
        """The number of events times the relative variance."""
        with np.errstate(all="ignore"):
            spread = to_host(self._summary).read()[0]
            return float(np.sum(self._events) * (spread.total_error / spread.centre) ** 2)

    @property
    def f_T(self) -> float:
        """The loss from thresholds that are not as close as they could be in theory."""
        return (self._effort + 1) ** 2 / self._ideal

    @property
    def f_R(self) -> float:
        """The loss from numbers of retrials that are not the best for these thresholds."""
        tails = self._tails
        r = np.asarray(self._copies, float)[[0, *self._rises]]
        rest = 1 - self.level_probabilities
        with np.errstate(all="ignore"):
            return float(
                np.sum(rest / (r * tails[1:])) * np.sum(rest * r * tails[:-1]) / self._effort**2
            )

    @property
    def f_V_f_O(self) -> float:
        """What remains: unequal importance of the states at a threshold, and events that are not
        counted.
        """
        return self._work / (self.f_T * self.f_R * self._ideal)

    @property
    def gain(self) -> float:
        """How many times more events crude simulation would need for the same error."""
        return 1 / (self.probability * self._work) if self.probability else np.nan
