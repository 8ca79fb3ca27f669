"""Why a result can or cannot be trusted."""

import enum
import functools

import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Bool, Shaped, StatusCode


class Status(enum.IntEnum):
    """Whether an `Estimate` can be trusted, and if not, why.

    When several apply, the largest is reported. More sampling can cure those up to `NO_HITS`, and
    cannot cure the rest. Each has an `explanation` that gives the cause and the cure.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), 1e-9)
        >>> result = rj.system.crude(jax.random.key(0), pumps, 1000)
        >>> result.status == rj.Status.NO_HITS
        True
        >>> print(result.status.explanation)
        No failure was seen, so the interval is only an upper bound. Use a rare-event method.
    """

    OK = 0
    BUDGET_SPENT = 10
    INTERRUPTED = 20
    COLLAPSED = 30
    NO_HITS = 40
    # More sampling can cure those above. It cannot cure those below.
    TRUNCATED = 50
    NOT_CONVERGED = 60
    LEVEL_CAP = 70
    STEP_CAP = 80
    STACK_FULL = 90
    NOT_REACHED = 100
    OUT_OF_RANGE = 110
    INFINITE = 120
    PRECISION = 130
    MODEL_NAN = 140
    INVALID_PARAMETER = 150

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    @property
    def explanation(self) -> str:
        """The cause, then the cure."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.OK: "The interval can be trusted.",
    Status.BUDGET_SPENT: (
        "The budget ended before the precision was reached. Raise max_seconds or max_evals."
    ),
    Status.INTERRUPTED: "The run was interrupted before the precision was reached.",
    Status.COLLAPSED: (
        "A few samples carry the estimate, so its error is unknown. Use more, or another method."
    ),
    Status.NO_HITS: (
        "No failure was seen, so the interval is only an upper bound. Use a rare-event method."
    ),
    Status.TRUNCATED: (
        "What a truncated list leaves out may exceed the sampling error. Use a longer list."
    ),
    Status.NOT_CONVERGED: (
        "A search or an iteration did not converge. Allow more steps, or use another method."
    ),
    Status.LEVEL_CAP: "The levels ran out before failure was reached. Allow more levels.",
    Status.STEP_CAP: "A trajectory was still running at the cap on steps. Allow more steps.",
    Status.STACK_FULL: "The store of waiting trajectories filled up. Enlarge it, or split less.",
    Status.NOT_REACHED: "Failure was never reached, and may be impossible. Check the model.",
    Status.OUT_OF_RANGE: "This method is unreliable on this model. Use method='auto'.",
    Status.INFINITE: "The quantity, or its variance, is infinite.",
    Status.PRECISION: (
        "The floating-point type cannot hold this problem. Turn on jax_enable_x64, or leave out"
        " dtype='float32'."
    ),
    Status.MODEL_NAN: (
        "The model failed or returned NaN at some points. Make it defined for every input."
    ),
    Status.INVALID_PARAMETER: (
        "A parameter is outside its range, or is too small or large for float32."
    ),
}


def is_incurable(code: StatusCode) -> Bool[AnyArray, ""]:
    """Whether more sampling could not make this status `OK`."""
    return code > Status.NO_HITS


def when(condition: Shaped[AnyArray, "..."], status: Status) -> StatusCode:
    """The code of `status` if any element of `condition` is true, else that of `OK`."""
    xp = namespace(condition)
    return xp.where(xp.any(condition), np.int32(status), np.int32(Status.OK))


def worst(*codes: StatusCode) -> StatusCode:
    """The most serious of several scalar codes."""
    xp = namespace(codes)
    return functools.reduce(xp.maximum, (xp.asarray(code, "int32") for code in codes))
