"""Planning a stack of limit states in arrays.

A few members get the survey of a single model (`anchors.py`). Every member then adapts the nearest
one's proposal to itself, and tests it by searches of its own, on the device (`adaptation.py`).
Those that do not pass get anchors from among themselves, and try again. A member that fails often
is sampled crudely, and any that is still left goes to the planner of single models.

The constants marked "Tuned" are checked by the stacks of `bench.stacks`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import keys
from rarejax.core.keys import HostKey
from rarejax.core.registry import (
    AUTOMATIC,
    Goal,
    Members,
    Options,
    Plan,
    Stack,
    StackPlan,
    Uncompiled,
)
from rarejax.core.trees import concatenated, member, selected, stacked
from rarejax.core.types import Bool, Int
from rarejax.limit_state import _crude, _qmc, _stratified
from rarejax.limit_state.auto import anchors, choose
from rarejax.limit_state.auto.adaptation import Adapted, Start, adapt
from rarejax.limit_state.auto.anchors import FEW_COMPONENTS, MOST_COMPONENTS, Anchor
from rarejax.limit_state.auto.mixture_plan import VISITS
from rarejax.limit_state.auto.survey import LOOSEST_RTOL, SMALL_BUDGET
from rarejax.limit_state.budget import Budget
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import GraphModel
from rarejax.limit_state.parts import balanced, usual_scales
from rarejax.limit_state.planning import BLACK_BOX_OPTIONS, has_same_margins, open_on_host
from rarejax.limit_state.proposals.mixture import Mixture, padded_to
from rarejax.limit_state.tracing import TracedLimitState, trace_stack

# These prepare nothing, so one plan serves every member.
_UNWEIGHTED = {"crude": _crude.plan, "qmc": _qmc.plan, "stratified": _stratified.plan}

# Tuned: fewer members are planned singly in less time than it takes to trace their adaptation.
_FEWEST_MEMBERS = 32
# Tuned: there is an anchor for every so many members, between these limits. A survey costs about as
# much as adapting ten members does.
_MEMBERS_PER_ANCHOR = 48
_ANCHORS = (3, 24)
# Tuned: members try again with new anchors, if so many are left and this share passed last time.
_FEWEST_TO_RETRY = 8
_LEAST_SHARE_PASSED = 0.25
# Tuned: the anchors may take one part in this many of their members' budgets.
_BUDGET_PER_ANCHORS = 8
# Tuned: a run to 1% takes about ten such blocks, so it overshoots little.
_BLOCK = 4096
# Tuned: above this probability, crude sampling needs no more points than a proposal does.
_MAX_WEIGHTED_PROBABILITY = 0.2

_CRUDE_REASON = "Where failure is not rare, crude Monte Carlo is quickest."
_WEIGHTED_REASON = (
    "Each member samples a mixture over its failure modes, which was fitted to it and tested by"
    " searches of its own."
)


class _Settled(NamedTuple):
    """Members that have passed, or that are to be sampled crudely, and what is known of each."""

    members: Members
    found: Adapted
    is_crude: Bool[np.ndarray, " members"]


def plan_stack(stack: Stack, method: str, goal: Goal, options: Options) -> list[StackPlan]:
    is_adapted = method in (*AUTOMATIC, "importance_sampling") and not options
    # Under a small budget, the single planner has more frugal ways.
    is_adapted &= (goal.max_evals or math.inf) >= 2 * SMALL_BUDGET
    is_unweighted = method in _UNWEIGHTED and not set(options) & set(BLACK_BOX_OPTIONS)
    if stack.count < _FEWEST_MEMBERS or not (is_adapted or is_unweighted):
        return []
    with np.errstate(all="ignore"):
        first = open_on_host(member(stack.models, 0))
        if not isinstance(first, GraphModel) or first.is_slower_compiled:
            return []
        models = trace_stack(stack.models, first.traced_model)
        if models is None:
            return []
        key = HostKey.of(keys.key_words(stack.key))
        if is_unweighted:
            plan = _UNWEIGHTED[method](key, first, goal, options)
            return [_stack_plan(models, stack.members, plan)]

        settled = list(_settle(key, stack, models, first, goal, may_be_crude=method in AUTOMATIC))
        crude = replace(_crude.plan(key, first, goal, {}), n=_BLOCK, reason=_CRUDE_REASON)
        return list(_plans_of(settled, models, crude, goal))


def _settle(
    key: HostKey,
    stack: Stack,
    models: TracedLimitState,
    first: GraphModel,
    goal: Goal,
    may_be_crude: bool,
) -> Iterator[_Settled]:
    """Adapt proposals to the members that are left, for as long as enough of them pass."""
    scale_key, anchor_key = keys.split(key)
    # Any scales leave the failures as they are, so the first member's will do for all.
    in_balance = balanced(first.traced_model, usual_scales(scale_key, first))
    searched = trace_stack(stack.models, in_balance)
    coordinates = anchors.coordinates_of(models)
    spent = np.zeros(stack.count)
    left = stack.members

    while len(left) >= _FEWEST_TO_RETRY:
        count = int(np.clip(len(left) // _MEMBERS_PER_ANCHOR, *_ANCHORS))
        # The members share the cost of their anchors.
        budget = Budget(goal.max_evals and goal.max_evals * len(left) // _BUDGET_PER_ANCHORS)
        chosen = anchors.spread_out(coordinates, left, count)
        is_first_try = len(left) == stack.count
        surveyed = anchors.survey_each(
            anchor_key, models, chosen, goal, budget, prunes=is_first_try
        )
        lent = {index: anchor for index, anchor in surveyed.items() if anchor is not None}
        if len(lent) < _LEAST_SHARE_PASSED * max(len(surveyed), 1):
            return

        # The key is the same at every try, so a member cannot pass by a luckier search.
        nearest = anchors.nearest(coordinates, left, np.array(list(lent)))
        proposal, log_p = member(_side_by_side(list(lent.values())), nearest)
        rtol = np.full(len(left), goal.planning_rtol)
        found = stack.each(adapt, Start(selected(searched, left), proposal, log_p, rtol))
        spent[left] += found.calls + budget.calls / len(left)

        is_crude = _suits_crude(found, goal) & may_be_crude
        passed = found.is_safe | is_crude
        found = found._replace(calls=spent[left])
        yield _Settled(left[passed], member(found, passed), is_crude[passed])
        left = left[~passed]
        can_pay_again = 4 * spent.max() < (goal.max_evals or math.inf)
        if passed.mean() < _LEAST_SHARE_PASSED or not can_pay_again:
            return


def _side_by_side(lent: list[Anchor]) -> Anchor:
    """Return the anchors along a first axis, with their proposals padded to one size."""
    is_few = max(len(anchor.proposal.weight) for anchor in lent) <= FEW_COMPONENTS
    size = FEW_COMPONENTS if is_few else MOST_COMPONENTS
    return stacked([Anchor(padded_to(size, q), np.float64(log_p)) for q, log_p in lent])


def _suits_crude(found: Adapted, goal: Goal) -> Bool[np.ndarray, " members"]:
    is_common = found.pilot_log_p > choose.least_common_log_p(goal.planning_rtol)
    gains_nothing = found.pilot_log_p > math.log(_MAX_WEIGHTED_PROBABILITY)
    return gains_nothing | (is_common & ~found.is_safe)


def _plans_of(
    settled: list[_Settled], models: TracedLimitState, crude: Plan, goal: Goal
) -> Iterator[StackPlan]:
    """Return one plan for each size of proposal. The size 0 stands for crude sampling."""
    groups: dict[int, list[tuple[Members, Adapted]]] = {
        0: [],
        FEW_COMPONENTS: [],
        MOST_COMPONENTS: [],
    }
    for members, found, is_crude in settled:
        needed = np.count_nonzero(found.proposal.weight, axis=1)
        sizes = np.where(needed <= FEW_COMPONENTS, FEW_COMPONENTS, MOST_COMPONENTS) * ~is_crude
        for size in np.unique(sizes):
            own = member(found, sizes == size)
            own = own._replace(proposal=member(own.proposal, (slice(None), slice(size))))
            groups[size].append((members[sizes == size], own))

    for size, parts in groups.items():
        if not parts:
            continue
        members, found = concatenated(parts)
        members, found = member((members, found), np.argsort(members))
        calls = np.ceil(found.calls).astype(np.int64)
        if size == 0:
            plan = replace(crude, pilot_evals=int(calls.max()))
            blocks = _blocks(_as_crude(found), goal)
            yield replace(_stack_plan(models, members, plan), pilot_evals=calls, blocks=blocks)
            continue
        plan = Plan(
            "importance_sampling",
            n=_BLOCK,
            evals_per_n=1.0,
            pilot_evals=int(calls.max()),
            reason=_WEIGHTED_REASON,
            uncompiled=Uncompiled(_BLOCK),
        )
        yield replace(
            _stack_plan(models, members, plan),
            own=found.proposal,
            own_options=_as_options,
            pilot_evals=calls,
            blocks=_blocks(found, goal),
            is_provisional=True,
        )


def _stack_plan(models: TracedLimitState, members: Members, plan: Plan) -> StackPlan:
    # A checkpoint knows the function by the first member that has this plan.
    traced = member(models, members[0])
    plan = replace(plan, model=traced, is_consistent=functools.partial(_is_consistent, traced))
    return StackPlan(members, plan, models)


def _as_crude(found: Adapted) -> Adapted:
    """Return the findings as they would be for a proposal that is the inputs' own law."""
    weight = np.exp(-found.pilot_log_p)
    variance = weight - 1
    return found._replace(
        log_p=found.pilot_log_p, variance=variance, tested_variance=variance, largest_weight=weight
    )


def _blocks(found: Adapted, goal: Goal) -> Int[np.ndarray, " members"] | None:
    """Return the length of each run, which the driver extends if it falls short."""
    if not goal.has_tolerance:
        return None
    from_atol = np.minimum((goal.atol or 0.0) * np.exp(-found.log_p), LOOSEST_RTOL)
    rtol = np.maximum(goal.rtol or 0.0, from_atol)
    # With heavier weights a sample understates its own variance, so the test's is used.
    is_light = found.tested_variance < choose.LIGHT_VARIANCE
    is_light &= found.largest_weight < choose.LIGHT_WEIGHT
    variance: Any = np.where(is_light, found.variance, found.tested_variance)
    to_meet_every_weight = choose.MIN_BLOCKS * VISITS * found.largest_weight
    points = np.maximum(choose.LENGTH_MARGIN * variance / rtol**2, to_meet_every_weight)
    return np.clip(np.ceil(points / _BLOCK), 1, 2**30).astype(np.int64)


def _as_options(model: LimitState, proposal: Mixture) -> Options:
    return {"proposal": proposal}


def _is_consistent(traced: TracedLimitState, details: Any) -> bool:
    return has_same_margins(GraphModel(traced, Budget()), details)
