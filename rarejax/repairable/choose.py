"""The choice of method behind `method="auto"` and `method="sampling"`.

An exact answer comes first if it is cheap. Otherwise importance sampling is the fastest method,
wherever its likelihood ratios stay even. That depends on how well its committor suits the system.
They spread as the number of failures needed grows, if the types share a queue or the repair times
are not exponential. RESTART has no such weakness, but it costs about the square of that number over
the probability of one level, and it cannot make a single rare failure frequent. The two share
little, so each is the other's fallback.

A poor choice costs time, and the limits below were set with that trade in mind. They are checked on
the "auto" and "sampling" cells of tests/problems/repairable.py, and on the table of
`python -m bench.repairable.reference`, which shows the choice for each reference problem.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from rarejax.core import clock
from rarejax.core.errors import ModelError
from rarejax.core.host import once_in_this_call, repeats
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status
from rarejax.core.types import Key
from rarejax.repairable import _crude, _exact, _importance_sampling, _restart, planning, runs
from rarejax.repairable.committor.select import knows_time_scales
from rarejax.repairable.cut_set_approximation import NODE_BUDGET
from rarejax.repairable.host_summary import HostSummary, summarise_on_host
from rarejax.repairable.insensitivity import has_twin
from rarejax.repairable.markov.selection import SMALL_CHAIN
from rarejax.repairable.model import Repairable, check_measure
from rarejax.repairable.preparation import (
    MOST_LOAD_FOR_CYCLES,
    SamplerSetup,
    prepare_by_means,
)

EXACT_OPTIONS = ("max_states", "max_nodes")
_SHARED_OPTIONS = ("times", "warm_up", "window", "max_steps")
_RESTART_OPTIONS = ("importance", "thresholds", "retrials", "lanes", "stack")

# Tuned: above this load, every unit works for under exp(-2), or 14%, of the time. Cycles are then
# long, and steering them spreads the likelihood ratios. Checked on the "crowded" problems.
_BUSY_LOAD = 2.0
# Tuned: crude simulation will do if this fraction of the failures of units fail the system.
_COMMON_FAILURE = 3e-3
# Tuned: a level rarer than this costs RESTART too much, and importance sampling is kept for as long
# as there are cycles.
_RARE_LEVEL = 1e-3
# Tuned: a type has a real part in the answer from this share, since less is lost in the usual
# error.
_REAL_SHARE = 0.01
# Tuned: the failures needed times the load, above which the order of a queue of mixed types matters
# too much for importance sampling. It falls between "six-types-plus-6" and "six-types-plus-11".
_LONG_QUEUE = 2.5
# Tuned: forcing is trusted with this many failures, and with twice as many if they come within one
# or two repairs at a time or RESTART would cost too much. Checked on the "erlang" problems.
_MOST_FORCED_FAILURES = 6.5
_AFFORDABLE_RESTART_COST = 1e5


def choose(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    """Plan the method that should reach the goal soonest, and say why."""
    check_measure(model, goal.measure, options.get("times"))
    if may_be_exact(goal, options):
        exact_plan = _exact_plan(key, model, goal, options)
        if exact_plan is not None:
            return exact_plan
    options = {name: value for name, value in options.items() if name not in EXACT_OPTIONS}
    method, reason = _choose_sampler(model, goal, options)
    plan = _plan(method, key, model, options, reason, goal)

    # A run to failure needs no second opinion. Other options belong to one method.
    if _runs_to_failure(model, goal) or not set(options) <= set(_SHARED_OPTIONS):
        return plan
    if method is _restart.METHOD:
        other, reason = _importance_sampling.METHOD, "Importance sampling can force rare failures."
    else:
        other, reason = _restart.METHOD, "RESTART has no likelihood ratios to go wrong."
    return replace(plan, fallback=partial(_plan, other, key, model, options, reason))


def _runs_to_failure(model: Repairable, goal: Goal) -> bool:
    return goal.measure == "mttf" and (model.repair is None or model._has_lasting_failures)


def _plan(
    method: Method, key: Key, model: Repairable, options: Options, reason: str, goal: Goal
) -> Plan:
    """The method's plan, for the exponential twin if the model has one and no option forbids it."""
    assert method.plan is not None
    if has_twin(model, goal.measure) and set(options) <= {"max_steps"}:
        estimator: Any = method.estimator
        prepare = partial(estimator.prepare, measure=goal.measure)
        options = {**options, "prepared": prepare_by_means(prepare, model)}
        reason += " Only the mean times matter here, so exponential laws stand in for those given."
    plan = method.plan(key, model, goal, options)
    # A plan that the budget has cut short gives its own reason.
    return replace(plan, reason=plan.reason or reason)


def may_be_exact(goal: Goal, options: Options) -> bool:
    return goal.exact_allowed and set(options) <= {"times", *EXACT_OPTIONS}


def _exact_plan(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan | None:
    """The plan of `exact`, or `None` if it does not apply or would take long."""
    # The members of a stack share the budget, and need not each find their chain too large.
    budgets = {
        "max_states": max(_exact.MAX_STATES // repeats(), SMALL_CHAIN),
        "max_nodes": NODE_BUDGET,
    }
    refusals = once_in_this_call(("exact", jax.tree.structure(model), goal.measure), list)
    if refusals:
        return None
    try:
        with clock.giving_up_at(clock.with_grace((clock.now() + goal.deadline) / 2)):
            plan = _exact.plan(key, model, goal, {**budgets, **options})
    except (ModelError, clock.OutOfTime) as refusal:
        refusals.append(refusal)
        return None
    if plan.result is not None and plan.result.status == Status.NOT_CONVERGED:
        return None
    return with_reason(plan)


def with_reason(plan: Plan) -> Plan:
    """An exact plan that says why it can be."""
    parts = plan.options["prepared"].parts
    if not parts:
        return replace(plan, reason="No unit waits for a crew, so each type is solved by itself.")
    remarks = ["The Markov chain is small enough to be solved exactly."]
    if any(part.is_lumped for part in parts):
        remarks.append("Interchangeable components are lumped.")
    if len(parts) > 1:
        remarks.append(f"Its {len(parts)} independent parts are solved apart.")
    if parts[0].is_truncated:
        depth = parts[0].chain.level.max()
        remarks.append(f"The error is a bound on its states with over {depth} failed units.")
    return replace(plan, reason=" ".join(remarks))


def _choose_sampler(model: Repairable, goal: Goal, options: Options) -> tuple[Method, str]:
    """The best sampler, and the reason for it."""
    prepared = options.get("prepared")
    has_levels = (
        isinstance(prepared, runs.Prepared) and runs.leading_setup(prepared).levels is not None
    )
    if has_levels or any(name in options for name in _RESTART_OPTIONS):
        return _restart.METHOD, "Options of RESTART were given."
    if model.repair is None and goal.measure == "mttf":
        return _crude.METHOD, "Without repair every run ends in failure, so nothing is rare."
    if _runs_to_failure(model, goal):
        return _crude.METHOD, "Some failures are never repaired, so each run goes on to the end."
    if model.repair is None:
        reason = "Without repair, importance sampling can force the failures into the mission."
        return _importance_sampling.METHOD, reason

    _, simulated, setup, _ = planning.prepare(
        _importance_sampling.importance_sampling, model, goal, {**options, "prepared": None}
    )
    summary = summarise_on_host(*runs.leading_run(model, goal.measure, options.get("times")))

    # The rarity of busy groups is that of a long cycle, which overstates how often they fail. And a
    # stiff system may often fail briefly, while a few long outages hold the answer.
    is_common = model.structure is not None and setup.rarity > _COMMON_FAILURE
    if summary.load > _BUSY_LOAD and is_common and not summary.is_stiff:
        return _crude.METHOD, "The system fails often enough for plain simulation."

    for_restart = _reason_for_restart(simulated, setup, summary)
    if for_restart is not None:
        return _restart.METHOD, for_restart
    reason = (
        "The system often returns to having every unit working, so importance sampling can steer"
        " its short cycles towards failure."
    )
    return _importance_sampling.METHOD, reason


def _reason_for_restart(model: Repairable, setup: SamplerSetup, summary: HostSummary) -> str | None:
    """Why importance sampling would not hold, if it would not and RESTART can do better."""
    failures_needed = float(setup.failures_needed)
    # The first failure of a cycle is certain, and the others share the rarity between them.
    level_probability = float(setup.rarity) ** (1 / max(failures_needed - 1, 1))
    is_affordable = failures_needed**2 < _AFFORDABLE_RESTART_COST * level_probability
    # The chance that the next failure is of the rarest type that has a real part in the answer.
    type_rates = summary.type_rates[:, 0]
    chances = np.where(summary.on_demand, summary.q, type_rates / type_rates.sum())
    rarest_failure = np.min(chances, where=setup.shares > _REAL_SHARE, initial=np.inf)
    has_rare_step = min(level_probability, rarest_failure) < _RARE_LEVEL

    is_well_steered = knows_time_scales(model, setup.committor)
    # A mission ends its cycles, however seldom every unit works.
    most_load = np.inf if setup.scheme.is_mission and summary.is_stiff else MOST_LOAD_FOR_CYCLES
    bears_long_cycles = has_rare_step or (is_well_steered and model._is_markov)
    if summary.load > (most_load if bears_long_cycles else _BUSY_LOAD):
        return (
            "Some unit is down most of the time, so the cycles between full repairs are too long"
            " for importance sampling."
        )

    if summary.is_stiff and (is_well_steered or has_rare_step):
        return None

    if summary.is_stiff and is_affordable:
        return (
            "Slow repairs hold up quick ones in more ways than importance sampling can follow."
            " RESTART does not need to know them."
        )

    if model._has_queue and len(model.counts) > 1 and failures_needed * summary.load > _LONG_QUEUE:
        return (
            "The system fails through a long repair queue of mixed types. RESTART copes with the"
            " order of that queue better than importance sampling does."
        )

    if not model._is_markov and failures_needed > _MOST_FORCED_FAILURES:
        repairs_overlap = not model._has_queue or model._n_crews > 2
        if failures_needed > 2 * _MOST_FORCED_FAILURES or (repairs_overlap and is_affordable):
            return (
                "Many units must fail while others are under repair, which would make the weights"
                " of importance sampling too uneven."
            )
    return None
