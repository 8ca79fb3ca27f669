"""What a sampler keeps, so that independent runs pool into exactly one longer run."""

import abc
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.interval import (
    COLLAPSED_ABOVE_SKEW,
    COLLAPSED_WITHIN_ERRORS,
    Elementwise,
    ErrorModel,
)
from rarejax.core.moments import LARGEST_LOG_RATIO, Mask, Moments
from rarejax.core.record import Record
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Bool, Float, StatusCode

# Tuned: a heavy tail may hide several times the sampled part, which does no harm if that is
# under this fraction of the whole. Checked on the trees of `bench.stress`.
_NEGLIGIBLE_SAMPLED_PART = 1e-3

# Tuned: a sample whose relative error is below this differs only by rounding. Checked on the
# calibration cells of estimators whose observations can all be equal.
_CONSTANT_SAMPLE = 1e-12

# Tuned: an allowance, in units of the last place, for the rounding in an exact part that is a long
# sum. Checked on the float32 cells of the calibration matrix.
_ROUNDING_ERRORS = 64

# Tuned: a reciprocal stretches the upper end of an interval, since 1 / (1 - z r) is about
# 1 + z r + (z r) ** 2. A skewness of twice the relative error r does as much at 95%, and this
# leaves a margin. Checked on the repairable and degradation cells of the calibration matrix.
_RECIPROCAL_SKEW = 2.7


class Summary(Record):
    """Sufficient statistics of a run."""

    is_linear: ClassVar[bool] = False
    """Whether the estimate is linear in the sample's means, so that each block's is unbiased."""

    @abc.abstractmethod
    def merge(self, other: Self) -> Self:
        """The summary of both runs, which are independent and used the same model and options."""

    @abc.abstractmethod
    def read(self) -> tuple[ErrorModel, StatusCode]:
        """The estimate with its error, and the status that the sample alone implies."""

    def remark(self) -> str:
        """A sentence for `reason` about what a concrete sample has met, if it needs one."""
        return ""


class Mean(Summary):
    """The estimate `exp(log_offset) + exp(log_factor) * mean(Y)` from independent observations Y.

    Attributes:
        moments: Those of Y.
        log_factor: The log of a known factor.
        log_offset: The log of a part that is known exactly.
        low: A lower bound on Y, if there is one tight enough to be useful. A constant or nearly
            constant sample then gets its interval from the bounds.
        high: An upper bound on Y, likewise.
        trials: The number of such bounded trials that are averaged in each observation.
        floor: The least value of the quantity itself.
        ceiling: Its greatest value. By default it is a probability.
        log_missing: The log of a bound on what the estimate is known to leave out.
    """

    is_linear: ClassVar[bool] = True

    moments: Moments
    log_factor: Elementwise = 0.0
    log_offset: Elementwise = -np.inf
    low: Elementwise = -np.inf
    high: Elementwise = np.inf
    trials: Elementwise = 1.0
    floor: Elementwise = 0.0
    ceiling: Elementwise = 1.0
    log_missing: Elementwise = -np.inf

    def merge(self, other: Self) -> Self:
        return replace(self, moments=self.moments.merge(other.moments))

    def read(self) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        moments = self.moments

        # Work in the unit of the larger part. `unit` converts the moments to it.
        log_unit = self.log_factor + moments.log_scale
        log_scale = stop_gradient(xp.maximum(log_unit, self.log_offset))
        log_scale = xp.where(log_scale == -np.inf, 0.0, log_scale)
        unit = xp.exp(log_unit - log_scale)
        centre = xp.exp(self.log_offset - log_scale) + unit * moments.mean

        # Rounding bounds the precision of a run whose exact part is nearly everything.
        rounding = _ROUNDING_ERRORS * np.finfo(centre.dtype).eps * stop_gradient(xp.abs(centre))
        error = xp.maximum(unit * moments.error, rounding)

        trials = xp.maximum(moments.count, 1.0) * self.trials
        is_bounded = xp.isfinite(self.high)
        is_sampled = unit > 0
        nothing_known = ~is_bounded & ((moments.hits == 0) | (moments.count < 2)) & is_sampled
        error_model = ErrorModel(
            log_scale,
            centre,
            error,
            skew=moments.skew,
            dof=xp.maximum(moments.count - 1, 1.0),
            step_down=unit * self._distance_to(self.low) / trials,
            step_up=xp.where(nothing_known, np.inf, unit * self._distance_to(self.high) / trials),
            bias_up=xp.exp(self.log_missing - log_scale),
            floor=self.floor,
            ceiling=self.ceiling,
        )

        # With a known range, the interval holds however few the hits are.
        collapsed = nothing_known | (~is_bounded & _rests_on_few(centre, error, moments.skew))
        collapsed |= ~is_bounded & self._has_heavy_tail(unit * moments.mean, centre)
        status = worst(
            when((moments.hits == 0) & (centre == 0) & is_sampled, Status.NO_HITS),
            when(collapsed, Status.COLLAPSED),
        )
        return error_model, status

    def _has_heavy_tail(
        self, sampled_part: Elementwise, whole: Elementwise
    ) -> Bool[AnyArray, "*value"]:
        matters = abs(sampled_part) > _NEGLIGIBLE_SAMPLED_PART * abs(whole)
        return matters & self.moments.is_heavy_tailed

    def _distance_to(self, bound: Elementwise) -> Elementwise:
        """How far from the mean an unseen observation at `bound` lies, in the moments' units."""
        xp = namespace(self)
        moments = self.moments
        # With no bound, a sample that shows no variation is allowed one observation of 0 or 2 Y.
        is_constant = moments.error <= _CONSTANT_SAMPLE * xp.abs(moments.mean)
        without_bound = xp.where(is_constant, xp.abs(moments.mean), 0.0)
        to_units = xp.exp(xp.minimum(-moments.log_scale, LARGEST_LOG_RATIO))
        return xp.where(
            xp.isfinite(bound), xp.abs(_finite(bound) * to_units - moments.mean), without_bound
        )


class Ratio(Summary):
    """The estimate `mean(X) / mean(Y)` for positive means, with the delta method's error.

    Attributes:
        top: The moments of X.
        bottom: The moments of Y.
        cross: The sum of the products of paired deviations, in the units of the two moments. It is
            `None` when X and Y come from independent samples, which may differ in size.
        ceiling: The greatest value of the quantity.
    """

    top: Moments
    bottom: Moments
    cross: Elementwise | None = None
    ceiling: Elementwise = np.inf

    @classmethod
    def of(
        cls,
        x: Float[AnyArray, "*value samples"],
        y: Float[AnyArray, "*value samples"],
        mask: Mask | None = None,
        ceiling: float = np.inf,
        *,
        weighted: bool = True,
    ) -> Self:
        """From paired observations along the last axis. If `weighted`, their tails are watched."""
        xp = namespace(x, y)
        top = Moments.of(x, mask, weighted=weighted)
        bottom = Moments.of(y, mask, weighted=weighted)
        x_deviation = x * xp.exp(-top.log_scale)[..., None] - top.mean[..., None]
        y_deviation = y * xp.exp(-bottom.log_scale)[..., None] - bottom.mean[..., None]
        cross = xp.where(True if mask is None else mask, x_deviation * y_deviation, 0.0).sum(-1)
        return cls(top, bottom, stop_gradient(cross), ceiling)

    def merge(self, other: Self) -> Self:
        xp = namespace(self, other)
        top = self.top.merge(other.top)
        bottom = self.bottom.merge(other.bottom)
        # The identity of `merge` is all zeros, which must not decide the ceiling.
        ceiling = xp.maximum(self.ceiling, other.ceiling)
        if self.cross is None:
            return type(self)(top, bottom, None, ceiling)

        # As for a sum of squares: each part's own sum, and a term for the gap between their means.
        cross = 0.0
        for part in (self, other):
            log_ratio = (
                part.top.log_scale - top.log_scale + part.bottom.log_scale - bottom.log_scale
            )
            cross += part.cross * xp.exp(xp.minimum(log_ratio, 0.0))
        x_gap = self.top.in_units(top.log_scale).mean - other.top.in_units(top.log_scale).mean
        y_gap = (
            self.bottom.in_units(bottom.log_scale).mean
            - other.bottom.in_units(bottom.log_scale).mean
        )
        weight = self.top.count * (other.top.count / xp.maximum(top.count, 1.0))
        cross += stop_gradient(weight * x_gap * y_gap)
        return type(self)(top, bottom, cross, ceiling)

    def read(self) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        x = self.top
        y = self.bottom
        no_x = x.mean == 0
        no_y = y.mean == 0
        mean_x = xp.where(no_x, 1.0, x.mean)
        mean_y = xp.where(no_y, 1.0, y.mean)

        # The delta method: the relative variances add, less twice the relative covariance.
        rel_x = x.error / xp.abs(mean_x)
        rel_y = y.error / xp.abs(mean_y)
        rel_variance = rel_x * rel_x + rel_y * rel_y
        if self.cross is not None:
            pairs = xp.maximum(x.count * (x.count - 1), 1.0)
            rel_variance -= 2 * self.cross / (mean_x * mean_y) / pairs
        rel_error = xp.sqrt(xp.maximum(stop_gradient(rel_variance), 0.0))

        # Third cumulants add too. The denominator's changes sign, and gains that of a reciprocal.
        unit = xp.maximum(xp.hypot(rel_x, rel_y), 1e-30)
        from_x = x.skew * (rel_x / unit) ** 3
        from_y = (_RECIPROCAL_SKEW * rel_error - y.skew) * (rel_y / unit) ** 3

        count = xp.minimum(x.count, y.count)
        nothing_known = no_x | no_y | (count < 2)
        error_model = ErrorModel(
            log_scale=x.log_scale - y.log_scale,
            centre=xp.where(no_y, np.inf, x.mean / mean_y),
            error=xp.where(nothing_known, np.inf, xp.abs(mean_x / mean_y) * rel_error),
            skew=xp.clip(from_x + from_y, -1.0, 1.0),
            dof=count - 1,
            ceiling=self.ceiling,
        )
        collapsed = (
            nothing_known | _rests_on_few(1.0, rel_x, x.skew) | _rests_on_few(1.0, rel_y, y.skew)
        )
        collapsed |= x.is_heavy_tailed | y.is_heavy_tailed
        status = worst(when(no_x | no_y, Status.NO_HITS), when(collapsed, Status.COLLAPSED))
        return error_model, status


def _rests_on_few(
    centre: Elementwise, error: Elementwise, skew: Elementwise
) -> Bool[AnyArray, "*value"]:
    """Whether fewer than about nine observations carry the estimate."""
    return (COLLAPSED_WITHIN_ERRORS * error > abs(centre)) & (abs(skew) > COLLAPSED_ABOVE_SKEW)


def _finite(x: Elementwise) -> Elementwise:
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0.0)
