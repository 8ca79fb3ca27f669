"""Confidence intervals that hold for few hits and skewed weights.

Each end is a quantile of a shifted gamma law that has the sample's first three cumulants, after one
more observation is imagined on that side. This is Fay and Feuer's (1997) interval for weighted
counts, made two-sided. With equal hits it is the exact Poisson interval, with symmetric data
Student's, and in between it carries Hall's (1992) correction for skewness.

The imagined observation is the library's one policy for what a sample has not seen. A sample of a
rare event looks most precise just when it has missed the outcomes that matter, so no error is
smaller than the effect of one more observation. An estimator only says how large that could be, in
`step_down` and `step_up`:

- The end of the observations' range, where that is known.
- Otherwise the typical size of the observations that make the variance, which is `skew * error`.
- More than either, where the estimator knows of a kind of failure that it may have missed.
"""

import functools
import math
import operator
from statistics import NormalDist

import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.record import Record
from rarejax.core.status import Status
from rarejax.core.types import AnyArray, Bool, Float, Int

# Derived: k equal hits give a relative error and a skewness of 1 / sqrt(k). So an estimate within
# three errors of 0 rests on fewer than nine observations. The test of skewness, which holds below
# sixteen, tells that from a symmetric sample whose mean happens to be near 0.
COLLAPSED_WITHIN_ERRORS = 3
COLLAPSED_ABOVE_SKEW = 0.25

Elementwise = Float[AnyArray, "*#value"]
"""A number for each element of an estimate, or one for all of them."""


class ErrorModel(Record):
    """An estimate and the shape of its error. Lengths are in units of `exp(log_scale)`."""

    log_scale: Elementwise
    centre: Elementwise
    error: Elementwise
    """The sample's own standard error, which is 0 for a constant sample."""
    skew: Elementwise = 0.0
    """The skewness of the estimate."""
    dof: Elementwise = np.inf
    """The degrees of freedom of `error`."""
    step_down: Elementwise = 0.0
    """How far one more observation at the bottom of the known range would move the estimate."""
    step_up: Elementwise = 0.0
    bias_down: Elementwise = 0.0
    """How far below the estimate a systematic error may put the truth."""
    bias_up: Elementwise = 0.0
    floor: Elementwise = 0.0
    """The least value that the quantity can have, in natural units."""
    ceiling: Elementwise = 1.0

    @property
    def sampling_error(self) -> Elementwise:
        """The standard error, or the effect of one more observation if that is larger."""
        xp = namespace(self)
        return xp.maximum(self.error, xp.maximum(self.step_down, self.step_up))

    @property
    def bias(self) -> Elementwise:
        return namespace(self).maximum(self.bias_down, self.bias_up)

    @property
    def total_error(self) -> Elementwise:
        """The standard error to report."""
        return namespace(self).hypot(self.sampling_error, self.bias)

    def interval(self, level: float) -> tuple[Elementwise, Elementwise]:
        """The two ends, in natural units."""
        xp = namespace(self)
        z = NormalDist().inv_cdf(0.5 + level / 2)
        error = self.error * _student_quantile(level, self.dof) / z
        below = _distance_to_end(z, error, -self.skew, self.step_down) + self.bias_down
        above = _distance_to_end(z, error, self.skew, self.step_up) + self.bias_up

        # With no hits the lower end is certain, so the whole of 1 - level goes to the upper one.
        # At 95% this is the rule of three.
        no_hits = (self.centre == 0) & (self.error == 0)
        above = xp.where(no_hits, self.step_up * -math.log1p(-level) + self.bias_up, above)

        scale = xp.exp(self.log_scale)
        low = (self.centre - below) * scale
        high = (self.centre + above) * scale
        return xp.clip(low, self.floor, self.ceiling), xp.clip(high, self.floor, self.ceiling)


# With these, the truth may be anywhere in its range.
_NOTHING_IS_KNOWN = (
    Status.NOT_CONVERGED,
    Status.STEP_CAP,
    Status.STACK_FULL,
    Status.OUT_OF_RANGE,
    Status.PRECISION,
    Status.INVALID_PARAMETER,
)


def trusted_interval(
    error_model: ErrorModel, level: float, code: Int[AnyArray, "*stack"]
) -> tuple[Elementwise, Elementwise]:
    """The interval, with each end that the status discredits moved out to what is really known."""
    xp = namespace(error_model, code)
    low, high = error_model.interval(level)
    value_axes = tuple(range(np.ndim(code), np.ndim(low)))
    code = xp.expand_dims(code, value_axes)

    def is_one_of(*statuses: Status) -> Bool[AnyArray, "..."]:
        return functools.reduce(operator.or_, (code == int(status) for status in statuses))

    # However heavy its tail, an unbiased estimate of a probability is seldom many times too large
    # (Markov's inequality). It may be any number of times too small. Other measures are ratios.
    value = error_model.centre * xp.exp(error_model.log_scale)
    is_probability = (error_model.floor == 0) & (error_model.ceiling == 1)
    by_markov = xp.where(is_probability, xp.minimum(value, 1) * (1 - level) / 2, error_model.floor)
    is_collapsed = is_one_of(Status.COLLAPSED) & _may_have_collapsed(error_model, value_axes)
    low = xp.where(is_collapsed, xp.fmin(low, by_markov), low)

    # A run that stopped short of failure has the probability of a larger event.
    no_lower_end = is_one_of(*_NOTHING_IS_KNOWN, Status.LEVEL_CAP, Status.NOT_REACHED)
    no_upper_end = is_one_of(*_NOTHING_IS_KNOWN, Status.INFINITE) | is_collapsed
    low = xp.where(no_lower_end | xp.isnan(low), error_model.floor, low)
    high = xp.where(no_upper_end | xp.isnan(high), error_model.ceiling, high)
    return low[()], high[()]


def _may_have_collapsed(
    error_model: ErrorModel, value_axes: tuple[int, ...]
) -> Bool[AnyArray, "*value"]:
    """Which points of a curve its status may be due to. If none stands out, it is all of them."""
    xp = namespace(error_model)
    is_imprecise = COLLAPSED_WITHIN_ERRORS * error_model.total_error > abs(error_model.centre)
    stands_out = is_imprecise | (abs(error_model.skew) > COLLAPSED_ABOVE_SKEW)
    return stands_out | ~xp.any(stands_out, axis=value_axes, keepdims=True)


def _distance_to_end(
    z: float, error: Elementwise, skew: Elementwise, step: Elementwise
) -> Elementwise:
    """From the estimate to one end, with `skew` and `step` measured towards that end."""
    xp = namespace(error, skew, step)
    is_known = xp.isfinite(error) & xp.isfinite(step)
    error = xp.where(is_known, error, 0.0)
    step = xp.maximum(xp.where(is_known, step, 0.0), skew * error)

    # The standard deviation and skewness once the imagined observation is in. The skewness is
    # doubled since a gamma law of shape k has 2 / sqrt(k), where k equal hits have 1 / sqrt(k).
    width = xp.hypot(error, step)
    unit = xp.where(width > 0, width, 1.0)
    gamma_skew = 2 * (skew * (error / unit) ** 3 + (step / unit) ** 3)
    quantile = _standard_gamma_quantile(z, gamma_skew)
    return xp.where(is_known, step + width * xp.maximum(quantile, 0.0), np.inf)


def _standard_gamma_quantile(z: float, skew: Elementwise) -> Elementwise:
    """Wilson and Hilferty's (1931) quantile of a gamma law of mean 0 and variance 1.

    It is (2 / g) ((1 + g e) ** 3 - 1) for the skewness g, expanded here so that it holds at g = 0.
    """
    xp = namespace(skew)
    e = z / 6 - skew / 36
    quantile = 2 * e * (3 + skew * e * (3 + skew * e))
    # A law that is skewed the other way ends at -2 / g, and the approximation can pass that.
    return xp.where(skew * e < -1, -2 / xp.minimum(skew, -1e-6), quantile)


def _student_quantile(level: float, dof: Elementwise) -> Elementwise:
    """Student's two-sided quantile: exact for 1 or 2 degrees of freedom, and a series from 3."""
    xp = namespace(dof)
    z = NormalDist().inv_cdf(0.5 + level / 2)

    # Fisher's expansion in 1 / dof (Abramowitz and Stegun, 26.7.5).
    r = 1 / xp.maximum(dof, 1.0)
    s = z * z
    terms = [
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    ]
    series = z * (1 + r * (terms[0] + r * (terms[1] + r * (terms[2] + r * terms[3]))))

    for_one = math.tan(math.pi * level / 2)
    for_two = level * math.sqrt(2 / (1 - level * level))
    return xp.where(dof < 2, for_one, xp.where(dof < 3, for_two, series))
