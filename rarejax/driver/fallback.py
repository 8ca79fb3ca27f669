"""Turning to another method when a run shows that the one chosen does not hold.

A planner judges a method from the model and a short pilot. The run itself is better evidence. The
samples of an abandoned run are left out of the answer, and their cost is counted in it.
"""

from dataclasses import replace

import numpy as np

from rarejax.core.estimate import Estimate
from rarejax.core.keys import fold_words
from rarejax.core.status import Status
from rarejax.driver.planning import Job, job_of
from rarejax.driver.stopping import Schedule

# Tuned: a short sample may look collapsed and then recover. So a run is judged only after this many
# blocks, which take about a second, and again whenever it has doubled. Checked by `bench.stress`.
_PATIENCE = 16

# What a run ends with if the fault is the method's, and not the model's.
_FAULTS_OF_METHOD = (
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
    done = schedule.done
    is_judged_now = done >= _PATIENCE and done & (done - 1) == 0
    if job.plan.fallback is None or not is_judged_now or schedule.pool is None:
        return False
    # A main run that has only just followed its pilot is not yet evidence.
    if 2 * schedule.pool.runs < done:
        return False
    with np.errstate(all="ignore"):
        _, status = schedule.pool.summary.read()
    return int(status) in (Status.COLLAPSED, Status.NO_HITS)


def is_due(job: Job, result: Estimate) -> bool:
    """Whether `result` is the method's fault, and there is another method and a budget for it."""
    has_evals = job.goal.max_evals is None or result.n_evals < job.goal.max_evals
    can_turn = job.plan.fallback is not None and has_evals and not job.goal.expired
    return can_turn and result.status in _FAULTS_OF_METHOD


def turned(job: Job, spent: int, status: str) -> Job:
    """The job that follows one which ended with `status`, when `spent` evaluations have gone."""
    assert job.plan.fallback is not None
    most = job.goal.max_evals
    plan = job.plan.fallback(replace(job.goal, max_evals=None if most is None else most - spent))
    reason = f"A run of {job.plan.method} ended as {status}, and was set aside. {plan.reason}"
    plan = replace(plan, pilot_evals=plan.pilot_evals + spent, reason=reason.strip())
    return job_of(job.family, plan, job.goal, fold_words(job.key, _STREAM_OF_FALLBACK))
