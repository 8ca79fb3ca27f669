"""Fitting a mixture to weighted points by expectation-maximisation (EM).

The expectation step shares each point's weight among the components. The maximisation step gives
each component the weighted mean of its points, and their variances along and across that mean.

We depart from the plain EM of Dempster, Laird and Rubin (1977) where the purpose differs. A
proposal that is too narrow, or that neglects a mode, is far worse than one that is too wide. So the
variances are shrunk towards 1, the weights are flattened, and components that differ by no more
than their sampling noise are merged, which matters in many dimensions.

The constants marked "Tuned" are checked on the `cross_entropy` and `auto` cells of
tests/problems/limit_state.py.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rarejax.core import portable
from rarejax.core.arrays import namespace
from rarejax.core.keys import AnyKey
from rarejax.core.resampling import systematic_resample
from rarejax.core.types import AnyArray, Bool, Float
from rarejax.limit_state.proposals.design_points import DesignPoints
from rarejax.limit_state.proposals.mixture import Mixture, mean_axes, weighted_log_ratios
from rarejax.limit_state.proposals.seeding import farthest_points
from rarejax.limit_state.shapes import PerPoint, Points

# Tuned: a proposal need not be the best fit, and more steps only cost time.
_EM_STEPS = 5
# Tuned: the seeds come from this many resampled points. More find smaller modes, and cost more.
_SEED_POOL = 256
# Tuned: a variance starts from this many imagined points of variance 1, so that a component with
# few points cannot collapse. More would blunt a component that should be narrow.
_PRIOR_POINTS = 4.0
_MIN_VARIANCE_ACROSS = 0.05
# Tuned: failures have a heavier tail along the mean than a Gaussian, so that width is inflated.
_INFLATION = 1.15
# Tuned: the power that flattens the weights. Less protects a minor mode, at the main mode's cost.
_WEIGHT_POWER = 0.6
# Tuned: means merge within this multiple of the squared distance that noise alone would give. Less
# leaves a mode split among noisy components, and more joins modes that are distinct.
_MERGE_DISTANCE = 1.2
# Tuned: in `refit`, a component with this many points moves half way to their fit.
_HALF_TRUST_POINTS = 10
_TINY = 1e-30


def fit(
    key: AnyKey, u: Points, log_weights: PerPoint, size: int, *, efficiency: float = 1.0
) -> Mixture:
    """Fit at most `size` components to weighted points.

    `efficiency` is the number of independent points that each is worth. It is below 1 for the
    states of Markov chains, and above 1 for points that are themselves averages.
    """
    xp = namespace(u)
    weights = _normalised(log_weights)

    def em_step(membership: Float[AnyArray, "components points"], _: None) -> tuple[AnyArray, None]:
        q, counts = _maximise(u, membership * weights, efficiency)
        # Membership goes by the wide twins, so a narrow component can still win nearby points.
        log_densities = weighted_log_ratios(q, u, xp.log(_merged_weights(q, counts)))[1]
        return portable.softmax(log_densities, 0), None

    first = _nearest_seed_membership(key, u, weights, size)
    membership, _ = portable.scan(em_step, first, length=_EM_STEPS)
    q, _ = _maximise(u, membership * weights, efficiency)
    flattened = q.weight**_WEIGHT_POWER
    return Mixture(flattened / flattened.sum(), q.mean, _INFLATION * q.along, q.across)


def refit(q: Mixture, u: Points, log_weights: PerPoint) -> Mixture:
    """Take one damped step of EM from `q`. A component with few points hardly moves."""
    xp = namespace(u)
    membership = portable.softmax(weighted_log_ratios(q, u, xp.log(q.weight))[1], 0)
    new, counts = _maximise(u, membership * _normalised(log_weights), efficiency=1.0)
    trust = counts / (counts + _HALF_TRUST_POINTS)
    # Keeping part of the old weight lets a component survive a round in which it gets no points.
    weight = xp.where(q.weight > 0, 0.3 * q.weight + 0.7 * new.weight, 0.0)
    return Mixture(
        weight=weight / weight.sum(),
        mean=q.mean + trust[:, None] * (new.mean - q.mean),
        along=q.along + trust * (_INFLATION * new.along - q.along),
        across=q.across + trust * (new.across - q.across),
    )


def fit_on_known_axes(
    u: Points, log_weights: PerPoint, found: DesignPoints, *, efficiency: float
) -> Mixture:
    """Fit one component at the origin, and one in the direction of the nearest design point.

    Only a few numbers are estimated for each, so they have almost no sampling noise in any
    dimension. The first suits failures that surround the origin.
    """
    xp = namespace(u)
    weights = _normalised(log_weights)
    depths = xp.where(found.mask[:, None], portable.matmul(found.alpha, u), -np.inf)
    in_first_mode = xp.argmax(depths, 0) == 0
    axes = xp.stack([xp.zeros(len(u)), found.alpha[0]])
    q, _ = _maximise(u, xp.stack([weights, weights * in_first_mode]), efficiency, axes)
    return Mixture(xp.where(q.weight > 0, 0.5, 0.0), q.mean, _INFLATION * q.along, q.across)


def _normalised(log_weights: PerPoint) -> PerPoint:
    """Return weights that sum to 1. If no point has any weight, they are equal."""
    xp = namespace(log_weights)
    largest = xp.max(log_weights)
    weights = xp.where(largest > -np.inf, xp.exp(log_weights - largest), 1.0)
    return weights / weights.sum()


def _maximise(
    u: Points,
    weights: Float[AnyArray, "components points"],
    efficiency: float,
    axes: Float[AnyArray, "components inputs"] | None = None,
) -> tuple[Mixture, Float[AnyArray, " components"]]:
    """Fit a component to each row of `weights`, and return them with their effective counts.

    If `axes` is given, each mean is confined to its row of it.
    """
    xp = namespace(u)
    d = len(u)
    mass = weights.sum(1)
    shares = weights / xp.maximum(mass, _TINY)[:, None]
    counts = efficiency / xp.maximum((shares * shares).sum(1), _TINY) * (mass > _TINY)
    mean = portable.matmul(shares, u.T)
    if axes is not None:
        mean = (mean * axes).sum(1, keepdims=True) * axes

    # A point gives one observation of the variance along the mean, and d - 1 of that across it.
    direction, length = mean_axes(mean)
    square_along = (shares * portable.matmul(direction, u) ** 2).sum(1)
    sum_along = counts * xp.maximum(square_along - length**2, 0.0)
    variance_along = (sum_along + _PRIOR_POINTS) / (counts + _PRIOR_POINTS)
    sum_across = counts * (shares @ portable.column_dots(u, u) - square_along)
    variance_across = (sum_across + _PRIOR_POINTS) / (counts * (d - 1) + _PRIOR_POINTS)
    q = Mixture(
        weight=xp.where(mass > _TINY, mass, 0.0),
        mean=mean,
        along=xp.sqrt(variance_along),
        across=xp.sqrt(xp.maximum(variance_across, _MIN_VARIANCE_ACROSS)),
    )
    return q, counts


def _nearest_seed_membership(
    key: AnyKey, u: Points, weights: PerPoint, size: int
) -> Float[AnyArray, "components points"]:
    """Start EM by giving each point wholly to the nearest of `size` well-spread seeds."""
    xp = namespace(u)
    # Resampling by the root of the weights gives a minor mode a fair chance of a seed.
    pool = u[:, systematic_resample(key, xp.sqrt(weights), _SEED_POOL)]
    seeds = farthest_points(pool, xp.full(_SEED_POOL, np.inf, u.dtype), size)
    closeness = portable.matmul(seeds, u) - 0.5 * (seeds * seeds).sum(1)[:, None]
    return (xp.argmax(closeness, 0) == xp.arange(size)[:, None]).astype(u.dtype)


class _Merging(NamedTuple):
    """The components that will stay, and those whose fate is still open."""

    kept: Bool[AnyArray, " components"]
    undecided: Bool[AnyArray, " components"]


def _merged_weights(
    q: Mixture, counts: Float[AnyArray, " components"]
) -> Float[AnyArray, " components"]:
    """Move each component's weight to one with more points, if it cannot be told from that one."""
    xp = namespace(counts)
    size, d = q.mean.shape
    gram = q.mean @ q.mean.T
    has_weight = q.weight > 0
    squared_distance = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    variance_of_mean = xp.maximum(q.across, 1.0) ** 2 / xp.maximum(counts, 1.0)
    variance_of_difference = variance_of_mean[:, None] + variance_of_mean
    # Splitting one cloud separates its halves by more, the more dimensions there are to split in.
    is_near = squared_distance < _MERGE_DISTANCE * (1 + xp.sqrt(d * variance_of_difference)) ** 2

    def keep_best(state: _Merging) -> _Merging:
        best = xp.where(state.undecided, counts, -1.0).argmax()
        is_best = xp.arange(size) == best
        return _Merging(state.kept | is_best, state.undecided & ~is_near[best] & ~is_best)

    first = _Merging(kept=xp.zeros(size, bool), undecided=has_weight)
    kept = portable.while_loop(lambda state: state.undecided.any(), keep_best, first).kept
    nearest_kept = xp.argmin(xp.where(kept, squared_distance, np.inf), 1)
    return portable.totals_by(nearest_kept, q.weight, size)
