"""The allowance for causes of failure that should matter and that a run has hardly seen.

Splitting makes a long chain of moderately rare events frequent, but not a single very rare one. A
sample that lacks such an event looks complete, and its error is too small. Suppose that cause c is
expected to carry the share `w_c` of the answer, and has occurred `k_c` times. One more occurrence
would then be worth about `w_c / (1 + k_c)` of the answer, so the share that may be missing is

    unseen = sum over c of w_c / (1 + k_c),

and the interval is widened by `unseen / (1 - unseen)` of the estimate. That is the size of the
one imagined observation for which `core.interval` always allows.

A run may also see no failure of the system at all. If it looked for the time T, the mean time to
failure is then at least `T / -log(1 - level)`, as for a Poisson process.
"""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Summary
from rarejax.core.types import AnyArray, Float, StatusCode

# Tuned: a lower limit flags sound runs, and a higher one passes runs that miss much of the answer.
# Checked by test_restart_allows_for_a_failure_too_rare_to_be_seen, where half is missing.
_MOST_UNSEEN_SHARE = 1 / 3
# Tuned: it keeps the allowance finite, at most about ten times the estimate. It acts only on runs
# whose status is already COLLAPSED.
_LEAST_SEEN_SHARE = 0.1
# Derived: a sum over 256 groups can be off by as many roundings, which bounds the precision of a
# sample that is all but constant.
_ROUNDINGS = 256
# Derived: that bound becomes the least value that the quantity can have, and so is the same at
# every level of confidence. It holds up to this one.
_LEVEL_OF_LOWER_BOUND = 0.99


class UnseenFailureSummary(Summary):
    """A summary whose interval includes the allowance.

    Attributes:
        sample: The summary of the replications themselves.
        seen: How often each cause of failure has occurred.
        shares: The share of the answer that each cause is expected to carry. It is 0 for an engine
            that needs no such allowance.
        exposure: The T of a mean time to or between failures. It is 0 for a probability.
    """

    sample: Summary
    seen: Float[AnyArray, "*stack causes"]
    shares: Float[AnyArray, "*stack causes"]
    exposure: Float[AnyArray, "*stack"] = 0.0

    def merge(self, other: Self) -> Self:
        # The shares of two runs are equal, unless one is the empty summary of all zeros.
        shares = namespace(self, other).maximum(self.shares, other.shares)
        sample = self.sample.merge(other.sample)
        return type(self)(sample, self.seen + other.seen, shares, self.exposure + other.exposure)

    def read(self) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        error_model, status = self.sample.read()
        estimate = stop_gradient(xp.where(xp.isfinite(error_model.centre), error_model.centre, 0.0))

        unseen = xp.sum(self.shares / (1 + self.seen), axis=-1)
        for_unseen_causes = unseen / xp.maximum(1 - unseen, _LEAST_SEEN_SHARE)
        # A sample can be nearly constant, so allow also for one event that is unlike the rest.
        for_one_event = 1 / (1 + xp.sum(self.seen, axis=-1))
        allowance = estimate * xp.maximum(for_unseen_causes, for_one_event)

        rounding = _ROUNDINGS * np.finfo(estimate.dtype).eps * estimate
        least_mean_time = self.exposure / -math.log1p(-_LEVEL_OF_LOWER_BOUND)
        widened = replace(
            error_model,
            error=xp.maximum(error_model.error, rounding),
            step_down=xp.maximum(error_model.step_down, allowance),
            step_up=xp.maximum(error_model.step_up, allowance),
            floor=xp.where(xp.isinf(error_model.centre), least_mean_time, error_model.floor),
        )
        return widened, worst(status, when(unseen > _MOST_UNSEEN_SHARE, Status.COLLAPSED))
