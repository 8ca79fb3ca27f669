"""Saving, loading and merging estimates."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from rarejax.core.arrays import is_concrete, to_host
from rarejax.core.errors import ModelError, listing
from rarejax.core.estimate import Estimate, from_error_model, revise
from rarejax.core.files import PathLike
from rarejax.core.interval import ErrorModel
from rarejax.core.status import Status, when
from rarejax.driver import codec

RESULT = "rarejax-result"
CHECKPOINT = "rarejax-checkpoint"
VERSIONS = {RESULT: 1, CHECKPOINT: 2}
_NUMBERS = ("value", "log_value", "std_error", "rel_error")


def encoded(result: Estimate) -> dict[str, Any]:
    result = to_host(result)
    return {
        **{name: codec.encode(getattr(result, name)) for name in _NUMBERS},
        "method": result.method,
        "reason": result.reason,
        "approximate": result.approximate,
        "status": [str(Status(code)) for code in np.ravel(result._code)],
        "n_evals": codec.encode(np.asarray(result.n_evals, np.int64)),
        "spread": {
            field.name: codec.encode(getattr(result._spread, field.name))
            for field in fields(ErrorModel)
        },
        "details": codec.encode(result.details),
    }


def _decoded(data: dict[str, Any]) -> Estimate:
    spread = ErrorModel(**{name: codec.decode(value) for name, value in data["spread"].items()})
    n_evals = codec.decode(data["n_evals"])
    code = np.array([Status[name.upper()] for name in data["status"]], np.int32).reshape(
        n_evals.shape
    )
    result = from_error_model(data["method"], spread, n_evals, approximate=data["approximate"])
    numbers = {name: codec.decode(data[name])[()] for name in _NUMBERS}
    return revise(
        result, **numbers, _code=code, reason=data["reason"], details=codec.decode(data["details"])
    )


def save(result: Estimate, path: PathLike) -> None:
    """Write an `Estimate`, with its details, as versioned JSON."""
    if not isinstance(result, Estimate) or not is_concrete(result):
        raise ModelError(f"save takes an Estimate and then a path, not {type(result).__name__}.")
    codec.write(path, RESULT, VERSIONS[RESULT], {"result": encoded(result)})


def load(path: PathLike) -> Estimate:
    """The `Estimate` in a file that `save` wrote, or the one so far in a checkpoint."""
    document = codec.read(path, VERSIONS)
    if document.get("result") is None:
        raise ModelError(f"{path}: This checkpoint holds no result yet. Resume its run.")
    try:
        return _decoded(document["result"])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise codec.damaged(path) from None


def merge(*results: Estimate | Iterable[Estimate]) -> Estimate:
    """One estimate from independent runs of one method on one model, such as jobs with different
    seeds.

    Runs are weighted by their evaluations. Weighting by their own errors would favour those that
    came out low.
    """
    runs = [
        to_host(r) for item in results for r in ([item] if isinstance(item, Estimate) else item)
    ]
    _check_alike(runs)
    if len(runs) == 1:
        return runs[0]
    s = ErrorModel(
        *(
            np.stack([getattr(run._spread, field.name) for run in runs])
            for field in fields(ErrorModel)
        )
    )
    evals = np.array([run.n_evals for run in runs])
    with np.errstate(all="ignore"):
        log_scale = np.where((s.centre != 0) | (s.centre == 0).all(0), s.log_scale, -np.inf).max(0)
        units = np.exp(np.minimum(s.log_scale - log_scale, 700))
        weight = (evals / evals.sum()).reshape(-1, *[1] * (s.centre.ndim - 1)) * units
        part = weight * s.error
        centre = (weight * s.centre).sum(0)
        if np.any(
            np.abs(units * s.centre - centre)
            > 8 * np.hypot(units * s.total_error, (weight * s.total_error).sum(0))
        ):
            raise ModelError(
                "These results disagree far beyond their errors, so they are not of one model and"
                " measure."
            )
        error = np.sqrt((part**2).sum(0))
        share = np.nan_to_num(part / error)
        skew = (s.skew * share**3).sum(0)
        dof = 1 / (share**4 / s.dof).sum(0)
        steps = (weight * s.step_down).max(0), (weight * s.step_up).max(0)
        biases = (weight * s.bias_down).sum(0), (weight * s.bias_up).sum(0)
        spread = ErrorModel(
            log_scale, centre, error, skew, dof, *steps, *biases, s.floor[0], s.ceiling[0]
        )  # type: ignore[call-arg]
    codes = np.array([run._code for run in runs])
    weak = codes.max() >= Status.COLLAPSED and np.any(~(3 * spread.total_error <= np.abs(centre)))
    status = max(codes.max() if codes.max() > Status.NO_HITS else 0, when(weak, Status.COLLAPSED))
    status = max(
        status, when(np.any(centre == 0) and (codes == Status.NO_HITS).all(), Status.NO_HITS)
    )
    merged = from_error_model(
        runs[0].method,
        spread,
        evals.sum(),
        status=status,
        approximate=any(r.approximate for r in runs),
    )
    return revise(merged, details=runs[0].details, reason=f"{len(runs)} runs were merged.")


def _check_alike(runs: list[Any]) -> None:
    if not runs or not all(isinstance(run, Estimate) and np.ndim(run._code) == 0 for run in runs):
        raise ModelError("merge takes one or more Estimates, each of a single model.")
    if len(methods := dict.fromkeys(run.method for run in runs)) > 1:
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
    weighted = [
        run
        for run in runs
        if not np.allclose(np.round(x := run.value * run.n_evals), x, rtol=1e-12, atol=0)
    ]
    marks = [
        (np.asarray(run.value).tobytes(), np.asarray(run.std_error).tobytes()) for run in weighted
    ]
    if len(set(marks)) < len(marks):
        raise ModelError(
            "Two of these results are identical, so they are not independent."
            " Give each run its own key."
        )
