"""Testing a proposal on failures that were found without it.

A proposal's own sample cannot show a region that the proposal never visits. The failures of a
subset simulation can. They follow the inputs' law given failure, under which the weight w = phi / q
has the mean

    E(w / P | failure) = 1 + the relative variance of one point of q.

A single value of w / P says about how many points q needs to visit that failure's neighbourhood.
"""

from __future__ import annotations

import numpy as np

from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal, Options, Plan
from rarejax.core.status import Status
from rarejax.limit_state._subset import Level, pilot_run, pilot_size, rough_log_probability
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import Estimator, block_plan, no_answer, points_per_block
from rarejax.limit_state.proposals.mixture import Mixture, padded_for_compiling, unpadded
from rarejax.limit_state.shapes import PerPoint
from rarejax.limit_state.standard_normal import failed, is_black_box

# Tuned: a proposal is refused if this share of the failures have a relative weight this large.
# Tighter limits refuse proposals that are only slow. Checked on the `importance_sampling`,
# `cross_entropy` and `nais` cells of tests/problems/limit_state.py, as are the numbers below.
_MISSED_WEIGHT = 1e4
_MISSED_SHARE = 0.02
# Tuned: the test is skipped unless the budget leaves this many levels of a pilot run.
_AFFORDABLE_LEVELS = 100
# Tuned: a proposal with more components than this may well have missed one more, so it is tested by
# a run this many times larger, which has enough ancestors to show a minor mode.
_MANY_COMPONENTS = 6
THOROUGH_SIZE_FACTOR = 16


def validation_weights(q: Mixture, run: Level, log_p: float) -> PerPoint:
    """Return w / P for each failure in the last level of `run`, or a single 1 if it has none."""
    log_weights = unpadded(q).log_weights(run.u[:, failed(run.g)])
    if not len(log_weights):
        return np.ones(1)
    return np.exp(np.minimum(log_weights - log_p, 300.0))


def validated_plan(
    estimator: Estimator,
    key: HostKey,
    model: HostModel,
    goal: Goal,
    options: Options,
    *,
    proposal: Mixture,
    calls: int,
) -> Plan:
    """Plan to sample from `proposal`, which cost `calls`, unless it is seen to miss a region."""
    size = pilot_size(model)
    if goal.max_evals is None or goal.max_evals - calls > _AFFORDABLE_LEVELS * size:
        if not is_black_box(model) and np.count_nonzero(proposal.weight) > _MANY_COMPONENTS:
            size *= THOROUGH_SIZE_FACTOR
        run = pilot_run(key, model, size)
        calls += int(run.calls)
        weights = validation_weights(proposal, run, rough_log_probability(run))
        if np.mean(weights > _MISSED_WEIGHT) > _MISSED_SHARE:
            reason = "The proposal misses a failure region that subset simulation finds."
            return no_answer(estimator.__name__, Status.OUT_OF_RANGE, calls=calls, reason=reason)
    options = {**options, "proposal": padded_for_compiling(proposal)}
    return block_plan(estimator, model, options, points_per_block(model), pilot_evals=calls)
