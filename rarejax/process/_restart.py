"""RESTART (Villén-Altamirano and Villén-Altamirano, 1991), for every measure of a process.

A path that rises through the threshold T_i of the importance function is continued in R_i trials,
and a retrial ends when it falls below the threshold of its birth. A failure above T_i counts with
the weight `1 / (R_1 R_2 ... R_i)`. The engine is `rarejax.simulation.restart`.

The retrials suit the probabilities P_i of the thresholds, which trial runs measure. The first trial
guesses them from the pilot's chain. Each later one uses what has been measured so far, and keeps
the guess only for the thresholds that have hardly been reached.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import float_type
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator, with_functions
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, is_incurable, when, worst
from rarejax.core.types import AnyArray, Float, Key
from rarejax.process.estimation import NO_LIMIT, count_lanes, sample
from rarejax.process.model import Process
from rarejax.process.options import check_function, importance_tracer
from rarejax.process.pilot.survey import Survey
from rarejax.process.pilot.thresholds import ThresholdSearch
from rarejax.process.planning import (
    block_plan,
    block_size,
    ended_by,
    needs_numbers,
    planner,
    prepared_on_host,
    trial,
)
from rarejax.process.preparation import Preparation, checked, purpose, step_cap
from rarejax.process.scores import Parameters
from rarejax.process.simulator import Setup, Simulator, has_fault
from rarejax.simulation.restart import RestartDiagnostics, simulate_restart
from rarejax.simulation.restart_details import RestartDetails
from rarejax.simulation.sums import Sums
from rarejax.simulation.thresholds import Thresholds

# Derived: in depth-first order about half a row of lanes waits at each threshold, and an answer of
# 1e-40 has up to 130 of those.
_STACK_PER_LANE = 96
# Tuned: the retrials of a few replications can fill this many lanes. A wide device would advance
# the rest of its lanes empty, and hold a stack for them.
_LANES_FOR_RETRIALS = 1024
# Tuned: a run is given up when it has taken this many times the events that were foreseen, beside
# the advances that one long path may need. Only retrials that multiply without end get so far.
_MOST_OVERRUN = 100
_ADVANCES_FOR_ONE_PATH = 2**16


def prepare(
    model: Process,
    *,
    measure: str = "probability",
    importance: Callable[..., Any] | None = None,
    warm_up: int | None = None,
) -> Any:
    """Learn an importance function unless one is given, and measure the retrials that suit it.

    The result serves any model of the same shape, and is efficient for those with nearby numbers.

    Args:
        model: The process, with concrete numbers.
        measure: That of the estimator.
        importance: That of the estimator.
        warm_up: That of the estimator.

    Returns:
        The value to pass as `prepared`.
    """
    options = with_functions(restart, model, {"importance": importance})
    options["warm_up"] = warm_up
    found = prepared_on_host(_prepared, model.traced(), measure, warm_up, options)
    if found is None:
        raise needs_numbers("restart")
    return found


def _prepared(survey: Survey, options: Options) -> Preparation:
    return _tried(survey, options)[0]


def _tried(survey: Survey, options: Options) -> tuple[Preparation, Estimate]:
    """The preparation, and the last trial that went into it."""
    importance = options.get("importance")
    if importance is not None:
        check_function("importance", importance)
    solution = survey.solution
    search = ThresholdSearch(survey, importance)
    prepared = Preparation(
        purpose("restart", survey.model, survey.measure),
        course=survey.course,
        chance=survey.chance if importance is None else None,
        stride=np.array(1 if solution is None else solution.stride, np.int32),
        rare_shares=None if solution is None else solution.rare_shares,
        has_given_importance=importance is not None,
    )
    n = block_size(search.steps_each)
    while True:
        events = np.array(search.steps_each / prepared.stride)
        prepared = replace(prepared, thresholds=search.thresholds, events=events)
        if search.is_over:
            return prepared, search.last_trial
        settings = {**options, "prepared": prepared}
        search.add(trial(survey, restart, settings, n), n, int(prepared.stride))


def _simulate(
    _: Parameters,
    key: Key,
    size: int,
    setup: Setup,
    thresholds: Thresholds,
    events_each: Float[AnyArray, ""],
    *,
    scored: bool,
) -> tuple[Sums, RestartDiagnostics]:
    lanes = min(count_lanes(setup), max(size, _LANES_FOR_RETRIALS))
    advances = _ADVANCES_FOR_ONE_PATH + _MOST_OVERRUN * events_each * max(size / lanes, 1)
    return simulate_restart(
        key,
        Simulator(setup, scored=scored),
        setup.scheme,
        thresholds,
        replications=size,
        lanes=lanes,
        capacity=_STACK_PER_LANE * lanes,
        max_steps=jnp.minimum(advances, NO_LIMIT // 2).astype(jnp.int32),
        halts=has_fault,
    )


@estimator(Process, prepare, functions={"importance": importance_tracer})
def restart(
    key: Key,
    model: Process,
    n: int,
    *,
    measure: str = "probability",
    importance: Callable[..., Any] | None = None,
    warm_up: int | None = None,
    max_steps: int | None = None,
    prepared: Any = None,
) -> Estimate:
    """Estimate any measure of a process by RESTART.

    It is unbiased for any importance function, and its cost grows only as the square of the
    logarithm of the answer. It is the method for a state of many numbers, and for the long run of a
    process that never returns to its start. It cannot help if one rare draw causes the failure.

    Args:
        key: A JAX random key.
        model: The process.
        n: The number of original paths, of regenerative cycles or of windows.
        measure: `"probability"`, `"mttf"` or `"unavailability"`.
        importance: A function of the state that grows as failure nears, as in `splitting`. By
            default one is learned.
        warm_up: The steps to leave out before each window, as in `crude`.
        max_steps: The steps after which a path counts as endless, as in `crude`.
        prepared: The result of `restart.prepare`. A model that is traced by `jit` or `vmap`
            needs it.

    Returns:
        An `Estimate`, whose `details` are a `RestartDetails`. Its status is `NOT_CONVERGED` if the
        pilot found that the process does not forget its start within reach.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> noise = rj.dist.Normal(0.0, 0.6)
        >>> ar1 = rj.Process(lambda x, z: 0.8 * x + z, 0.0, noise, lambda x: 6 - x)
        >>> result = rj.process.restart(jax.random.key(0), ar1, 5000, measure="unavailability")
        >>> print(f"{result.log_value:.0f}")  # The normal tail at 6 is exp(-20.7).
        -21

    References:
        M. Villén-Altamirano and J. Villén-Altamirano (1991), RESTART: a method for accelerating
        rare event simulations, Proceedings of the 13th International Teletraffic Congress.
    """
    traced = model.traced()
    prepared = checked(prepared, "restart", traced, measure, warm_up)
    if prepared.has_given_importance != (importance is not None):
        raise ModelError("Give restart and restart.prepare the same importance, or neither one.")
    cap = step_cap(traced, prepared.course, max_steps)
    follows = prepared.chance if importance is None else check_function("importance", importance)
    setup = Setup(traced, measure, prepared.course.warm_up, prepared.stride, cap, follows)
    thresholds = prepared.thresholds
    run = sample(_simulate, key, setup, prepared, n, thresholds, prepared.events)

    r = thresholds.cumulative_retrials
    found = run.diagnostics
    details = RestartDetails(
        thresholds.edges, r, found.events_per_cell, found.failures, run.summary
    )
    limits = np.finfo(float_type())
    too_many_retrials = when(r[-1] > limits.eps / limits.tiny, Status.PRECISION)
    return run.estimate("restart", worst(found.status, too_many_retrials), details)


def plan(survey: Survey, goal: Goal, options: Options) -> Plan:
    prepared = options.get("prepared")
    if prepared is None:
        prepared, last = _tried(survey, options)
        if is_incurable(last.status):
            return ended_by(last)
    prepared = checked(prepared, "restart", survey.model, goal.measure)
    steps_each = float(prepared.events * prepared.stride)
    options = {**options, "prepared": prepared}
    return block_plan(restart, options, block_size(steps_each), steps_each)


METHOD = Method(restart, planner("restart", plan))
