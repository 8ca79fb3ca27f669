"""Whether to draw a run's blocks in NumPy or to compile them.

NumPy starts at once and compiled code runs several times as fast, so the choice turns on the length
of the run. Where that is not known, the run's own pilot is drawn in NumPy to find it. The clock
plays no part, so a key gives the same result in a new process as in an old one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rarejax.core.registry import Uncompiled
from rarejax.core.work import in_numpy
from rarejax.driver.planning import Job, fitted_to_budget
from rarejax.driver.stopping import Schedule

_FIRST_PILOT_BLOCK = 2**30  # Beyond every block of the run itself.


def routed(jobs: Sequence[Job], models: Sequence[Any]) -> list[Job]:
    """The jobs, all with blocks in NumPy if together they are too short to repay compiling.

    They take one route, so that the members of a stack can share their random numbers.
    """
    left = 1.0  # The fraction of the affordable work that no job has yet claimed.
    on_host = list(jobs)
    for place, (job, model) in enumerate(zip(jobs, models, strict=True)):
        if not job.in_blocks or job.plan.block is not None:
            continue
        if job.plan.uncompiled is None:
            return list(jobs)
        short = _with_block(job, model)
        affordable = short.affordable_evals * left
        on_host[place], evals = _foreseen(_on_host(job, short), affordable)
        if not evals <= affordable:
            return [
                _after_pilot(job, tried.plan.pilot_evals)
                for job, tried in zip(jobs, on_host, strict=True)
            ]
        left -= evals / short.affordable_evals
    return on_host


def _with_block(job: Job, model: Any) -> Uncompiled:
    """The job's uncompiled blocks: its family's own, or else its estimator's graph in NumPy."""
    short = job.plan.uncompiled
    assert short is not None
    if short.block is not None:
        return short
    plan = fitted_to_budget(replace(job.plan, n=short.n), job.goal)
    generic = in_numpy(replace(job, plan=plan).work(model))
    return replace(
        short,
        block=generic.block,
        affordable_evals=generic.affordable_evals * (plan.evals_per_n or 1),
    )


def _on_host(job: Job, short: Uncompiled) -> Job:
    plan = replace(job.plan, n=short.n, blocks=short.blocks, block=short.block)
    return replace(job, plan=fitted_to_budget(plan, job.goal))


def _foreseen(job: Job, affordable: float) -> tuple[Job, float]:
    """The job, with its length fixed if that took a pilot, and the evaluations it will take."""
    plan = job.plan
    goal = job.goal
    budget = (goal.max_evals or math.inf) - plan.pilot_evals
    if plan.blocks is not None:
        return job, min(plan.blocks * plan.n * (plan.evals_per_n or 1), budget)
    if budget <= affordable or not goal.has_tolerance:
        return job, budget
    if plan.n * (plan.evals_per_n or 1) > affordable:
        return job, math.inf

    assert plan.block is not None
    pilot = Schedule(replace(goal, max_evals=None))
    foreseen = 0.0
    while pilot.piloting and not pilot.finished and foreseen <= affordable:
        pilot = pilot.after(plan.block(job.block_key(_FIRST_PILOT_BLOCK + pilot.done), plan.n))
        foreseen = pilot.n_evals / pilot.done * pilot.target
    # A pilot that met a fault ends, and so will the run, after one block.
    length = max(pilot.target - pilot.done, 1)
    fixed = replace(job, plan=replace(plan, blocks=length))
    return _after_pilot(fixed, plan.pilot_evals + pilot.n_evals), foreseen


def _after_pilot(job: Job, pilot_evals: int) -> Job:
    if pilot_evals == job.plan.pilot_evals:
        return job
    return replace(job, plan=fitted_to_budget(replace(job.plan, pilot_evals=pilot_evals), job.goal))
