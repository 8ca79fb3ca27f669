"""Planning a stack of repairable systems.

A Markov chain or a decision diagram depends on the layout alone, so one exact plan serves all the
members. A sampler's preparation depends on the numbers too, and decides shapes on the host. It
leaves an estimate unbiased whatever the numbers are, and its variance changes little if they do. So
members that are very much alike share one.
"""

import math

import jax.numpy as jnp
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.registry import Goal, Options, Stack, StackPlan
from rarejax.core.trees import member
from rarejax.core.types import Array, Float, Int, Key
from rarejax.repairable import _exact
from rarejax.repairable.choose import may_be_exact, with_reason
from rarejax.repairable.cut_set_approximation import NODE_BUDGET
from rarejax.repairable.markov.selection import SMALL_CHAIN
from rarejax.repairable.mean_rates import mean_rates
from rarejax.repairable.model import MISSION_MEASURES, Repairable, check_measure

# Tuned: members share a preparation if none of their rates, quantiles or probabilities differ by
# more than this factor. A step's likelihood ratio is then off by at most about its square, which is
# less than the committors' own errors. Checked by the stacks of `bench.stacks`.
_LIKENESS = 1.15
# Tuned: the quantiles that stand for the shape of a law are this far into each of its tails.
_LOG_TAIL = math.log(1e-3)
# Tuned: fewer members are planned singly in less time than it takes to compare them.
_FEWEST_MEMBERS = 32
# Tuned: over time, a chain with more states is solved sooner for one member after another.
_MOST_STATES_OVER_TIME = 400


def plan_stack(stack: Stack, method: str, goal: Goal, options: Options) -> list[StackPlan]:
    first = member(stack.models, 0)
    check_measure(first, goal.measure, options.get("times"))
    if method != "exact" and not (method == "auto" and may_be_exact(goal, options)):
        return []
    is_over_time = options.get("times") is not None or goal.measure in MISSION_MEASURES
    budgets = {"max_states": _MOST_STATES_OVER_TIME if is_over_time else SMALL_CHAIN}
    if method == "auto":
        budgets["max_nodes"] = NODE_BUDGET
    try:
        plan = _exact.plan_for_stack(first, goal, {**budgets, **options})
    except ModelError:
        return []
    return [StackPlan(stack.members, with_reason(plan) if method == "auto" else plan)]


def _log_scales(key: Key, model: Repairable, measure: str) -> Float[Array, " scales"]:
    """The logs of all that a preparation depends on. They are NaN for an invalid model."""
    scales = [*mean_rates(model, measure), model._propagation_probabilities]
    scales.append(1 - model._propagation_probabilities)
    scales.append(model._demand_probabilities)
    scales += [number for number in (model.time, model.dormancy) if number is not None]
    for law in model._all_laws:
        scales += [law.ilogcdf(_LOG_TAIL), law.ilogsf(_LOG_TAIL)]
    numbers = jnp.concatenate([jnp.ravel(scale) for scale in scales])
    limits = np.finfo(numbers.dtype)
    return jnp.where(model.valid(), jnp.log(jnp.clip(numbers, limits.tiny, limits.max)), np.nan)


def neighbours(stack: Stack, goal: Goal) -> Int[np.ndarray, " members"]:
    """For each member, the first that is like it and has no earlier one that is like itself."""
    lenders = stack.members
    if stack.count < _FEWEST_MEMBERS:
        return lenders
    # The model of a curve may have no time of its own.
    measure = goal.measure if stack.models.time is not None else "unavailability"
    logs = stack.each(_log_scales, stack.models, measure)
    left = stack.members
    while len(left):
        is_alike = np.abs(logs[left] - logs[left[0]]).max(1) <= math.log(_LIKENESS)
        is_alike[0] = True
        lenders[left[is_alike]] = left[0]
        left = left[~is_alike]
    return lenders
