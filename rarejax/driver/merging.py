"""`rarejax.merge`: one estimate from independent runs."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.errors import ModelError, listing
from rarejax.core.estimate import Estimate, error_model_of, from_error_model, revise, status_codes
from rarejax.core.interval import COLLAPSED_WITHIN_ERRORS, ErrorModel
from rarejax.core.status import Status, is_incurable, when, worst
from rarejax.core.trees import stacked
from rarejax.core.types import Int, StatusCode

# Tuned: so far apart that honest runs with skewed errors are not refused. A run of another model is
# usually hundreds of errors away. Checked by the tests of `merge`.
_IRRECONCILABLE_ERRORS = 8

_LARGEST_LOG_RATIO = 700  # Derived: exp(709.8) overflows float64.


def merge(*results: Estimate | Iterable[Estimate]) -> Estimate:
    """Combine independent runs of one method on one model, such as jobs with different keys.

    The runs are weighted by their evaluations. Weighting them by their own errors would favour
    those that came out low. Runs that are identical, or that disagree far beyond their errors, are
    refused.

    Args:
        *results: Estimates, or lists of them.

    Returns:
        An `Estimate` with the `details` of the first run.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), [0.1, 0.2])
        >>> runs = [rj.system.crude(jax.random.key(seed), pumps, 10**6) for seed in range(4)]
        >>> merged = rj.merge(runs)
        >>> print(merged.n_evals, f"{runs[0].std_error / merged.std_error:.0f}")
        4000000 2
    """
    runs: list[Estimate] = []
    for item in results:
        runs += map(to_host, [item] if isinstance(item, Estimate) else item)
    _check_alike(runs)
    if len(runs) == 1:
        return runs[0]

    evals = np.array([run.n_evals for run in runs])
    with np.errstate(all="ignore"):
        error_model = _weighted_mean(stacked([error_model_of(run) for run in runs]), evals)
    merged = from_error_model(
        runs[0].method,
        error_model,
        evals.sum(),
        status=_status(np.array([status_codes(run) for run in runs]), error_model),
        approximate=any(run.approximate for run in runs),
    )
    return revise(merged, details=runs[0].details, reason=f"{len(runs)} runs were merged.")


def _weighted_mean(runs: ErrorModel, evals: Int[np.ndarray, " runs"]) -> ErrorModel:
    """The mean of `runs`, whose arrays have the runs along their first axis."""
    # The unit of a run with no hits is arbitrary, so it decides only if no run has any.
    has_unit = (runs.centre != 0) | (runs.centre == 0).all(0)
    log_scale = np.where(has_unit, runs.log_scale, -np.inf).max(0)
    to_common_unit = np.exp(np.minimum(runs.log_scale - log_scale, _LARGEST_LOG_RATIO))
    fractions = (evals / evals.sum()).reshape(-1, *[1] * (runs.centre.ndim - 1))
    weight = fractions * to_common_unit
    centre = (weight * runs.centre).sum(0)

    gap = np.abs(to_common_unit * runs.centre - centre)
    gap_error = np.hypot(to_common_unit * runs.total_error, (weight * runs.total_error).sum(0))
    if np.any(gap > _IRRECONCILABLE_ERRORS * gap_error):
        raise ModelError(
            "These results disagree far beyond their errors, so they are not of one model and"
            " measure."
        )

    # Variances and third cumulants add. The degrees of freedom are Welch and Satterthwaite's.
    errors = weight * runs.error
    error = np.sqrt((errors**2).sum(0))
    part = np.nan_to_num(errors / error)
    return ErrorModel(
        log_scale=log_scale,
        centre=centre,
        error=error,
        skew=(runs.skew * part**3).sum(0),
        dof=1 / (part**4 / runs.dof).sum(0),
        # One unseen observation is allowed in all, but every run has its systematic error.
        step_down=(weight * runs.step_down).max(0),
        step_up=(weight * runs.step_up).max(0),
        bias_down=(weight * runs.bias_down).sum(0),
        bias_up=(weight * runs.bias_up).sum(0),
        floor=runs.floor[0],
        ceiling=runs.ceiling[0],
    )


def _status(codes: Int[np.ndarray, " runs"], merged: ErrorModel) -> StatusCode:
    """A status that more sampling can cure is dropped, if the merged sample has cured it."""
    worst_run = codes.max()
    is_precise = COLLAPSED_WITHIN_ERRORS * merged.total_error <= np.abs(merged.centre)
    still_collapsed = worst_run >= Status.COLLAPSED and not np.all(is_precise)
    still_no_hits = np.any(merged.centre == 0) and np.all(codes == Status.NO_HITS)
    return worst(
        worst_run if is_incurable(worst_run) else Status.OK,
        when(still_collapsed, Status.COLLAPSED),
        when(still_no_hits, Status.NO_HITS),
    )


def _check_alike(runs: list[Any]) -> None:
    def is_single(run: Any) -> bool:
        return isinstance(run, Estimate) and np.ndim(status_codes(run)) == 0

    if not runs or not all(map(is_single, runs)):
        raise ModelError("merge takes one or more Estimates, each of a single model.")
    methods = dict.fromkeys(run.method for run in runs)
    if len(methods) > 1:
        raise ModelError(
            f"These results come from different methods: {listing(methods)}."
            " Give every run one method=."
        )
    if len({np.shape(run.value) for run in runs}) > 1:
        raise ModelError("These results have different shapes, so they are not of one quantity.")
    if len(runs) > 1 and any(run.n_evals == 0 or np.all(run.std_error == 0) for run in runs):
        raise ModelError(
            "A result with no sampling error gains nothing from merging. Use any one of them."
        )

    # Counts of hits can coincide by chance, but a mean of weights only when the key is the same.
    outcomes = [
        (np.asarray(run.value).tobytes(), np.asarray(run.std_error).tobytes())
        for run in runs
        if not _counts_hits(run)
    ]
    if len(set(outcomes)) < len(outcomes):
        raise ModelError(
            "Two of these results are identical, so they are not independent."
            " Give each run its own key."
        )


def _counts_hits(run: Estimate) -> bool:
    hits = run.value * run.n_evals
    return np.allclose(np.round(hits), hits, rtol=1e-12, atol=0)
