"""The pilot by which `rarejax.estimate` chooses the levels of `mlmc` and the samples at each.

It follows "Running the MLMC" in Nagapetyan, Aslett and Vollmer:

1. Start with four levels.
2. Estimate each level's variance.
3. Sample where the optimal allocation asks for more, and go back to 2 until it grows by under 1%.
4. Test the bias. If it may exceed the tolerance, add a level and go back to 2.

There are two departures. The last level in use is always the whole list, so no bias is ever left.
Its correction is the bias of stopping below it, and where that is too large, a level is added under
it. And these steps run on a small share of the samples and are then thrown away, since an estimate
is biased by a rule that stops on it. The driver repeats blocks with the allocation that they give.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np

from rarejax.core.estimate import Estimate, summary_of
from rarejax.core.registry import Goal
from rarejax.core.status import Status
from rarejax.core.types import Float
from rarejax.lifetime.quantiles import SampledQuantiles

if TYPE_CHECKING:
    from rarejax.lifetime._mlmc import TelescopingSum

LevelSummary: TypeAlias = "TelescopingSum | SampledQuantiles"
ByLevel: TypeAlias = Float[np.ndarray, " levels"]
ByLevelAndElement: TypeAlias = Float[np.ndarray, "levels elements"]

# Cited: steps 1 and 3 of the paper.
_FIRST_LEVELS = 4
_SETTLED_GROWTH = 1.01

# Cited: Giles (2008) gives the squared bias half of the squared error. We test the upper end of an
# interval of two standard errors.
_MOST_BIAS = 0.5**0.5
_ERRORS_IN_BIAS_TEST = 2

# The tuned constants below are checked on the tables of coverage and of savings in
# `bench.lifetime`, and on "grown-65" and "grown-75" in tests/problems/lifetime.py.

# Tuned: the most that the pilot takes, of the whole run's samples, in nanoseconds, and of
# `max_evals`. A longer pilot allocates better, and is thrown away.
_PILOT_SHARE = 1 / 32
_MOST_PILOT_NANOSECONDS = 5e8
_PILOT_SHARE_OF_BUDGET = 1 / 16
_MOST_ROUNDS = 24

# Tuned: the most by which a level's samples grow in a round, since early variances are rough.
_MOST_GROWTH = 8

# Tuned: the most that a block takes, in the same three ways. A longer block overshoots the goal,
# and a shorter one rounds the finest levels up to whole batches. So it may always last as long as
# eight batches of the last level.
_BLOCK_SHARE = 1 / 8
_MOST_BLOCK_NANOSECONDS = 3e8
_BLOCK_SHARE_OF_BUDGET = 1 / 4
_LEAST_BATCHES_OF_TIME = 8

# Tuned: the runs, in blocks, for which this pilot stands in for the driver's. A shorter one could
# be biased by being extended, and a longer one can afford the driver's own pilot.
_FEWEST_FORESEEN_BLOCKS = 4
_MOST_FORESEEN_BLOCKS = 64

# Tuned: the relative error to allocate for, if the run is only to spend a budget. It is small so
# that such a run has enough levels.
_RTOL_FOR_A_BUDGET = 1e-3


class Allocation(NamedTuple):
    counts: ByLevel
    """The samples at each level in one block, which are 0 beyond the last level in use."""
    pilot_evals: int
    blocks: int | None
    """How many blocks should meet the goal, if the pilot can be relied on for that."""


def run_pilot(
    draw_block: Callable[[ByLevel, int], Estimate],
    optimal_counts: Callable[[ByLevelAndElement, ByLevel], ByLevel],
    goal: Goal,
    *,
    nanoseconds: ByLevel,
    batch_size: int,
) -> Allocation:
    """Take the four steps, where `draw_block(counts, index)` runs `mlmc` with a key of its own."""
    budget = goal.max_evals or np.inf
    levels = np.arange(len(nanoseconds))
    # Counts are whole batches, since a part of one costs as much. A small budget has small batches.
    batch = int(np.clip(budget * _BLOCK_SHARE_OF_BUDGET / len(levels), 2, batch_size))

    # Step 1.
    last = min(_FIRST_LEVELS, len(levels)) - 1
    wanted = np.full(len(levels), float(batch))
    drawn = np.zeros(len(levels))
    spent = 0.0
    summary = None

    for index in range(_MOST_ROUNDS):
        in_use = levels <= last
        cost = np.where(levels < last, nanoseconds, nanoseconds[-1])
        more = np.ceil(np.maximum(wanted - drawn, 0) * in_use / batch) * batch
        if more.any():
            # `mlmc` takes the last level with samples for the whole list, so none may be left out.
            more[: last + 1] = np.maximum(more[: last + 1], batch)
            block = draw_block(more, index)
            summary = _merged(summary, block)
            drawn = drawn + more
            spent = spent + more.sum()
        assert summary is not None

        # Step 2.
        with np.errstate(all="ignore"):
            variance, mean = _in_units_of_tolerance(summary, goal)

        # Step 3.
        optimal = np.maximum(optimal_counts(variance, cost), 1.0) * in_use
        share = min(
            _PILOT_SHARE,
            _MOST_PILOT_NANOSECONDS / (optimal @ cost),
            budget * _PILOT_SHARE_OF_BUDGET / optimal.sum(),
        )
        wanted = np.maximum(np.minimum(share * optimal, _MOST_GROWTH * drawn), batch)
        is_near_half_the_budget = spent + 2 * batch * len(levels) > budget / 2
        if block.status > Status.NO_HITS or is_near_half_the_budget:
            break
        if np.any(wanted[in_use] > _SETTLED_GROWTH * drawn[in_use]):
            continue

        # Step 4.
        if last == levels[-1] or _bias_is_tolerable(mean[last], variance[last], drawn[last]):
            break
        if index < _MOST_ROUNDS - 1:
            # This level stops being the whole list, so its samples no longer describe it.
            summary = _without_levels_from(summary, last)
            drawn[last] = 0
            last += 1

    longest_block = max(_MOST_BLOCK_NANOSECONDS, _LEAST_BATCHES_OF_TIME * batch * cost[last])
    share = min(
        _BLOCK_SHARE,
        longest_block / (optimal @ cost),
        (budget - spent) * _BLOCK_SHARE_OF_BUDGET / optimal.sum(),
    )
    counts = np.maximum(np.round(share * optimal / batch), 1) * batch * in_use

    # A block's variance is Σ σ_l ** 2 / N_l. In units of the tolerance, it is the blocks needed.
    blocks = float((variance[in_use] / counts[in_use, None]).sum(0).max())
    is_foreseen = _FEWEST_FORESEEN_BLOCKS <= blocks <= _MOST_FORESEEN_BLOCKS
    if is_foreseen and block.ok and (goal.rtol or goal.atol):
        return Allocation(counts, int(spent), math.ceil(blocks))
    return Allocation(counts, int(spent), None)


def _merged(summary: "LevelSummary | None", block: Estimate) -> LevelSummary:
    new: Any = summary_of(block)
    return new if summary is None else summary.merge(new)


def _bias_is_tolerable(
    mean: Float[np.ndarray, " elements"], variance: Float[np.ndarray, " elements"], samples: float
) -> bool:
    bound = np.abs(mean) + _ERRORS_IN_BIAS_TEST * np.sqrt(variance / samples)
    return bool(np.all(bound < _MOST_BIAS))


def _in_units_of_tolerance(
    summary: LevelSummary, goal: Goal
) -> tuple[ByLevelAndElement, ByLevelAndElement]:
    """Each level's variance and mean, in units of the standard error ε that is to be reached."""
    rtol = goal.rtol or (0.0 if goal.atol else _RTOL_FOR_A_BUDGET)
    error_model, _ = summary.read()
    # An estimate that is still near 0 must not ask for an error of 0.
    least = rtol * error_model.sampling_error
    epsilon = np.ravel(np.maximum(replace(goal, rtol=rtol).tolerance(error_model), least))
    elements = np.arange(len(epsilon))

    if isinstance(summary, SampledQuantiles):
        # The levels are those of the distribution function. Beside each quantile, its error must
        # fall by the same factor as the quantile's.
        factor = epsilon / np.ravel(error_model.sampling_error)
        elements = np.searchsorted(summary.grid[:-1], np.ravel(error_model.centre))
        summary = summary.curve
        error_model, _ = summary.read()
        epsilon = factor * error_model.sampling_error[elements]

    variance = summary.variances(error_model.log_scale)
    variance = variance.reshape(len(variance), -1)[:, elements]
    mean = summary.levels.in_units(error_model.log_scale).mean
    mean = mean.reshape(len(mean), -1)[:, elements]
    relative_variance = np.nan_to_num(variance / epsilon**2, posinf=0.0)
    relative_mean = np.nan_to_num(mean / epsilon, posinf=0.0)
    return relative_variance, relative_mean


def _without_levels_from(summary: LevelSummary, level: int) -> LevelSummary:
    def cleared(levels: "TelescopingSum") -> "TelescopingSum":
        return jax.tree.map(lambda leaf: np.concatenate([leaf[:level], 0 * leaf[level:]]), levels)

    if isinstance(summary, SampledQuantiles):
        return replace(summary, curve=cleared(summary.curve))
    return cleared(summary)
