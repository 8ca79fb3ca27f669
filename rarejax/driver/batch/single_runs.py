"""The members of a stack that the host takes one at a time: black boxes, and very short runs."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from rarejax.core.estimate import Estimate
from rarejax.core.host import repeated
from rarejax.core.trees import member
from rarejax.driver import fallback, single
from rarejax.driver.batch.planning import Study
from rarejax.driver.planning import Job
from rarejax.driver.stopping import Schedule
from rarejax.driver.storage.checkpoint import Checkpoint

State = tuple[bool, dict[int, dict[str, Any]]]
"""Whether the main runs have been aligned, and the state of each member's schedule."""


class SingleRuns:
    """They take turns, a block each, so that a deadline finds all about equally far."""

    def __init__(
        self, study: Study, jobs: Mapping[int, Job], checkpoint: Checkpoint, stored: State
    ) -> None:
        self.jobs = jobs
        self._study = study
        self._aligned, states = stored
        self._turn: list[int] = []
        self._answers = {}
        self.schedules: dict[int, Schedule] = {}
        with repeated(len(jobs)):
            for index, job in jobs.items():
                if not job.in_blocks:
                    self._answers[index] = single.at_once(job, member(study.models, index))
                elif index in states:
                    first_block = functools.partial(self._block, index, 0)
                    self.schedules[index] = checkpoint.resumed(job, states[index], first_block)
                else:
                    self.schedules[index] = Schedule.of(job.plan, job.goal)
        self._unstarted = {
            index for index, each in self.schedules.items() if (each.pool or each.pilot) is None
        }
        self._unfinished = set(filter(self._goes_on, self.schedules))

    def _block(self, index: int, number: int) -> Estimate:
        job = self.jobs[index]
        model = None if job.plan.block is not None else member(self._study.models, index)
        return single.one_block(job, model, number)

    def _goes_on(self, index: int) -> bool:
        schedule = self.schedules[index]
        return not schedule.finished and not fallback.should_abandon(self.jobs[index], schedule)

    @property
    def started(self) -> bool:
        """Whether every member has an answer."""
        return not self._unstarted

    @property
    def unfinished(self) -> int:
        return len(self._unfinished)

    def _due(self) -> list[int]:
        if not self._aligned:
            # With common random numbers, every pilot ends before any main run starts.
            piloting = [index for index in self._unfinished if self.schedules[index].piloting]
            if piloting:
                return sorted(piloting)
            self._align()
        return sorted(self._unfinished)

    def _align(self) -> None:
        """Give all the main runs the same blocks: as many as the longest needs."""
        waiting = [schedule for schedule in self.schedules.values() if schedule.pool is None]
        start = max((schedule.done for schedule in waiting), default=0)
        length = max((schedule.target - schedule.done for schedule in waiting), default=0)
        for schedule in waiting:
            if schedule.pilot is None and schedule.goal.max_evals is not None:
                # No block has shown its cost, so it keeps the length that its planner could afford.
                schedule.target += start - schedule.done
                schedule.done = start
            else:
                schedule.align(start, start + length)
        self._aligned = True
        self._unfinished = set(filter(self._goes_on, self.schedules))

    def advance(self, is_late: bool) -> Iterator[Iterable[Schedule]]:
        """Draw the next member's block. If it `is_late`, that is only one that has none."""
        if is_late:
            self._turn = sorted(self._unstarted)[:1]
        self._turn = self._turn or self._due()[::-1]
        if not self._turn:
            return
        index = self._turn.pop()
        schedule = self.schedules[index]
        self.schedules[index] = schedule.after(self._block(index, schedule.done))
        self._unstarted.discard(index)
        if not self._goes_on(index):
            self._unfinished.discard(index)
        yield [self.schedules[index]]

    def state(self) -> State:
        return self._aligned, {index: each.state() for index, each in self.schedules.items()}

    def results(self, interrupted: bool) -> dict[int, Estimate]:
        results = dict(self._answers)
        for index, schedule in self.schedules.items():
            results[index] = schedule.result(interrupted and not schedule.finished)
        return results
