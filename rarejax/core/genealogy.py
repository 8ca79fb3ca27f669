"""The error of a population whose members are related, because they are copies of survivors.

Members are dependent only through their common ancestors. So every splitting method divides its
estimate into parts that descend from independent starts, and takes the scatter of those parts. The
methods differ in what they can afford to record:

- Subset simulation knows each point's own ancestor, and uses `ancestry_error`.
- Fixed-effort splitting knows a group of ancestors for each trajectory. The groups' totals are
  ordinary observations of a `Mean` or a `Ratio` (`simulation.fixed_effort.ancestor_groups`).
- A bit-sliced population has no room for ancestry. It is run as a few separate populations, whose
  skewed estimates need `PopulationMean`.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np

from rarejax.core import portable
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.core.types import AnyArray, Bool, Float, Int, StatusCode

# Derived: a cap that keeps exp finite in float32. A run is `COLLAPSED` long before it.
_LARGEST_LOG_VARIANCE = 30.0

# Tuned: beyond this relative error no interval from a few skewed populations can be trusted. Small
# populations on the rare form of the tree das9209 cover too seldom without it, which is a test.
_COLLAPSED_ABOVE = 0.5

# Tuned: it keeps the error finite when nearly all the failures descend from one point. Checked on
# the `subset` cells of the calibration matrix.
_MIN_SQUARED_MEAN_RATIO = 0.1


class AncestryError(NamedTuple):
    """The error of a single population.

    Attributes:
        relative_error: The standard error over the estimate.
        skewness: That of the estimate.
        degrees_of_freedom: Those of the standard error.
        ancestors: The effective number of first-level points that the failures descend from.
    """

    relative_error: Float[AnyArray, ""]
    skewness: Float[AnyArray, ""]
    degrees_of_freedom: Float[AnyArray, ""]
    ancestors: Float[AnyArray, ""]


def ancestry_error(
    ancestor: Int[AnyArray, " points"],
    hit: Bool[AnyArray, " points"],
    *,
    is_first_level: Bool[AnyArray, ""],
) -> AncestryError:
    """Estimate the error of one run from the ancestry of the failures in its last level.

    The N points of the first level are independent, and every later point descends from one of
    them. So the estimate is a sum of N nearly independent terms, P s_k, where s_k is the share of
    the failures that descend from point k. All the dependence along a chain, between chains and
    between levels lies within a term. The scatter of the terms about their mean P / N gives

        v = sum_k (s_k - 1 / N)^2 = sum_k s_k^2 - 1 / N.

    This is the variance estimator of Chan and Lai (2013), which Lee and Whiteley (2018) develop. If
    there is only one level, it is the binomial (1 - P) / (N P).

    What v estimates is the variance over the mean square of the estimate, which cannot exceed 1.
    The variance over the squared mean is v / (1 - v).

    References:
        H. P. Chan and T. L. Lai (2013), "A general theory of particle filters in hidden Markov
        models and some applications", Annals of Statistics.

        A. Lee and N. Whiteley (2018), "Variance estimation in the particle filter", Biometrika.
    """
    xp = namespace(hit)
    n = len(hit)
    hits = hit.sum(dtype=float)
    s = portable.totals_by(ancestor, hit / xp.maximum(hits, 1), n)
    sum_of_squares = xp.sum(s**2)
    # The sum is at least 1 / N, unless there are no failures and every share is 0.
    concentration = xp.maximum(sum_of_squares, 1 / n)
    ancestors = 1 / concentration

    v = xp.maximum(sum_of_squares - 1 / n, 0.0)
    relative_error = xp.sqrt(v / xp.maximum(1 - v, _MIN_SQUARED_MEAN_RATIO))

    # A sum of many terms that are mostly 0 has the skewness sum s^3 / (sum s^2)^(3/2). A single
    # level is binomial, and loses that skewness as its share of failures grows.
    skewness = xp.sum(s**3) / concentration**1.5 * (1 - hits / n * is_first_level)
    # Tuned: a few large shares make v itself uncertain, so the interval is Student's, with two
    # degrees of freedom for each effective ancestor. Fewer would widen intervals that already hold.
    degrees_of_freedom = xp.where(is_first_level, np.inf, 2 * ancestors)
    return AncestryError(relative_error, skewness, degrees_of_freedom, ancestors)


class PopulationMean(Mean):
    """A `Mean` over independent populations that have each been through many rounds of selection.

    Their estimates are so skewed that a few of them understate both their mean and their scatter.
    The scatter of `logs`, the log total weights of those that did not die out, is steadier. It
    implies one variance under a lognormal law and another under a gamma law, and the error is at
    least that of the geometric mean of the two.
    """

    logs: Moments = eqx.field(kw_only=True)

    def merge(self, other: Self) -> Self:
        return replace(super().merge(other), logs=self.logs.merge(other.logs))

    def read(self) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        plain, status = super().read()
        moments = stop_gradient(self.moments)
        logs = self.logs

        # Relative variances of one population: of a survivor, and then with those that died out.
        log_variance = logs.count * (logs.error * xp.exp(logs.log_scale)) ** 2
        log_variance = xp.minimum(log_variance, _LARGEST_LOG_VARIANCE)
        if_lognormal = xp.expm1(log_variance)
        if_gamma = xp.sqrt(1 + 2 * log_variance) - 1
        of_survivor = xp.sqrt(if_lognormal * if_gamma)
        rel_variance = (1 + of_survivor) * moments.count / xp.maximum(logs.count, 1.0) - 1

        rel_error = xp.sqrt(xp.maximum(rel_variance, 0.0) / xp.maximum(moments.count, 1.0))
        log_unit = stop_gradient(self.log_factor) + moments.log_scale - plain.log_scale
        error = rel_error * moments.mean * xp.exp(log_unit)

        # The skewness of a lognormal mean. It counts only if this error is a good part of the
        # whole.
        lognormal_skew = xp.minimum((rel_variance + 3) * rel_error, 1.0)
        skew = xp.maximum(plain.skew, lognormal_skew * (error > plain.error / 2))

        # A population of relative variance v descends from about 1 / v ancestors, so it counts as
        # no more trials than that.
        trials_per_ancestor = xp.maximum(xp.minimum(rel_variance, 1.0) * self.trials, 1.0)
        widened = replace(
            plain,
            error=xp.maximum(plain.error, error),
            skew=skew,
            step_up=plain.step_up * trials_per_ancestor,
        )
        collapsed = (rel_error > _COLLAPSED_ABOVE) & (logs.count > 0)
        collapsed |= self._has_heavy_tail(moments.mean * xp.exp(log_unit), plain.centre)
        return widened, worst(status, when(collapsed, Status.COLLAPSED))
