"""What a sampler keeps of its samples, so that independent runs pool into exactly one longer run."""

import abc
from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np

from rarejax.core.arrays import Array, namespace, stop_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.record import Record
from rarejax.core.status import Status, when, worst


class Summary(Record):
    """Sufficient statistics of a run."""

    @abc.abstractmethod
    def merge(self, other: Self) -> Self:
        """The summary of both runs, which are independent and used the same model and options."""

    @abc.abstractmethod
    def read(self) -> tuple[ErrorModel, Array]:
        """The estimate, and the code of the status that the sample alone implies."""


class Mean(Summary):
    """The estimate `exp(log_offset) + exp(log_factor) * mean(Y)` from independent observations Y.

    Give `low` and `high` when they bound Y tightly enough to be useful: a constant or nearly
    constant sample then gets its interval from them. `trials` is the number of such bounded trials
    averaged in each observation. `floor` and `ceiling` bound the quantity itself, a probability by
    default. `log_missing` bounds what the estimate is known to leave out.
    """

    moments: Moments
    log_factor: Array = 0.0
    log_offset: Array = -np.inf
    low: Array = -np.inf
    high: Array = np.inf
    trials: Array = 1.0
    floor: Array = 0.0
    ceiling: Array = 1.0
    log_missing: Array = -np.inf

    def merge(self, other: Self) -> Self:
        return replace(self, moments=self.moments.merge(other.moments))

    def read(self) -> tuple[ErrorModel, Array]:
        xp = namespace(self)
        m = self.moments
        log_unit = self.log_factor + m.log_scale
        log_scale = stop_gradient(xp.maximum(log_unit, self.log_offset))
        log_scale = xp.where(log_scale == -np.inf, 0.0, log_scale)
        unit = xp.exp(log_unit - log_scale)
        centre = xp.exp(self.log_offset - log_scale) + unit * m.mean

        trials = xp.maximum(m.count, 1.0) * self.trials
        # With no known range, a sample that shows no variation is allowed one observation of 0 or
        # 2Y.
        blind = xp.where(m.error <= 1e-12 * xp.abs(m.mean), xp.abs(m.mean), 0.0)
        bounded = xp.isfinite(self.high)
        down, up = (
            xp.where(
                xp.isfinite(end),
                xp.abs(_finite(end) * xp.exp(xp.minimum(-m.log_scale, 80.0)) - m.mean),
                blind,
            )
            for end in (self.low, self.high)
        )
        unknown = ~bounded & ((m.hits == 0) | (m.count < 2)) & (unit > 0)
        # Rounding bounds the precision of a run whose known part is nearly everything.
        error = xp.maximum(
            unit * m.error, 64 * np.finfo(centre.dtype).eps * stop_gradient(xp.abs(centre))
        )
        spread = ErrorModel(
            log_scale,
            centre,
            error,
            m.skew,
            xp.maximum(m.count - 1, 1.0),
            unit * down / trials,
            xp.where(unknown, np.inf, unit * up / trials),
            bias_up=xp.exp(self.log_missing - log_scale),
            floor=self.floor,
            ceiling=self.ceiling,
        )
        status = worst(
            when((m.hits == 0) & (centre == 0) & (unit > 0), Status.NO_HITS),
            when(unknown | (~bounded & _collapsed(centre, error, m.skew)), Status.COLLAPSED),
        )
        return spread, status


class PopulationMean(Mean):
    """A `Mean` over independent populations, each of which has been through many rounds of
    selection.

    Their estimates are then so skewed that a few of them understate both their mean and their
    scatter. The scatter of `logs`, the log total weights of those that did not die out, is
    steadier. It gives the variance under a gamma law and under a lognormal one, and the error is at
    least the geometric mean of the two. A population of relative variance v descends from about 1 /
    v ancestors, so it counts as no more `trials`.
    """

    logs: Moments = eqx.field(kw_only=True)

    def merge(self, other: Self) -> Self:
        return replace(super().merge(other), logs=self.logs.merge(other.logs))

    def read(self) -> tuple[ErrorModel, Array]:
        xp = namespace(self)
        spread, status = super().read()
        m = stop_gradient(self.moments)
        logs = self.logs
        log_variance = xp.minimum(logs.count * (logs.error * xp.exp(logs.log_scale)) ** 2, 30.0)
        living = xp.sqrt(xp.expm1(log_variance) * (xp.sqrt(1 + 2 * log_variance) - 1))
        variance = (1 + living) * m.count / xp.maximum(
            logs.count, 1.0
        ) - 1  # Relative, of one population.
        relative = xp.sqrt(xp.maximum(variance, 0.0) / xp.maximum(m.count, 1.0))
        error = (
            relative
            * m.mean
            * xp.exp(stop_gradient(self.log_factor) + m.log_scale - spread.log_scale)
        )
        skew = xp.maximum(
            spread.skew, xp.minimum((variance + 3) * relative, 1.0) * (error > spread.error / 2)
        )
        collapsed = (relative > 0.5) & (logs.count > 0)
        step_up = spread.step_up * xp.maximum(xp.minimum(variance, 1.0) * self.trials, 1.0)
        wider = replace(spread, error=xp.maximum(spread.error, error), skew=skew, step_up=step_up)
        return wider, worst(status, when(collapsed, Status.COLLAPSED))


class Ratio(Summary):
    """The estimate `mean(X) / mean(Y)` for positive means, with the delta method's error.

    `cross` is the sum of the products of paired deviations, in the units of the two moments.
    It is `None` when X and Y come from independent samples, which may differ in size.
    """

    top: Moments
    bottom: Moments
    cross: Array | None = None
    ceiling: Array = np.inf

    @classmethod
    def of(cls, x: Array, y: Array, live: Array | None = None, ceiling: float = np.inf) -> Self:
        """From paired observations along the last axis."""
        xp = namespace(x, y)
        top = Moments.of(x, live)
        bottom = Moments.of(y, live)
        dx, dy = (
            v * xp.exp(-m.log_scale)[..., None] - m.mean[..., None]
            for v, m in ((x, top), (y, bottom))
        )
        cross = xp.where(True if live is None else live, dx * dy, 0.0).sum(-1)
        return cls(top, bottom, stop_gradient(cross), ceiling)

    def merge(self, other: Self) -> Self:
        top = self.top.merge(other.top)
        bottom = self.bottom.merge(other.bottom)
        # The identity of `merge` is all zeros, which must not decide the ceiling.
        xp = namespace(self, other)
        ceiling = xp.maximum(self.ceiling, other.ceiling)
        if self.cross is None:
            return type(self)(top, bottom, None, ceiling)
        cross = 0.0
        means = []
        for part in (self, other):
            shift = part.top.log_scale - top.log_scale + part.bottom.log_scale - bottom.log_scale
            cross += part.cross * xp.exp(xp.minimum(shift, 0.0))
            means.append(
                (part.top.in_units(top.log_scale).mean, part.bottom.in_units(bottom.log_scale).mean)
            )
        pairs = self.top.count * (other.top.count / xp.maximum(top.count, 1.0))
        cross += stop_gradient(pairs * (means[0][0] - means[1][0]) * (means[0][1] - means[1][1]))
        return type(self)(top, bottom, cross, ceiling)

    def read(self) -> tuple[ErrorModel, Array]:
        xp = namespace(self)
        x = self.top
        y = self.bottom
        no_x = x.mean == 0
        no_y = y.mean == 0
        mean_x = xp.where(no_x, 1.0, x.mean)
        mean_y = xp.where(no_y, 1.0, y.mean)
        rx = x.error / xp.abs(mean_x)
        ry = y.error / xp.abs(mean_y)
        variance = rx * rx + ry * ry
        if self.cross is not None:
            variance -= (
                2 * self.cross / (mean_x * mean_y) / xp.maximum(x.count * (x.count - 1), 1.0)
            )
        relative = xp.sqrt(xp.maximum(stop_gradient(variance), 0.0))
        unit = xp.maximum(xp.hypot(rx, ry), 1e-30)
        # Taking a reciprocal stretches the upper end: 1 / (1 - z r) is about 1 + z r + (z r) ** 2.
        skew = xp.clip(
            x.skew * (rx / unit) ** 3 + (2.7 * relative - y.skew) * (ry / unit) ** 3, -1.0, 1.0
        )
        centre = xp.where(no_y, np.inf, x.mean / mean_y)
        count = xp.minimum(x.count, y.count)
        unknown = no_x | no_y | (count < 2)
        error = xp.where(unknown, np.inf, xp.abs(mean_x / mean_y) * relative)
        spread = ErrorModel(
            x.log_scale - y.log_scale, centre, error, skew, count - 1, ceiling=self.ceiling
        )
        collapsed = unknown | _collapsed(1.0, rx, x.skew) | _collapsed(1.0, ry, y.skew)
        return spread, worst(when(no_x | no_y, Status.NO_HITS), when(collapsed, Status.COLLAPSED))


def _collapsed(centre: Array, error: Array, skew: Array) -> Array:
    """Whether fewer than about nine observations carry the estimate."""
    return (3 * error > abs(centre)) & (abs(skew) > 0.25)


def _finite(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0.0)
