"""The estimators of a system's probability of failure, and the choice among them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rarejax.core.arrays import Key, next_power_of_two
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import accepted, with_prepared
from rarejax.core.keys import key_words
from rarejax.core.registry import Family, Goal, Method, Options, Plan, Uncompiled
from rarejax.core.staged import staged
from rarejax.core.work import in_numpy, try_block
from rarejax.structure import leading
from rarejax.structure.bdd import MAX_NODES, DiagramTooLarge
from rarejax.structure.network import Network
from rarejax.system.bound import bound
from rarejax.system.coverage import coverage
from rarejax.system.crude import crude
from rarejax.system.curve import as_times, representative
from rarejax.system.dagger import dagger
from rarejax.system.exact import exact, without_compiling
from rarejax.system.less_information import less_information
from rarejax.system.model import System
from rarejax.system.sequential_destruction import sequential_destruction
from rarejax.system.splitting import splitting

# Rough costs in nanoseconds on one core. They size blocks and rank methods, so only their ratios
# matter.
_BLOCK = 2e7
_PATIENCE = 1.5e9
_DIRECT_PATIENCE = 1e8
_CUT_SET_NODES = 1_000_000
_SHORT_COVERAGE = 384  # Where cut sets hardly overlap, so few samples reach 1%.


def _direct_cost(model: System, options: Options) -> float:
    p, q = representative(model, options.get("times"))
    return (
        1
        + 0.02 * model.structure._kernel.size
        + 10 * float(np.minimum(np.minimum(p, q), 0.012).sum())
    )


def _sampler(estimator: Any, cost: Callable[[System, Options], float], least: int = 256) -> Method:
    """A method whose unit of `n` takes `cost(model, options)` nanoseconds."""

    def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
        options = with_prepared(estimator, model, options)
        options = {
            name: value for name, value in options.items() if name not in ("cut_sets", "path_sets")
        }
        points = 1
        if options.get("times") is not None:
            options["times"] = as_times(options["times"])
            points = len(options["times"])
        n = max(next_power_of_two(_BLOCK / (points * cost(model, options))), least)
        if estimator is not splitting:
            short = Uncompiled(_SHORT_COVERAGE) if estimator is coverage else None
            return Plan(estimator.__name__, options, n, evals_per_n=1, uncompiled=short)
        # The number of levels is unknown, so a budget of evaluations can only be met roughly.
        return Plan(
            "splitting", options, min(n, max((goal.max_evals or 2**40) // (200 * points), 1024))
        )

    return Method(estimator, plan)


def _plan_exact(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    options = with_prepared(exact, model, options)
    return Plan("exact", options, result=without_compiling(model, **options))


def _count(model: System) -> int:
    return len(model.structure.names)


METHODS = {
    method.name: method
    for method in (
        Method(exact, _plan_exact),
        _sampler(crude, _direct_cost),
        _sampler(dagger, _direct_cost, least=2**16),
        _sampler(bound, lambda m, _: 20 * _count(m)),
        _sampler(coverage, lambda m, o: 30 * _count(m) + 2 * o["prepared"].walk.total.program.size),
        _sampler(sequential_destruction, lambda m, _: _count(m) * (30 + min(_count(m), 600) / 4)),
        _sampler(less_information, lambda m, _: 2000 + 100 * _count(m)),
        _sampler(splitting, lambda m, _: 20 * _count(m), least=2**15),
    )
}


def _planned(name: str, reason: str, key: Key, model: System, goal: Goal, options: Options) -> Plan:
    method = METHODS[name]
    options = accepted(method.estimator, options)
    return replace(
        method.plan(key, model, goal, options) if method.plan else Plan(name, options),
        reason=reason,
    )


def _log_at_least(model: System, times: Any) -> float:
    """A rough lower bound on the log probability, at the earliest time asked for."""
    if times is not None:
        times = [min((t for t in as_times(times) if t > 0), default=0.0)]
    costs = leading.costs_of(*representative(model, times))
    logs = [-costs[list(cube)].sum() for cube in model.structure._leading(costs, leading.MOST)]
    return float(min(np.logaddexp.reduce(logs, initial=-np.inf), 0.0))


def _coverage_pilot(key: Key, model: System, plan: Plan, goal: Goal) -> Estimate:
    """One block, in NumPy if a short run could be afforded there."""
    most = max((goal.max_evals or 2**40) // 10, 2)
    short = in_numpy(
        (coverage, key_words(key), model, min(_SHORT_COVERAGE, most), dict(plan.options))
    )
    if short.affordable_evals >= 2 * short.n:
        return short.block(key_words(key), short.n)
    return try_block((coverage, key_words(key), model, min(plan.n, most), dict(plan.options)), 0)


def choose(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    structure = model.structure
    context = (key, model, goal, options)
    max_nodes = options.get("max_nodes", MAX_NODES)
    if goal.exact_allowed and structure._fits(max_nodes):
        return _planned(
            "exact",
            f"The decision diagram fits, with {len(structure._diagram(max_nodes)):,} nodes.",
            *context,
        )
    opening = "The decision diagram does not fit. " if goal.exact_allowed else ""
    rtol = goal.rtol or 0.01

    log_samples = -2 * math.log(rtol) - _log_at_least(model, options.get("times"))
    if log_samples < math.log(
        min(_DIRECT_PATIENCE / _direct_cost(model, options), goal.max_evals or math.inf)
    ):
        reason = f"{opening}Failure is common enough for direct sampling."
        return _planned("dagger" if structure.coherent else "crude", reason, *context)

    spent = 0
    if structure.coherent and not goal.exact_allowed and not isinstance(structure._form, Network):
        try:
            reason = (
                "Failure is rare, and the minimal cut sets fit in a diagram and overlap little."
            )
            plan = _planned(
                "coverage", reason, key, model, goal, {"max_nodes": _CUT_SET_NODES, **options}
            )
            pilot = _coverage_pilot(key, model, plan, goal)
            n = int(pilot.n_evals)
            if pilot.ok and (np.max(pilot.rel_error) / rtol) ** 2 * _BLOCK * n / plan.n < _PATIENCE:
                return replace(plan, pilot_evals=n)
            spent = n
        except DiagramTooLarge:
            pass
    reason = f"{opening}Failure is rare, and splitting needs no list of cut sets."
    return replace(_planned("splitting", reason, *context), pilot_evals=spent)


@staged
def _probabilities(stack: System) -> np.ndarray:
    return jax.vmap(System.probabilities)(stack)


def rarest(stack: System) -> int:
    """The member of a stack whose components are the most reliable."""
    if stack.time is None and stack._needs_time:
        return 0
    p = _probabilities(stack)
    return int(np.argmin(np.log(np.maximum(np.nan_to_num(p), 1e-300)).sum(-1, where=p > 0)))


FAMILY = Family(
    "system",
    System,
    ("probability",),
    tuple(METHODS.values()),
    choose,
    hardest=rarest,
    choice_options=("max_nodes",),
    stream=2,
)
