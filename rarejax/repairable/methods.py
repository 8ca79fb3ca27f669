"""The family's registration, and the choice between its methods."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from rarejax.core.arrays import Key, next_power_of_two
from rarejax.core.errors import ModelError
from rarejax.core.estimator import with_prepared
from rarejax.core.registry import Family, Goal, Method, Options, Plan
from rarejax.repairable import logic
from rarejax.repairable.effort import splitting
from rarejax.repairable.importance import block_size, importance_sampling
from rarejax.repairable.model import MEASURES, Repairable, check_measure
from rarejax.repairable.preparation import BUSY, Setup, lanes_for, survey_on_host, width
from rarejax.repairable.retrials import crude, restart
from rarejax.repairable.solve import exact

_CHEAP_STATES = {"unreliability": 400}
_STATES = 1000
_FOR_RESTART = ("importance", "thresholds", "retrials", "lanes", "stack")
# A load, and chances of system failure and of one level.
_OFTEN_IDLE = 2.0
_COMMON = 3e-3
_STEEP = 1e-3
# Importance sampling's weights spread with the number of failures needed, times the load if types
# share a line, and faster when repair times are drawn. RESTART's cost is that number squared over a
# level's chance.
_LONG_LINE = 2.5
_DEEP = 6.5
_AFFORDABLE = 1e5
# How often a block advances its lanes, if trajectories are short.
_STEPS = 512
_PROBE_STEPS = 64
_LONG_PATH = 50  # Events.
_SURVIVORS = 32  # About how many of a population should pass its hardest level.


def _prepared(name: str, model: Repairable, goal: Goal, options: Options) -> dict[str, Any]:
    return with_prepared(FAMILY[name].estimator, model, {**options, "measure": goal.measure})


def _events(setup: Setup) -> tuple[float, float]:
    """About how many events one trajectory takes, without its retrials and with them."""
    path, cost = np.clip(np.nan_to_num([setup.path, setup.cost], nan=1.0), 1.0, 1e12)
    return float(path), float(cost)


def _population(model: Repairable, setup: Setup) -> tuple[int, float]:
    """The size of a block of `splitting`, and the events that a unit of it costs."""
    assert setup.levels is not None
    copies = setup.levels.copies
    path = _events(setup)[0]
    passing = next_power_of_two(min(_SURVIVORS * np.max(copies[1:] / copies[:-1]), 2**18))
    least = (
        256 if path > _LONG_PATH else 8 * lanes_for(width(model, setup.guide, not model._markov))
    )
    return max(passing, least), path * (1 + np.log(copies[-1]) / 2) * logic.depth(model) / 2


def _size(name: str, model: Repairable, setup: Setup) -> tuple[int, int, float]:
    """The size of a block, the lanes that suit it, and the events that a unit of it costs."""
    path, cost = _events(setup)
    lanes = lanes_for(width(model, None if name == "crude" else setup.guide, not model._markov))
    steps = (
        _STEPS if model._markov else _STEPS / 4
    )  # A step with a clock for each unit is that much dearer.
    # A long trajectory sets the number of steps, and a block can then be kept short only by having
    # few lanes.
    if name == "restart":
        steps = np.clip(4 * path, _STEPS, 8 * steps)
    else:
        if name == "importance_sampling":
            lanes = block_size(model, setup)
            cost = path * (2 + logic.depth(model)) / 2
            steps = _PROBE_STEPS
        steps = np.clip(path, steps, 4 * steps + 1024)
    n = max(next_power_of_two(min(lanes * steps / cost, 2**22)), 32 if path < 1e5 else 8)
    return n, min(lanes, max(next_power_of_two(n * np.sqrt(cost / path)), 32)), cost


def _plan(name: str, key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    """The preparation uses a fixed key and depends on the model alone, so it is not counted as
    sampling.
    """
    settings = _prepared(name, model, goal, options)
    if name == "exact":
        return Plan(name, settings)
    if name == "splitting":
        n, cost = _population(model, settings["prepared"])
        return Plan(name, settings, n, evals_per_n=cost)
    n, lanes, cost = _size(name, model, settings["prepared"])
    if name == "restart" and settings["prepared"].path > _LONG_PATH:
        settings = {"lanes": lanes, **settings}
    return Plan(name, settings, n, evals_per_n=cost)


def _sampler(model: Repairable, goal: Goal, options: Options) -> tuple[str, str]:
    if any(name in options for name in _FOR_RESTART) or getattr(
        options.get("prepared"), "levels", None
    ):
        return "restart", "Options of RESTART were given."
    if model.repair is None:
        if goal.measure == "mttf":
            return "crude", "Without repair, every trajectory ends in failure."
        return "importance_sampling", "Without repair, the failures can be forced into the mission."
    busy = survey_on_host(model, goal.measure)[0]
    setup = _prepared("importance_sampling", model, goal, {**options, "prepared": None})["prepared"]
    need = float(setup.need)
    level = float(setup.rarity) ** (1 / max(need - 1, 1))
    if busy > _OFTEN_IDLE and model.structure is not None and setup.rarity > _COMMON:
        return "crude", "The system fails often."
    if busy > (BUSY if level < _STEEP else _OFTEN_IDLE):
        return "restart", "Some unit is nearly always down, so there are no short cycles to steer."
    if model._queues and len(model.counts) > 1 and need * busy > _LONG_LINE:
        return (
            "restart",
            "Failure comes through a long line of mixed types, whose order the guide ignores.",
        )
    if not (model._markov and setup.course.cycles) and need > _DEEP:
        overlapping = not model._queues or model._crews > 2
        if need > 2 * _DEEP or (overlapping and need**2 < _AFFORDABLE * level):
            return (
                "restart",
                (
                    "Many failures must fall within the repairs, which would spread weights"
                    " too widely."
                ),
            )
    return (
        "importance_sampling",
        "The system is often idle, so short cycles can be steered to failure.",
    )


def _choose(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    check_measure(model, goal.measure)
    if goal.exact_allowed and set(options) <= {"max_states", "max_nodes"}:
        budgets = {
            "max_states": _CHEAP_STATES.get(goal.measure, _STATES),
            "max_nodes": logic.BUDGET,
        }
        try:
            plan = _plan("exact", key, model, goal, {**budgets, **options})
        except ModelError:
            pass
        else:
            small = plan.options["prepared"].chain is not None
            reason = (
                "The Markov chain is small."
                if small
                else "With ample repair only the mean times matter."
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
