"""From a user's request to a plan that is ready to run."""

import math
import numbers
import time
from dataclasses import dataclass, replace
from typing import Any

import jax

from rarejax.core.arrays import Key
from rarejax.core.blocks import equal_parts
from rarejax.core.errors import ModelError, as_count
from rarejax.core.estimator import check_options, option_names
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.driver.families import AUTOMATIC, resolve


@dataclass(frozen=True)
class Job:
    """A plan, with the estimator it names, the goal it serves and the key of its blocks."""

    method: Method
    plan: Plan
    goal: Goal
    key: Key


def make_job(
    key: Key,
    model: Any,
    options: Options,
    *,
    measure: str | None,
    method: str,
    rtol: float | None,
    atol: float | None,
    max_evals: int | None,
    max_seconds: float | None,
) -> Job:
    family, measure = resolve(model, measure, method, options)
    for name, value in (("rtol", rtol), ("atol", atol), ("max_seconds", max_seconds)):
        if value is not None and not (isinstance(value, numbers.Real) and float(value) > 0):
            raise ModelError(f"{name} must be a positive number or None, not {value!r}.")
    max_evals = None if max_evals is None else as_count("max_evals", max_evals)
    deadline = math.inf if max_seconds is None else time.monotonic() + max_seconds
    if rtol is None and atol is None and max_evals is None and deadline == math.inf:
        raise ModelError("Nothing would end this run. Give rtol, atol, max_evals or max_seconds.")
    goal = Goal(measure, rtol, atol, max_evals, deadline, exact_allowed=method != "sampling")

    pilot_key, run_key = jax.random.split(key)
    planner = family.choose if method in AUTOMATIC else family[method].plan
    plan = Plan(method, options) if planner is None else planner(pilot_key, model, goal, options)
    chosen = family[plan.method]
    taken = option_names(chosen.estimator)
    if method in AUTOMATIC:
        check_options(f"{plan.method!r}, the method chosen,", options, (*taken, *chosen.driver_options))
    settings = {name: value for name, value in plan.options.items() if name not in chosen.driver_options}
    if "measure" in taken:
        settings["measure"] = measure
    reason = plan.reason if method in AUTOMATIC else " ".join(["It was asked for.", plan.reason]).strip()
    return Job(
        chosen, replace(plan, options=settings, n=_block_size(plan, goal), reason=reason), goal, run_key
    )


def _block_size(plan: Plan, goal: Goal) -> Any:
    """The plan's `n`, made smaller if need be so that whole blocks use up `max_evals`."""
    if plan.n is None or plan.evals_per_n is None or goal.max_evals is None:
        return plan.n
    total = max(int((goal.max_evals - plan.pilot_evals) / plan.evals_per_n), 2)
    return equal_parts(total, plan.n)[1]
