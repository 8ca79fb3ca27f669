"""`rarejax.estimate`."""

import contextlib
from typing import Any

import jax

from rarejax.core.arrays import Key, as_key, is_concrete, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, revise
from rarejax.driver.planning import Job, make_job
from rarejax.driver.progress import Progress, reporter
from rarejax.driver.stopping import Schedule
from rarejax.driver.workers import blocks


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
    **options: Any,
) -> Estimate:
    """Choose a method and run it to a precision, in float64 and on every core.

    Args:
        key: A PRNG key. The result is a function of it, unless `max_seconds` ends the run.
        model: A `System`, `Repairable`, `Degradation` or `LimitState`.
        measure: The quantity, by default the model's first.
        method: An estimator's name, `"auto"` (exact where that is cheap) or `"sampling"` (never exact).
        rtol: The relative standard error to reach in every element. `None` spends the budget.
        atol: A standard error that is small enough, whatever the value.
        max_evals: The most model evaluations to spend.
        max_seconds: The time after which no new block is started.
        progress: Whether to show a bar (by default, on a terminal), or a function of the estimate so far.
        options: Passed to the estimator.

    Returns:
        An `Estimate` of NumPy values. Ctrl-C returns the one so far, with the status `INTERRUPTED`.
    """
    if not is_concrete((key, model, options)):
        raise ModelError("rarejax.estimate runs on the host. Under jit, vmap or grad, call a pure estimator.")
    with jax.enable_x64(True), reporter(progress) as report:
        model, options = to_host((model, options))
        limits: Any = {"rtol": rtol, "atol": atol, "max_evals": max_evals, "max_seconds": max_seconds}
        job = make_job(as_key(key), model, options, measure=measure, method=method, **limits)
        return revise(_run(job, model, report), reason=job.plan.reason)


def _run(job: Job, model: Any, report: Any) -> Estimate:
    plan = job.plan
    if plan.result is not None or plan.n is None:
        result = job.method.estimator(model, **plan.options) if plan.result is None else plan.result
        return revise(to_host(result), extra_evals=plan.pilot_evals)
    schedule = Schedule(job.goal, plan.pilot_evals)
    try:
        with contextlib.closing(blocks(job, model, schedule.done, lambda: schedule.target)) as stream:
            for block in stream:
                schedule.add(block)
                report(schedule)
                if job.goal.expired:
                    break
    except KeyboardInterrupt:
        if schedule.done == 0:
            raise
        return schedule.result(interrupted=True)
    return schedule.result()
