"""Running one model's job to its goal."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.estimate import Estimate, revise, summary_of
from rarejax.core.staged import run_staged
from rarejax.core.types import Key
from rarejax.core.work import run_block
from rarejax.driver import fallback, float32
from rarejax.driver.planning import Job, Request
from rarejax.driver.progress import Report
from rarejax.driver.routes import routed
from rarejax.driver.stopping import Schedule
from rarejax.driver.storage.checkpoint import Checkpoint
from rarejax.driver.widening import widened
from rarejax.driver.workers import Tasks, results_in_stages


class Outcome(NamedTuple):
    estimate: Estimate
    schedule: Schedule | None
    """`None` for a job that does not run in blocks."""
    interrupted: bool
    job: Job
    """That which gave the estimate."""
    compiled: Job
    """The same job as it would be compiled."""


def block_tasks(job: Job, model: Any, first: int, end: Callable[[], int]) -> Tasks:
    block = job.plan.block
    if block is None:
        return Tasks(run_block, job.work(model), np.uint32, first, end, in_float32=job.in_float32)
    return Tasks(lambda n, key: block(key, n), job.plan.n, job.block_key, first, end, on_host=True)


def one_block(job: Job, model: Any, index: int) -> Estimate:
    return list(results_in_stages(block_tasks(job, model, index, lambda: index + 1)))[0]


def _block_of_traced(job: Job, traced_model: Any) -> Estimate:
    return one_block(replace(job, plan=replace(job.plan, model=traced_model)), None, 0)


def solve(estimator: Any, model: Any, options: Any) -> Estimate:
    return estimator(model, **options)


def at_once(job: Job, model: Any) -> Estimate:
    """The answer of a job that does not run in blocks."""
    plan = job.plan
    result = plan.result
    if result is None:
        arguments = job.method.estimator, job.traced(model), dict(plan.options)
        result = run_staged(solve, *arguments, loop_trips=plan.loop_trips)
    return revise(to_host(result), extra_evals=plan.pilot_evals, reason=plan.reason)


def planned(key: Key, model: Any, request: Request, checkpoint: Checkpoint) -> Job:
    """The job as it would be compiled."""
    job = checkpoint.job(key, model, request, checkpoint.state.get("schedule"))
    checkpoint.check_functions([job], model)
    return job


def run(job: Job, model: Any, report: Report, checkpoint: Checkpoint) -> Outcome:
    """Run the job, and then its fallbacks for as long as a method does not hold."""
    while True:
        outcome = _run_one_method(job, model, report, checkpoint)
        result = outcome.estimate
        if outcome.interrupted or not fallback.is_due(job, result):
            return outcome
        checkpoint.abandon(result.n_evals, str(result.status))
        job = fallback.turned(job, result.n_evals, str(result.status))


def _run_one_method(compiled: Job, model: Any, report: Report, checkpoint: Checkpoint) -> Outcome:
    (job,) = routed([compiled], [model])
    if not job.in_blocks:
        answer = at_once(job, model)
        checkpoint.save("schedule", lambda: None, lambda: answer, now=True)
        return Outcome(answer, None, False, job, compiled)
    job = widened(job, model)
    schedule = Schedule.of(job.plan, job.goal)
    interrupted = False
    state = checkpoint.state.get("schedule")
    if state is not None:
        schedule = checkpoint.resumed(job, state, lambda: one_block(job, model, 0))

    rounding = float32.NO_ROUNDING
    if job.in_float32 and job.plan.block is None:
        rounding = float32.rounding_of(job.traced(model), partial(_block_of_traced, job))

    def result() -> Estimate:
        estimate = float32.judged(schedule.result(interrupted), rounding, job.method)
        summary = summary_of(estimate)
        remark = "" if summary is None else summary.remark()
        return revise(estimate, reason=f"{job.plan.reason} {remark}".strip())

    if fallback.should_abandon(job, schedule):
        return Outcome(result(), schedule, False, job, compiled)
    tasks = block_tasks(job, model, schedule.done, lambda: schedule.target)
    try:
        with contextlib.closing(results_in_stages(tasks, lambda: job.goal.expired)) as blocks:
            for block in blocks:
                schedule = schedule.after(block)
                checkpoint.save("schedule", schedule.state, result)
                report.after_block(schedule)
                if fallback.should_abandon(job, schedule):
                    break
    except KeyboardInterrupt:
        if schedule.done == 0:
            raise
        interrupted = True
    checkpoint.save("schedule", schedule.state, result, now=True)
    return Outcome(result(), schedule, interrupted, job, compiled)
