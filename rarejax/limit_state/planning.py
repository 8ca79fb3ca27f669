"""What the planners share: opening a model on the host, and building the driver's `Plan`.

Each estimator's file has a function `plan(key, model, goal, options)`. It runs in NumPy on a
`HostModel`, prepares whatever the estimator adapts, and says how large a block is. `host_planner`
turns it into the planner that the driver calls.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from rarejax.core import clock, keys
from rarejax.core.arrays import next_power_of_two, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model, revise
from rarejax.core.gradients import model_jacobian
from rarejax.core.graph.cost import EXPECTED_ASKS
from rarejax.core.interval import ErrorModel
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Options, Plan, Planner, Uncompiled
from rarejax.core.staged import run_staged
from rarejax.core.status import Status
from rarejax.core.types import Array, Float, Key, UInt
from rarejax.limit_state.black_box import BlackBox, CountedCalls
from rarejax.limit_state.budget import Budget, BudgetSpent
from rarejax.limit_state.gradient import surface_sample
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import BlackBoxModel, GraphModel, HostModel
from rarejax.limit_state.shapes import PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import differentiable_margin, is_black_box
from rarejax.limit_state.tracing import TracedLimitState, Untraceable

Estimator = Callable[..., Estimate]
HostPlanner = Callable[[HostKey, HostModel, Goal, Options], Plan]

BLACK_BOX_OPTIONS = ("executor", "vectorized")
"""Options of `rarejax.estimate` that say how to call `g`, and that no estimator sees."""

UNLIMITED_CALLS = 2**62

# Tuned: these decide whether a run is long enough to repay compiling. They are the time to compile
# an estimator, and NumPy's time to draw and count a point, beside that of the laws and `g`. They
# were measured on one core with `bench.first_answer`.
_COMPILE_SECONDS = 2.0
_SECONDS_PER_POINT = 6e-8
_SECONDS_PER_INPUT = 1.2e-8

# The most numbers, over all inputs and points, that one array of points should hold.
_MAX_ARRAY_SIZE = 2**21


def host_planner(method: str, plan: HostPlanner) -> Planner:
    """Return the driver's planner for a function that plans in NumPy.

    `method` names the result if the run ends before `plan` has chosen anything.
    """

    def planner(key: Key, model: LimitState, goal: Goal, options: Options) -> Plan:
        if model.stack_shape:
            raise ModelError(f"{method} takes one model, not a stack of shape {model.stack_shape}.")
        with np.errstate(all="ignore"):
            if not model.valid():
                return no_answer(method, Status.INVALID_PARAMETER)
            host_model = open_on_host(
                model, executor=options.get("executor"), vectorized=options.get("vectorized")
            )
        options = {name: options[name] for name in options if name not in BLACK_BOX_OPTIONS}
        host_key = HostKey.of(keys.key_words(key))
        return _within_budget(
            method,
            lambda goal: plan(host_key, host_model, goal, options),
            host_model,
            goal,
            spent=0,
        )

    return planner


def _within_budget(
    method: str,
    plan: Callable[[Goal], Plan],
    model: HostModel,
    goal: Goal,
    spent: int | None = None,
) -> Plan:
    """Plan within the goal's limits, and complete the plan with the calls that were really made.

    `spent` is the count of calls that are not charged to this goal, by default all so far.
    """
    budget = model.budget
    spent = budget.calls if spent is None else spent
    budget.max_calls = spent + (goal.max_evals or math.inf)
    budget.deadline = goal.deadline if is_black_box(model) else clock.with_grace(goal.deadline)
    try:
        with np.errstate(all="ignore"):
            made = plan(goal)
    except BudgetSpent:
        reason = "The budget ended before there was an estimate."
        if not goal.max_evals:
            reason += " If calls are costly, say how many can be afforded in max_evals."
        made = no_answer(method, Status.BUDGET_SPENT, reason)
    budget.lift_limits()

    fallback = made.fallback and functools.partial(_within_budget, method, made.fallback, model)
    made = replace(
        made,
        pilot_evals=budget.calls - spent - (0 if made.result is None else made.result.n_evals),
        reason=" ".join(filter(None, [made.reason, *_remarks(model)])),
        is_consistent=functools.partial(_has_same_margins, model),
        fallback=fallback,
    )
    if isinstance(model, BlackBoxModel):
        return replace(made, first_values=model.counted.first_values)
    assert isinstance(model, GraphModel)
    return replace(made, model=model.traced_model)


def _remarks(model: HostModel) -> list[str]:
    """Return what the user should know of how `g` behaved while the run was planned."""
    budget = model.budget
    remarks = ["g is called from the host, as a black box."] if is_black_box(model) else []
    if budget.undefined:
        remarks.append(
            f"{'It failed or' if remarks else 'g'} gave NaN in {budget.undefined} of its first"
            f" {budget.calls} calls. Such points count as failures, and the interval reaches down"
            " by their share of the estimate."
        )
    return remarks


def open_on_host(
    model: LimitState,
    *,
    executor: Executor | None = None,
    vectorized: bool | None = None,
) -> GraphModel | BlackBoxModel:
    """Return the model as its graph if JAX can trace it, and otherwise as a black box."""
    has_box_options = executor is not None or vectorized is not None
    tracing_calls = 0
    if isinstance(model.g, BlackBox):
        if has_box_options:
            raise ModelError("g is a BlackBox already. Give executor and vectorized to it instead.")
        box = model.g
    elif has_box_options:
        box = BlackBox(model.g, executor, vectorized=bool(vectorized))
    else:
        try:
            return GraphModel(to_host(model.traced()), Budget())
        except Untraceable as refusal:
            box = BlackBox(model.g)
            tracing_calls = refusal.calls
    counted = CountedCalls(box, tracing_calls=tracing_calls)
    return BlackBoxModel(model, counted)


def run_in_numpy(estimator: Any, *arguments: Any, **options: Any) -> Estimate:
    """Run an estimator without its compiling wrapper. One of `arguments` is a `HostModel`."""
    model = next(argument for argument in arguments if isinstance(argument, HostModel))
    calls_before = model.counted.calls if isinstance(model, BlackBoxModel) else 0
    with np.errstate(all="ignore"):
        result = to_host(estimator.__wrapped__(*arguments, **options))
    if isinstance(model, BlackBoxModel):
        # A black box reports the calls that were really made, whatever the estimator reckons.
        calls = model.counted.calls - calls_before
        return revise(result, extra_evals=calls - result.n_evals)
    return result


def points_that_fit(model: HostModel) -> int:
    """Return the most points that one array should hold, given the model's dimension."""
    return _MAX_ARRAY_SIZE // next_power_of_two(model.dimension)


def points_per_block(model: HostModel, most: int = 2**14) -> int:
    """Return a size that outweighs the cost of starting a block, yet seldom overshoots a goal."""
    if is_black_box(model):
        return 512
    if model.dimension > 16:
        most //= 2
    return max(min(most, points_that_fit(model)), 1024)


def block_plan(
    estimator: Estimator,
    model: HostModel,
    options: Options,
    n: int,
    *,
    evals_per_n: float | None = 1.0,
    short_run: Uncompiled | None = None,
    gradient_from_failures: bool = True,
    compiles: bool = True,
) -> Plan:
    """Make the plan that calls `estimator(key, model, n, **options)` block after block.

    Args:
        estimator: The pure estimator.
        model: The model. A black box's blocks always run in NumPy. A traced model's blocks do so
            only if the run is too short to repay compiling.
        options: The estimator's options, with whatever has been prepared for it.
        n: The size of a block.
        evals_per_n: The calls that a unit of `n` costs, or `None` if a block may not be shrunk.
        short_run: The size and number of blocks in NumPy, if they differ from the compiled ones.
        gradient_from_failures: Whether the estimator's gradient is `log_gradient_term` of its
            weighted failure points, which the host can work out with little to compile.
        compiles: Whether a long run would be quicker compiled.
    """
    plan = Plan(estimator.__name__, options, n, evals_per_n)
    block = functools.partial(_run_block, estimator, model, options)
    if not isinstance(model, GraphModel):
        return replace(plan, block=block)

    seconds_per_point = (
        _SECONDS_PER_POINT + _SECONDS_PER_INPUT * model.dimension + model.seconds_per_point
    )
    compiles = compiles and not model.is_slower_compiled
    affordable_evals = (
        _COMPILE_SECONDS / EXPECTED_ASKS / seconds_per_point if compiles else UNLIMITED_CALLS
    )
    uncompiled = replace(short_run or Uncompiled(n), block=block, affordable_evals=affordable_evals)
    gradient = None
    if gradient_from_failures:
        gradient = functools.partial(_block_gradient, estimator, model, options)
    return replace(plan, uncompiled=uncompiled, gradient=gradient)


def unweighted_plan(estimator: Estimator, model: HostModel, options: Options, min_n: int) -> Plan:
    """Make the plan of an estimator that samples the inputs' own law, and so prepares nothing."""
    # Such points are cheap and many are needed, so the blocks are larger than usual.
    short_run = Uncompiled(max(points_per_block(model, 2**15), min_n))
    n = max(points_per_block(model, 2**17), min_n)
    return block_plan(estimator, model, options, n, short_run=short_run)


def no_answer(method: str, status: Status, reason: str = "") -> Plan:
    """Make the plan of a run that ended without an estimate. Its interval is all of 0 to 1."""
    unknown = ErrorModel(0.0, 0.0, np.inf, step_up=np.inf)
    result = from_error_model(method, unknown, 0, status=status)
    return Plan(method, result=result, reason=reason)


def judged_against(goal: Goal, result: Estimate) -> Estimate:
    """Return `result`, with the status `BUDGET_SPENT` if it falls short of the goal."""
    return revise(result, status=Status.OK if _meets(goal, result) else Status.BUDGET_SPENT)


def first_to_meet(
    goal: Goal, attempts: Iterable[Estimate], *, is_hopeless: Callable[[Estimate], bool]
) -> Estimate:
    """Take ever larger runs from the lazy `attempts`, until one is good enough or must do."""
    for result in attempts:
        if (result.ok and _meets(goal, result)) or is_hopeless(result) or goal.expired:
            break
    return judged_against(goal, result)


def _meets(goal: Goal, result: Estimate) -> bool:
    if goal.rtol is None and goal.atol is None:
        return True
    return bool(result.rel_error <= (goal.rtol or 0.0) or result.std_error <= (goal.atol or 0.0))


def _run_block(
    estimator: Estimator,
    model: HostModel,
    options: Options,
    key_words: UInt[np.ndarray, " words"],
    n: int,
) -> Estimate:
    return run_in_numpy(estimator, HostKey.of(key_words), model, n, **options)


def _block_gradient(
    estimator: Estimator,
    model: GraphModel,
    options: Options,
    key_words: UInt[np.ndarray, " words"],
    n: int,
) -> Float[np.ndarray, " parameters"]:
    """Return the gradient of one block's value in the model's parameters."""
    recorder = model.recording()
    block_key, line_key = keys.split(HostKey.of(key_words))
    value = run_in_numpy(estimator, block_key, recorder, n, **options).value
    batches = recorder.recorded_failures or []
    u = np.concatenate([points for points, _ in batches], -1)
    log_weights = np.concatenate([logs for _, logs in batches], -1)
    with np.errstate(all="ignore"):
        # NumPy finds the boundary, so all that is left to differentiate is `g` at points on it.
        points, coefficients = surface_sample(line_key, model, u, log_weights)
        log_gradient = run_staged(_surface_gradient, model.traced_model, points, coefficients)
        return value * log_gradient


def _surface_gradient(
    model: TracedLimitState, points: Points, coefficients: PerPoint
) -> Float[Array, " parameters"]:
    """Return the gradient of `sum_j c_j G(u_j)`, with the points held fixed in normal space."""

    def total(model: TracedLimitState) -> Scalar:
        return coefficients @ differentiable_margin(model, points)

    try:
        return model_jacobian(total, model)
    except ValueError:
        # A loop of unknown length in `g` forbids reverse mode.
        return model_jacobian(total, model, forward=True)


def _has_same_margins(model: HostModel, details: Any) -> bool:
    """Say whether `g` still gives the margins that an earlier run stored for its failure points."""
    if not len(getattr(details, "points", ())):
        return True
    with np.errstate(all="ignore"):
        margins = model.margins(np.ascontiguousarray(details.points.T), None)
    return bool(np.allclose(margins, details.g, rtol=1e-6, atol=1e-6 * np.abs(details.g).max()))
