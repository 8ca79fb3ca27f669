"""What the planners and the `prepare` functions share: a survey, and trial blocks."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from rarejax.core.arrays import is_concrete, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model, from_value, with_status_codes
from rarejax.core.estimator import accepted
from rarejax.core.host import memoized, outside_trace
from rarejax.core.interval import ErrorModel
from rarejax.core.keys import key_words
from rarejax.core.registry import Goal, Options, Plan, Planner
from rarejax.core.status import Status
from rarejax.core.trees import map_arrays
from rarejax.core.types import Key, PyTree
from rarejax.core.work import Work, try_block
from rarejax.process.model import Process
from rarejax.process.pilot.host import BudgetSpent
from rarejax.process.pilot.survey import Survey
from rarejax.process.preparation import check_measure
from rarejax.process.tracing import TracedProcess

SurveyPlanner = Callable[[Survey, Goal, Options], Plan]

# Tuned: a block should evaluate `step` about this often, which takes some tens of milliseconds.
_STEPS_IN_BLOCK = 2**21
# Derived: sizes that are this far apart seldom change with the key or an edit, so they seldom
# compile again.
_BLOCK_SIZES = (128, 1024, 8192, 65536)

# Tuned: the share of `max_evals` that a pilot may take.
_PILOT_SHARE = 0.5

_KEY_OF_PREPARATIONS = np.zeros(2, np.uint32)


def planner(method: str, plan: SurveyPlanner, unprepared: SurveyPlanner | None = None) -> Planner:
    """The driver's planner for a function that plans from a survey.

    Args:
        method: Names the result if the run ends before `plan` has chosen anything.
        plan: That function.
        unprepared: Plans with no pilot, for a budget that is too small for one.
    """

    def plan_for_driver(key: Key, model: Process, goal: Goal, options: Options) -> Plan:
        traced = to_host(model.traced())
        check_measure(traced, goal.measure, options.get("warm_up"))
        if not traced.valid():
            return no_answer(method, goal, Status.INVALID_PARAMETER)
        survey = Survey(key_words(key), traced, goal.measure, options.get("warm_up"))

        def within_budget(goal: Goal) -> Plan:
            survey.host.max_calls = _PILOT_SHARE * (goal.max_evals or math.inf)
            try:
                return _decided_by_start(method, survey, goal) or plan(survey, goal, options)
            except BudgetSpent:
                reason = "max_evals is too small for a pilot."
                if unprepared is None or goal.measure == "unavailability":
                    return no_answer(method, goal, Status.BUDGET_SPENT, reason)
                return replace(unprepared(survey, goal, options), reason=reason)
            finally:
                survey.host.max_calls = math.inf

        return _completed(survey, within_budget, goal)

    return plan_for_driver


def _completed(survey: Survey, plan: Callable[[Goal], Plan], goal: Goal) -> Plan:
    """The plan with its traced model, and with the calls that making it took."""
    calls_before = survey.host.calls
    with np.errstate(all="ignore"):
        made = plan(goal)
    return replace(
        made,
        model=survey.model,
        pilot_evals=made.pilot_evals + survey.host.calls - calls_before,
        fallback=made.fallback and partial(_completed, survey, made.fallback),
        # A result keeps no states, so only the fingerprints and the first block can vouch for it.
        is_consistent=lambda _: True,
    )


def _decided_by_start(method: str, survey: Survey, goal: Goal) -> Plan | None:
    start = survey.host.observe(survey.host.start)
    if np.isnan(start.margin[0]):
        return no_answer(method, goal, Status.MODEL_NAN, "g is NaN at the start.")
    if start.is_failed[0] and survey.measure != "unavailability":
        value = np.array(1.0 if survey.measure == "probability" else 0.0)
        return Plan(method, result=from_value(method, value), reason="It is failed at the start.")
    if start.has_ended[0] or survey.host.horizon == 0:
        reason = "The path ends at its start, where stop is true already or no steps are left."
        return Plan(method, result=from_value(method, np.array(0.0)), reason=reason)
    return None


def no_answer(method: str, goal: Goal, status: Status, reason: str = "") -> Plan:
    """The plan of a run that ended without an estimate. Its interval is the whole range."""
    unknown = ErrorModel(0.0, np.nan, np.inf, ceiling=np.inf if goal.measure == "mttf" else 1.0)
    result = from_error_model(method, unknown, 0)
    return Plan(method, result=with_status_codes(result, np.int32(status)), reason=reason)


def block_size(steps_each: float) -> int:
    """The replications in a block, if each takes about so many steps."""
    wanted = _STEPS_IN_BLOCK / max(steps_each, 1.0)
    return min(_BLOCK_SIZES, key=lambda size: abs(math.log(size / wanted)))


def block_plan(estimator: Any, options: Options, n: int, steps_each: float) -> Plan:
    return Plan(estimator.__name__, accepted(estimator, options), n, evals_per_n=steps_each)


def trial(survey: Survey, estimator: Any, options: Options, n: int) -> Estimate:
    """A block as the driver would draw it, with the same compiled code. Its steps are counted."""
    settings = accepted(estimator, {**options, "measure": survey.measure})
    index = int(survey.generator.integers(2**32))
    result = try_block(Work(estimator, survey.key, survey.model, n, settings), index)
    survey.host.calls += result.n_evals
    return result


def ended_by(tried: Estimate) -> Plan:
    """The plan whose answer is a trial that met a fault, as any longer run would."""
    # The survey has counted the trial's steps, and the result has too.
    return Plan(tried.method, result=tried, pilot_evals=-tried.n_evals)


def prepared_on_host(
    prepare: Callable[..., PyTree], model: TracedProcess, measure: str, warm_up: Any, *rest: PyTree
) -> PyTree | None:
    """`prepare(survey, *rest)` for a pure estimator, or `None` if any number is being traced.

    The pilot has a fixed key, and the latest preparations are kept.
    """
    check_measure(model, measure, warm_up)
    # Under grad alone the numbers are known, and are all that a pilot needs.
    arguments = map_arrays(
        lambda leaf: leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf), (model, rest)
    )
    if not is_concrete(arguments):
        return None
    return outside_trace(
        lambda: memoized(_prepared, prepare, measure, warm_up, *to_host(arguments))
    )


def _prepared(
    prepare: Callable[..., PyTree], measure: str, warm_up: Any, model: TracedProcess, rest: PyTree
) -> PyTree:
    if not model.valid():
        raise ModelError("The process has a parameter that is out of range, so it has no pilot.")
    with np.errstate(all="ignore"):
        return prepare(Survey(_KEY_OF_PREPARATIONS, model, measure, warm_up), *rest)


def needs_numbers(method: str) -> ModelError:
    return ModelError(
        f"{method} learns from a pilot, which cannot run on a model whose numbers are traced by jit"
        f" or vmap. Pass prepared=rarejax.process.{method}.prepare(model), made outside them."
    )
