"""Telling a black box from a traced model, and running any plan on one with its calls counted."""

import functools
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Key, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_spread, revise
from rarejax.core.interval import Spread
from rarejax.core.registry import Goal, Options, Plan, Planner
from rarejax.core.status import Status
from rarejax.limit_state.blackbox import BlackBox, Exhausted, Session
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.space import Untraceable, evaluate, on_host

OPTIONS = ("executor", "vectorized")


def opened(
    model: LimitState, options: Options, most_calls: int | None = None, deadline: float = np.inf
) -> LimitState:
    """`model` if JAX can trace it, and otherwise a copy whose `g` is called from the host."""
    box, tried = model.g, 0
    executor, vectorized = options.get("executor"), options.get("vectorized")
    if isinstance(box, BlackBox):
        if executor is not None or vectorized is not None:
            raise ModelError("g is a BlackBox already. Give executor and vectorized to it instead.")
    elif executor is not None or vectorized is not None:
        box = BlackBox(box, executor, vectorized=bool(vectorized))
    else:
        try:
            _try_tracing(model)
            return model
        except Untraceable:
            box, tried = BlackBox(box), 1
    return model._with(g=Session(box, most_calls, deadline, tried))


@eqx.filter_jit
def _try_tracing(model: LimitState) -> None:
    jax.eval_shape(lambda: evaluate(model, jnp.zeros((model.dimension, 1))))


_valid = eqx.filter_jit(LimitState.valid)


def run(estimator: Any, *arguments: Any, **options: Any) -> Estimate:
    """An estimator's result on the host. For a black box, its mathematics runs uncompiled."""
    model = next(argument for argument in arguments if isinstance(argument, LimitState))
    if not on_host(model):
        return to_host(estimator(*arguments, **options))
    before = model.g.calls
    with np.errstate(all="ignore"):
        result = to_host(estimator.__wrapped__(*arguments, **options))
    return revise(result, extra_evals=model.g.calls - before - result.n_evals)


def no_answer(method: str, status: Status, calls: int, reason: str = "") -> Plan:
    """The plan of a run that ended before it had an estimate. Its interval is all of 0 to 1."""
    result = from_spread(method, Spread(0.0, 0.0, np.inf, step_up=np.inf), calls, status=status)
    return Plan(method, result=result, reason=reason)


def for_any_model(name: str, planner: Planner, estimators: dict[str, Any]) -> Planner:
    """`planner`, made to work for black boxes too."""

    def plan(key: Key, model: LimitState, goal: Goal, options: Options) -> Plan:
        if model.stack_shape:
            raise ModelError(f"{name} takes one model, not a stack of shape {model.stack_shape}.")
        model = opened(model, options, goal.max_evals, goal.deadline)
        options = {option: value for option, value in options.items() if option not in OPTIONS}
        if not _valid(model._with(g=None, args=None)):
            return no_answer(name, Status.INVALID_PARAMETER, 0)
        if not on_host(model):
            return planner(key, model, goal, options)
        try:
            plan = planner(key, model, goal, options)
        except Exhausted:
            reason = "The budget ended before there was an estimate."
            advice = " If calls are costly, say how many can be afforded in max_evals." * (not goal.max_evals)
            plan = no_answer(name, Status.BUDGET_SPENT, 0, reason + advice)
        return _counted(plan, model, estimators[plan.method])

    return plan


def _counted(plan: Plan, model: LimitState, estimator: Any) -> Plan:
    session, reason = model.g, f"{plan.reason} g is called from the host, as a black box.".strip()
    session.lift_limits()
    if session.undefined:
        reason += f" It failed or gave NaN in {session.undefined} of its first {session.calls} calls."
    if plan.result is not None:
        return replace(plan, pilot_evals=session.calls - plan.result.n_evals, reason=reason)
    block = functools.partial(_block, estimator, model, plan.options)
    return replace(plan, pilot_evals=session.calls, block=block, reason=reason)


def _block(estimator: Any, model: LimitState, options: Options, key: Key, n: int) -> Estimate:
    return run(estimator, key, model, n, **options)
