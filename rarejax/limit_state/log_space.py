"""Arithmetic on logarithms of probabilities that are too small for a float."""

from __future__ import annotations

import numpy as np

from rarejax.core import portable
from rarejax.core.arrays import namespace
from rarejax.core.types import Float
from rarejax.limit_state.shapes import PerPoint, Scalar


def largest_log(logs: PerPoint) -> Scalar:
    """Return what to subtract from `logs` before exponentiating: the largest, if any is finite."""
    xp = namespace(logs)
    largest = xp.max(logs)
    return xp.where(largest > -np.inf, largest, 0.0)


def log_mean(logs: Float[np.ndarray, " points"]) -> float:
    """Return the log of the mean of `exp(logs)`, on the host."""
    return float(portable.log_sum_exp(logs) - np.log(len(logs)))


def log_normal_mass(low: PerPoint, high: PerPoint) -> PerPoint:
    """Return `log P(low < Z < high)` for a standard normal Z."""
    xp = namespace(low, high)
    # An interval in the upper tail is reflected into the lower, where Phi keeps its digits.
    reflect = low > 0
    start = xp.where(reflect, -high, low)
    end = xp.where(reflect, -low, high)
    log_below_end = portable.normal_logcdf(end)
    log_ratio = xp.minimum(portable.normal_logcdf(start) - log_below_end, 0.0)
    return log_below_end + portable.log1mexp(log_ratio)
