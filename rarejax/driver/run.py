"""`rarejax.estimate`."""

from typing import Any

from rarejax.core.arrays import Key
from rarejax.core.estimate import Estimate
from rarejax.core.files import PathLike
from rarejax.core.host import host_scope
from rarejax.core.validation import as_count
from rarejax.driver import batch, single
from rarejax.driver.checkpoint import Checkpoint, Run
from rarejax.driver.planning import make_request
from rarejax.driver.progress import Progress, reporter


def estimate(
    key: Key,
    model: Any,
    *,
    measure: str | None = None,
    method: str = "auto",
    rtol: float | None = 0.01,
    atol: float | None = None,
    max_evals: int | None = None,
    max_seconds: float | None = 60,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    common_random_numbers: bool = False,
    chunk: int | None = None,
    **options: Any,
) -> Estimate:
    """Choose a method and run it to a precision, in float64 and on every core.

    Args:
        key: A PRNG key. The result is a function of it, unless `max_seconds` ends the run.
        model: A `System`, `Repairable`, `Degradation` or `LimitState`, or a stack of them from
            `stack` or `sweep`.
        measure: The quantity, by default the model's first.
        method: An estimator's name, `"auto"` (exact where that is cheap) or `"sampling"` (never
            exact).
        rtol: The relative standard error to reach in every element. `None` spends the budget.
        atol: A standard error that is small enough, whatever the value.
        max_evals: The most model evaluations to spend, on each member of a stack.
        max_seconds: The time after which no new block is started. Compiling is not counted.
        progress: Whether to show it (by default, on a terminal or in a notebook), or a function of
            the estimate so far.
        checkpoint: A file in which to keep the run's state, and from which to resume if it exists.
        common_random_numbers: Whether the members of a stack share their samples, which makes
            curves smooth.
        chunk: How many members of a stack to run together, by default as many as suit the device.
        options: Passed to the estimator.

    Returns:
        An `Estimate` of NumPy values. Ctrl-C returns the one so far, with the status `INTERRUPTED`.
    """
    limits: Any = {"rtol": rtol, "atol": atol, "max_evals": max_evals, "max_seconds": max_seconds}
    as_given = key, model, options
    with (
        host_scope("estimate", key, model, options) as (key, model, options),
        reporter(progress) as report,
    ):
        request = make_request(model, measure=measure, method=method, **limits, **options)
        file = Checkpoint(checkpoint, Run(key, model, request, common_random_numbers), as_given)
        if model.stack_shape:
            size = None if chunk is None else as_count("chunk", chunk)
            return batch.run(key, model, request, common_random_numbers, size, report, file)
        job, _ = single.planned(key, model, request, file)
        return single.run(job, model, report, file).estimate
