"""Bringing every member of a stack of models to its goal."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import next_power_of_two
from rarejax.core.estimate import Estimate, without_summary
from rarejax.core.host import repeated
from rarejax.core.keys import folded_on_host
from rarejax.core.types import Key
from rarejax.driver import chunks, fallback, single
from rarejax.driver.planning import Job, Request, make_job
from rarejax.driver.routes import routed
from rarejax.driver.stopping import Schedule
from rarejax.driver.storage.checkpoint import Checkpoint
from rarejax.driver.trees import member, reshaped, stacked
from rarejax.driver.workers import on_any_host, results

# Tuned: one model's block is often far more than a member of a stack needs, and the waste adds up.
# So beyond this many members the blocks shrink, by at most the same factor. Checked on the stack of
# `bench.batches`.
_MEMBERS_WITH_FULL_BLOCKS = 32
_LEAST_BLOCK = 64


def run(
    key: Key,
    stack: Any,
    request: Request,
    common_random_numbers: bool,
    chunk: int | None,
    report: single.Report,
    checkpoint: Checkpoint,
) -> Estimate:
    """The estimates of all the members, with the stack's leading axes."""
    shape = stack.stack_shape
    count = int(np.prod(shape))
    stack = reshaped(stack, len(shape), (count,))

    shared_job = None
    if request.family.hardest is not None:
        shared_job = make_job(key, member(stack, request.family.hardest(stack)), request)
        checkpoint.check_functions([shared_job], stack)

    if shared_job is not None and not shared_job.method.samples:
        result = chunks.solve_stack(stack, shared_job, count, chunk)
        checkpoint.save("batch", lambda: (True, {}), lambda: result, now=True)
        return reshaped(result, 1, shape)

    if shared_job is not None and shared_job.in_blocks:
        jobs = [_with_blocks_for(count, shared_job)] * count
    else:
        jobs = _job_for_each(key, stack, count, request, common_random_numbers, checkpoint)
    batch = _Batch(stack, jobs, common_random_numbers, chunk, checkpoint)
    interrupted = batch.run(report)

    def own_job(index: int) -> Job:
        if not batch.shares_plan:
            return jobs[index]
        return make_job(folded_on_host(key, index), member(stack, index), request)

    if not interrupted:
        batch.turn_to_fallbacks(own_job, report)
    return reshaped(batch.result(interrupted), 1, shape)


def _with_blocks_for(count: int, job: Job) -> Job:
    """The job, with smaller blocks if there are many members and its method allows."""
    if job.plan.evals_per_n is None or job.goal.max_evals is not None:
        return job
    shrinkage = min(next_power_of_two(count / _MEMBERS_WITH_FULL_BLOCKS), _MEMBERS_WITH_FULL_BLOCKS)
    return replace(job, plan=replace(job.plan, n=max(job.plan.n // shrinkage, _LEAST_BLOCK)))


def _job_for_each(
    key: Key,
    stack: Any,
    count: int,
    request: Request,
    common_random_numbers: bool,
    checkpoint: Checkpoint,
) -> list[Job]:
    """A proposal tuned to one member could be confidently wrong for another, so each is planned."""
    models = [member(stack, index) for index in range(count)]
    _, states = checkpoint.state.get("batch", (None, {}))
    jobs = []
    with repeated(count):
        for index, model in enumerate(models):
            own_key = key if common_random_numbers else folded_on_host(key, index)
            jobs.append(checkpoint.job(own_key, model, request, states.get(index)))
    checkpoint.check_functions(jobs, stack)
    return routed(jobs, models)


def _signature(job: Job) -> Hashable:
    """Jobs with the same signature can share a compiled chunk."""
    leaves, tree = jax.tree.flatten((job.plan.n, dict(job.plan.options), job.plan.model))
    types = tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
    return job.plan.method, job.plan.block is None, tree, types


class _Batch:
    """The members of a stack, advanced together a block at a time. Each has its own schedule."""

    def __init__(
        self,
        stack: Any,
        jobs: list[Job],
        common_random_numbers: bool,
        chunk: int | None,
        checkpoint: Checkpoint,
    ) -> None:
        self.stack = stack
        self.jobs = jobs
        self.common_random_numbers = common_random_numbers
        self.chunk = chunk
        self.checkpoint = checkpoint
        self.shares_plan = all(job is jobs[0] and job.plan.model is None for job in jobs)
        self.signatures = [
            _signature(job) if job.in_blocks and not self.shares_plan else None for job in jobs
        ]
        self.chunk_sizes: dict[Hashable, int] = {}
        self.answers_of_fallbacks: dict[int, Estimate] = {}

        # Members whose method does not run in blocks are answered at once.
        with repeated(len(jobs)):
            self.answers = {
                index: single.at_once(job, member(stack, index))
                for index, job in enumerate(jobs)
                if not job.in_blocks
            }
        self.aligned, states = checkpoint.state.get("batch", (not common_random_numbers, {}))
        self.schedules = {
            index: self._starting_schedule(index, states.get(index))
            for index in range(len(jobs))
            if index not in self.answers
        }

    def _starting_schedule(self, index: int, stored: dict[str, Any] | None) -> Schedule:
        job = self.jobs[index]
        if stored is not None:
            return self.checkpoint.resumed(job, stored, functools.partial(self._first_block, index))
        # The length that a planner has fixed is right only for the member that it planned for.
        plan = replace(job.plan, blocks=None) if self.shares_plan else job.plan
        return Schedule.of(plan, job.goal)

    def _first_block(self, index: int) -> Estimate:
        _, block = next(self._draw({index: 0}))
        return block

    def _draw(self, block_numbers: Mapping[int, int]) -> Iterator[tuple[int, Estimate]]:
        """That block of each of these members, which have one signature."""
        members = list(block_numbers)
        job = self.jobs[members[0]]
        if job.plan.block is not None:
            for index, number in block_numbers.items():
                yield index, single.one_block(self.jobs[index], None, number)
            return

        shared_options = dict(job.plan.options) if self.shares_plan else {}
        sampler = chunks.Sampler(job.method.estimator, job.plan.n, shared_options)
        take = functools.partial(self._arguments, block_numbers)
        signature = self.signatures[members[0]]
        if signature not in self.chunk_sizes:
            # On a CPU, one member's block already fills the cache.
            self.chunk_sizes[signature] = self.chunk or chunks.chunk_size(
                chunks.draw_chunk, sampler, take(np.array(members[:1])), len(self.jobs), 1
            )
        size = self.chunk_sizes[signature]
        tasks = chunks.in_chunks(chunks.draw_chunk, sampler, take, np.array(members), size)
        with contextlib.closing(results(tasks)) as drawn:
            blocks = (member(chunk, place) for chunk in drawn for place in range(size))
            yield from zip(members, blocks, strict=False)

    def _arguments(self, block_numbers: Mapping[int, int], chosen: chunks.Members) -> chunks.Blocks:
        jobs = [self.jobs[index] for index in chosen]
        if jobs[0].plan.model is None:
            models = member(self.stack, chosen)
        else:
            models = stacked([job.plan.model for job in jobs])
        return chunks.Blocks(
            key=np.stack([job.key for job in jobs]),
            stream=(0 * chosen if self.common_random_numbers else chosen).astype(np.uint32),
            block=np.array([block_numbers[index] for index in chosen], np.uint32),
            model=models,
            options={} if self.shares_plan else stacked([dict(job.plan.options) for job in jobs]),
        )

    def _due(self) -> list[int]:
        """The members that need another block."""
        unfinished = [
            index
            for index, schedule in self.schedules.items()
            if not schedule.finished and not fallback.should_abandon(self.jobs[index], schedule)
        ]
        if self.aligned:
            return unfinished
        # With common random numbers, every pilot ends before any main run starts.
        piloting = [index for index in unfinished if self.schedules[index].piloting]
        if piloting:
            return piloting
        self._align()
        return self._due()

    def _align(self) -> None:
        """Give all the main runs the same blocks: as many as the longest needs."""
        waiting = [schedule for schedule in self.schedules.values() if schedule.pool is None]
        start = max((schedule.done for schedule in waiting), default=0)
        length = max((schedule.target - schedule.done for schedule in waiting), default=0)
        for schedule in waiting:
            schedule.align(start, start + length)
        self.aligned = True

    def run(self, report: single.Report) -> bool:
        """Draw blocks until every member has finished. It says whether Ctrl-C ended it sooner."""
        interrupted = False
        goal = self.jobs[0].goal
        try:
            while due := self._due():
                # Every member gets a block, however late it is, so that each has an answer.
                if self._started and on_any_host(goal.expired):
                    break
                self._advance(due, report)
                self.checkpoint.save("batch", self._state, self.result)
        except KeyboardInterrupt:
            if not self._started:
                raise
            interrupted = True
        self.checkpoint.save("batch", self._state, self.result, now=True)
        return interrupted

    def turn_to_fallbacks(self, own_job: Callable[[int], Job], report: single.Report) -> None:
        """Run again, one at a time, the members for which the method did not hold.

        These runs are not checkpointed. A resumed stack repeats them, with the same results.
        """
        for index, result in self._estimates(interrupted=False).items():
            if not fallback.is_due(self.jobs[index], result):
                continue
            job = own_job(index)
            if job.plan.method == result.method and job.plan.fallback is not None:
                job = fallback.turned(job, result.n_evals, str(result.status))
            outcome = single.run(job, member(self.stack, index), report, Checkpoint())
            if outcome.interrupted:
                break
            self.answers_of_fallbacks[index] = outcome.estimate
        if self.answers_of_fallbacks:
            self.checkpoint.save("batch", self._state, self.result, now=True)

    def _advance(self, due: list[int], report: single.Report) -> None:
        for signature in dict.fromkeys(self.signatures[index] for index in due):
            alike = [index for index in due if self.signatures[index] == signature]
            for index, block in self._draw({index: self.schedules[index].done for index in alike}):
                self.schedules[index] = self.schedules[index].after(block)
                report(self.schedules[index])

    @property
    def _started(self) -> bool:
        return all(schedule.done for schedule in self.schedules.values())

    def _state(self) -> tuple[bool, dict[int, dict[str, Any]]]:
        return self.aligned, {index: schedule.state() for index, schedule in self.schedules.items()}

    def _estimates(self, interrupted: bool) -> dict[int, Estimate]:
        estimates = dict(self.answers)
        for index, schedule in self.schedules.items():
            estimates[index] = schedule.result(interrupted and not schedule.finished)
        return estimates | self.answers_of_fallbacks

    def result(self, interrupted: bool = False) -> Estimate:
        estimates = self._estimates(interrupted)
        # Each method's reason is that of the first member which took it.
        reasons = {job.plan.method: job.plan.reason for job in reversed(self.jobs)}
        for answer in self.answers_of_fallbacks.values():
            reasons.setdefault(answer.method, answer.reason)
        return _joined([estimates[index] for index in range(len(self.jobs))], reasons.values())


def _joined(estimates: list[Estimate], reasons: Iterable[str]) -> Estimate:
    """The members' estimates as one. Details are kept if all have the same shape."""

    def layout(details: Any) -> Hashable:
        return jax.tree.structure(details), *map(np.shape, jax.tree.leaves(details))

    details_stack = len({layout(estimate.details) for estimate in estimates}) == 1
    labels: dict[str, Any] = {
        "method": "+".join(dict.fromkeys(estimate.method for estimate in estimates)),
        "approximate": any(estimate.approximate for estimate in estimates),
        "reason": " ".join(reasons),
    }
    if not details_stack:
        labels["details"] = None
    return stacked([replace(without_summary(estimate), **labels) for estimate in estimates])
