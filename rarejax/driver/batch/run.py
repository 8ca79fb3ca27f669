"""Bringing every member of a stack of models to its goal."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.estimate import Estimate, status_codes, without_summary
from rarejax.core.keys import folded_on_host
from rarejax.core.registry import Members
from rarejax.core.trees import concatenated, layout, map_arrays, member, reshaped
from rarejax.driver import fallback, single
from rarejax.driver.batch.group_run import GroupRun, solve_group
from rarejax.driver.batch.planning import Study, plan_singly, plan_stack
from rarejax.driver.batch.single_runs import SingleRuns
from rarejax.driver.planning import Job, make_job
from rarejax.driver.progress import Report
from rarejax.driver.storage.checkpoint import Checkpoint
from rarejax.driver.workers import on_any_host

# The sections of a checkpoint. The second has only a schedule for each member, as in format 1.
_SECTION = "stack"
_SECTION_WITHOUT_GROUPS = "batch"

_STREAM_OF_SECOND_PLANS = 2**32 - 2  # No member has this number.


class _Part(NamedTuple):
    """The answers of some members, along a first axis."""

    members: Members
    results: Estimate
    reason: str


class Batch:
    """The runs of all the members of a stack. Making it plans them.

    Attributes:
        plans: How each member was planned.
        solved: The groups with a deterministic method, each with its answers.
        group_runs: The runs of the other groups.
        single_runs: Those of the members that are in no group.
        turned: The second run of each member whose first did not hold.
        interrupted: Whether Ctrl-C ended the sampling.
    """

    def __init__(self, study: Study, checkpoint: Checkpoint) -> None:
        self.study = study
        self.turned: dict[int, single.Outcome] = {}
        self.interrupted = False
        self._checkpoint = checkpoint

        nothing: Any = not study.common_random_numbers, {}
        stored = checkpoint.state.get(_SECTION, {"single": nothing, "groups": []})
        _, schedules = of_single_runs = checkpoint.state.get(_SECTION_WITHOUT_GROUPS, nothing)
        self._has_groups = not schedules
        if self._has_groups:
            _, schedules = of_single_runs = stored["single"]
        self.plans = (plan_stack if self._has_groups else plan_singly)(study, checkpoint, schedules)

        groups = self.plans.groups
        self.solved = [
            (group, solve_group(study, group)) for group in groups if not group.job.in_blocks
        ]
        self.group_runs = [
            GroupRun(study, group, checkpoint, stored["groups"])
            for group in groups
            if group.job.in_blocks
        ]
        self.single_runs = SingleRuns(study, self.plans.single, checkpoint, of_single_runs)
        self._runs: list[GroupRun | SingleRuns] = [*self.group_runs, self.single_runs]

    def run(self, report: Report) -> Estimate:
        """The estimates of all the members, with the stack's leading axes."""
        self._sample(report)
        if not self.interrupted:
            self._turn_to_fallbacks(report)
        return self.result()

    def _sample(self, report: Report) -> None:
        """Draw blocks until every member has finished, or time or Ctrl-C ends it sooner."""
        goal = self.study.request.goal
        count = self.study.count
        try:
            while unfinished := [run for run in self._runs if run.unfinished]:
                # Every member gets a block, however late it is, so that each has an answer.
                is_late = on_any_host(goal.expired)
                if is_late and self._started:
                    break
                for run in unfinished:
                    for advanced in run.advance(is_late):
                        self._save()
                        finished = count - sum(each.unfinished for each in self._runs)
                        report.after_round(advanced, finished, count)
        except KeyboardInterrupt:
            if not self._started:
                self._save(now=True)
                raise
            self.interrupted = True
        self._save(now=True)

    @property
    def _started(self) -> bool:
        return all(run.started for run in self._runs)

    def _save(self, now: bool = False) -> None:
        def state() -> Any:
            if not self._has_groups:
                return self.single_runs.state()
            groups = [run.state() for run in self.group_runs]
            return {"single": self.single_runs.state(), "groups": groups}

        section = _SECTION if self._has_groups else _SECTION_WITHOUT_GROUPS
        self._checkpoint.save(section, state, lambda: self.result() if self._started else None, now)

    def _turn_to_fallbacks(self, report: Report) -> None:
        """Run again, one at a time, the members for which the method did not hold.

        These runs are not checkpointed. A resumed stack repeats them, with the same results.
        """
        goal = self.study.request.goal
        for index, result in self._faults():
            if on_any_host(goal.expired):
                break
            if goal.max_evals is not None and result.n_evals >= goal.max_evals:
                continue
            model = member(self.study.models, index)
            job = self._second_job(index, model, result)
            outcome = single.run(job, model, report, Checkpoint())
            if outcome.interrupted:
                break
            self.turned[index] = outcome
        if self.turned:
            self._save(now=True)

    def _faults(self) -> Iterator[tuple[int, Estimate]]:
        """Each member that has a plan to turn to and needs it, with its result."""
        for run in self.group_runs:
            if run.group.may_turn.any():
                results = run.results(interrupted=False)
                is_faulty = np.isin(status_codes(results), fallback.FAULTS_OF_METHOD)
                for place in np.flatnonzero(is_faulty & run.group.may_turn):
                    yield int(run.group.members[place]), member(results, place)
        for index, result in self.single_runs.results(interrupted=False).items():
            has_fallback = self.plans.single[index].plan.fallback is not None
            if has_fallback and result.status in fallback.FAULTS_OF_METHOD:
                yield index, result

    def _second_job(self, index: int, model: Any, result: Estimate) -> Job:
        spent = result.n_evals
        if index in self.plans.own_jobs and self._has_groups:
            return fallback.turned(self.plans.own_jobs[index], spent, str(result.status))
        # Its first plan was made for many members, and one of its own may do better.
        request = self.study.request
        most = request.goal.max_evals
        what_is_left = replace(request.goal, max_evals=None if most is None else most - spent)
        key = folded_on_host(folded_on_host(self.study.key, _STREAM_OF_SECOND_PLANS), index)
        job = make_job(key, model, replace(request, goal=what_is_left))
        plan = replace(job.plan, pilot_evals=job.plan.pilot_evals + spent)
        return replace(job, plan=plan, goal=request.goal)

    def result(self) -> Estimate:
        """The estimates so far."""
        parts = [_Part(group.members, each, group.job.plan.reason) for group, each in self.solved]
        for run in self.group_runs:
            reason = run.group.job.plan.reason
            parts.append(_Part(run.group.members, run.results(self.interrupted), reason))
        for index, result in self.single_runs.results(self.interrupted).items():
            parts.append(_of_one(index, result, self.plans.single[index].plan.reason))
        for index, outcome in self.turned.items():
            parts.append(_of_one(index, outcome.estimate, outcome.estimate.reason))
        return reshaped(_joined(parts, self.study.count), 1, self.study.shape)


def _of_one(index: int, result: Estimate, reason: str) -> _Part:
    along_axis = map_arrays(lambda leaf: np.asarray(leaf)[None], without_summary(result))
    return _Part(np.array([index]), along_axis, reason)


def _joined(parts: Sequence[_Part], count: int) -> Estimate:
    """The members' estimates as one, each from the last part that has it.

    Details are kept if all have the same shape.
    """
    row_of = np.zeros(count, int)
    row_of[np.concatenate([part.members for part in parts])] = np.arange(
        sum(len(part.members) for part in parts)
    )
    part_of = np.repeat(np.arange(len(parts)), [len(part.members) for part in parts])[row_of]
    # They are in the order of their first members, and each method has the first one's reason.
    used = [parts[number] for number in dict.fromkeys(part_of.tolist())]
    reasons = {part.results.method: part.reason for part in reversed(used)}
    methods = list(dict.fromkeys(part.results.method for part in used))
    labels: dict[str, Any] = {
        "method": "+".join(methods),
        "approximate": any(part.results.approximate for part in used),
        "reason": " ".join(reasons[method] for method in methods).strip(),
    }
    if len({layout(member(part.results.details, 0)) for part in parts}) > 1:
        labels["details"] = None
    return member(concatenated([replace(part.results, **labels) for part in parts]), row_of)
