"""Planning on the host: telling a black box from a traced model, and running estimators on either
in NumPy.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from rarejax.core import keys
from rarejax.core.arrays import Array, Key, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model, revise
from rarejax.core.gradients import model_jacobian
from rarejax.core.graph.cost import EXPECTED_ASKS
from rarejax.core.interval import ErrorModel
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Options, Plan, Uncompiled
from rarejax.core.staged import run_staged
from rarejax.core.status import Status
from rarejax.limit_state.blackbox import BlackBox, Exhausted, Session
from rarejax.limit_state.boundary import boundary_points
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.on_host import BlackBoxModel, GraphModel, HostModel
from rarejax.limit_state.space import differentiable, is_black_box
from rarejax.limit_state.traced import TracedLimitState, Untraceable

OPTIONS = ("executor", "vectorized")

# Measured with `bench.first_answer` on one core. They decide whether a run is long enough to
# compile.
_COMPILE_SECONDS = 2.0
# To draw and tally, beside the laws and g.
_SECONDS_PER_POINT = 6e-8
_SECONDS_PER_INPUT = 1.2e-8

_BY_FAILURE_POINTS = (
    "crude",
    "qmc",
    "stratified",
    "importance_sampling",
    "cross_entropy",
    "nais",
    "subset",
)
"""The methods whose gradient is `boundary.log_slope` of their weighted failure points."""


def opened(
    model: LimitState, options: Options, most_calls: int | None = None, deadline: float = np.inf
) -> HostModel:
    """`model` as its graph if JAX can trace it, and otherwise as a black box."""
    box = model.g
    tried = 0
    executor = options.get("executor")
    vectorized = options.get("vectorized")
    if isinstance(box, BlackBox):
        if executor is not None or vectorized is not None:
            raise ModelError("g is a BlackBox already. Give executor and vectorized to it instead.")
    elif executor is not None or vectorized is not None:
        box = BlackBox(box, executor, vectorized=bool(vectorized))
    else:
        try:
            return GraphModel(to_host(model.traced()))
        except Untraceable as refusal:
            box = BlackBox(box)
            tried = refusal.calls
    return BlackBoxModel(model, Session(box, most_calls, deadline, tried))


def run(estimator: Any, *arguments: Any, **options: Any) -> Estimate:
    """An estimator's mathematics in NumPy, for a `HostModel`."""
    model = next(argument for argument in arguments if isinstance(argument, HostModel))
    before = model.session.calls if isinstance(model, BlackBoxModel) else 0
    with np.errstate(all="ignore"):
        result = to_host(estimator.__wrapped__(*arguments, **options))
    if isinstance(model, BlackBoxModel):
        return revise(result, extra_evals=model.session.calls - before - result.n_evals)
    return result


def no_answer(method: str, status: Status, calls: int, reason: str = "") -> Plan:
    """The plan of a run that ended before it had an estimate. Its interval is all of 0 to 1."""
    result = from_error_model(
        method, ErrorModel(0.0, 0.0, np.inf, step_up=np.inf), calls, status=status
    )
    return Plan(method, result=result, reason=reason)


def for_any_model(name: str, planner: Any, estimators: dict[str, Any]) -> Any:
    """The driver's planner, from `planner(host key, host model, goal, options)`."""

    def plan(key: Key, model: LimitState, goal: Goal, options: Options) -> Plan:
        if model.stack_shape:
            raise ModelError(f"{name} takes one model, not a stack of shape {model.stack_shape}.")
        with np.errstate(all="ignore"):
            if not model.valid():
                return no_answer(name, Status.INVALID_PARAMETER, 0)
            host = opened(model, options, goal.max_evals, goal.deadline)
            options = {option: value for option, value in options.items() if option not in OPTIONS}
            try:
                plan = planner(HostKey.of(keys.key_words(key)), host, goal, options)
            except Exhausted:
                reason = "The budget ended before there was an estimate."
                advice = " If calls are costly, say how many can be afforded in max_evals." * (
                    not goal.max_evals
                )
                plan = no_answer(name, Status.BUDGET_SPENT, 0, reason + advice)
        finish: Any = _counted if is_black_box(host) else _with_both_routes
        return finish(
            replace(plan, probe=functools.partial(_probe, host)), host, estimators[plan.method]
        )

    return plan


def _counted(plan: Plan, model: BlackBoxModel, estimator: Any) -> Plan:
    session = model.session
    session.lift_limits()
    reason = f"{plan.reason} g is called from the host, as a black box.".strip()
    if session.undefined:
        reason += (
            f" It failed or gave NaN in {session.undefined} of its first {session.calls} calls."
        )
    plan = replace(plan, reason=reason, first_values=session.first_values)
    if plan.result is not None:
        return replace(plan, pilot_evals=session.calls - plan.result.n_evals)
    block = functools.partial(_block, estimator, model, plan.options)
    return replace(plan, pilot_evals=session.calls, block=block)


def _with_both_routes(plan: Plan, model: GraphModel, estimator: Any) -> Plan:
    """The plan with its traced model to compile, and with blocks in NumPy in case the run is short."""
    plan = replace(plan, model=model.traced)
    if plan.result is not None:
        return plan
    point = _SECONDS_PER_POINT + _SECONDS_PER_INPUT * model.dimension + model.seconds_per_point
    short = plan.uncompiled or Uncompiled(plan.n)
    short = replace(
        short,
        block=functools.partial(_block, estimator, model, plan.options),
        affordable_evals=_COMPILE_SECONDS / EXPECTED_ASKS / point,
    )
    gradient = functools.partial(_block_gradient, estimator, model, plan.options)
    return replace(
        plan, uncompiled=short, gradient=gradient if plan.method in _BY_FAILURE_POINTS else None
    )


def _block(
    estimator: Any, model: HostModel, options: Options, words: np.ndarray, n: int
) -> Estimate:
    return run(estimator, HostKey.of(words), model, n, **options)


def _block_gradient(
    estimator: Any, model: GraphModel, options: Options, words: np.ndarray, n: int
) -> np.ndarray:
    """The gradient of a block's value. NumPy finds the boundary, so only `g` on it is
    differentiated.
    """
    recorder = model.recording()
    block_key, line_key = keys.split(HostKey.of(words))
    value = run(estimator, block_key, recorder, n, **options).value
    u, log_weights = (
        np.concatenate(parts, -1) for parts in zip(*recorder.failures or (), strict=True)
    )
    with np.errstate(all="ignore"):
        points, rates = boundary_points(line_key, model, u, log_weights)
        return value * run_staged(_flow, model.traced, points, rates)


def _flow(model: TracedLimitState, points: Array, rates: Array) -> Array:
    """The gradient of the rates' sum of the margins at fixed points of normal space."""

    def total(model: TracedLimitState) -> Array:
        return rates @ differentiable(model, points)

    try:
        return model_jacobian(total, model)
    except ValueError:  # A loop of unknown length forbids reverse mode.
        return model_jacobian(total, model, forward=True)


def _probe(model: HostModel, details: Any) -> bool:
    """Whether `g` still has the margins that an earlier run recorded at its failure points."""
    if not len(getattr(details, "points", ())):
        return True
    with np.errstate(all="ignore"):
        margins = model.margins(np.ascontiguousarray(details.points.T), None)
    return bool(np.allclose(margins, details.g, rtol=1e-6, atol=1e-6 * np.abs(details.g).max()))
