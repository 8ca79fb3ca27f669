"""Joining independent runs of one estimator on one model, on the host."""

from typing import Any, Self

import equinox as eqx
import numpy as np

from rarejax.core import tail_index
from rarejax.core.arrays import namespace
from rarejax.core.estimate import Estimate, error_model_of, from_summary, status_codes, summary_of
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.record import Record
from rarejax.core.status import Status, is_incurable
from rarejax.core.summary import Mean, Summary
from rarejax.core.types import Int, StatusCode


class PooledRuns(Record):
    """The runs so far, with NumPy leaves.

    Runs that carry a `Summary` pool into exactly one longer run. Any other run counts as a single
    replicate, and the error comes from the scatter between replicates. `details` are pooled if they
    have a `merge` method, and otherwise are those of the first run. The members of a stack
    may lie along a leading axis, which `merge` and `estimate` must then be mapped over.
    """

    summary: Summary
    details: Any
    code: StatusCode
    """The worst status of any run that more sampling cannot cure."""
    n_evals: Int[np.ndarray, ""]
    runs: Int[np.ndarray, ""]
    method: str = eqx.field(static=True)
    approximate: bool = eqx.field(static=True)
    replicates: bool = eqx.field(static=True)

    @classmethod
    def of(cls, run: Estimate) -> Self:
        summary = summary_of(run)
        # The pooled sample says for itself whether it has too few hits.
        code = status_codes(run)
        return cls(
            summary=_as_one_observation(error_model_of(run)) if summary is None else summary,
            details=run.details,
            code=np.where(is_incurable(code), code, np.int32(Status.OK)),
            n_evals=np.asarray(run.n_evals, np.int64),
            runs=np.ones(np.shape(code), np.int64),
            method=run.method,
            approximate=run.approximate,
            replicates=summary is None,
        )

    def merge(self, other: Self) -> Self:
        details = self.details
        with np.errstate(all="ignore"):
            if hasattr(details, "merge"):
                details = details.merge(other.details)
            summary = self.summary.merge(other.summary)
        return type(self)(
            summary=summary,
            details=details,
            code=namespace(self.code).maximum(self.code, other.code),
            n_evals=self.n_evals + other.n_evals,
            runs=self.runs + other.runs,
            method=self.method,
            approximate=self.approximate,
            replicates=self.replicates,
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


def _as_one_observation(run: ErrorModel) -> Mean:
    one = np.ones_like(run.centre)
    zero = np.zeros_like(run.centre)
    is_hit = run.centre != 0
    size = np.where(is_hit & np.isfinite(run.centre), np.abs(run.centre), 1.0)
    moments = Moments(
        count=one,
        hits=one * is_hit,
        log_scale=run.log_scale + np.log(size),
        mean=run.centre / size,
        m2=zero,
        m3=zero,
        maxima=tail_index.group_maxima((one * is_hit)[..., None]),
    )
    return Mean(moments, floor=run.floor, ceiling=run.ceiling)
