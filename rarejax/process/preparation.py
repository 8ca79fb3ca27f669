"""What a pilot gives the estimators, and the checks of their shared options."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.status import Status
from rarejax.core.types import AnyArray, Float, Int, StatusCode
from rarejax.core.validation import as_count, one_of
from rarejax.process.chance import Chance
from rarejax.process.proposals import LearnedProposal
from rarejax.process.tracing import TracedProcess
from rarejax.simulation.thresholds import Thresholds

MEASURES = ("probability", "mttf", "unavailability")

# Tuned: a path that never ends is given up after some seconds.
_USUAL_MAX_STEPS = 10**6
_NO_CAP = 2**31 - 1

RARITIES = np.append(1.0, 10.0 ** -(np.arange(1, 48) + 0.5))
"""The typical probability of a draw of the noise in each class, from the common to the rarest."""


class Course(eqx.Module):
    """What one replication is, for a long-run measure.

    Attributes:
        warm_up: The steps before a window begins, or `None` for regenerative cycles.
        status: `NOT_CONVERGED` if the pilot found that no warm-up within reach is long enough.
    """

    warm_up: Float[AnyArray, ""] | None = None
    status: StatusCode = eqx.field(default_factory=lambda: np.array(Status.OK, np.int32))


class Preparation(eqx.Module):
    """The `prepared` of an estimator. Each uses only some of it.

    Attributes:
        made_for: The estimator, the measure and the sizes of the state and of the noise.
        course: What one replication is.
        chance: The learned importance function, unless the user gave one or none could be learned.
        stride: The steps between two readings of the importance function.
        rare_shares: The share of the failures that need a draw of each of the `RARITIES`.
        thresholds: Those of RESTART.
        events: About how many strides a replication of RESTART takes.
        proposal: That of importance sampling.
        has_given_importance: Whether the thresholds are of the user's own function.
    """

    made_for: tuple[Any, ...] = eqx.field(static=True)
    course: Course = eqx.field(default_factory=Course)
    chance: Chance | None = None
    stride: Int[AnyArray, ""] = eqx.field(default_factory=lambda: np.array(1, np.int32))
    rare_shares: Float[AnyArray, " rarities"] | None = None
    thresholds: Thresholds | None = None
    events: Float[AnyArray, ""] | None = None
    proposal: LearnedProposal | None = None
    has_given_importance: bool = eqx.field(static=True, default=False)


def purpose(method: str, model: TracedProcess, measure: str) -> tuple[Any, ...]:
    """All that an estimator must share with the one that a preparation was made for."""
    return method, measure, model.layout.size, model.components, model.steps is None


def checked(
    prepared: Any, method: str, model: TracedProcess, measure: str, warm_up: Any = None
) -> Preparation:
    """`prepared`, if it fits. A `warm_up` takes the place of its own course."""
    check_measure(model, measure, warm_up)
    if not isinstance(prepared, Preparation) or prepared.made_for != purpose(
        method, model, measure
    ):
        raise ModelError(
            f"prepared must come from rarejax.process.{method}.prepare, for the same measure and a"
            " process of the same shape."
        )
    return prepared if warm_up is None else replace(prepared, course=course_with(warm_up))


def check_measure(model: TracedProcess, measure: str, warm_up: Any = None) -> None:
    one_of("measure of a Process:", measure, MEASURES)
    has_end = model.steps is not None or "stop" in model.functions
    if measure == "probability" and not has_end:
        raise ModelError(
            "A probability of failure needs an end to the path. Give the Process steps= or stop=,"
            " or ask for measure='mttf' or 'unavailability'."
        )
    if measure != "probability" and has_end:
        raise ModelError(
            f"The measure {measure!r} is of a process that goes on, so steps and stop would be"
            " ignored. Leave them out."
        )
    if measure == "probability" and warm_up is not None:
        raise ModelError("warm_up is for the measures 'mttf' and 'unavailability'.")


def course_with(warm_up: Any) -> Course:
    """The windows that the user asked for."""
    return Course(np.array(float(as_count("warm_up", warm_up))))


def step_cap(model: TracedProcess, course: Course, max_steps: Any) -> Int[np.ndarray, ""]:
    """The steps after which a path counts as endless. One whose end is fixed needs no cap."""
    if max_steps is not None:
        return np.array(min(as_count("max_steps", max_steps), _NO_CAP), np.int32)
    must_end = model.steps is not None or course.warm_up is not None
    return np.array(_NO_CAP if must_end else _USUAL_MAX_STEPS, np.int32)
