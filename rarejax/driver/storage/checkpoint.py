"""The file from which a stopped run resumes.

It holds each schedule's pooled blocks and next block number. Blocks are functions of their numbers,
so the resumed run gives the answer of one that never stopped. The plan is made again from the key.

A run is recognised by its model's numbers, its request, and the fingerprint of each user's
function. As a last check, the first block is drawn again and must come out the same. If the
family's random stream has changed since the file was written, it cannot. The stored samples are
then independent of those to come, and are pooled with them.

A stream often changes because a sampler is prepared in a better way, so a preparation may then
differ. It may also have been corrected. So the stored samples are set aside if the plan knows them
to be unsound, or if they disagree with the first of the new ones.
"""

import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.files import PathLike
from rarejax.core.model import as_in_format_1, identifying_numbers
from rarejax.core.types import (
    Key,
)
from rarejax.core.user.function import UserFunction
from rarejax.driver import fallback
from rarejax.driver.planning import Job, Request, make_job
from rarejax.driver.stopping import Schedule
from rarejax.driver.storage import codec
from rarejax.driver.storage.identity import digest
from rarejax.driver.storage.results import CHECKPOINT, VERSIONS, encoded

_SECONDS_BETWEEN_WRITES = 1.0
# Tuned: how often to repeat a pilot that chooses another method than that of the stored samples.
# The later half ask for that method by name. Checked on the checkpoints of the first release.
_PILOTS = 8
# Fingerprints can be compared only if this is the same.
_TRACER = f"fingerprint 1, JAX {jax.__version__}"
_EDITED = "another model: its function has been edited"
_OTHER_REQUEST = "a run with another key or other options (only max_seconds may change)"
# These hold what a release has computed. They change how a run samples, and not what it estimates.
_PREPARATIONS = ("prepared", "proposal")
# Tuned: sound samples are set aside at most about once in 10,000 upgrades.
_LEVEL_OF_AGREEMENT = 0.9999


def _repeats(now: Any, stored: Any) -> bool:
    """Whether numbers are the same, but for another machine's rounding."""
    return np.allclose(now, stored, rtol=1e-6, atol=0, equal_nan=True)


def _agrees(block: Estimate, schedule: Schedule) -> bool:
    """Whether a new block and the stored samples could be of the same quantity."""
    pool = schedule.pool or schedule.pilot
    assert pool is not None
    stored_low, stored_high = pool.estimate().interval(_LEVEL_OF_AGREEMENT)
    low, high = block.interval(_LEVEL_OF_AGREEMENT)
    return not np.any((high < stored_low) | (low > stored_high))


def _functions_in(tree: Any) -> list[UserFunction]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, UserFunction))
    return [leaf for leaf in leaves if isinstance(leaf, UserFunction)]


class AsGiven(NamedTuple):
    """A run's arguments before the driver converted them, which is how format 1 knew them."""

    key: Any
    model: Any
    options: dict[str, Any]


class Run(NamedTuple):
    """All that an answer depends on."""

    key: Key
    model: Any
    request: Request
    mode: Any
    """What the caller does with the samples, such as sharing them among the members of a stack."""

    def digests(self) -> dict[str, str]:
        """What a checkpoint knows this run by."""
        options = self.request.options
        settings = {name: options[name] for name in options if name not in _PREPARATIONS}
        unprepared = self._replace(request=replace(self.request, options=settings))
        return {
            "model": digest(identifying_numbers(self.model)),
            "request": self._request_digest(),
            "request_without_preparation": unprepared._request_digest(),
        }

    def digests_in_format_1(self, as_given: AsGiven) -> dict[str, str]:
        options = to_host({name: as_given.options[name] for name in self.request.options})
        # A raw key was wrapped then too.
        key = self.key if as_given.key.dtype == np.uint32 else as_given.key
        run = self._replace(key=key, request=replace(self.request, options=options))
        return {"model": digest(as_in_format_1(as_given.model)), "request": run._request_digest()}

    def _request_digest(self) -> str:
        return digest((self.key, self.request.identity, self.mode))


class Checkpoint:
    """The file of one run. With no path, it does nothing.

    Attributes:
        state: What was stored, by section. It is empty for a new run.
    """

    def __init__(
        self, path: PathLike | None = None, run: Run | None = None, as_given: AsGiven | None = None
    ) -> None:
        self.state: dict[str, Any] = {}
        self._path = path
        self._written = time.monotonic()
        self._stored_values: list[float] = []
        # A new run has nothing to compare itself with.
        self._stored_stream = math.inf
        self._same_stream = True
        self._same_tracer = True
        self._first_block_checked = True
        self._functions_verified = True
        self._request_verified = True
        if path is None:
            return
        assert run is not None and as_given is not None
        self._header = run.digests() | {"stream": run.request.family.stream, "tracer": _TRACER}
        self._options = run.request.options
        if os.path.lexists(path):
            self._read(path, run, as_given)
        else:
            # A path that cannot be written is better found now than after the first hour.
            self._write(None)

    def _read(self, path: PathLike, run: Run, as_given: AsGiven) -> None:
        document = codec.read(path, {CHECKPOINT: VERSIONS[CHECKPOINT]})
        is_format_1 = "stream" not in document
        expected = run.digests_in_format_1(as_given) if is_format_1 else self._header
        if document["model"] != expected["model"]:
            raise self._refusal("another model")
        try:
            self.state = codec.decode(document["state"])
        except (KeyError, TypeError, ValueError):
            raise codec.damaged(path) from None
        self._stored_stream = document.get("stream", 1)
        self._same_stream = self._stored_stream == self._header["stream"]
        self._same_tracer = document.get("tracer") == _TRACER
        self._first_block_checked = False
        if document["request"] != expected["request"]:
            self._check_other_preparation(document)

    def _check_other_preparation(self, document: dict[str, Any]) -> None:
        """Refuse another request, unless it may differ only by being prepared in this release."""
        if self._same_stream or not any(name in self._options for name in _PREPARATIONS):
            raise self._refusal(_OTHER_REQUEST)
        stored_digest = document.get("request_without_preparation")
        if stored_digest == self._header["request_without_preparation"]:
            return
        has_samples = self.state.get("schedule") or self.state.get("batch")
        if stored_digest is not None or not has_samples:
            raise self._refusal(_OTHER_REQUEST)
        # Format 1 has one digest for all the options, so only its samples can speak for the rest.
        self._request_verified = False

    def _refusal(self, what: str) -> ModelError:
        return ModelError(
            f"{self._path}: This checkpoint is of {what}. It was left as it is. Use another path."
        )

    def job(self, key: Key, model: Any, request: Request, state: dict[str, Any] | None) -> Job:
        """The job for one model, with the method of its stored samples if it has any."""
        job = make_job(key, model, request)
        for spent, status in self.state.get("abandoned", ()):
            if job.plan.fallback is not None:
                job = fallback.turned(job, spent, status)
        pool = None if state is None else state["pool"] or state["pilot"]
        # A pilot with a new stream may choose otherwise, where the choice is close.
        for pilot in range(1, _PILOTS + 1):
            if pool is None or (job.in_blocks and job.plan.method == pool.method):
                return job
            if not self._request_verified:
                raise self._refusal(_OTHER_REQUEST)
            by_name = replace(request, method=pool.method)
            job = make_job(key, model, request if pilot <= _PILOTS // 2 else by_name, pilot)
        raise self._refusal("another model: its samples are from a method that no longer applies")

    def abandon(self, spent: int, status: str) -> None:
        """Forget the samples so far, and note why, so that a resumed run skips their method."""
        self.state["abandoned"] = [*self.state.get("abandoned", ()), (spent, status)]
        self.state.pop("schedule", None)

    def check_functions(self, jobs: Sequence[Job], model: Any) -> None:
        """Refuse to go on unless the user's functions are those of the stored run."""
        if self._path is None:
            return
        plans = [job.plan for job in jobs if job.plan.is_consistent is not None]
        digests = {
            function.digest
            for function in _functions_in((self._options, [plan.model for plan in plans]))
        }
        boxes = [plan.first_values for plan in plans if plan.first_values is not None]
        if (
            boxes
        ):  # A black box has no fingerprint. It is known by its source and its first results.
            digests.add(digest(model))
        if not digests:
            return
        function_digest = codec.digest(sorted(digests))
        stored_digest, self._stored_values = self.state.get("function", (None, []))
        if stored_digest not in (None, function_digest) and self._same_tracer:
            raise self._refusal(_EDITED)
        # Format 1 has no fingerprints. With its stream unchanged, the first block vouches as it did
        # then.
        self._functions_verified = stored_digest == function_digest or (
            stored_digest is None and self._same_stream
        )
        self.state["function"] = function_digest, boxes[0] if boxes else []
        self._compare_values()

    def _compare_values(self) -> None:
        """A black box must repeat its first results, so far as it has been called."""
        _, values = self.state.get("function", (None, []))
        count = min(len(values), len(self._stored_values)) if self._same_stream else 0
        if not _repeats(values[:count], self._stored_values[:count]):
            raise self._refusal(_EDITED)

    def resumed(
        self, job: Job, state: dict[str, Any], first_block: Callable[[], Estimate]
    ) -> Schedule:
        """The schedule in `state`, once it is known to be that of this job."""
        schedule = Schedule(job.goal, **state)
        if schedule.first is None or (self._same_stream and self._first_block_checked):
            return schedule
        block = first_block()
        repeats = _repeats(block.value, schedule.first)
        if self._same_stream and not repeats:
            raise self._refusal("another model: its first samples no longer give the same result")
        self._compare_values()
        was_sound = self._stored_stream >= job.plan.sound_since
        agrees = self._same_stream or (was_sound and _agrees(block, schedule))
        self._check_unverified(job, schedule, agrees=agrees)
        self._first_block_checked = True
        if not agrees:
            self._warn(
                "Its samples are set aside. An earlier release drew them, by a method that has"
                " since been corrected for models like this one."
            )
            return schedule.restarted_with(block)
        return schedule if repeats else schedule.continued_with(block)

    def _check_unverified(self, job: Job, schedule: Schedule, *, agrees: bool) -> None:
        """Where no digest vouches for the run, refuse it on any sign of a change, or else warn."""
        doubts = []
        if not self._functions_verified:
            is_consistent = job.plan.is_consistent
            if is_consistent is not None and not is_consistent(schedule.result().details):
                raise self._refusal(_EDITED)
            doubts.append("the model's function")
        if not self._request_verified:
            doubts.append("the measure or another option")
        if not doubts:
            return
        doubted = " or ".join(doubts)
        if not agrees:
            raise self._refusal(
                f"samples that this run cannot use. Either {doubted} has changed, or an earlier"
                " release drew them wrongly"
            )
        if not self._first_block_checked:
            self._warn(
                "This checkpoint is from another version of rarejax or JAX, and cannot vouch for"
                f" {doubted}. Its samples are kept. If you have made a change, use another path."
            )

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self._path}: {message}", stacklevel=3)

    def save(
        self,
        section: str,
        state: Callable[[], Any],
        result: Callable[[], Estimate | None],
        now: bool = False,
    ) -> None:
        if self._path is None or not (
            now or time.monotonic() - self._written >= _SECONDS_BETWEEN_WRITES
        ):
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
            codec.write(self._path, CHECKPOINT, VERSIONS[CHECKPOINT], self._header | content)
