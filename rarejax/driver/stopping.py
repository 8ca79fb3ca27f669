"""When to stop sampling.

Stopping as soon as the error looks small favours samples whose error looks small, and biases the
answer. So a pilot runs until the error is within four times the target, fixes the length of the
main run with a margin, and is then left out of the answer. A planner that has measured the variance
can fix that length itself. The main run is extended only if it falls short. Every decision is taken
at a block number fixed in advance, so it does not depend on timing or on the number of cores.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from rarejax.core.arrays import Array
from rarejax.core.estimate import Estimate, revise
from rarejax.core.interval import ErrorModel
from rarejax.core.pooling import PooledRuns
from rarejax.core.registry import Goal, Plan
from rarejax.core.status import Status

_PILOT_SHORTFALL = 16.0
_PILOT_REPLICATES = 8
_REPLICATES = 24
_FOREVER = 2**31 - 1


@dataclass
class Schedule:
    """The whole state of a run: blocks `0 .. done - 1` have been drawn, and `target` is the next
    decision.
    """

    goal: Goal
    pilot_evals: int = 0
    pilot: PooledRuns | None = None
    pool: PooledRuns | None = None
    done: int = 0
    target: int = 1
    piloting: bool = True
    first: np.ndarray | None = None
    """The value of block 0, by which a checkpoint recognises its run."""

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

    def after(self, block: Estimate) -> "Schedule":
        """The schedule once block number `done` is in. It is a copy, so that Ctrl-C never leaves
        half a step.
        """
        schedule = replace(self)
        schedule._add(block)
        return schedule

    def _add(self, block: Estimate) -> None:
        new = PooledRuns.of(block)
        self.first = block.value if self.done == 0 else self.first
        self.pool, self.done = new if self.pool is None else self.pool.merge(new), self.done + 1
        if self.pool.code > Status.NO_HITS:
            self.target = self.done
        elif self.done == self.target:
            self.target += self._blocks_wanted(self.pool)
        self.target = min(self.target, self.done + self._blocks_affordable())

    def state(self) -> dict[str, Any]:
        """The keyword arguments that, with the goal, make this schedule again."""
        return {
            field.name: getattr(self, field.name) for field in fields(self) if field.name != "goal"
        }

    def continued_with(self, block: Estimate) -> "Schedule":
        """The schedule for going on with another stream, of which `block` is the first.

        The work done and the work ahead are counted again in blocks of that size.
        """
        old_size = (self.n_evals - self.pilot_evals) / sum(int(pool.runs) for pool in self._pools)
        ratio = max(old_size, 1.0) / max(int(np.max(block.n_evals)), 1)

        def recounted(pool: PooledRuns | None) -> PooledRuns | None:
            if (
                pool is None or pool.replicates
            ):  # There each block is one observation, whatever its size.
                return pool
            return replace(pool, runs=np.array(max(int(pool.runs * ratio), 1), np.int64))

        schedule = replace(
            self, pilot=recounted(self.pilot), pool=recounted(self.pool), first=block.value
        )
        schedule.align(self.done, self.done + math.ceil((self.target - self.done) * ratio))
        return schedule

    def align(self, done: int, target: int) -> None:
        """Take the main run from the blocks `done .. target - 1`, which other schedules use too."""
        self.done, self.target = done, done + min(target - done, self._blocks_affordable())

    def _blocks_affordable(self) -> int:
        if self.goal.max_evals is None:
            return _FOREVER - self.done
        each = max((self.n_evals - self.pilot_evals) / sum(int(p.runs) for p in self._pools), 1.0)
        return max(int((self.goal.max_evals - self.n_evals) / each), 0)

    def _blocks_wanted(self, pool: PooledRuns) -> int:
        if self.goal.rtol is None and self.goal.atol is None:
            return _FOREVER
        runs = int(pool.runs)
        least = (_PILOT_REPLICATES if self.piloting else _REPLICATES) if pool.replicates else 1
        if runs < least:
            return least - runs
        with np.errstate(all="ignore"):
            spread, status = pool.summary.read()
        need = _shortfall(spread, status, self.goal)
        stuck = _stuck(spread, self.goal)
        if not self.piloting:
            return 0 if need <= 1 or stuck else math.ceil(runs * min(1.1 * need - 1, 1.0))
        if need > _PILOT_SHORTFALL and not stuck:
            return max(math.ceil(runs * min(1.1 * need / _PILOT_SHORTFALL - 1, 3.0)), 2)

        # How far the pilot's variance may be off: it rests on about 1 / skew ** 2 observations.
        doubt = float(np.max(np.maximum(np.abs(spread.skew), np.sqrt(2 / np.asarray(spread.dof)))))
        wanted = math.ceil(runs * min(need, _PILOT_SHORTFALL) * (1.05 + 1.5 * min(doubt, 0.5)))
        wanted = max(wanted, _REPLICATES if pool.replicates else 1)
        self.piloting = False
        if (
            wanted > self._blocks_affordable()
        ):  # The budget, which is fixed in advance, sets the length.
            return wanted
        self.pilot = pool
        self.pool = None
        return wanted

    def result(self, interrupted: bool = False) -> Estimate:
        """The answer so far. A run that was cut short keeps its pilot."""
        pool = self.pool or self.pilot
        assert pool is not None
        result = pool.estimate()
        short = shortfall(result, self.goal) > 1
        if (short or not self.finished) and self.pilot is not None and self.pool is not None:
            pool = self.pilot.merge(self.pool)
            result = pool.estimate()
            short = shortfall(result, self.goal) > 1
        status = Status.OK
        if interrupted:
            status = Status.INTERRUPTED
        elif short:
            status = Status.TRUNCATED if _stuck(result._spread, self.goal) else Status.BUDGET_SPENT
        elif pool.replicates and pool.runs < _PILOT_REPLICATES:
            status = Status.BUDGET_SPENT
        return revise(result, status=status, extra_evals=self.n_evals - int(np.max(pool.n_evals)))


def _tolerance(spread: ErrorModel, goal: Goal) -> np.ndarray:
    """The standard error to reach, in the spread's units."""
    with np.errstate(over="ignore", invalid="ignore"):
        relative = np.where(np.isfinite(spread.centre), np.abs(spread.centre), 0.0) * (
            goal.rtol or 0.0
        )
        return np.maximum(relative, goal.atol * np.exp(-spread.log_scale) if goal.atol else 0.0)


def shortfall(result: Estimate, goal: Goal) -> float:
    """How many times more samples the worst element needs. It is at most 1 once the goal is met."""
    return _shortfall(result._spread, result.status, goal)


def _shortfall(spread: ErrorModel, status: Array, goal: Goal) -> float:
    if goal.rtol is None and goal.atol is None:
        return 0.0
    if status == Status.COLLAPSED:
        return math.inf
    tolerance = _tolerance(spread, goal)
    error = spread.sampling_error
    bias = spread.bias
    with np.errstate(all="ignore"):
        room = np.maximum(1 - (bias / tolerance) ** 2, 0.0)
        need = np.max(np.where((error == 0) & (bias == 0), 0.0, (error / tolerance) ** 2 / room))
    return math.inf if np.isnan(need) else float(need)


def _stuck(spread: ErrorModel, goal: Goal) -> bool:
    """Whether a systematic error that sampling cannot reduce puts the goal out of reach."""
    bias = spread.bias
    return bool(
        np.any(bias)
        and np.any((bias >= _tolerance(spread, goal)) & (spread.sampling_error < bias / 2))
    )
