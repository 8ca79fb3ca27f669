"""What the planners share: the options of a plan, and the size of a block.

A block should take some tens of milliseconds, so that the driver can stop near its goal. The
constants of the planners trade that against the steps at the end of a block, in which most lanes
are idle. They are checked on the reference problems (`python -m bench.repairable.reference`).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import clock
from rarejax.core.arrays import next_power_of_two
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.estimator import with_prepared
from rarejax.core.interval import ErrorModel
from rarejax.core.registry import Goal, Options, Plan, Planner
from rarejax.core.status import Status
from rarejax.core.types import AnyArray, Float, Key
from rarejax.repairable import runs
from rarejax.repairable.model import MEAN_TIMES, PROBABILITIES, Repairable
from rarejax.repairable.preparation import SamplerSetup
from rarejax.system.times import as_times

# Tuned: how often a block of short replications advances its lanes. A step that keeps an age for
# each unit costs about four times as much as one of a Markov chain.
CTMC_STEPS = 512
_GSMP_STEPS = 128
# Tuned: a replication of more events than this is long. It sets the number of steps itself, and a
# block can then be kept short only by having few lanes.
LONG_PATH = 50
# Tuned: a block needs this many replications for its error, but makes do with fewer very long ones.
_FEWEST_REPLICATIONS = 32
_FEWEST_VERY_LONG_REPLICATIONS = 8
_VERY_LONG_PATH = 1e5
# Derived: float32 counts the replications of a block exactly, with two bits to spare.
MOST_REPLICATIONS = 2**22


def within_budget(method: str, planner: Planner) -> Planner:
    """The planner, made to answer that nothing is known if the budget buys no replication."""

    def plan(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
        try:
            with clock.giving_up_at(clock.with_grace(goal.deadline)):
                planned = planner(key, model, goal, options)
        except clock.OutOfTime:
            return _nothing_known(method, goal, options, "The preparation outlasted max_seconds.")
        if goal.max_evals is not None and (planned.evals_per_n or 0) > goal.max_evals:
            reason = "A single replication would take more events than max_evals."
            return _nothing_known(planned.method, goal, options, reason)
        return planned

    return plan


def _nothing_known(method: str, goal: Goal, options: Options, reason: str) -> Plan:
    """A plan whose answer is that no failure was seen, in no time at all."""
    times = options.get("times")
    shape = () if times is None else as_times(times).shape
    error_model = ErrorModel(
        log_scale=0.0,
        centre=np.full(shape, np.inf if goal.measure in MEAN_TIMES else 0.0),
        error=np.inf,
        ceiling=1.0 if goal.measure in PROBABILITIES else np.inf,
    )
    result = from_error_model(method, error_model, 0, status=Status.BUDGET_SPENT)
    return Plan(method, result=result, reason=reason)


class Preparation(NamedTuple):
    """What a sampler's plan is made from.

    Attributes:
        options: The user's, with the measure and the estimator's `prepared`.
        model: The model that the leading run simulates. See `runs.leading_run`.
        setup: The set-up of that run.
        runs: How many runs a block has.
    """

    options: dict[str, Any]
    model: Repairable
    setup: SamplerSetup
    runs: int


def prepare(
    estimator: Callable[..., Estimate], model: Repairable, goal: Goal, options: Options
) -> Preparation:
    """It uses a fixed key and depends on the model alone, so no plan counts it as sampling."""
    options = {**options, "measure": goal.measure}
    times = options.get("times")
    if times is not None:
        options["times"] = as_times(times, finite=True)
    options = with_prepared(estimator, model, options)
    setup = runs.leading_setup(options["prepared"])
    model, _ = runs.leading_run(model, goal.measure, times)
    return Preparation(options, setup.simulated(model), setup, runs.count_runs(goal.measure, times))


def as_events(rough: Float[AnyArray, ""]) -> float:
    """A rough number of events, made safe to plan with even if it is NaN or infinite."""
    return float(np.clip(np.nan_to_num(rough, nan=1.0), 1.0, 1e12))


def usual_steps(model: Repairable) -> int:
    """The steps of a block whose replications are short."""
    return CTMC_STEPS if model._is_markov else _GSMP_STEPS


def steps_to_fit_path(path_events: float, usual: int) -> float:
    """The steps of a block without retrials: enough for one replication, up to a limit."""
    return float(np.clip(path_events, usual, 4 * usual + 1024))


def block_size(*, lanes: int, steps: float, path_events: float, total_events: float) -> int:
    """The number of replications, each of `total_events`, that fills the lanes for these steps."""
    filling = next_power_of_two(min(lanes * steps / total_events, MOST_REPLICATIONS))
    if path_events < _VERY_LONG_PATH:
        return max(filling, _FEWEST_REPLICATIONS)
    return max(filling, _FEWEST_VERY_LONG_REPLICATIONS)
