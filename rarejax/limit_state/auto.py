"""Which technique for which problem: the choice behind `"auto"`, made from a pilot.

The cost of a call is judged by the budget it is given, never by the clock, so that a key fixes the
result.
"""

import math
from dataclasses import replace

import numpy as np

from rarejax.core import keys
from rarejax.core.arrays import next_power_of_two
from rarejax.core.host import repeats
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Options, Plan, Uncompiled
from rarejax.core.status import Status
from rarejax.limit_state import explore, plans
from rarejax.limit_state.crude import crude
from rarejax.limit_state.host import no_answer, run
from rarejax.limit_state.space import AnyModel, is_black_box
from rarejax.limit_state.subset import Population, stop_status

_SMALL_BUDGET = (
    40_000  # Less than this cannot pay for the search for modes and leave enough to sample.
)
# A proposal with a greater relative variance may have more modes to cover than it has found.
_POOR = 25.0
_BLURRED = 0.03
# A relative variance, and a largest weight.
_GOOD = 8.0
_LIGHT = 100.0
_FEW_BLOCKS = 8
_THOROUGH_INPUTS = 256
_SURROGATE_BUDGET = 3000
_SURROGATE_INPUTS = 10


def choose(key: HostKey, model: AnyModel, goal: Goal, options: Options) -> Plan:
    if options.get("proposal") is not None:
        return replace(
            plans.importance_sampling(key, model, goal, options), reason="A proposal was given."
        )
    budget = goal.max_evals or math.inf
    rtol = goal.rtol or 0.01
    if budget < _SMALL_BUDGET:
        return _frugal(key, model, goal, options)
    subset_key, survey_key = keys.split(key)
    guide = plans.witness(subset_key, model, 0)
    log_p = plans.rough_log_p(guide)
    calls = int(guide.calls)
    if goal.atol is not None and log_p > -700:
        rtol = min(max(goal.atol / math.exp(log_p), goal.rtol or 0.0), 0.3)
    # A crude point is cheaper to draw than any other, which only matters if g is cheap too.
    if log_p > -math.log1p(min((2e4 if is_black_box(model) else 4e5) * rtol**2, 1000.0)):
        reason = (
            f"Failure is not rare (about {math.exp(log_p):.1g}), so plain sampling is quickest."
        )
        return replace(
            plans.plain("crude", key, model, goal, options), pilot_evals=calls, reason=reason
        )

    found = explore.survey(survey_key, model, guide, rtol, budget / 3)
    if found.proposal is None:
        status = Status(int(stop_status(guide, explore.MOST_LEVELS)))
        return no_answer("subset", status, calls + found.calls, "No search met a failure.")
    intricate = found.variance > 12 or found.design.live.sum() > 4 or found.design.crowded
    second = plans.witness(subset_key, model, 1, bool(intricate) and 64 * calls < budget)
    variance, weights = _judge(found, second)
    # A black box pays for the thorough survey only if the run itself would cost more.
    dear = (
        is_black_box(model)
        and min(variance, plans.subset_variance(second)) / rtol**2 < explore.THOROUGH_CALLS
    )
    affordable = (
        model.dimension <= _THOROUGH_INPUTS and budget > 3 * explore.THOROUGH_CALLS and not dear
    )
    if (variance > _POOR or found.blurred > _BLURRED) and affordable:
        found = explore.thorough_survey(keys.fold_in(survey_key, 2), model, guide, found)
        variance, weights = _judge(found, second)
    calls += found.calls + int(second.calls)
    left = replace(goal, max_evals=goal.max_evals and max(goal.max_evals - calls, 1))
    plan = _decide(key, model, left, options, rtol, found, second, variance, weights)
    return replace(
        plan, pilot_evals=calls, reason=f"{_findings(model, found, log_p)} {plan.reason}"
    )


def _judge(found: explore.Survey, second: Population) -> tuple[float, np.ndarray]:
    """The worse of the two measures of the proposal's variance, and the weights of the independent
    failures.
    """
    assert found.proposal is not None
    weights = explore.witnessed_weights(found.proposal, second, max(found.log_p, -700.0))
    return max(found.variance, weights.mean() - 1), weights


def _decide(
    key: HostKey,
    model: AnyModel,
    goal: Goal,
    options: Options,
    rtol: float,
    found: explore.Survey,
    second: Population,
    variance: float,
    weights: np.ndarray,
) -> Plan:
    """Importance sampling if the proposal is good by both its own sample and the independent one."""
    # Until a sample has visited all but a negligible share of the failures, its own error is too
    # small.
    least = 3 * float(np.quantile(weights, 1 - min(rtol, 0.03) / 3))
    by_subset = plans.subset_variance(second)
    by_crude = math.exp(min(-found.log_p, 300.0))
    # Subset simulation is no way out if it is blind to part of the probability.
    hidden = found.log_p > plans.rough_log_p(second) + 2.5 or (found.hidden > 0 and variance < 1e3)
    if max(variance, 4 * least * rtol**2) < min(by_subset, by_crude) / 3 or hidden:
        n = plans.block_points(model)
        while n < min(least, 2**21):
            n *= 8
        reason = (
            f"A mixture over the modes has a relative variance of about {variance:.2g} for"
            " each point."
        )
        # The variance of light weights is known well enough to set the length of the run.
        light = variance < _GOOD and weights.max() < _LIGHT and found.blurred < _BLURRED
        known = light and goal.rtol is not None and goal.atol is None
        points = max(1.1 * found.variance / rtol**2, n)
        short = _short_run(points, n, least) if known else Uncompiled(n)
        settings = {**options, "proposal": found.proposal}
        blocks = math.ceil(points / n) if known else None
        return Plan(
            "importance_sampling", settings, n, 1.0, blocks=blocks, reason=reason, uncompiled=short
        )
    if by_crude < by_subset:
        return replace(
            plans.plain("crude", key, model, goal, options), reason="Nothing beats plain sampling."
        )
    plan = plans.subset_plan(key, model, goal, options, second)
    return replace(
        plan, reason="No mixture fits the failure set, and subset simulation needs none."
    )


def _short_run(points: float, compiled_n: int, least: float) -> Uncompiled:
    """Blocks for about `points` in NumPy, each of at least `least`."""
    n = max(compiled_n // 4, next_power_of_two(min(least, compiled_n)))
    blocks = math.ceil(points / n)
    # Each block's bookkeeping costs as much as a thousand points. But the members of a stack need
    # equal blocks.
    if repeats() == 1 and blocks <= _FEW_BLOCKS:
        return Uncompiled(n * blocks, 1)
    return Uncompiled(n, blocks)


def _findings(model: AnyModel, found: explore.Survey, log_p: float) -> str:
    design = found.design
    count = int(found.design.live.sum())
    modes = f"{'over ' * bool(design.crowded)}{count} design point{'s' * (count != 1)}"
    shape = "smooth" if count and np.array_equal(design.live, design.smooth) else "rough"
    size = f"1e{max(found.log_p, log_p, -999.0) / math.log(10):.0f}"
    return (
        f"The pilot found dimension {model.dimension}, a probability near {size}, {modes} and a"
        f" {shape} boundary."
    )


def _frugal(key: HostKey, model: AnyModel, goal: Goal, options: Options) -> Plan:
    """The choice when the budget says that calls are costly."""
    assert goal.max_evals is not None
    d = model.dimension
    budget = goal.max_evals
    if budget <= _SURROGATE_BUDGET and d <= _SURROGATE_INPUTS and budget >= 2 * (2 * d + 13):
        calls = min(budget * 2 // 3, 160)
        settings = {"max_calls": calls, "correction": min(budget - calls, 64) // 2, **options}
        reason = (
            f"Calls are costly and there are only {d} inputs:"
            " a surrogate, corrected on the true model."
        )
        return replace(plans.kriging_plan(key, model, goal, settings), reason=reason)
    pilot_key, key = keys.split(key)
    n = max(budget // 20, 2)
    pilot = run(crude, pilot_key, model, n)
    left = replace(goal, max_evals=max(budget - n, 2))
    if pilot.value > 0.02 or budget < 400:
        plan = replace(
            plans.plain("crude", key, model, left, options), reason="Failure is not rare."
        )
    else:
        reason = "The budget cannot pay for a search for modes, and subset simulation needs none."
        plan = replace(plans.subset_plan(key, model, left, options), reason=reason)
    return replace(plan, pilot_evals=plan.pilot_evals + n)
