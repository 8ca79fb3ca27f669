"""Bringing every member of a stack of models to its goal, in chunks that fit memory."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import Key, PyTree, ceil_div, next_power_of_two
from rarejax.core.estimate import Estimate, revise
from rarejax.core.graph import cost
from rarejax.core.host import repeated
from rarejax.core.keys import folded_on_host, from_words
from rarejax.core.staged import traced
from rarejax.core.work import run_block
from rarejax.driver import single
from rarejax.driver.checkpoint import Checkpoint
from rarejax.driver.planning import Job, Request, make_job
from rarejax.driver.routes import routed
from rarejax.driver.stopping import Schedule
from rarejax.driver.workers import Tasks, member, on_any_host, results, stacked

_ACCELERATOR_BYTES = 2**30
_CACHE_BYTES = 2**23


def _solve_chunk(shared: Any, models: Any) -> Estimate:
    estimator, options = shared
    return eqx.filter_vmap(lambda model: estimator(model, **options))(models)


def _draw_chunk(shared: Any, items: Any) -> Estimate:
    estimator, n, options = shared

    def draw(item: Any) -> Estimate:
        key, salt, index, model, own_options = item
        key = jax.random.key_data(jax.random.fold_in(from_words(key), salt))
        return run_block((estimator, key, model, n, options | own_options), index)

    if (
        len(items[0]) == 1
    ):  # Mapping turns each conditional into both its branches, so do not map one item.
        return _stack_of_one(draw(member(items, 0)))
    return eqx.filter_vmap(draw)(items)


def _stack_of_one(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None] if eqx.is_array(leaf) else leaf, tree)


def _chunk_size(function: Any, shared: Any, one: Any, count: int, on_cpu: int) -> int:
    """How many items like `one` to run together. A CPU is fastest when they fit its cache."""
    cpu = jax.default_backend() == "cpu"
    if cpu and on_cpu == 1:
        return 1
    graph = traced(function, shared, one).whole.graph
    fitting = (_CACHE_BYTES if cpu else _ACCELERATOR_BYTES) // max(cost.working_bytes(graph), 1)
    return int(
        np.clip(
            next_power_of_two(fitting) // 2,
            1,
            min(on_cpu if cpu else 2**16, next_power_of_two(count)),
        )
    )


def _in_chunks(
    function: Any, shared: Any, take: Callable[[np.ndarray], Any], members: np.ndarray, size: int
) -> Tasks:
    """Tasks of `size` members each. The last repeats its final member, so that there is one shape
    to compile.
    """
    padded = members[
        np.minimum(np.arange(ceil_div(len(members), size) * size), len(members) - 1)
    ].reshape(-1, size)
    return Tasks(function, shared, lambda i: take(padded[i]), 0, lambda: len(padded))


def _shape(job: Job) -> Any:
    """Jobs with the same shape can share a compiled chunk."""
    leaves, tree = jax.tree.flatten((job.plan.n, dict(job.plan.options), job.plan.model))
    return (
        job.plan.method,
        job.plan.block is None,
        tree,
        tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves),
    )


class _Batch:
    """The members that are sampled, advanced together a block at a time."""

    def __init__(
        self, stack: Any, jobs: list[Job], common: bool, chunk: int | None, checkpoint: Checkpoint
    ) -> None:
        self.stack = stack
        self.jobs = jobs
        self.common = common
        self.chunk = chunk
        self.checkpoint = checkpoint
        self.shared_plan = all(job is jobs[0] and job.plan.model is None for job in jobs)
        self.sizes = dict[Any, int]()
        self.shapes = [0 if self.shared_plan or not job.in_blocks else _shape(job) for job in jobs]
        with repeated(len(jobs)):
            self.answers = {
                i: single.at_once(job, member(stack, i))
                for i, job in enumerate(jobs)
                if not job.in_blocks
            }
        self.aligned, states = checkpoint.state.get("batch", (not common, {}))
        sampled = [i for i in range(len(jobs)) if i not in self.answers]
        # The length that a planner has fixed is that of the member it planned for.
        plans = [replace(job.plan, blocks=None) if self.shared_plan else job.plan for job in jobs]
        self.schedules = {
            i: checkpoint.resumed(jobs[i], states[i], functools.partial(self._first_block, i))
            if i in states
            else Schedule.of(plans[i], jobs[i].goal)
            for i in sampled
        }

    def _first_block(self, i: int) -> Estimate:
        return next(self._blocks([i], {i: 0}))[1]

    def _blocks(self, members: list[int], index: dict[int, int]) -> Iterator[tuple[int, Estimate]]:
        """Block `index[i]` of each of `members`, which have one shape."""
        job = self.jobs[members[0]]
        if job.plan.block is not None:
            for i in members:
                yield i, single.one_block(self.jobs[i], None, index[i])
            return
        shared = (
            job.method.estimator,
            job.plan.n,
            dict(job.plan.options) if self.shared_plan else {},
        )

        def take(chosen: np.ndarray) -> Any:
            counters = np.array([(self._salt(i), index[i]) for i in chosen], np.uint32).T
            options = (
                {}
                if self.shared_plan
                else stacked([dict(self.jobs[i].plan.options) for i in chosen])
            )
            models = [self.jobs[i].plan.model for i in chosen]
            return (
                np.stack([self.jobs[i].key for i in chosen]),
                *counters,
                member(self.stack, chosen) if job.plan.model is None else stacked(models),
                options,
            )

        if (shape := self.shapes[members[0]]) not in self.sizes:
            one = take(np.array(members[:1]))
            self.sizes[shape] = self.chunk or _chunk_size(
                _draw_chunk, shared, one, len(self.jobs), on_cpu=1
            )
        size = self.sizes[shape]
        with contextlib.closing(
            results(_in_chunks(_draw_chunk, shared, take, np.array(members), size))
        ) as chunks:
            blocks = (member(made, j) for made in chunks for j in range(size))
            yield from zip(members, blocks, strict=False)

    def _salt(self, i: int) -> int:
        return 0 if self.common else i

    def _due(self) -> list[int]:
        """The members that need another block. With common random numbers, all finish their pilots
        first.
        """
        if not self.aligned:
            if piloting := [i for i, s in self.schedules.items() if s.piloting and not s.finished]:
                return piloting
            waiting = [s for s in self.schedules.values() if s.pool is None]
            done, length = (
                max(xs, default=0)
                for xs in ([s.done for s in waiting], [s.target - s.done for s in waiting])
            )
            for schedule in waiting:
                schedule.align(done, done + length)
            self.aligned = True
        return [i for i, schedule in self.schedules.items() if not schedule.finished]

    def run(self, report: single.Report) -> Estimate:
        interrupted = False
        goal = self.jobs[0].goal
        try:
            while (due := self._due()) and not (self._started and on_any_host(goal.expired)):
                for shape in dict.fromkeys(self.shapes[i] for i in due):
                    members = [i for i in due if self.shapes[i] == shape]
                    for i, block in self._blocks(
                        members, {i: self.schedules[i].done for i in members}
                    ):
                        self.schedules[i] = self.schedules[i].after(block)
                        report(self.schedules[i])
                self.checkpoint.save("batch", self._state, self._result)
        except KeyboardInterrupt:
            if not self._started:
                raise
            interrupted = True
        self.checkpoint.save("batch", self._state, self._result, now=True)
        return self._result(interrupted)

    @property
    def _started(self) -> bool:
        return all(schedule.done for schedule in self.schedules.values())

    def _state(self) -> Any:
        return self.aligned, {i: schedule.state() for i, schedule in self.schedules.items()}

    def _result(self, interrupted: bool = False) -> Estimate:
        parts = self.answers | {
            i: s.result(interrupted and not s.finished) for i, s in self.schedules.items()
        }
        return _joined([parts[i] for i in range(len(self.jobs))], self.jobs)


def _joined(parts: list[Estimate], jobs: list[Job]) -> Estimate:
    """The members' estimates as one. Details are kept if all have the same shape."""
    alike = (
        len(
            {
                (jax.tree.structure(p.details), *map(np.shape, jax.tree.leaves(p.details)))
                for p in parts
            }
        )
        == 1
    )
    labels: Any = {
        "method": "+".join(dict.fromkeys(part.method for part in parts)),
        "approximate": any(part.approximate for part in parts),
        "reason": " ".join({job.plan.method: job.plan.reason for job in reversed(jobs)}.values()),
    }
    return stacked(
        [replace(p, details=p.details if alike else None, _summary=None, **labels) for p in parts]
    )


def run(
    key: Key,
    stack: Any,
    request: Request,
    common: bool,
    chunk: int | None,
    report: single.Report,
    checkpoint: Checkpoint,
) -> Estimate:
    shape = stack.stack_shape
    count = int(np.prod(stack.stack_shape))
    stack = _reshaped(stack, len(shape), (count,))
    hardest = request.family.hardest
    job = None if hardest is None else make_job(key, member(stack, hardest(stack)), request)
    if job is not None:
        checkpoint.vouch([job], stack)
    if job is not None and not job.method.samples:
        result = _solved(stack, job, count, chunk)
        checkpoint.save("batch", lambda: (True, {}), lambda: result, now=True)
    elif job is not None and job.in_blocks:
        if job.plan.evals_per_n is not None and request.goal.max_evals is None:
            n = max(
                job.plan.n // min(next_power_of_two(count / 32), 32), 64
            )  # Many members: smaller blocks.
            job = replace(job, plan=replace(job.plan, n=n))
        result = _Batch(stack, [job] * count, common, chunk, checkpoint).run(report)
    else:
        # A proposal tuned to one member could be confidently wrong for another, so each gets its
        # own.
        models = [member(stack, i) for i in range(count)]
        keys = [key if common else folded_on_host(key, i) for i in range(count)]
        _, states = checkpoint.state.get("batch", (None, {}))
        with repeated(count):
            jobs = [
                checkpoint.job(keys[i], models[i], request, states.get(i)) for i in range(count)
            ]
        checkpoint.vouch(jobs, stack)
        jobs = routed(jobs, models)
        result = _Batch(stack, jobs, common, chunk, checkpoint).run(report)
    return _reshaped(result, 1, shape)


def _solved(stack: Any, job: Job, count: int, chunk: int | None) -> Estimate:
    shared = (job.method.estimator, dict(job.plan.options))
    members = np.arange(count)
    size = chunk or _chunk_size(_solve_chunk, shared, member(stack, members[:1]), count, on_cpu=256)
    tasks = _in_chunks(_solve_chunk, shared, lambda chosen: member(stack, chosen), members, size)
    program = traced(_solve_chunk, shared, tasks.item(0))
    if program.whole.repays_compiling(tasks.end()):
        chunks = list(results(tasks))
    else:
        chunks = list(results(replace(tasks, function=program.on_numpy, on_host=True)))
    joined = jax.tree.map(
        lambda *leaves: np.concatenate(leaves)[:count] if eqx.is_array(leaves[0]) else leaves[0],
        *chunks,
    )
    return revise(joined, reason=job.plan.reason)


def _reshaped(tree: PyTree, axes: int, shape: tuple[int, ...]) -> PyTree:
    return jax.tree.map(
        lambda leaf: leaf.reshape(shape + leaf.shape[axes:]) if eqx.is_array(leaf) else leaf, tree
    )
