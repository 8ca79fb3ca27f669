"""The derivatives of every member of a stack, on the path that gave their values.

The rules are those of `sampled_gradient`, for all the members of a group at once.
"""

from typing import Any

import numpy as np

from rarejax.core.arrays import next_power_of_two
from rarejax.core.estimate import Estimate, revise, status_codes
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal
from rarejax.core.status import Status
from rarejax.core.summary import Summary
from rarejax.core.trees import map_arrays, member, reshaped, write
from rarejax.core.types import AnyArray, Array, Float, Int, UInt
from rarejax.driver.batch.group_run import GroupRun, Sampler, blocks_in_round, over_members
from rarejax.driver.batch.planning import Rows
from rarejax.driver.batch.run import Batch
from rarejax.driver.gradient import gradient_of, jacobian, of_exact_method
from rarejax.driver.sampled_gradient import (
    BLOCKS,
    FEWEST_BLOCKS,
    FIRST_BLOCK,
    Differentiated,
    Gradient,
    anchor_of,
    gradient_of_block,
    std_error,
)
from rarejax.driver.single import Outcome
from rarejax.driver.storage.checkpoint import Checkpoint
from rarejax.driver.workers import on_any_host

Numbers = Float[np.ndarray, "members numbers"]

# Tuned: blocks shrink so that a usual member's gradient takes as many samples as its value, but to
# no less than this part of their size. Checked against exact derivatives in the tests of stacks.
_MOST_SHRINKAGE = 8


def stack_gradient(
    batch: Batch, goal: Goal, numbers: Numbers, checkpoint: Checkpoint
) -> tuple[Estimate, Gradient]:
    """The estimates with any status that the derivatives add, and those, along the stack's axes."""
    study = batch.study
    estimate = reshaped(batch.result(), len(study.shape), (study.count,))
    unknown = np.full((*estimate.value.shape, numbers.shape[1]), np.nan)
    whole = Gradient(unknown, unknown.copy(), np.zeros(study.count, np.int32))
    if not batch.interrupted:
        try:
            _fill_in(whole, batch, estimate, goal, numbers, checkpoint)
        except KeyboardInterrupt:
            value_axes = tuple(range(1, unknown.ndim))
            whole.status[np.isnan(whole.value).all(value_axes)] = Status.INTERRUPTED
    # What is not a model has no derivatives, whatever its formulas give.
    is_invalid = status_codes(estimate) == Status.INVALID_PARAMETER
    whole.value[is_invalid] = whole.std_error[is_invalid] = np.nan
    return reshaped((revise(estimate, status=whole.status), whole), 1, study.shape)


def _fill_in(
    whole: Gradient,
    batch: Batch,
    estimate: Estimate,
    goal: Goal,
    numbers: Numbers,
    checkpoint: Checkpoint,
) -> None:
    study = batch.study
    for group, results in batch.solved:
        solver = over_members(study, group, _exact_jacobian, Sampler.of(group), group.rows)
        exact = of_exact_method(solver.of_every_row(), results)
        write(whole, group.members, exact)

    for run in batch.group_runs:
        members = run.group.members
        sampled = _GroupGradient(batch, run, checkpoint)
        try:
            sampled.draw(goal)
        finally:  # Ctrl-C keeps what there is.
            write(whole, members, sampled.result(member(estimate, members), numbers[members]))
        # The samples of a method that was set aside are no gradient of the answer.
        turned = np.intersect1d(members, list(batch.turned)).astype(int)
        whole.value[turned] = whole.std_error[turned] = np.nan

    outcomes = {}
    for index, result in batch.single_runs.results(interrupted=False).items():
        schedule = batch.single_runs.schedules.get(index)
        job = batch.plans.single[index]
        outcomes[index] = Outcome(
            result, schedule, False, job, batch.plans.own_jobs.get(index, job)
        )
    for index, outcome in (outcomes | batch.turned).items():
        model = member(study.models, index)
        gradient = gradient_of(outcome, model, goal, numbers[index], Checkpoint())
        write(whole, index, gradient)
        if gradient.status == Status.INTERRUPTED:
            raise KeyboardInterrupt


def _exact_jacobian(
    sampler: Sampler, row: Rows, _: UInt[AnyArray, ""]
) -> Float[Array, "*value numbers"]:
    work = sampler.work(row)
    return jacobian(work.estimator, work.model, work.options)


def _block_gradient(
    sampler: Sampler, row: tuple[Rows, Summary | None], number: UInt[AnyArray, ""]
) -> Float[Array, "*value numbers"]:
    own, anchor = row
    return gradient_of_block(Differentiated(sampler.work(own), anchor), number)


class _GroupGradient:
    """The moments of the gradients of each member's blocks."""

    def __init__(self, batch: Batch, run: GroupRun, checkpoint: Checkpoint) -> None:
        study = batch.study
        self._estimates = batch.result
        self._group = group = run.group
        self._checkpoint = checkpoint
        pools = run.schedules.answering_pools()
        self._anchor = anchor_of(pools)

        n = group.job.plan.n
        shrinkage = 1
        if group.job.plan.evals_per_n is not None:
            shrinkage = min(next_power_of_two(BLOCKS / np.median(pools.runs)), _MOST_SHRINKAGE)
            n = max(n // shrinkage, 2)
        self._wanted = np.maximum(pools.runs * shrinkage, BLOCKS)
        self._most_in_round = blocks_in_round(group, n)
        sampler = Sampler.of(group)._replace(n=n)
        rows = group.rows, self._anchor
        self._gradients = over_members(study, group, _block_gradient, sampler, rows)

        self._section = f"gradient of the group of member {group.members[0]}"
        members, stored_n, self._moments = checkpoint.state.get(self._section, (None, None, None))
        if not (np.array_equal(members, group.members) and np.array_equal(stored_n, n)):
            self._moments = None
        self._n = n

    @property
    def _done(self) -> Int[np.ndarray, " members"]:
        if self._moments is None:
            return np.zeros_like(self._wanted)
        return self._moments.count.reshape(len(self._wanted), -1)[:, 0].astype(np.int64)

    def draw(self, goal: Goal) -> None:
        """Draw rounds until every member has enough blocks, or the fewest if time runs out."""
        try:
            while True:
                wanted = FEWEST_BLOCKS if on_any_host(goal.expired) else self._wanted
                if not self._draw_round(wanted - self._done):
                    return
                self._save()
        finally:
            self._save(now=True)

    def _draw_round(self, lacking: Int[np.ndarray, " members"]) -> bool:
        """Give the same number of blocks to the members that have drawn least, if any lack some."""
        done = self._done
        due = np.flatnonzero(lacking > 0)
        if not len(due):
            return False
        most_members = max(self._most_in_round // FEWEST_BLOCKS, 1)
        due = np.sort(due[np.argsort(done[due], kind="stable")[:most_members]])
        each = max(min(self._most_in_round // len(due), lacking[due].min()), FEWEST_BLOCKS)
        blocks = FIRST_BLOCK + done[due, None] + np.arange(each)
        gradients = self._gradients(np.repeat(due, each), blocks.ravel())
        by_member = gradients.reshape(len(due), each, *gradients.shape[1:])
        with np.errstate(all="ignore"):
            new = Moments.of(np.moveaxis(by_member, 1, -1))
            if self._moments is None:
                self._moments = map_arrays(lambda x: np.zeros((len(done), *x.shape[1:])), new)
            # A copy is filled in, so that Ctrl-C never leaves half a step.
            moments = map_arrays(np.copy, self._moments)
            write(moments, due, member(moments, due).merge(new))
        self._moments = moments
        return True

    def _save(self, now: bool = False) -> None:
        state: Any = self._group.members, self._n, self._moments
        self._checkpoint.save(self._section, lambda: state, self._estimates, now)

    def result(self, estimate: Estimate, numbers: Numbers) -> Gradient:
        done = self._done
        status = np.where(done < BLOCKS // 2, Status.BUDGET_SPENT, Status.OK)
        if self._moments is None:
            return Gradient.unknown(estimate, numbers.shape[1])._replace(status=status)
        numbers = np.expand_dims(numbers, tuple(range(1, estimate.value.ndim)))
        value = self._moments.value
        error = std_error(
            self._moments, self._anchor, estimate, numbers, self._group.job.in_float32
        )
        value[done < FEWEST_BLOCKS] = error[done < FEWEST_BLOCKS] = np.nan
        return Gradient(value, error, status)
