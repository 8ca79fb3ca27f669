"""What the sampling estimators share: streaming points in blocks, and what is kept of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

from rarejax.core import blocks, keys, profile
from rarejax.core.arrays import ceil_div, namespace, next_power_of_two, stop_gradient
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.keys import AnyKey
from rarejax.core.moments import Moments
from rarejax.core.record import Record
from rarejax.core.status import Status
from rarejax.core.types import AnyArray, Bool, Float, StatusCode
from rarejax.limit_state.gradient import log_gradient_term
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.shapes import Count, Mask, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import AnyModel, failed, is_black_box, physical_and_margin
from rarejax.limit_state.undefined import MeanWithUndefined

Statistics = TypeVar("Statistics")

_KEPT_FAILURES = 16


class Failures(Record):
    """Up to 16 of the failure points that a run met.

    Attributes:
        undefined: How many points gave NaN or raised an exception. They were counted as failures.
    """

    _x: Float[AnyArray, "slots inputs"]
    _g: Float[AnyArray, " slots"]
    _kept: Bool[AnyArray, " slots"]
    undefined: Count

    @classmethod
    def of(cls, x: Points, g: PerPoint, live: Mask | bool = True) -> Self:
        """Keep the last failure in each sixteenth of the columns `x`, of those marked `live`."""
        xp = namespace(g)
        # A position of -1 marks a point that is not a failure, and then an empty slot.
        positions = xp.where((g <= 0) & live, xp.arange(len(g), dtype=xp.int32), -1)
        padding = xp.full(-len(g) % _KEPT_FAILURES, -1, xp.int32)
        chosen = xp.concatenate([positions, padding]).reshape(_KEPT_FAILURES, -1).max(1)
        return cls(x[:, chosen].T, g[chosen], chosen >= 0, (xp.isnan(g) & live).sum(dtype=xp.int32))

    @property
    def points(self) -> Float[np.ndarray, "failures inputs"]:
        """The failure points in physical units, one in each row."""
        return np.asarray(self._x)[np.asarray(self._kept)]

    @property
    def g(self) -> Float[np.ndarray, " failures"]:
        """The margin at each of `points`."""
        return np.asarray(self._g)[np.asarray(self._kept)]

    def merge(self, other: Self) -> Self:
        """Fill the empty slots from another run, and add the counts of undefined points."""
        xp = namespace(self, other)
        x = xp.where(self._kept[..., None], self._x, other._x)
        g = xp.where(self._kept, self._g, other._g)
        return type(self)(x, g, self._kept | other._kept, self.undefined + other.undefined)


class SampleDetails(Record):
    """The details of a sampling estimator.

    Attributes:
        failures: The record behind the other attributes.
        points: Up to 16 failure points in physical units, one in each row.
        g: The margin at each of them.
        undefined: How many points gave NaN or raised an exception, and were counted as failures.
    """

    failures: Failures

    @property
    def points(self) -> Float[np.ndarray, "failures inputs"]:
        return self.failures.points

    @property
    def g(self) -> Float[np.ndarray, " failures"]:
        return self.failures.g

    @property
    def undefined(self) -> Count:
        return self.failures.undefined

    def merge(self, other: Self) -> Self:
        """Return these details, with the failures of both runs."""
        return replace(self, failures=self.failures.merge(other.failures))


def block_size(width: int) -> int:
    """Return how many points of `width` numbers each to evaluate at once."""
    return profile.current().widths.points.samples(next_power_of_two(width))


def stream(
    model: AnyModel, draw: Callable[[AnyKey, Mask], Statistics], key: AnyKey, n: int, block: int
) -> Statistics:
    """Merge the statistics of `n` samples, which `draw(key, mask)` makes a block at a time.

    `draw` makes `len(mask)` samples and counts those where `mask` is true.
    """
    if not isinstance(model, HostModel):
        return blocks.stream(draw, key, n, block)
    # NumPy pays for every call, and a black box's executor needs enough work to share out.
    largest = block * (16 if is_black_box(model) else 2)
    size = ceil_div(n, ceil_div(n, largest))
    total = draw(keys.fold_in(key, 0), np.arange(size) < n)
    for index, start in enumerate(range(size, n, size), 1):
        total = blocks.merge(total, draw(keys.fold_in(key, index), np.arange(size) < n - start))
    return total


class Indicators(NamedTuple):
    """Which of some unweighted points fail.

    Attributes:
        hit: The indicator of failure at each point.
        gradient_factor: The number 1, with the gradient of log P. An estimate is multiplied by it.
        failures: A few of the points.
    """

    hit: Mask
    gradient_factor: Scalar
    failures: Failures


def failure_indicators(key: AnyKey, model: AnyModel, u: Points, mask: Mask) -> Indicators:
    """Evaluate points that were drawn from the inputs' own law."""
    xp = namespace(u)
    x, g = physical_and_margin(model, u, mask)
    zero = log_gradient_term(keys.fold_in(key, 1), model, u, xp.where(failed(g), 0.0, -np.inf))
    return Indicators(failed(g), xp.exp(zero), Failures.of(x, g))


def counting_estimate(
    method: str, moments: Moments, failures: Failures, *, n_evals: int, points_per_observation: int
) -> Estimate:
    """Make the estimate from observations that are each the failing share of some points."""
    trials = float(points_per_observation)
    undefined = Moments.of_hits(failures.undefined, stop_gradient(moments.count) * trials)
    summary = MeanWithUndefined(moments, low=0.0, high=1.0, trials=trials, undefined=undefined)
    return from_summary(method, summary, n_evals, details=SampleDetails(failures))


def log_missing_if_unreached(status: StatusCode) -> Scalar:
    """Return the log of a bound on what a sample leaves out, given its preparation's status.

    A proposal that was never brought to failure may miss any part of the failure set.
    """
    return namespace(status).where(status == Status.NOT_REACHED, 0.0, -np.inf)


class WeightedStatistics(NamedTuple):
    """What is kept of an importance sample.

    Attributes:
        moments: Those of the indicator of failure times the weight.
        undefined: The same, for the points without a value alone.
        failures: A few of the failure points.
    """

    moments: Moments
    undefined: Moments
    failures: Failures


def weighted_statistics(
    key: AnyKey, model: AnyModel, u: Points, log_weights: PerPoint, mask: Mask
) -> WeightedStatistics:
    """Evaluate weighted points. A point of weight 0 costs no call."""
    xp = namespace(u)
    x, g = physical_and_margin(model, u, mask & (log_weights > -np.inf))
    log_terms = xp.where(failed(g), log_weights, -np.inf)
    log_terms = log_terms + log_gradient_term(key, model, u, log_terms)
    undefined = Moments.of_logs(stop_gradient(xp.where(xp.isnan(g), log_terms, -np.inf)), mask)
    return WeightedStatistics(Moments.of_logs(log_terms, mask), undefined, Failures.of(x, g))


def weighted_estimate(
    method: str,
    statistics: WeightedStatistics,
    *,
    n_evals: Count,
    details: SampleDetails,
    status: StatusCode,
) -> Estimate:
    """Make the estimate from the merged statistics of an importance sample."""
    summary = MeanWithUndefined(
        statistics.moments,
        log_missing=log_missing_if_unreached(status),
        undefined=statistics.undefined,
    )
    return from_summary(method, summary, n_evals, status=status, details=details)
