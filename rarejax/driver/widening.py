"""From the blocks that a planner sized for a CPU to those that suit the device."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import next_power_of_two
from rarejax.core.graph import cost
from rarejax.core.staged import traced
from rarejax.core.work import run_block
from rarejax.driver.planning import Job, fitted_to_budget

# Derived: `cost.working_bytes` counts two arrays, where a block may hold several times as many, and
# two blocks may be under way at once.
_BLOCKS_IN_MEMORY = 8


def widened(job: Job, model: Any, most: float = math.inf) -> Job:
    """The job with blocks up to `most` times as large, if the device gains by it and has room."""
    plan = job.plan
    device = profile.current()
    # A block whose cost is unknown could not be cut down to `max_evals` again.
    may_overspend = job.goal.max_evals is not None and plan.evals_per_n is None
    if device.memory is None or plan.block is not None or not plan.grows or may_overspend:
        return job

    growth = min(device.block_growth, next_power_of_two(plan.blocks or device.block_growth))
    while growth > max(most, 1):
        growth //= 2
    # Most estimators stream their samples. One that holds them all must be made to fit.
    while growth > 1:
        grown = _grown(job, growth)
        graph = traced(run_block, grown.work(model), np.uint32(0)).whole.graph
        excess = cost.working_bytes(graph) * _BLOCKS_IN_MEMORY / device.memory
        if excess <= 1:
            return grown
        growth //= next_power_of_two(excess)
    return job


def _grown(job: Job, growth: int) -> Job:
    plan = job.plan
    options = {name: plan.options[name] * growth for name in plan.growing_options}
    grown = replace(plan, n=plan.n * growth, options={**plan.options, **options})
    grown = fitted_to_budget(grown, job.goal)
    if plan.blocks is not None:
        grown = replace(grown, blocks=math.ceil(plan.blocks * np.sum(plan.n) / np.sum(grown.n)))
    return replace(job, plan=grown)
