"""RESTART (Villén-Altamirano and Villén-Altamirano), and crude simulation, which is RESTART with no
thresholds.

A trajectory that rises through threshold i is continued in R_i trials. Each retrial ends when it
falls below the threshold where it was born, and only the original goes on.
"""

from functools import partial
from typing import Any

from rarejax.core.arrays import Array, Key, next_power_of_two, stop_gradient
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.status import Status, when
from rarejax.core.validation import as_count
from rarejax.repairable.details import RestartDetails
from rarejax.repairable.levels import USER_FUNCTIONS, Importance
from rarejax.repairable.model import Repairable
from rarejax.repairable.pool import trials
from rarejax.repairable.preparation import Setup, lanes_for, prepare_crude, prepare_levels, width
from rarejax.repairable.tally import Run, Sums, run

_ROOM = 32  # Entries of the stack for each lane.


def _simulate(
    model: Repairable, scored: bool, key: Key, size: int, setup: Setup, shape: tuple[Any, ...]
) -> tuple[Sums, Any]:
    split, lanes, room, max_steps = shape
    course = setup.course
    levels = None
    if split and setup.levels is not None and setup.guide is not None:
        levels = partial(setup.levels.locate, model, setup.guide, course), setup.levels.copies
    lanes = lanes if split else min(lanes, size)
    cap = setup.step_cap(max_steps, size / lanes)
    return trials(key, course.dynamics(model, scored), course, levels, size, lanes, room, cap)


def _run(
    key: Key,
    model: Repairable,
    n: int,
    setup: Setup,
    split: bool,
    lanes: Any,
    stack: Any,
    max_steps: Any,
) -> tuple[Run, Array]:
    if lanes is None:
        lanes = lanes_for(width(model, setup.guide if split else None, not model._markov))
        lanes = min(lanes, max(next_power_of_two(n), 256))
    lanes = as_count("lanes", lanes)
    room = (
        (_ROOM * max(lanes, 256) if split else lanes) if stack is None else as_count("stack", stack)
    )
    done = run(
        _simulate,
        key,
        model,
        setup.course,
        n,
        4 * lanes if setup.course.windows else 2**22,
        setup,
        (split, lanes, room, max_steps),
        shares=setup.shares * split,
        counted=not split,
    )
    _, full, cut = done.kept
    return done, setup.status(
        done.status, when(full, Status.STACK_FULL), when(cut, Status.STEP_CAP)
    )


@estimator(Repairable, prepare_crude, consumed=("warm_up", "window"))
def crude(
    key: Key,
    model: Repairable,
    n: int,
    *,
    measure: str = "unavailability",
    warm_up: Any = None,
    window: Any = None,
    max_steps: int | None = None,
    prepared: Any = None,
) -> Estimate:
    """Plain simulation of `n` regenerative cycles, missions or windows. See `restart` for the
    options.
    """
    prepared.check(model, measure)
    done, status = _run(key, model, n, prepared, False, None, None, max_steps)
    return from_summary("crude", done.summary, done.events, status=status)


@estimator(
    Repairable,
    prepare_levels,
    consumed=("importance", "thresholds", "retrials", "warm_up", "window"),
    functions=USER_FUNCTIONS,
)
def restart(
    key: Key,
    model: Repairable,
    n: int,
    *,
    measure: str = "unavailability",
    importance: Importance = "auto",
    thresholds: Any = None,
    retrials: Any = None,
    warm_up: Any = None,
    window: Any = None,
    lanes: int | None = None,
    stack: int | None = None,
    max_steps: int | None = None,
    prepared: Any = None,
) -> Estimate:
    """RESTART from `n` regenerative cycles, missions or windows.

    Args:
        importance: `"auto"` (the log of an approximate chance of failure), `"remaining"` (the
            paper's first function: the fewest failures that complete a cut set), `"fraction"` (its
            second: the largest failed share of a cut set), or a JAX function of the vector of
            failed counts.
        thresholds: Increasing values of the importance function. A pilot run sets them by default.
        retrials: The number of trials from each of those thresholds. A pilot run sets them by
            default.
        warm_up: The time left out at the start of a window. Giving it, or `window`, turns cycles
            off.
        window: The time counted in each replication.
        lanes: How many trials are advanced at once.
        stack: How many saved states may wait. More gives the status `STACK_FULL`.
        max_steps: How often the lanes may be advanced in one block. More gives the status
            `STEP_CAP`.
    """
    prepared.check(model, measure, levels=True)
    done, status = _run(key, model, n, prepared, True, lanes, stack, max_steps)
    events, failures = done.kept[0]
    levels = prepared.levels
    details = RestartDetails(
        levels.edges, levels.copies, events, failures, stop_gradient(done.summary)
    )
    return from_summary("restart", done.summary, done.events, status=status, details=details)
