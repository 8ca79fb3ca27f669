"""From a user's request to a plan that is ready to run."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarejax.core import clock, profile
from rarejax.core.blocks import equal_parts
from rarejax.core.errors import ModelError
from rarejax.core.estimator import check_options, option_names, with_functions
from rarejax.core.keys import KeyWords, fold_words, folded_on_host, key_words
from rarejax.core.registry import AUTOMATIC, Family, Goal, Method, Options, Plan
from rarejax.core.types import (
    Key,
)
from rarejax.core.validation import as_count
from rarejax.core.work import Work
from rarejax.driver.families import resolve


@dataclass(frozen=True)
class Request:
    """What the user asked for, once its names and numbers have been checked."""

    family: Family
    method: str
    options: Options
    goal: Goal
    in_float32: bool = False

    @property
    def identity(self) -> Any:
        """All that the answer depends on besides the model and the key."""
        options = {**self.options, "dtype": "float32"} if self.in_float32 else dict(self.options)
        return self.method, options, replace(self.goal, deadline=math.inf)


@dataclass(frozen=True)
class Job:
    """A plan, with the estimator it names, the goal it serves and the key of its blocks."""

    family: Family
    method: Method
    plan: Plan
    goal: Goal
    key: KeyWords
    in_float32: bool = False
    """Whether its blocks are to be drawn in float32, if they are compiled."""

    @property
    def in_blocks(self) -> bool:
        return self.plan.n is not None and self.plan.result is None

    def work(self, model: Any) -> Work:
        """The first argument of `run_block`."""
        plan = self.plan
        return Work(self.method.estimator, self.key, self.traced(model), plan.n, dict(plan.options))

    def traced(self, model: Any) -> Any:
        """`model`, with its functions as the planner traced them."""
        return model.traced() if self.plan.model is None else self.plan.model

    def block_key(self, index: int) -> KeyWords:
        return fold_words(self.key, index)


def make_request(
    model: Any,
    *,
    measure: str | None = None,
    method: str = "auto",
    rtol: float | None = 0.01,
    atol: float | None = None,
    max_evals: int | None = None,
    max_seconds: float | None = 60,
    dtype: Any = "float64",
    **options: Any,
) -> Request:
    family, measure = resolve(model, measure, method, options)
    for name, value in (("rtol", rtol), ("atol", atol), ("max_seconds", max_seconds)):
        if value is not None and not (isinstance(value, numbers.Real) and float(value) > 0):
            raise ModelError(f"{name} must be a positive number or None, not {value!r}.")
    max_evals = None if max_evals is None else as_count("max_evals", max_evals)
    deadline = math.inf if max_seconds is None else clock.now() + max_seconds
    if rtol is None and atol is None and max_evals is None and deadline == math.inf:
        raise ModelError("Nothing would end this run. Give rtol, atol, max_evals or max_seconds.")
    # A function is traced before any method is chosen, so that every pilot sees the same one.
    with profile.planning():
        for each in family.methods:
            options = with_functions(each.estimator, model, options)
    goal = Goal(measure, rtol, atol, max_evals, deadline, exact_allowed=method != "sampling")
    return Request(family, method, options, goal, _is_float32(dtype))


def _is_float32(dtype: Any) -> bool:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in ("float32", "float64"):
        raise ModelError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name == "float32"


def make_job(key: Key, model: Any, request: Request, pilot: int = 0) -> Job:
    """The job as it would be compiled. `pilot` numbers the independent ways to plan it."""
    family = request.family
    method = request.method
    options = request.options
    goal = request.goal
    # Blocks take the key itself, folded with their numbers. The planner takes one that no block
    # will.
    pilot_key = folded_on_host(key, 2**32 - 1 - pilot)
    planner = family.choose if method in AUTOMATIC else family[method].plan
    plan = Plan(method, options)
    if planner is not None:
        with profile.planning():
            plan = planner(pilot_key, model, goal, options)
    return requested_job(key, plan, request)


def requested_job(key: Key, plan: Plan, request: Request) -> Job:
    """The job that carries out a plan which was made for `request`."""
    family = request.family
    if request.method in AUTOMATIC:
        chosen = family[plan.method]
        # An option that only another method takes would otherwise be ignored without a word.
        owner = f"{plan.method!r}, the method chosen,"
        known = (*option_names(chosen.estimator), *chosen.driver_options, *family.choice_options)
        check_options(owner, request.options, known)
    else:
        plan = replace(plan, reason=f"It was asked for. {plan.reason}".strip(), fallback=None)
    job = job_of(family, plan, request.goal, key_words(key))
    return replace(job, in_float32=request.in_float32)


def job_of(family: Family, plan: Plan, goal: Goal, key: KeyWords) -> Job:
    """The job that carries out a planner's plan."""
    chosen = family[plan.method]
    settings = {
        name: value for name, value in plan.options.items() if name not in chosen.driver_options
    }
    if "measure" in option_names(chosen.estimator):
        settings["measure"] = goal.measure
    return Job(family, chosen, fitted_to_budget(replace(plan, options=settings), goal), goal, key)


def fitted_to_budget(plan: Plan, goal: Goal) -> Plan:
    """The plan, with `n` made smaller if need be so that whole blocks use up `max_evals`."""
    if plan.n is None or plan.evals_per_n is None or goal.max_evals is None:
        return plan
    total = max(int((goal.max_evals - plan.pilot_evals) / plan.evals_per_n), 2)
    return replace(plan, n=equal_parts(total, plan.n)[1])
