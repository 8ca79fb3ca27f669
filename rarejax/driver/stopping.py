"""When to stop sampling.

Stopping as soon as the error looks small favours samples whose error looks small, and biases the
answer. So we follow Stein's (1945) two stages. A pilot runs until its error is within four times
the target, fixes the length of the main run with a margin, and is then left out of the answer. A
planner that has measured the variance can fix that length itself. The main run is extended only if
it falls short.

Every decision is taken at a block number fixed in advance, so it does not depend on timing or on
the number of cores.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from rarejax.core.estimate import Estimate, error_model_of, revise
from rarejax.core.interval import ErrorModel
from rarejax.core.pooling import PooledRuns
from rarejax.core.registry import Goal, Plan
from rarejax.core.status import Status, is_incurable
from rarejax.core.types import StatusCode

# All of these are checked on the "auto" cells of the calibration matrix.

# Tuned: the pilot ends within this many times the variance that is wanted, so it wastes about a
# sixteenth of the work. A shorter one would misjudge the length more often.
_PILOT_SHORTFALL = 16.0

# Tuned: where each block is a single observation, so many are needed for a usable variance. With
# 24, Student's quantile is within 6% of the normal one.
_PILOT_REPLICATES = 8
_REPLICATES = 24

# Tuned: a run that falls short aims this far beyond the length that it foresees, so that it seldom
# needs a further decision. It grows by no more than these fractions of itself, since an early
# variance may be far too large.
_OVERSHOOT = 1.1
_MOST_PILOT_GROWTH = 3.0
_MOST_MAIN_GROWTH = 1.0

# Tuned: the margin on the length of the main run is this much, and so many relative errors of the
# pilot's variance. A larger margin costs samples. A smaller one extends more runs, which is the
# only way in which stopping can add a bias.
_LEAST_MARGIN = 1.05
_MARGIN_IN_ERRORS = 1.5
_LARGEST_ERROR_OF_VARIANCE = 0.5

_UNLIMITED = 2**31 - 1


@dataclass
class Schedule:
    """The whole state of a run. Checkpoints store these fields by name.

    Attributes:
        goal: What the run is to reach.
        pilot_evals: The evaluations that the planner spent.
        pilot: The blocks that fixed the length of the main run, once they have.
        pool: The blocks of the stage that is under way.
        done: Blocks `0 .. done - 1` have been drawn.
        target: The block number of the next decision.
        piloting: Whether the length is still to be fixed.
        first: The value of block 0, by which a checkpoint recognises its run.
    """

    goal: Goal
    pilot_evals: int = 0
    pilot: PooledRuns | None = None
    pool: PooledRuns | None = None
    done: int = 0
    target: int = 1
    piloting: bool = True
    first: np.ndarray | None = None

    @classmethod
    def of(cls, plan: Plan, goal: Goal) -> "Schedule":
        """That of a new run. It has no pilot of its own if the planner has fixed its length."""
        return cls(goal, plan.pilot_evals, target=plan.blocks or 1, piloting=plan.blocks is None)

    @property
    def finished(self) -> bool:
        return self.done >= self.target

    @property
    def _pools(self) -> list[PooledRuns]:
        return [pool for pool in (self.pilot, self.pool) if pool is not None]

    @property
    def n_evals(self) -> int:
        return self.pilot_evals + sum(int(np.max(pool.n_evals)) for pool in self._pools)

    @property
    def _evals_per_block(self) -> float:
        blocks = sum(int(pool.runs) for pool in self._pools)
        return max((self.n_evals - self.pilot_evals) / blocks, 1.0)

    def after(self, block: Estimate) -> "Schedule":
        """The schedule once block number `done` is in.

        It is a copy, so that Ctrl-C never leaves half a step.
        """
        schedule = replace(self)
        schedule._add(block)
        return schedule

    def _add(self, block: Estimate) -> None:
        if self.done == 0:
            self.first = block.value
        new = PooledRuns.of(block)
        self.pool = new if self.pool is None else self.pool.merge(new)
        self.done += 1
        if is_incurable(self.pool.code):
            self.target = self.done
        elif self.done == self.target:
            self.target += self._decide(self.pool)
        self.target = min(self.target, self.done + self._blocks_affordable())

    def state(self) -> dict[str, Any]:
        """The keyword arguments that, with the goal, make this schedule again."""
        names = [field.name for field in fields(self) if field.name != "goal"]
        return {name: getattr(self, name) for name in names}

    def continued_with(self, block: Estimate) -> "Schedule":
        """The schedule for going on with another random stream, of which `block` is the first.

        The work done and the work ahead are counted again in blocks of that size.
        """
        new_blocks_per_old = self._evals_per_block / max(int(np.max(block.n_evals)), 1)

        def recounted(pool: PooledRuns | None) -> PooledRuns | None:
            # Among replicates each block is one observation, whatever its size.
            if pool is None or pool.replicates:
                return pool
            runs = max(int(pool.runs * new_blocks_per_old), 1)
            return replace(pool, runs=np.array(runs, np.int64))

        schedule = replace(
            self, pilot=recounted(self.pilot), pool=recounted(self.pool), first=block.value
        )
        ahead = math.ceil((self.target - self.done) * new_blocks_per_old)
        schedule.align(self.done, self.done + ahead)
        return schedule

    def restarted_with(self, block: Estimate) -> "Schedule":
        """The schedule with `block` in place of all its samples. Block numbers go on as before."""
        pool = PooledRuns.of(block)
        schedule = replace(self, pilot=None, pool=pool, first=block.value)
        schedule.align(self.done, self.done + 1)
        return schedule

    def align(self, done: int, target: int) -> None:
        """Take the main run from the blocks `done .. target - 1`, which other schedules use too."""
        self.target = done + min(target - done, self._blocks_affordable())
        self.done = done

    def _blocks_affordable(self) -> int:
        if self.goal.max_evals is None:
            return _UNLIMITED - self.done
        return max(int((self.goal.max_evals - self.n_evals) / self._evals_per_block), 0)

    def _decide(self, pool: PooledRuns) -> int:
        """How many more blocks to draw before the next decision. It may end the pilot."""
        if not self.goal.has_tolerance:
            return _UNLIMITED
        runs = int(pool.runs)
        fewest = _PILOT_REPLICATES if self.piloting else _REPLICATES
        if pool.replicates and runs < fewest:
            return fewest - runs

        with np.errstate(all="ignore"):
            error_model, status = pool.summary.read()
        need = _shortfall(error_model, status, self.goal)
        out_of_reach = _bias_bars_goal(error_model, self.goal)
        if not self.piloting:
            if need <= 1 or out_of_reach:
                return 0
            return math.ceil(runs * min(_OVERSHOOT * need - 1, _MOST_MAIN_GROWTH))
        if need > _PILOT_SHORTFALL and not out_of_reach:
            growth = min(_OVERSHOOT * need / _PILOT_SHORTFALL - 1, _MOST_PILOT_GROWTH)
            return max(math.ceil(runs * growth), 2)

        length = math.ceil(runs * min(need, _PILOT_SHORTFALL) * _margin(error_model))
        length = max(length, _REPLICATES if pool.replicates else 1)
        self.piloting = False
        # If the budget sets the length, it was fixed in advance, and the pilot can stay in.
        if length <= self._blocks_affordable():
            self.pilot = pool
            self.pool = None
        return length

    def result(self, interrupted: bool = False) -> Estimate:
        """The answer so far. A run that was cut short keeps its pilot."""
        pool = self.pool or self.pilot
        assert pool is not None
        result = pool.estimate()
        is_short = shortfall(result, self.goal) > 1
        if (is_short or not self.finished) and self.pilot is not None and self.pool is not None:
            pool = self.pilot.merge(self.pool)
            result = pool.estimate()
            is_short = shortfall(result, self.goal) > 1

        status = Status.OK
        if interrupted:
            status = Status.INTERRUPTED
        elif is_short and _bias_bars_goal(error_model_of(result), self.goal):
            status = Status.TRUNCATED
        elif is_short or (pool.replicates and pool.runs < _PILOT_REPLICATES):
            status = Status.BUDGET_SPENT
        return revise(result, status=status, extra_evals=self.n_evals - int(np.max(pool.n_evals)))


def _margin(pilot: ErrorModel) -> float:
    """The factor by which the main run is longer than the pilot's variance calls for."""
    # That variance has the usual error of sqrt(2 / dof), or rests on about 1 / skew ** 2 hits.
    error = float(np.max(np.maximum(np.abs(pilot.skew), np.sqrt(2 / np.asarray(pilot.dof)))))
    return _LEAST_MARGIN + _MARGIN_IN_ERRORS * min(error, _LARGEST_ERROR_OF_VARIANCE)


def shortfall(result: Estimate, goal: Goal) -> float:
    """How many times more samples the worst element needs. It is at most 1 once the goal is met."""
    return _shortfall(error_model_of(result), result.status, goal)


def _shortfall(error_model: ErrorModel, status: StatusCode, goal: Goal) -> float:
    if not goal.has_tolerance:
        return 0.0
    if status == Status.COLLAPSED:
        return math.inf
    tolerance = goal.tolerance(error_model)
    error = error_model.sampling_error
    bias = error_model.bias
    with np.errstate(all="ignore"):
        # The sampling variance has only the part of tolerance ** 2 that the bias leaves.
        room = np.maximum(1 - (bias / tolerance) ** 2, 0.0)
        need = np.max(np.where((error == 0) & (bias == 0), 0.0, (error / tolerance) ** 2 / room))
    return math.inf if np.isnan(need) else float(need)


def _bias_bars_goal(error_model: ErrorModel, goal: Goal) -> bool:
    """Whether a systematic error puts the goal out of reach, and sampling has done what it can."""
    bias = error_model.bias
    if not np.any(bias):
        return False
    # Below half the bias, the sampling error adds only 12% to the total.
    sampled_enough = error_model.sampling_error < bias / 2
    return bool(np.any((bias >= goal.tolerance(error_model)) & sampled_enough))
