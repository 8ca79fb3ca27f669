"""Which of many estimated derivatives cannot be told from zero."""

from statistics import NormalDist

import numpy as np

from rarejax.core.types import Bool, Float
from rarejax.driver.table import Row

# The chance that any derivative which is really zero passes for a finding.
_FALSE_ALARM = 0.05
# Derived: an exact derivative that should cancel to zero leaves some roundings of 1e-16.
_ROUNDING = 1e-12


def is_noise(
    values: Float[np.ndarray, " count"], std_errors: Float[np.ndarray, " count"]
) -> Bool[np.ndarray, " count"]:
    """Whether each sampled value is within its error of zero.

    A ranking picks out the largest of many, and among a hundred zeros five would lie outside their
    own 95% intervals. So the level is shared between the values (Bonferroni).
    """
    z = NormalDist().inv_cdf(1 - _FALSE_ALARM / (2 * max(len(values), 1)))
    return (std_errors > 0) & (np.abs(values) < z * std_errors)


def elasticity_errors(rows: list[Row]) -> Float[np.ndarray, " count"]:
    """The standard errors of the elasticities in a `Sensitivity`'s rows."""
    # An elasticity has the same relative error as its gradient.
    errors = [
        abs(value * error / gradient) if gradient else 0.0 for *_, gradient, error, value in rows
    ]
    return np.array(errors, float)


def is_noisy_elasticity(rows: list[Row]) -> Bool[np.ndarray, " count"]:
    """Whether the elasticity in each row is only sampling error or rounding error."""
    sizes = np.abs(np.array([row[-1] for row in rows], float))
    largest = np.max(sizes, where=np.isfinite(sizes), initial=0.0)
    is_rounding = (sizes > 0) & (sizes < _ROUNDING * largest)
    return is_noise(sizes, elasticity_errors(rows)) | is_rounding
