"""Planning a stack of degradation processes in arrays.

Every member gets importance sampling under a twist from its own tables. The usual tables take
longer to make than a run to 1% does, so a member first gets coarse ones, and a pilot tests their
twist. Coarse bins waste samples, as a time may fall in a bin that helps less than its neighbour,
and the pilot sees that. Where it finds the weights uneven, the member gets finer tables, and if
even the usual ones will not do it is planned by itself.

Only the tables are kept. The twist is as large as their square, so each block makes it again.

The constants marked "Tuned" are checked by the stacks of `bench.stacks`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.elementary import log_sum_exp
from rarejax.core.registry import AUTOMATIC, Goal, Options, Plan, Stack, StackPlan, Uncompiled
from rarejax.core.trees import member
from rarejax.core.types import AnyArray, Bool, Float, Key
from rarejax.degradation import _crude
from rarejax.degradation.estimation import check_measure
from rarejax.degradation.model import Degradation, failure_event
from rarejax.degradation.preparation import from_tables
from rarejax.degradation.tail_tables import BINS, TailTables, tabulate
from rarejax.degradation.twisting import adaptive_twist, draw_failures

# Tuned: fewer members are planned singly in less time than it takes to trace the tables. Those that
# need finer tables take longer each, so fewer of them repay it.
_FEWEST_MEMBERS = 32
_FEWEST_TO_REFINE = 4

# Each kind of tables costs four times the one before, and has about a quarter of its variance.
_BINS = (BINS // 4, BINS // 2, BINS)
# Tuned: the samples of the pilot, and of a block, which is worth about what making its twist costs.
_PILOT_SAMPLES = 2048
_BLOCK = 4096

# Tuned: tables are kept if the pilot's relative variance is below the first of these, and none of
# its weights is more than the second times their mean.
_MOST_VARIANCE = 5.0
_LARGEST_WEIGHT = 100.0
# Tuned: the run is this much longer than the pilot's variance calls for.
_LENGTH_MARGIN = 1.15

# Tuned: a longer run than this repays planning by itself, which may find a far quicker method.
_MOST_SAMPLES_UNDER_AUTO = 2**19

_PLAN = Plan(
    "importance_sampling",
    n=_BLOCK,
    evals_per_n=1,
    reason="Each member's times are twisted by tables of its own.",
    uncompiled=Uncompiled(_BLOCK),
)


class _Tested(NamedTuple):
    """A member's tables, and the weights that a pilot drew under their twist."""

    tables: TailTables
    variance: Float[AnyArray, ""]
    is_even: Bool[AnyArray, ""]


def _tested_tables(key: Key, model: Degradation, bins: int) -> _Tested:
    event = failure_event(model)
    tables = tabulate(event, bins)
    twist = adaptive_twist(event, tables)
    log_weights = draw_failures(key, event, twist, _PILOT_SAMPLES).log_weight
    weights = jnp.exp(log_weights - log_sum_exp(log_weights)) * _PILOT_SAMPLES
    variance = jnp.mean(weights**2) - 1
    is_even = twist.trusted & (variance < _MOST_VARIANCE) & (weights.max() < _LARGEST_WEIGHT)
    return _Tested(tables, variance, is_even)


def _as_options(model: Degradation, tables: TailTables) -> Options:
    return {"prepared": from_tables(model, tables)}


def plan_stack(stack: Stack, method: str, goal: Goal, options: Options) -> list[StackPlan]:
    first = member(stack.models, 0)
    check_measure(first, goal.measure)
    if stack.count < _FEWEST_MEMBERS or options:
        return []
    if method == "crude":
        return [StackPlan(stack.members, _crude.plan(stack.key, first, goal, options))]
    has_random_stages = bool(jax.eval_shape(failure_event, first).groups)
    is_long = method in AUTOMATIC and goal.planning_rtol**-2 > _MOST_SAMPLES_UNDER_AUTO
    if method not in (*AUTOMATIC, "importance_sampling") or is_long or not has_random_stages:
        return []

    plans = []
    left = stack.members
    for bins in _BINS:
        if len(left) < _FEWEST_TO_REFINE:
            break
        tested = stack.each(_tested_tables, member(stack.models, left), bins)
        even = member(tested, tested.is_even)
        plan = StackPlan(
            left[tested.is_even],
            _PLAN,
            own=even.tables,
            own_options=_as_options,
            blocks=_blocks(even.variance, goal),
            is_provisional=True,
        )
        plans.append(plan)
        left = left[~tested.is_even]
    return plans


def _blocks(variance: Float[np.ndarray, " members"], goal: Goal) -> np.ndarray | None:
    """Each run's length, if it follows from the variance of the probability."""
    if goal.measure != "probability" or goal.rtol is None or goal.atol is not None:
        return None
    samples = _LENGTH_MARGIN * variance / goal.rtol**2
    return np.clip(np.ceil(samples / _BLOCK), 1, 2**30).astype(np.int64)
