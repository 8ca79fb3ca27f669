"""Running a group of members side by side, in rounds.

A round takes the blocks that members want before their next decisions, several of one member if
few are left, so the device stays full however unequal their runs are. The rounds follow from the
schedules alone, and not from the number of cores or devices.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import profile
from rarejax.core.estimate import Estimate, revise, without_summary
from rarejax.core.registry import Options
from rarejax.core.trees import member
from rarejax.core.types import AnyArray, PyTree, UInt
from rarejax.core.work import Work, run_block
from rarejax.driver import float32
from rarejax.driver.batch.chunks import Mapped, Places, RowFunction
from rarejax.driver.batch.planning import Group, Rows, Study
from rarejax.driver.batch.schedules import Counts, Schedules, as_schedule, has_started
from rarejax.driver.stopping import Schedule
from rarejax.driver.storage.checkpoint import Checkpoint

# These affect only how soon progress is shown and kept, and what the host spends on each round. On
# a CPU, a round of this many evaluations takes about a second.
_EVALS_IN_ROUND = 2**23
_FEWEST_BLOCKS_IN_ROUND = 16
_MOST_BLOCKS_IN_ROUND = 2**12
_MOST_BLOCKS_IN_WIDE_ROUND = 2**15
# Choosing a round takes a pass over the members, so it has a block for at least one in this many.
_MOST_MEMBERS_PER_BLOCK = 16

# Tuned: how often a stack is taken to be sampled, in judging whether compiling will be repaid. It
# trades the first call against the second in `bench.stacks`.
_EXPECTED_ASKS = 2


class Sampler(NamedTuple):
    """What the members of a group share."""

    estimator: Callable[..., Estimate]
    n: Any
    options: Options
    own_options: Callable[[Any, PyTree], Options] | None

    @classmethod
    def of(cls, group: Group) -> "Sampler":
        plan = group.job.plan
        return cls(group.job.method.estimator, plan.n, dict(plan.options), group.own_options)

    def work(self, row: Rows) -> Work:
        own = {} if self.own_options is None else self.own_options(row.model, row.own)
        return Work(self.estimator, row.key, row.model, self.n, {**self.options, **own})


def _draw_block(sampler: Sampler, row: Rows, number: UInt[AnyArray, ""]) -> Estimate:
    return run_block(sampler.work(row), number)


def _solve(sampler: Sampler, row: Rows, _: UInt[AnyArray, ""]) -> Estimate:
    work = sampler.work(row)
    return without_summary(work.estimator(work.model, **work.options))


def over_members(
    study: Study, group: Group, function: RowFunction, shared: PyTree, rows: PyTree
) -> Mapped:
    """`function` for the members of a group, in the tiles and the precision of its method."""
    samples = group.job.in_blocks
    with profile.side_by_side():
        device = profile.current()
        tiling = study.tiling(device.sampled_tile if samples else device.solved_tile)
        return Mapped(function, shared, rows, tiling, samples and group.job.in_float32)


def solve_group(study: Study, group: Group) -> Estimate:
    """A deterministic method's answer for each member."""
    solver = over_members(study, group, _solve, Sampler.of(group), group.rows)
    return revise(solver.of_every_row(), extra_evals=group.pilot_evals)


def blocks_in_round(group: Group, n: Any) -> int:
    """The most blocks of size `n` to draw between two visits to the host."""
    evals_per_n = group.job.plan.evals_per_n
    blocks = 0 if evals_per_n is None else int(_EVALS_IN_ROUND / (n * evals_per_n))
    blocks = min(max(blocks, _FEWEST_BLOCKS_IN_ROUND), _MOST_BLOCKS_IN_ROUND)
    blocks = min(blocks * profile.current().block_growth, _MOST_BLOCKS_IN_WIDE_ROUND)
    return max(blocks, len(group.members) // _MOST_MEMBERS_PER_BLOCK)


class GroupRun:
    """The run of a group whose method draws blocks."""

    def __init__(
        self, study: Study, group: Group, checkpoint: Checkpoint, stored: list[Any]
    ) -> None:
        self.group = group
        self._study = study
        self._places = np.arange(len(group.members))
        self._sampler = self._sampler_for(group.rows)
        self._blocks_in_round = blocks_in_round(group, group.job.plan.n)
        self._aligned = not study.common_random_numbers
        job = group.job
        self.schedules = Schedules(job.goal, group.pilot_evals, group.blocks, group.may_turn)
        if job.goal.max_evals is not None:
            evals_per_block = np.sum(job.plan.n) * (job.plan.evals_per_n or np.inf)
            affordable = (job.goal.max_evals - group.pilot_evals) / evals_per_block
            self.schedules.keep_within(affordable.astype(np.int64))
        for state in stored:
            self._resume(state, checkpoint)

        self._rounding = float32.NO_ROUNDING
        if job.in_float32:
            self._rounding = float32.rounding_of(group.rows.model, self._first_blocks_of)

    def _sampler_for(self, rows: Rows) -> Mapped:
        return over_members(self._study, self.group, _draw_block, Sampler.of(self.group), rows)

    def _first_blocks_of(self, models: Any) -> Estimate:
        return self._sampler_for(self.group.rows._replace(model=models))(self._places)

    def _foreseen(self) -> float:
        """The blocks that are likely to be drawn, if the method may run in NumPy at all."""
        if self.group.job.plan.uncompiled is None:
            return np.inf
        # A run that has a little more to do than was planned keeps to the route that it is on.
        blocks = max(self.group.blocks.sum(), self.schedules.state["target"].sum() / 2)
        return _EXPECTED_ASKS * blocks

    def _resume(self, stored: dict[str, Any], checkpoint: Checkpoint) -> None:
        """Take over the members that a stored group has in common with this one."""
        _, places, stored_places = np.intersect1d(
            self.group.members, stored["members"], return_indices=True
        )
        state = stored["schedules"]
        if not len(places) or "pool" not in state or state["pool"].method != self.method:
            return
        started = has_started(state)[stored_places]
        places = places[started]
        stored_places = stored_places[started]
        if not len(places):
            return
        first_block = self._sampler(places[:1], foreseen=self._foreseen())
        schedule = as_schedule(self.group.job.goal, state, stored_places[0])
        checkpoint.resumed(self.group.job, schedule.state(), lambda: member(first_block, 0))
        if checkpoint.sets_aside:
            return
        self.schedules.adopt(places, member(state, stored_places), first_block)
        self._aligned = stored["aligned"]

    @property
    def method(self) -> str:
        return self.group.job.plan.method

    @property
    def started(self) -> bool:
        """Whether every member has an answer."""
        return bool(self.schedules.started.all())

    @property
    def unfinished(self) -> int:
        return int(np.count_nonzero(self.schedules.wanted > 0))

    def _wanted(self) -> Counts:
        wanted = self.schedules.wanted
        if self._aligned:
            return wanted
        # With common random numbers, every pilot ends before any main run starts.
        of_pilots = np.where(self.schedules.piloting, wanted, 0)
        if of_pilots.any():
            return of_pilots
        self.schedules.align()
        self._aligned = True
        return self.schedules.wanted

    def _next_round(self, is_late: bool) -> tuple[Places, Counts]:
        """The members that are to draw, and how many blocks each."""
        done = self.schedules.done
        wanted = (~self.schedules.started).astype(np.int64) if is_late else self._wanted()
        if self.group.job.goal.max_evals is not None:
            # Blocks may differ in cost, so the end of a budget is approached by halves.
            wanted = (wanted + 1) // 2
        most = self._blocks_in_round
        # Those that have drawn least go first, so that a deadline finds all about equally far.
        due = np.flatnonzero(wanted > 0)
        due = np.sort(due[np.argsort(done[due], kind="stable")[:most]])
        wanted = wanted[due]
        each = 1
        while each < wanted.max(initial=0) and np.minimum(wanted, 2 * each).sum() <= most:
            each *= 2
        return due, np.minimum(wanted, each)

    def advance(self, is_late: bool) -> Iterator[Iterable[Schedule]]:
        """Draw one round. If it `is_late`, that is only a first block for those that have none.

        Yields:
            Whenever blocks have been pooled, the schedules that moved on. Each is made only if it
            is asked for.
        """
        due, counts = self._next_round(is_late)
        if not len(due):
            return
        owners = np.repeat(due, counts)
        ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
        blocks = self._sampler(
            owners,
            self.schedules.done[owners] + ranks,
            foreseen=self._foreseen(),
            expired=lambda: not is_late and self.group.job.goal.expired,
        )
        drawn = np.arange(len(blocks.value))
        steps = [drawn]
        # Long blocks are few, and can be pooled and reported one by one like a single model's.
        if self._blocks_in_round <= _FEWEST_BLOCKS_IN_ROUND:
            steps = [drawn[ranks[drawn] == rank] for rank in np.unique(ranks[drawn])]
        for step in steps:
            step = step[self.schedules.wanted[owners[step]] > 0]
            if len(step):
                self.schedules.add(owners[step], member(blocks, step))
                yield map(self.schedules.of_member, np.unique(owners[step]))

    def state(self) -> dict[str, Any]:
        members = self.group.members
        return {"members": members, "aligned": self._aligned, "schedules": self.schedules.state}

    def results(self, interrupted: bool) -> Estimate:
        results = self.schedules.results(interrupted)
        return float32.judged(results, self._rounding, self.group.job.method)
