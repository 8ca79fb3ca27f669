"""The file from which a stopped run resumes.

It holds each schedule's pooled blocks and next block number. Blocks are functions of their numbers,
so the resumed run gives the answer of one that never stopped. The plan is made again from the key.

A run is recognised by its model's numbers, its request, and the fingerprint of each user's
function. As a last check, the first block is drawn again and must come out the same. If the
family's random stream has changed since the file was written, it cannot. The stored samples are
then independent of those to come, and are pooled with them.
"""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core.arrays import Key, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.files import PathLike
from rarejax.core.user.function import UserFunction
from rarejax.driver import codec
from rarejax.driver.identity import digest
from rarejax.driver.planning import Job, Request, make_job
from rarejax.driver.results import CHECKPOINT, VERSIONS, encoded
from rarejax.driver.stopping import Schedule

_INTERVAL = 1.0
_PILOTS = (
    8  # How often to repeat a pilot that chooses another method than that of the stored samples.
)
# Fingerprints can be compared only if this is the same.
_TRACER = f"fingerprint 1, JAX {jax.__version__}"
_EDITED = "another model: its function has been edited"


def _functions_in(tree: Any) -> list[UserFunction]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, UserFunction))
    return [leaf for leaf in leaves if isinstance(leaf, UserFunction)]


class Run(NamedTuple):
    """All that an answer depends on."""

    key: Key
    model: Any
    request: Request
    mode: Any
    """What the caller does with the samples, such as sharing them among the members of a stack."""

    def marks(self, as_given: "Run | None" = None) -> dict[str, str]:
        """Those of today's format, or of format 1 if there is the run with its arguments
        `as_given`.
        """
        if as_given is None:
            return {"model": digest(self.model._numbers()), "request": self._request_mark()}
        model = to_host(as_given.model)._with_functions_of(as_given.model)
        request = replace(self.request, options=to_host(as_given.request.options))
        return {
            "model": digest(model),
            "request": as_given._replace(request=request)._request_mark(),
        }

    def _request_mark(self) -> str:
        return digest((self.key, self.request.identity, self.mode))


class Checkpoint:
    """With no path, it does nothing.

    Args:
        as_given: The key, model and options before the driver converted them, which is how format 1
            knew them.
    """

    def __init__(
        self, path: PathLike | None, run: Run, as_given: tuple[Any, Any, dict[str, Any]]
    ) -> None:
        self.state: dict[str, Any] = {}
        """What was stored, by section. It is empty for a new run."""
        self._path = path
        self._written = time.monotonic()
        self._same_stream = self._same_tracer = self._confirmed = self._vouched = True
        self._stored_values: list[float] = []
        if path is None:
            return
        self._marks = run.marks() | {"stream": run.request.family.stream, "tracer": _TRACER}
        self._options = run.request.options
        if not os.path.lexists(path):
            self._write(
                None
            )  # A path that cannot be written is better found now than after the first hour.
            return
        document = codec.read(path, {CHECKPOINT: VERSIONS[CHECKPOINT]})
        expected: dict[str, Any] = self._marks
        if "stream" not in document:
            key, model, options = as_given
            options = {name: options[name] for name in run.request.options}
            key = key if key.dtype != np.uint32 else run.key  # A raw key was wrapped then too.
            expected = run.marks(Run(key, model, replace(run.request, options=options), run.mode))
        if document["model"] != expected["model"]:
            raise self._foreign("another model")
        if document["request"] != expected["request"]:
            raise self._foreign(
                "a run with another key or other options (only max_seconds may change)"
            )
        try:
            self.state = codec.decode(document["state"])
        except (KeyError, TypeError, ValueError):
            raise codec.damaged(path) from None
        self._same_stream = document.get("stream", 1) == self._marks["stream"]
        self._same_tracer = document.get("tracer") == _TRACER
        self._confirmed = False

    def _foreign(self, what: str) -> ModelError:
        return ModelError(
            f"{self._path}: This checkpoint is of {what}. It was left as it is. Use another path."
        )

    def job(self, key: Key, model: Any, request: Request, state: dict[str, Any] | None) -> Job:
        """The job for one model, with the method of its stored samples if it has any."""
        job = make_job(key, model, request)
        pool = None if state is None else state["pool"] or state["pilot"]
        # A pilot with a new stream may choose otherwise, where the choice is close.
        for pilot in range(1, _PILOTS + 1):
            if pool is None or (job.in_blocks and job.plan.method == pool.method):
                return job
            by_name = replace(request, method=pool.method)
            job = make_job(key, model, request if pilot <= _PILOTS // 2 else by_name, pilot)
        raise self._foreign("another model: its samples are from a method that no longer applies")

    def vouch(self, jobs: Sequence[Job], model: Any) -> None:
        """Refuse to go on unless the user's functions are what they were. Call it once the jobs are
        planned.
        """
        if self._path is None:
            return
        plans = [job.plan for job in jobs if job.plan.probe is not None]
        marks = {
            function.digest
            for function in _functions_in((self._options, [plan.model for plan in plans]))
        }
        boxes = [plan.first_values for plan in plans if plan.first_values is not None]
        if (
            boxes
        ):  # A black box has no fingerprint. It is known by its source and its first results.
            marks.add(digest(model))
        if not marks:
            return
        mark = codec.digest(sorted(marks))
        stored_mark, self._stored_values = self.state.get("function", (None, []))
        if stored_mark not in (None, mark) and self._same_tracer:
            raise self._foreign(_EDITED)
        # Format 1 has no fingerprints. With its stream unchanged, the first block vouches as it did
        # then.
        self._vouched = stored_mark == mark or (stored_mark is None and self._same_stream)
        self.state["function"] = mark, boxes[0] if boxes else []
        self._compare_values()

    def _compare_values(self) -> None:
        """A black box must repeat its first results, so far as it has been called."""
        _, values = self.state.get("function", (None, []))
        count = min(len(values), len(self._stored_values)) if self._same_stream else 0
        if not np.allclose(
            values[:count], self._stored_values[:count], rtol=1e-6, atol=0, equal_nan=True
        ):
            raise self._foreign(_EDITED)

    def resumed(
        self, job: Job, state: dict[str, Any], first_block: Callable[[], Estimate]
    ) -> Schedule:
        """The schedule in `state`, once it is known to be that of this job."""
        schedule = Schedule(job.goal, **state)
        if schedule.first is None or (self._same_stream and self._confirmed):
            return schedule
        block = first_block()
        repeats = np.allclose(block.value, schedule.first, rtol=1e-6, atol=0, equal_nan=True)
        if self._same_stream and not repeats:
            raise self._foreign("another model: its first samples no longer give the same result")
        self._compare_values()
        if not self._vouched:
            self._check_unvouched(job, schedule)
        self._confirmed = True
        return schedule if repeats else schedule.continued_with(block)

    def _check_unvouched(self, job: Job, schedule: Schedule) -> None:
        if job.plan.probe is not None and not job.plan.probe(schedule.result().details):
            raise self._foreign(_EDITED)
        if not self._confirmed:
            warnings.warn(
                f"{self._path}: This checkpoint is from another version of rarejax or JAX, and"
                " cannot vouch that the"
                " model's function is unchanged. Its samples are kept."
                " If you have edited it, use another path.",
                stacklevel=2,
            )

    def save(
        self,
        section: str,
        state: Callable[[], Any],
        result: Callable[[], Estimate | None],
        now: bool = False,
    ) -> None:
        if self._path is None or not (now or time.monotonic() - self._written >= _INTERVAL):
            return
        start = time.monotonic()
        self.state[section] = state()
        self._write(result())
        self._written = start + 10 * (
            time.monotonic() - start
        )  # Writing takes a tenth of the time at most.

    def _write(self, result: Estimate | None) -> None:
        if self._path is not None and jax.process_index() == 0:
            content = {
                "state": codec.encode(self.state),
                "result": None if result is None else encoded(result),
            }
            codec.write(self._path, CHECKPOINT, VERSIONS[CHECKPOINT], self._marks | content)
