"""The error of a population whose members are related, because they are copies of survivors."""

from dataclasses import replace
from typing import Self

import equinox as eqx

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.core.types import StatusCode

# Derived: a cap that keeps exp finite in float32. A run is `COLLAPSED` long before it.
_LARGEST_LOG_VARIANCE = 30.0

# Tuned: beyond this relative error no interval from a few skewed populations can be trusted. Small
# populations on the rare form of the tree das9209 cover too seldom without it, which is a test.
_COLLAPSED_ABOVE = 0.5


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
        return widened, worst(status, when(collapsed, Status.COLLAPSED))
