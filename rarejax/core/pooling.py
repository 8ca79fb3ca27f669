"""Joining independent runs of one estimator on one model, on the host."""

from typing import Any, Self

import equinox as eqx
import numpy as np

from rarejax.core.arrays import Array
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.moments import Moments
from rarejax.core.record import Record
from rarejax.core.status import Status
from rarejax.core.summary import Mean, Summary


class PooledRuns(Record):
    """Runs so far, with NumPy leaves.

    Runs that carry a `Summary` pool into exactly one longer run. Any other run counts as a single
    replicate, and the error comes from the scatter between replicates. `details` are pooled if they
    have a `merge` method, and otherwise are those of the first run.
    """

    summary: Summary
    details: Any
    code: Array
    n_evals: Array
    runs: Array
    method: str = eqx.field(static=True)
    approximate: bool = eqx.field(static=True)
    replicates: bool = eqx.field(static=True)

    @classmethod
    def of(cls, run: Estimate) -> Self:
        summary = run._summary
        s = run._spread
        if summary is None:
            one = np.ones_like(s.centre)
            zero = np.zeros_like(s.centre)
            size = np.where((s.centre != 0) & np.isfinite(s.centre), np.abs(s.centre), 1.0)
            moments = Moments(
                one, one * (s.centre != 0), s.log_scale + np.log(size), s.centre / size, zero, zero
            )
            summary = Mean(moments, floor=s.floor, ceiling=s.ceiling)
        code = np.where(run._code > Status.NO_HITS, run._code, np.int32(Status.OK))
        counts = np.asarray(run.n_evals, np.int64), np.ones((), np.int64)
        return cls(
            summary, run.details, code, *counts, run.method, run.approximate, run._summary is None
        )

    def merge(self, other: Self) -> Self:
        with np.errstate(all="ignore"):
            details = (
                self.details.merge(other.details)
                if hasattr(self.details, "merge")
                else self.details
            )
            summary = self.summary.merge(other.summary)
        code = np.maximum(self.code, other.code)
        counts = self.n_evals + other.n_evals, self.runs + other.runs
        return type(self)(
            summary, details, code, *counts, self.method, self.approximate, self.replicates
        )

    def estimate(self) -> Estimate:
        with np.errstate(all="ignore"):
            return from_summary(
                self.method,
                self.summary,
                self.n_evals,
                status=self.code,
                details=self.details,
                approximate=self.approximate,
            )
