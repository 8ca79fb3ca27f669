"""Turning to another method when a run shows that the one chosen does not hold.

A planner judges a method from the model and a short pilot. The run itself is better evidence. The
samples of an abandoned run are left out of the answer, and their cost is counted in it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rarejax.core import profile
from rarejax.core.estimate import Estimate
from rarejax.core.keys import fold_words
from rarejax.core.status import Status
from rarejax.core.types import StatusCode
from rarejax.driver.planning import Job, job_of
from rarejax.driver.stopping import Flags, Schedule

# Tuned: a short sample may look collapsed and then recover. So a run is judged only after this many
# blocks, which take about a second, and again whenever it has doubled. Checked by `bench.stress`.
_PATIENCE = 16

# What a run ends with if the fault is the method's, and not the model's.
FAULTS_OF_METHOD = (
    Status.COLLAPSED,
    Status.NO_HITS,
    Status.TRUNCATED,
    Status.NOT_CONVERGED,
    Status.LEVEL_CAP,
    Status.STEP_CAP,
    Status.STACK_FULL,
    Status.NOT_REACHED,
    Status.OUT_OF_RANGE,
)

_STREAM_OF_FALLBACK = 2**32 - 1  # No block has this number.


def should_abandon(job: Job, schedule: Schedule) -> bool:
    """Whether a run that has a fallback is still carried by a few samples, or by none."""
    if job.plan.fallback is None or schedule.pool is None:
        return False
    if not is_judged(schedule.done - 1, schedule.done, schedule.pool.runs):
        return False
    # An abandoned run keeps its pilot, and must still show the fault then, or it would not turn.
    pools = [schedule.pool]
    if schedule.pilot is not None:
        pools.append(schedule.pilot.merge(schedule.pool))
    with np.errstate(all="ignore"):
        return all(rests_on_few(pool.summary.read()[1]) for pool in pools)


def is_judged(done_before: Any, done: Any, pooled: Any) -> Flags:
    """Whether runs that have just drawn more blocks, and now pool so many, are to be judged."""
    # A number has passed a power of two if its leading bit is new.
    has_doubled = (done ^ done_before) > done_before
    # A main run that has only just followed its pilot is not yet evidence.
    return (done >= _PATIENCE) & has_doubled & (2 * pooled >= done)


def rests_on_few(status: StatusCode) -> Flags:
    return np.isin(status, (Status.COLLAPSED, Status.NO_HITS))


def is_due(job: Job, result: Estimate) -> bool:
    """Whether `result` is the method's fault, and there is another method and a budget for it."""
    has_evals = job.goal.max_evals is None or result.n_evals < job.goal.max_evals
    can_turn = job.plan.fallback is not None and has_evals and not job.goal.expired
    return can_turn and result.status in FAULTS_OF_METHOD


def turned(job: Job, spent: int, status: str) -> Job:
    """The job that follows one which ended with `status`, when `spent` evaluations have gone."""
    assert job.plan.fallback is not None
    most = job.goal.max_evals
    what_is_left = replace(job.goal, max_evals=None if most is None else most - spent)
    with profile.planning():
        plan = job.plan.fallback(what_is_left)
    reason = f"A run of {job.plan.method} ended as {status}, and was set aside. {plan.reason}"
    plan = replace(plan, pilot_evals=plan.pilot_evals + spent, reason=reason.strip())
    following = job_of(job.family, plan, job.goal, fold_words(job.key, _STREAM_OF_FALLBACK))
    return replace(following, in_float32=job.in_float32)
