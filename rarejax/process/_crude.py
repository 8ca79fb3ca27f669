"""Crude simulation of a process.

A probability is the share of N independent paths that fail. A measure of the long run is a ratio of
two means over regenerative cycles (Crane and Iglehart, 1975), or over windows after a warm-up:

    mttf = E[steps] / E[failures],    unavailability = E[steps spent failed] / E[steps].

A cycle of the mean time also ends at failure, so it is exact even if the start never recurs.
"""

from typing import Any

from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.random import LEAST_FLOAT32_ERROR
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import is_incurable
from rarejax.core.types import Key
from rarejax.process.estimation import PLAIN_STRIDE, sample, simulate_independently
from rarejax.process.model import Process
from rarejax.process.pilot.survey import Survey
from rarejax.process.planning import (
    block_plan,
    block_size,
    ended_by,
    planner,
    prepared_on_host,
    trial,
)
from rarejax.process.preparation import (
    Course,
    Preparation,
    check_measure,
    checked,
    course_with,
    purpose,
    step_cap,
)
from rarejax.process.simulator import Setup

# Tuned: the size of the block that measures the length of a path. It suits paths of some thousands
# of steps, and is the one that is most often kept.
_TRIAL_SIZE = 1024


def prepare(model: Process, *, measure: str = "probability", warm_up: int | None = None) -> Any:
    """Find out whether a process regenerates, and if not, how long it needs to warm up.

    Only the unavailability needs that. If the model's numbers are traced and there is no `warm_up`,
    it is taken to regenerate, and the status is `STEP_CAP` if it does not.

    Args:
        model: The process.
        measure: That of the estimator.
        warm_up: That of the estimator.

    Returns:
        The value to pass as `prepared`.
    """
    traced = model.traced()
    check_measure(traced, measure, warm_up)
    course = None if warm_up is None else course_with(warm_up)
    if course is None and measure == "unavailability":
        course = prepared_on_host(_course_of, traced, measure, None)
    return Preparation(purpose("crude", traced, measure), course or Course())


def _course_of(survey: Survey) -> Course:
    return survey.course


@estimator(Process, prepare)
def crude(
    key: Key,
    model: Process,
    n: int,
    *,
    measure: str = "probability",
    warm_up: int | None = None,
    max_steps: int | None = None,
    prepared: Any = None,
) -> Estimate:
    """Estimate a measure of a process by simulating it as it is.

    It takes any process, but a relative error r in a probability p needs `1 / (p r**2)` paths.
    Below about 1e-4, use another method.

    Args:
        key: A JAX random key.
        model: The process.
        n: The number of paths, of regenerative cycles or of windows.
        measure: `"probability"`, `"mttf"` or `"unavailability"`.
        warm_up: For a measure of the long run, the steps to leave out before each window. By
            default cycles are used if the process returns to its start, and otherwise a pilot finds
            the warm-up.
        max_steps: The steps after which a path counts as endless. It is a million by default, or
            none if the path has a fixed end.
        prepared: The result of `crude.prepare`.

    Returns:
        An `Estimate`. Its status is `NO_HITS` if no path fails, `STEP_CAP` if one is endless, and
        `MODEL_NAN` if one meets NaN.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> noise = rj.dist.Normal(0, 1)
        >>> walk = rj.Process(lambda x, z: x + z, 0.0, noise, lambda x: 1 - x, steps=1)
        >>> print(f"{rj.process.crude(jax.random.key(0), walk, 10**6).value:.2f}")
        0.16

    References:
        M. A. Crane and D. L. Iglehart (1975), Simulating stable stochastic systems: III.
        Regenerative processes and discrete-event simulations, Operations Research.
    """
    traced = model.traced()
    prepared = checked(prepared, "crude", traced, measure, warm_up)
    cap = step_cap(traced, prepared.course, max_steps)
    setup = Setup(traced, measure, prepared.course.warm_up, PLAIN_STRIDE, cap)
    run = sample(simulate_independently, key, setup, prepared, n, unweighted=True)
    return run.estimate("crude", run.diagnostics.status)


def plan(survey: Survey, goal: Goal, options: Options) -> Plan:
    needs_course = goal.measure == "unavailability" or options.get("warm_up") is not None
    prepared = options.get("prepared") or Preparation(
        purpose("crude", survey.model, goal.measure), survey.course if needs_course else Course()
    )
    options = {**options, "prepared": prepared}
    steps_each = survey.host.horizon
    if steps_each is None or "stop" in survey.model.functions:
        # A small budget is not to be spent on the trial, so it allows for paths of as many steps.
        size = min(_TRIAL_SIZE, (goal.max_evals or _TRIAL_SIZE**2) // _TRIAL_SIZE + 2)
        first = trial(survey, crude, options, size)
        if is_incurable(first.status):
            return ended_by(first)
        steps_each = first.n_evals / size
    steps_each += int(PLAIN_STRIDE)
    return block_plan(crude, options, block_size(steps_each), steps_each)


METHOD = Method(crude, planner("crude", plan), least_float32_error=LEAST_FLOAT32_ERROR)
