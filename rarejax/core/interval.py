"""Confidence intervals that hold for few hits and skewed weights.

Each end is a quantile of a shifted gamma law that has the sample's first three cumulants, after one
more observation is imagined on that side. This is Fay and Feuer's (1997) interval for weighted
counts, made two-sided. With equal hits it is the exact Poisson interval, with symmetric data
Student's, and in between it carries Hall's (1992) correction for skewness. The imagined observation
lies at the end of the sample's known range, or else has the typical size of the observations that
make the variance.
"""

import math
from statistics import NormalDist

import numpy as np

from rarejax.core.arrays import Array, namespace
from rarejax.core.record import Record


class ErrorModel(Record):
    """An estimate and the shape of its error. Lengths are in units of `exp(log_scale)`."""

    log_scale: Array
    centre: Array
    error: Array
    """The sample's own standard error, which is 0 for a constant sample."""
    skew: Array = 0.0
    dof: Array = np.inf
    step_down: Array = 0.0
    """How far one more observation at the bottom of the known range would move the estimate."""
    step_up: Array = 0.0
    bias_down: Array = 0.0
    """How far below the estimate a systematic error may put the truth."""
    bias_up: Array = 0.0
    floor: Array = 0.0
    """The least value the quantity can have, in natural units."""
    ceiling: Array = 1.0

    @property
    def sampling_error(self) -> Array:
        """Never less than one observation's pull."""
        xp = namespace(self)
        return xp.maximum(self.error, xp.maximum(self.step_down, self.step_up))

    @property
    def bias(self) -> Array:
        return namespace(self).maximum(self.bias_down, self.bias_up)

    @property
    def total_error(self) -> Array:
        """The standard error to report."""
        return namespace(self).hypot(self.sampling_error, self.bias)

    def interval(self, level: float) -> tuple[Array, Array]:
        xp = namespace(self)
        z = NormalDist().inv_cdf(0.5 + level / 2)
        error = self.error * _student(level, self.dof) / z
        below = _reach(z, error, -self.skew, self.step_down) + self.bias_down
        above = _reach(z, error, self.skew, self.step_up) + self.bias_up
        # With no hits the lower end is certain, so the whole of 1 - level goes to the upper one.
        above = xp.where(
            (self.centre == 0) & (self.error == 0),
            self.step_up * -math.log1p(-level) + self.bias_up,
            above,
        )
        scale = xp.exp(self.log_scale)
        low = (self.centre - below) * scale
        high = (self.centre + above) * scale
        return xp.clip(low, self.floor, self.ceiling), xp.clip(high, self.floor, self.ceiling)


def _reach(z: float, error: Array, skew: Array, step: Array) -> Array:
    """The distance from the estimate to one end, with `skew` and `step` measured towards that end."""
    xp = namespace(error, skew, step)
    known = xp.isfinite(error) & xp.isfinite(step)
    error = xp.where(known, error, 0.0)
    step = xp.maximum(xp.where(known, step, 0.0), skew * error)
    width = xp.hypot(error, step)
    unit = xp.where(width > 0, width, 1.0)
    g = 2 * (skew * (error / unit) ** 3 + (step / unit) ** 3)
    # Wilson and Hilferty's quantile of a standardised gamma law of skewness g, expanded to hold at
    # g = 0.
    e = z / 6 - g / 36
    quantile = 2 * e * (3 + g * e * (3 + g * e))
    quantile = xp.where(g * e < -1, -2 / xp.minimum(g, -1e-6), quantile)
    return xp.where(known, step + width * xp.maximum(quantile, 0.0), np.inf)


def _student(level: float, dof: Array) -> Array:
    """Student's two-sided quantile: exact below 3 degrees of freedom, Fisher's expansion from
    there.
    """
    xp = namespace(dof)
    z = NormalDist().inv_cdf(0.5 + level / 2)
    r = 1 / xp.maximum(dof, 1.0)
    s = z * z
    terms = [
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    ]
    series = z * (1 + r * (terms[0] + r * (terms[1] + r * (terms[2] + r * terms[3]))))
    two = level * math.sqrt(2 / (1 - level * level))
    return xp.where(dof < 2, math.tan(math.pi * level / 2), xp.where(dof < 3, two, series))
