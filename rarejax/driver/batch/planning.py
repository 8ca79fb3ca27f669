"""Dividing a stack into groups whose members can run side by side.

A proposal that is tuned to one member could be confidently wrong for another. So members share a
whole plan only where their family says that it is safe. Otherwise the family prepares each of them
in arrays, on the device. Those that it cannot vouch for are planned one at a time, like any single
model, or take the plan of a close neighbour. They are then grouped by the shape of their plans.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import profile, trees
from rarejax.core.arrays import next_power_of_two
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, as_stack
from rarejax.core.host import repeated
from rarejax.core.keys import KeyWords, fold_words, folded_on_host, from_words, key_words
from rarejax.core.registry import Members, Options, Stack, StackPlan
from rarejax.core.trees import layout, map_arrays, member, selected
from rarejax.core.types import AnyArray, Bool, Int, Key, PyTree, UInt
from rarejax.core.validation import as_count
from rarejax.driver.batch.chunks import Mapped, Tiling
from rarejax.driver.planning import Job, Request, make_job, requested_job
from rarejax.driver.routes import routed
from rarejax.driver.storage.checkpoint import Checkpoint

# Tuned: one model's block is often far more than a member of a stack needs, and the waste adds up.
# So beyond this many members the blocks shrink, by at most the same factor. Checked on the stack of
# `bench.batches`.
_MEMBERS_WITH_FULL_BLOCKS = 32
_LEAST_BLOCK = 64

# An array of this size is worth passing once if all members have the same. A smaller one is not,
# since the compiled code would then depend on which of them happen to agree.
_LEAST_SHARED_SIZE = 256

_STREAM_OF_PLANNERS = 2**32 - 1  # No member has this number.


class Rows(NamedTuple):
    """What the members of a group may differ in, along the first axis of every array."""

    key: KeyWords
    """That of the member's blocks."""
    model: Any
    own: PyTree


@dataclass(frozen=True)
class Group:
    """Members that run side by side.

    Attributes:
        members: Their places in the stack.
        job: What they share.
        rows: What they do not.
        own_options: Gives a member's further options, from its model and `rows.own`.
        pilot_evals: The evaluations that planning each took.
        blocks: The length that the planner has fixed for each, or 0.
        may_turn: Which have another plan to turn to, if this one does not hold.
    """

    members: Members
    job: Job
    rows: Rows
    own_options: Callable[[Any, PyTree], Options] | None
    pilot_evals: Int[np.ndarray, " members"]
    blocks: Int[np.ndarray, " members"]
    may_turn: Bool[np.ndarray, " members"]


@dataclass
class Plans:
    """How every member of a stack is to be run.

    Attributes:
        groups: Those that run side by side.
        single: The job of each of the others: black boxes, short runs, and answers of planners.
        own_jobs: For each member that was planned by itself, its job as it would be compiled.
    """

    groups: list[Group] = field(default_factory=list)
    single: dict[int, Job] = field(default_factory=dict)
    own_jobs: dict[int, Job] = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """A stack along one axis, and what is asked of it."""

    key: Key
    models: Any
    shape: tuple[int, ...]
    """The axes that the user gave it."""
    request: Request
    common_random_numbers: bool
    chunk: int | None

    @classmethod
    def of(
        cls, key: Key, stack: Any, request: Request, common_random_numbers: bool, chunk: int | None
    ) -> "Study":
        shape = stack.stack_shape
        if not math.prod(shape):
            raise ModelError(f"This stack of shape {shape} has no members. Give it at least one.")
        models = trees.reshaped(stack, len(shape), (math.prod(shape),))
        chunk = None if chunk is None else as_count("chunk", chunk)
        return cls(key, models, shape, request, common_random_numbers, chunk)

    @property
    def count(self) -> int:
        return self.models.stack_shape[0]

    def keys(self, words: KeyWords, members: Any) -> KeyWords:
        """The key of each of these members, from one key or one for each."""
        streams = np.asarray(members) * (not self.common_random_numbers)
        return fold_words(words, streams)

    def solved_on_host(self) -> Estimate | None:
        """The exact answers, if a CPU has them soonest with nothing traced."""
        request = self.request
        solve = request.family.solve_stack
        is_plain = profile.current().name == "cpu" and not request.in_float32
        if solve is None or not is_plain or request.method not in ("auto", "exact"):
            return None
        result = solve(self.models, request.goal, request.options)
        return (
            None if result is None else trees.reshaped(as_stack(result, self.count), 1, self.shape)
        )

    def tiling(self, usual: tuple[int, int]) -> Tiling:
        return Tiling(*usual) if self.chunk is None else Tiling(self.chunk, self.chunk)


def plan_stack(study: Study, checkpoint: Checkpoint, stored: Mapping[int, Any]) -> Plans:
    """`stored` has the state of each member that an earlier run drew by itself."""
    plans = Plans(groups=[_group_of(study, plan) for plan in _plans_in_arrays(study)])
    grouped = np.concatenate([np.zeros(0, int), *(group.members for group in plans.groups)])
    others = np.setdiff1d(np.arange(study.count), grouped).tolist()
    lenders = _lenders(study, others)
    plans.own_jobs = _job_for_each(study, sorted(set(lenders.values())), checkpoint, stored)
    # Only a sampler's plan can be lent. Any other may hold its own member's answer.
    unserved = [
        index
        for index, lender in lenders.items()
        if index != lender and not plans.own_jobs[lender].in_blocks
    ]
    plans.own_jobs |= _job_for_each(study, unserved, checkpoint, stored)
    lenders |= {index: index for index in unserved}
    jobs = [*(group.job for group in plans.groups), *plans.own_jobs.values()]
    checkpoint.check_functions(jobs, study.models)

    alike: dict[Hashable, dict[int, Job]] = {}
    on_route = _routed(study, plans.own_jobs)
    signatures = {index: _signature(job) for index, job in on_route.items()}
    for index, lender in lenders.items():
        job = on_route[lender]
        if job.in_blocks and job.plan.block is None:
            alike.setdefault(signatures[lender], {})[index] = job
        else:
            plans.single[index] = job
    plans.groups += [_group_of_jobs(study, jobs) for jobs in alike.values()]
    return plans


def plan_singly(study: Study, checkpoint: Checkpoint, stored: Mapping[int, Any]) -> Plans:
    """The plans for a checkpoint that has a schedule for each member, and no groups."""
    members = list(range(study.count))
    if study.request.family.hardest is None:
        own_jobs = _job_for_each(study, members, checkpoint, stored)
    else:
        own_jobs = dict.fromkeys(members, _shared_job(study))
    checkpoint.check_functions(list(own_jobs.values()), study.models)

    def with_own_stream(index: int, job: Job) -> Job:
        return job if job.plan.block is not None else replace(job, key=study.keys(job.key, index))

    jobs = {index: with_own_stream(index, job) for index, job in _routed(study, own_jobs).items()}
    return Plans(single=jobs, own_jobs=jobs)


def _plans_in_arrays(study: Study) -> Sequence[StackPlan]:
    request = study.request
    family = request.family
    if family.hardest is not None:
        job = _shared_job(study)
        if job.method.samples and not job.in_blocks:
            return []
        # The length that a planner has fixed is right only for the member that it planned for.
        plan = replace(job.plan, blocks=None)
        return [StackPlan(np.arange(study.count), plan, is_provisional=plan.fallback is not None)]
    if family.plan_stack is None:
        return []
    stack = _for_planner(study)
    with profile.planning():
        plans = family.plan_stack(stack, request.method, request.goal, request.options)
    return [_as_requested(study, plan) for plan in plans if len(plan.members)]


def _lenders(study: Study, members: list[int]) -> dict[int, int]:
    """For each of `members`, the member whose plan it is to take, which may be itself."""
    neighbours = study.request.family.neighbours
    if neighbours is None or not members:
        return {index: index for index in members}
    stack = _for_planner(study)
    with profile.planning():
        lenders = neighbours(stack, study.request.goal)
    return {index: int(lenders[index]) for index in members}


def _for_planner(study: Study) -> Stack:
    planner_key = fold_words(key_words(study.key), _STREAM_OF_PLANNERS)
    # With one generator on all devices, a member's plan is the same wherever it is made.
    with profile.side_by_side(), profile.same_draws_everywhere():
        on_device = profile.current()

    def each(function: Callable[..., PyTree], rows: PyTree, *shared: PyTree) -> PyTree:
        with profile.using(on_device):
            tiling = study.tiling(on_device.solved_tile)
            mapped = Mapped(_with_key, (function, fold_words(planner_key, 0), shared), rows, tiling)
        return mapped.of_every_row()

    return Stack(study.models, study.count, from_words(planner_key), each)


def _with_key(fixed: tuple[Any, KeyWords, PyTree], row: PyTree, _: UInt[AnyArray, ""]) -> PyTree:
    function, key, shared = fixed
    return function(from_words(key), row, *shared)


def _as_requested(study: Study, stack_plan: StackPlan) -> StackPlan:
    job = requested_job(study.key, stack_plan.plan, study.request)
    # A planner that has looked at each member has sized the blocks for a stack already.
    if stack_plan.own is None and stack_plan.pilot_evals is None:
        job = _with_blocks_for(len(stack_plan.members), job)
    return replace(stack_plan, plan=job.plan)


def _shared_job(study: Study) -> Job:
    """The job of the hardest member."""
    request = study.request
    family = request.family
    assert family.hardest is not None
    if family.for_stack is not None and request.method in ("auto", "exact"):
        request = replace(request, options=family.for_stack(study.models, request.options))
    job = make_job(study.key, member(study.models, family.hardest(study.models)), request)
    return _with_blocks_for(study.count, job)


def _with_blocks_for(count: int, job: Job) -> Job:
    """The job, with smaller blocks if there are many members and its method allows."""
    if job.plan.evals_per_n is None or job.goal.max_evals is not None:
        return job
    shrinkage = next_power_of_two(count / _MEMBERS_WITH_FULL_BLOCKS)
    n = job.plan.n // min(shrinkage, _MEMBERS_WITH_FULL_BLOCKS)
    return replace(job, plan=replace(job.plan, n=max(n, _LEAST_BLOCK)))


def _group_of(study: Study, stack_plan: StackPlan) -> Group:
    request = study.request
    members = stack_plan.members
    plan = stack_plan.plan
    key = key_words(study.key)
    job = Job(request.family, request.family[plan.method], plan, request.goal, key)
    models = study.models if stack_plan.models is None else stack_plan.models

    def for_each(given: np.ndarray | None, otherwise: int) -> np.ndarray:
        return np.full(len(members), otherwise) if given is None else given

    return Group(
        members=members,
        job=replace(job, in_float32=request.in_float32),
        rows=Rows(study.keys(key, members), selected(models, members), stack_plan.own),
        own_options=stack_plan.own_options,
        pilot_evals=for_each(stack_plan.pilot_evals, plan.pilot_evals),
        blocks=for_each(stack_plan.blocks, plan.blocks or 0),
        may_turn=np.full(len(members), stack_plan.is_provisional),
    )


def _job_for_each(
    study: Study, members: list[int], checkpoint: Checkpoint, stored: Mapping[int, Any]
) -> dict[int, Job]:
    jobs = {}
    with repeated(len(members)):
        for index in members:
            key = study.key if study.common_random_numbers else folded_on_host(study.key, index)
            model = member(study.models, index)
            jobs[index] = checkpoint.job(key, model, study.request, stored.get(index))
    return jobs


def _routed(study: Study, jobs: dict[int, Job]) -> dict[int, Job]:
    models = [member(study.models, index) for index in jobs]
    return dict(zip(jobs, routed(list(jobs.values()), models), strict=True))


def _signature(job: Job) -> Hashable:
    """Jobs with the same signature can share compiled code."""
    return job.plan.method, layout((job.plan.n, dict(job.plan.options), job.plan.model))


def _as_they_are(model: Any, options: Options) -> Options:
    return options


def _group_of_jobs(study: Study, jobs: dict[int, Job]) -> Group:
    members = np.array(list(jobs))
    plans = [job.plan for job in jobs.values()]
    first = jobs[members[0]]
    if first.plan.model is None:
        models = selected(study.models, members)
    else:
        models = _stacked([plan.model for plan in plans])
    keys = study.keys(np.stack([job.key for job in jobs.values()]), members)
    return Group(
        members=members,
        job=replace(first, plan=replace(first.plan, options={})),
        rows=Rows(keys, models, _stacked([dict(plan.options) for plan in plans])),
        own_options=_as_they_are,
        pilot_evals=np.array([plan.pilot_evals for plan in plans]),
        blocks=np.array([plan.blocks or 0 for plan in plans]),
        may_turn=np.array([plan.fallback is not None for plan in plans]),
    )


def _stacked(members: Sequence[PyTree]) -> PyTree:
    """Along a new leading axis, with one copy of each large array that they all agree in."""

    def stack(first: Any, *others: Any) -> np.ndarray:
        is_large = first.size >= _LEAST_SHARED_SIZE
        if is_large and all(other is first or np.array_equal(other, first) for other in others):
            return trees.repeated(first, len(members))
        return np.stack([first, *others])

    return map_arrays(stack, *members)
