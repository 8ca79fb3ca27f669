"""Fixed-effort splitting.

Each stage runs `n` trajectories until they reach the next threshold or their replication ends, and
the next stage draws its `n` starts from those that reached it. Trajectories remember the group of
their ancestor, and the scatter between groups gives the error (Chan and Lai).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.arrays import Array, Key, fusion_barrier
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.status import Status, when
from rarejax.repairable.dynamics import State
from rarejax.repairable.lanes import select, take, uniforms
from rarejax.repairable.levels import USER_FUNCTIONS, Importance
from rarejax.repairable.model import Repairable
from rarejax.repairable.preparation import Setup, prepare_levels
from rarejax.repairable.tally import GROUPS, Sums, run

_RISE = 4.0  # The least ratio of the chances of successive stages.


class Stage(NamedTuple):
    state: State
    copies: Array
    """RESTART's product of retrials at each trajectory's level, which serves as the scale of the
    thresholds.
    """
    group: Array
    alive: Array
    steps: Array
    sums: Sums


def _simulate(
    model: Repairable, scored: bool, key: Key, size: int, setup: Setup, max_steps: int | None
) -> tuple[Sums, Any]:
    course = setup.course
    levels = setup.levels
    guide = setup.guide
    assert levels is not None and guide is not None
    dynamics = course.dynamics(model, scored)
    start_key, step_key, key = jax.random.split(key, 3)
    draw = uniforms(step_key)
    cap = setup.step_cap(max_steps)
    groups = min(size, GROUPS)

    def stage(carry: tuple[Stage, Array, Array]) -> tuple[Stage, Array, Array]:
        now, reached, weight = carry
        target = jnp.min(jnp.where(levels.copies >= _RISE * reached, levels.copies, np.inf))

        def running(now: Stage) -> Array:
            return now.alive & (now.copies < target)

        def advance(now: Stage) -> Stage:
            live = running(now)
            step = dynamics.step(
                now.state, draw(now.steps, dynamics.draws, size), course.end(model)
            )
            outcome = fusion_barrier(course.outcome(dynamics, now.state, step))
            sums = now.sums.add(now.group, outcome, step.origin, live, (weight, weight))
            copies = take(levels.copies, levels.locate(model, guide, course, outcome.state))
            copies = jnp.where(live & ~outcome.state.down, copies, now.copies)
            alive = now.alive & ~(live & outcome.over)
            state = select(live & alive, outcome.state, now.state)
            return Stage(state, copies, now.group, alive, now.steps + 1, sums)

        now = loops.while_loop(lambda now: running(now).any() & (now.steps < cap), advance, now)
        count = now.alive.sum()
        places = (random.uniform(jax.random.fold_in(key, now.steps), (size,)) * count).astype(
            jnp.int32
        )
        parents = take(jnp.nonzero(now.alive, size=size, fill_value=0)[0], places)
        state, copies, group = take((now.state, now.copies, now.group), parents)
        alive = jnp.broadcast_to(count > 0, (size,))
        return (
            Stage(state, copies, group, alive, now.steps + 1, now.sums),
            target,
            weight * count / size,
        )

    first = Stage(
        course.start(dynamics, start_key, size),
        jnp.ones(size),
        jnp.arange(size, dtype=jnp.int32) % groups,
        jnp.ones(size, bool),
        jnp.int32(0),
        Sums.empty(dynamics, groups),
    )
    last, _, _ = loops.while_loop(
        lambda carry: carry[0].alive[0] & (carry[0].steps < cap),
        stage,
        (first, jnp.ones(()), jnp.ones(())),
    )
    return last.sums, last.alive[0]


@estimator(
    Repairable,
    prepare_levels,
    consumed=("importance", "thresholds", "warm_up", "window"),
    functions=USER_FUNCTIONS,
)
def splitting(
    key: Key,
    model: Repairable,
    n: int,
    *,
    measure: str = "unavailability",
    importance: Importance = "auto",
    thresholds: Any = None,
    warm_up: Any = None,
    window: Any = None,
    max_steps: int | None = None,
    prepared: Any = None,
) -> Estimate:
    """A population of `n` trajectories at each level. See `restart` for the options."""
    prepared.check(model, measure, levels=True)
    done = run(
        _simulate, key, model, prepared.course, n, n, prepared, max_steps, shares=prepared.shares
    )
    status = prepared.status(done.status, when(done.kept, Status.STEP_CAP))
    return from_summary("splitting", done.summary, done.events, status=status)
