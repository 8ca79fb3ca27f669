"""How `rarejax.estimate` runs each estimator: what is prepared once, and the size of a block."""

import math
from typing import Any

import numpy as np

from rarejax.core import keys
from rarejax.core.arrays import next_power_of_two
from rarejax.core.estimate import Estimate, revise
from rarejax.core.estimator import accepted
from rarejax.core.host import repeated
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Options, Plan, Uncompiled
from rarejax.core.status import Status
from rarejax.core.validation import as_count
from rarejax.limit_state import explore
from rarejax.limit_state.cross_entropy import adapt
from rarejax.limit_state.host import no_answer, run
from rarejax.limit_state.importance import as_proposal, doubt, find_design_points
from rarejax.limit_state.kriging import BATCH, kriging, learn
from rarejax.limit_state.mixture import Mixture
from rarejax.limit_state.space import AnyModel, is_black_box
from rarejax.limit_state.subset import Population, subset
from rarejax.limit_state.tail_fit import tail_fit

_MOST_WEIGHT = (
    1e4  # A failure with a weight this many times the usual is one that the proposal misses.
)


def block_points(model: AnyModel, most: int = 2**14) -> int:
    """Enough points to outweigh the cost of starting a block, and few enough not to overshoot a
    goal.
    """
    if is_black_box(model):
        return 512
    return max(
        min(
            most if model.dimension <= 16 else most // 2,
            2**21 // next_power_of_two(model.dimension),
        ),
        1024,
    )


def plain(method: str, key: HostKey, model: AnyModel, goal: Goal, options: Options) -> Plan:
    """For `crude`, `qmc` and `stratified`, which prepare nothing."""
    least = 2 * as_count("replicates", options.get("replicates", 16), 2)
    short = Uncompiled(max(block_points(model, 2**15), least))
    return Plan(method, options, max(block_points(model, 2**17), least), 1.0, uncompiled=short)


def deterministic(
    estimator: Any, key: HostKey, model: AnyModel, goal: Goal, options: Options
) -> Plan:
    return Plan(estimator.__name__, options, result=run(estimator, model, **options))


def pilot_size(model: AnyModel) -> int:
    return 256 if is_black_box(model) else 512


def witness(key: HostKey, model: AnyModel, index: int, thorough: bool = False) -> Population:
    """Failures found by subset simulation. A thorough run has enough ancestors to show a minor
    mode.
    """
    return explore.rough_subset(key, model, index, pilot_size(model) * (16 if thorough else 1))


def rough_log_p(population: Population) -> float:
    share = np.mean(~(population.g > 0))
    return float(population.log_p) + math.log(share) if share else -math.inf


def _checked(
    method: str, key: HostKey, model: AnyModel, goal: Goal, options: Options, q: Mixture, calls: int
) -> Plan:
    """A plan to sample from `q`, unless failures found without it show that it misses a region."""
    if goal.max_evals is None or goal.max_evals - calls > 100 * pilot_size(model):
        population = witness(
            key, model, 0, not is_black_box(model) and int(np.count_nonzero(q.weight)) > 6
        )
        calls += int(population.calls)
        if (
            np.mean(
                explore.witnessed_weights(q, population, rough_log_p(population)) > _MOST_WEIGHT
            )
            > 0.02
        ):
            reason = "Its proposal misses failures that subset simulation finds."
            return no_answer(method, Status.OUT_OF_RANGE, calls, reason)
    return Plan(
        method, {**options, "proposal": explore.trimmed(q)}, block_points(model), 1.0, calls
    )


def importance_sampling(key: HostKey, model: AnyModel, goal: Goal, options: Options) -> Plan:
    name = "importance_sampling"
    if options.get("proposal") is not None:
        return Plan(
            name,
            {**options, "proposal": as_proposal(model, options["proposal"])},
            block_points(model),
            1.0,
        )
    search_key, check_key = keys.split(key)
    found = find_design_points(
        search_key, model, options.get("starts", 16 if is_black_box(model) else 64)
    )
    if (status := int(doubt(found))) != Status.OK:
        return no_answer(name, Status(status), int(found.calls))
    return _checked(name, check_key, model, goal, options, Mixture.over(found), int(found.calls))


def adaptive(method: str, key: HostKey, model: AnyModel, goal: Goal, options: Options) -> Plan:
    """For `cross_entropy` and `nais`: adapt once, then sample from the result."""
    options = dict(options)
    n = options.pop("level_size", None) or max(
        next_power_of_two(16 * model.dimension), 1024 if is_black_box(model) else 4096
    )
    if options.get("proposal") is not None:
        return Plan(method, options, block_points(model), 1.0)
    name, default = ("kernels", 128) if method == "nais" else ("components", 12)
    size = as_count(name, options.get(name, default))
    learn_key, check_key = keys.split(key)
    levels = as_count("max_levels", options.get("max_levels", 60))
    if goal.max_evals is not None:
        n = min(n, max(next_power_of_two(goal.max_evals / 32), 64))
    affordable = min(levels, max((goal.max_evals or 2**62) // n - 1, 1))
    q, calls, status = adapt(learn_key, model, n, method, size, affordable)
    if status != Status.OK:
        out_of_budget = status == Status.NOT_REACHED and affordable < levels
        return no_answer(
            method, Status.BUDGET_SPENT if out_of_budget else Status(int(status)), int(calls)
        )
    return _checked(method, check_key, model, goal, options, q, int(calls))


def line_sampling(key: HostKey, model: AnyModel, goal: Goal, options: Options) -> Plan:
    calls = 0
    if options.get("direction") is None:
        found = find_design_points(
            key, model, options.get("starts", 16 if is_black_box(model) else 64)
        )
        options = {**options, "direction": found}
        calls = int(found.calls)
        if (status := int(doubt(found))) != Status.OK:
            return no_answer("line_sampling", Status(status), calls)
    return Plan("line_sampling", options, _lines(model), options.get("nodes", 16) + 24.0, calls)


def directional(key: HostKey, model: AnyModel, goal: Goal, options: Options) -> Plan:
    return Plan("directional", options, _lines(model), options.get("nodes", 24) + 24.0)


def _lines(model: AnyModel) -> int:
    return 64 if is_black_box(model) else max(block_points(model) // 16, 256)


def subset_plan(
    key: HostKey, model: AnyModel, goal: Goal, options: Options, guide: Population | None = None
) -> Plan:
    """Replicates large enough that few are needed, or one run if the budget allows no more."""
    options = dict(options)
    calls = 0
    n = options.pop("level_size", None)
    if guide is None:
        size = min(pilot_size(model), max(next_power_of_two((goal.max_evals or 2**62) / 200), 32))
        guide = explore.rough_subset(key, model, 0, size)
        calls = int(guide.calls)
    levels = float(guide.level) * math.log(0.125) / math.log(_p0(options)) + 1.5
    if n is None:
        wanted = subset_variance(guide) / levels / (goal.rtol or 0.01) ** 2 / 32
        largest = max(2**21 // next_power_of_two(model.dimension), 2048)
        n = min(max(4 ** round(math.log(wanted, 4)), 1024), largest, 65536)
    left = (goal.max_evals or math.inf) - calls
    if left > 12 * n * levels:
        return Plan("subset", options, as_count("level_size", n), None, calls)
    n = max(int(left / (levels + 1.5)), math.ceil(2 / _p0(options)))
    options["max_levels"] = min(options.get("max_levels", 100), max(int(left / (1.1 * n)), 1))
    result = run(subset, keys.fold_in(key, 2**30), model, n, **options)
    return Plan("subset", result=judged(result, goal), pilot_evals=calls)


def _p0(options: Options) -> float:
    p0 = options.get("p0", 0.1)
    return p0 if isinstance(p0, float) and 0 < p0 < 1 else 0.1  # The estimator refuses a bad one.


def subset_variance(guide: Population) -> float:
    """Roughly the relative variance of subset simulation times its calls."""
    return 25.0 * (float(guide.level) + 1) ** 2


def judged(result: Estimate, goal: Goal) -> Estimate:
    """`result`, marked if it falls short of the goal."""
    return revise(result, status=Status.OK if _meets(result, goal) else Status.BUDGET_SPENT)


def _meets(result: Estimate, goal: Goal) -> bool:
    if goal.rtol is None and goal.atol is None:
        return True
    return bool(result.rel_error <= (goal.rtol or 0.0) or result.std_error <= (goal.atol or 0.0))


def kriging_plan(key: HostKey, model: AnyModel, goal: Goal, options: Options) -> Plan:
    """Learn once. Then sample the surrogate, and call the model further only for a correction."""
    options = dict(options)
    calls = 0
    learn_key, run_key = keys.split(key)
    if options.get("surrogate") is None:
        budget = (goal.max_evals or 2**62) - as_count("correction", options.get("correction", 0), 0)
        most = min(as_count("max_calls", options.get("max_calls", 160)), budget)
        if most <= 2 * model.dimension + 12 and most == budget:
            return no_answer("kriging", Status.BUDGET_SPENT, 0)
        with repeated(most):  # The surrogate is refitted and searched after every call.
            options["surrogate"] = learn(learn_key, model, most, options.get("tolerance", 0.01))
        calls = int(options["surrogate"].process.count)
    if options.get("correction"):
        n = 64 * as_count("correction", options["correction"])
        return Plan("kriging", options, n, None, calls)
    # A surrogate's points cost no calls, so only the precision or a fixed number can end them.
    for attempt in range(6):
        n = 2**16 * 4**attempt
        with repeated(n // BATCH):
            result = run(kriging, keys.fold_in(run_key, attempt), model, n, **options)
        if _meets(result, goal) or not result.ok or goal.expired:
            break
    return Plan("kriging", result=judged(result, goal), pilot_evals=calls)


def tail_fit_plan(key: HostKey, model: AnyModel, goal: Goal, options: Options) -> Plan:
    """One fit to the whole budget, or to ever larger samples until the goal or the memory is
    reached.
    """
    largest = 2**22
    calls = 0
    sizes = [min(goal.max_evals, largest)] if goal.max_evals else [2**13, 2**16, 2**19, largest]
    for index, n in enumerate(sizes):
        result = run(tail_fit, keys.fold_in(key, index), model, n, **accepted(tail_fit, options))
        calls += n
        if (
            (_meets(result, goal) and result.ok)
            or result.status == Status.MODEL_NAN
            or goal.expired
        ):
            break
    return Plan("tail_fit", result=judged(result, goal), pilot_evals=calls - n)
