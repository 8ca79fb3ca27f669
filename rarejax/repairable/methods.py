"""The family's registration, and the choice between its methods."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from rarejax.core.arrays import Key, next_power_of_two, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimator import accepted
from rarejax.core.registry import Family, Goal, Method, Options, Plan
from rarejax.repairable import logic
from rarejax.repairable.effort import splitting
from rarejax.repairable.importance import block_size, importance_sampling
from rarejax.repairable.model import MEASURES, Repairable, check_measure
from rarejax.repairable.preparation import Setup, lanes_for, survey_on_host, width
from rarejax.repairable.retrials import crude, restart
from rarejax.repairable.solve import exact

_CHEAP_STATES = {"unreliability": 400}
_STATES = 1000
_FOR_RESTART = ("importance", "thresholds", "retrials", "lanes", "stack")
_IDLE_ENOUGH = 1.5  # The load up to which probes from idle moments are preferred.


def _prepared(name: str, model: Repairable, goal: Goal, options: Options) -> dict[str, Any]:
    settings = {**options, "measure": goal.measure}
    if settings.get("prepared") is None:
        prepare = FAMILY[name].estimator.prepare  # type: ignore[attr-defined]
        settings["prepared"] = to_host(prepare(model, **accepted(prepare, settings)))
    return settings


def _size(name: str, model: Repairable, setup: Setup) -> tuple[int, float]:
    """The size of a block, and the events that a unit of it costs."""
    path, cost = (float(np.clip(np.nan_to_num(x, nan=1.0), 1.0, 1e12)) for x in (setup.path, setup.cost))
    lanes = lanes_for(width(model, None if name == "crude" else setup.guide, not model._markov))
    if name == "importance_sampling":
        cost = path * (2 + logic.depth(model))
        return block_size(model, setup) * (4 if cost < 100 else 1), cost
    if name == "splitting":
        assert setup.levels is not None
        rises = setup.levels.copies[1:] / setup.levels.copies[:-1]
        n = np.clip(next_power_of_two(min(32 * rises.max(), 2**18)), 256 if path > 50 else 8 * lanes, None)
        return int(n), path * (1 + np.log(setup.levels.copies[-1]) / 2) * logic.depth(model) / 2
    return max(next_power_of_two(min(lanes * 512 / cost, 2**22)), lanes if path > 50 else 16), cost


def _plan(name: str, key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    """The preparation uses a fixed key and depends on the model alone, so it is not counted as sampling."""
    settings = _prepared(name, model, goal, options)
    if name == "exact":
        return Plan(name, settings)
    n, cost = _size(name, model, settings["prepared"])
    return Plan(name, settings, n, evals_per_n=cost)


def _sampler(model: Repairable, goal: Goal, options: Options) -> tuple[str, str]:
    if any(name in options for name in _FOR_RESTART) or getattr(options.get("prepared"), "levels", None):
        return "restart", "Options of RESTART were given."
    if model.repair is None and goal.measure == "mttf":
        return "crude", "Without repair, every trajectory ends in failure."
    if model.repair is not None and survey_on_host(model, goal.measure)[0] > _IDLE_ENOUGH:
        return (
            "restart",
            "Some unit is down most of the time, so cycles are too long for importance sampling.",
        )
    return "importance_sampling", "The system is often idle, so short cycles can be steered to failure."


def _choose(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    check_measure(model, goal.measure)
    if goal.exact_allowed and set(options) <= {"max_states", "max_nodes"}:
        budgets = {"max_states": _CHEAP_STATES.get(goal.measure, _STATES), "max_nodes": logic.BUDGET}
        try:
            plan = _plan("exact", key, model, goal, {**budgets, **options})
        except ModelError:
            pass
        else:
            small = plan.options["prepared"].chain is not None
            reason = (
                "The Markov chain is small." if small else "With ample repair only the mean times matter."
            )
            return replace(plan, reason=reason)
    options = {name: value for name, value in options.items() if name not in FAMILY.choice_options}
    name, reason = _sampler(model, goal, options)
    return replace(_plan(name, key, model, goal, options), reason=reason)


FAMILY = Family(
    "repairable",
    Repairable,
    MEASURES,
    tuple(
        Method(function, functools.partial(_plan, function.__name__))
        for function in (exact, crude, restart, splitting, importance_sampling)
    ),
    _choose,
    choice_options=("max_states", "max_nodes"),
)
