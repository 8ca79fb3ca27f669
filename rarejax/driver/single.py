"""Running one model's job to its goal."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.estimate import Estimate, revise
from rarejax.core.registry import run_block
from rarejax.driver.checkpoint import Checkpoint
from rarejax.driver.planning import Job
from rarejax.driver.stopping import Schedule
from rarejax.driver.workers import Tasks, results

Report = Callable[[Schedule], object]


def block_tasks(job: Job, model: Any, first: int, end: Callable[[], int]) -> Tasks:
    if (block := job.plan.block) is None:
        return Tasks(run_block, job.work(model), np.uint32, first, end)
    key = jax.random.wrap_key_data(jax.numpy.asarray(job.key), impl="threefry2x32")
    return Tasks(
        lambda n, i: block(jax.random.fold_in(key, i), n), job.plan.n, np.uint32, first, end, on_host=True
    )


def one_block(job: Job, model: Any, index: int) -> Estimate:
    return list(results(block_tasks(job, model, index, lambda: index + 1)))[0]


def at_once(job: Job, model: Any) -> Estimate:
    """The answer of a job that does not run in blocks."""
    plan = job.plan
    result = job.method.estimator(model, **plan.options) if plan.result is None else plan.result
    return revise(to_host(result), extra_evals=plan.pilot_evals, reason=plan.reason)


def resumed(job: Job, model: Any, checkpoint: Checkpoint, state: dict[str, Any] | None) -> Schedule:
    if state is None:
        blocks = job.plan.blocks
        return Schedule(job.goal, job.plan.pilot_evals, target=blocks or 1, piloting=blocks is None)
    if state["first"] is not None:
        checkpoint.confirm(lambda: one_block(job, model, 0), state["first"])
    return Schedule(job.goal, **state)


def run(job: Job, model: Any, report: Report, checkpoint: Checkpoint) -> tuple[Estimate, Schedule | None]:
    if not job.in_blocks:
        answer = at_once(job, model)
        checkpoint.save("schedule", lambda: None, lambda: answer, now=True)
        return answer, None
    schedule, interrupted = resumed(job, model, checkpoint, checkpoint.state.get("schedule")), False

    def result() -> Estimate:
        return revise(schedule.result(interrupted), reason=job.plan.reason)

    tasks = block_tasks(job, model, schedule.done, lambda: schedule.target)
    try:
        with contextlib.closing(results(tasks, lambda: job.goal.expired)) as blocks:
            for block in blocks:
                schedule = schedule.after(block)
                checkpoint.save("schedule", schedule.state, result)
                report(schedule)
    except KeyboardInterrupt:
        if schedule.done == 0:
            raise
        interrupted = True
    checkpoint.save("schedule", schedule.state, result, now=True)
    return result(), schedule
