"""The engine of importance sampling: a natural trajectory, and a biased probe from each of its idle
moments.

A probe is one cycle, steered by the guide until the system fails and natural after that. It gives
the harm of the cycle, and the natural cycle from the same state gives its length and the start of
the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, Key
from rarejax.repairable.course import Course
from rarejax.repairable.dynamics import Dynamics, State
from rarejax.repairable.guide import Guide
from rarejax.repairable.lanes import select, total, uniforms
from rarejax.repairable.tally import GROUPS, Sums


class Lanes(NamedTuple):
    state: State
    saved: State
    """Where the natural trajectory waits for the probe."""
    weight: Array
    probing: Array
    steered: Array
    counted: Array
    """Whether the present cycle began after the warm-up."""
    left: Array
    """How many replications the lane has yet to finish."""

    @property
    def live(self) -> Array:
        return self.left > 0


Watcher = Callable[[Any, Lanes], Any]
"""`watch(notes, lanes)` gives new notes."""


def probe(
    key: Key,
    dynamics: Dynamics,
    course: Course,
    guide: Guide,
    caution: Array,
    n: int,
    size: int,
    max_steps: Array,
    watcher: tuple[Watcher, Any] | None = None,
) -> tuple[Sums, Array, Any]:
    """The sums of `n` replications in `size` lanes, whether a trajectory was cut short, and the
    watcher's notes.

    With a watcher, even lanes run one probe and odd lanes one natural cycle.
    """
    model = dynamics.model
    start_key, key = jax.random.split(key)
    draw = uniforms(key)
    groups = min(size, GROUPS)
    end = course.end(model)
    group = np.arange(size, dtype=np.int32) % groups
    watch, notes = watcher or (lambda *_: None, None)
    single = course.cycles or watcher is not None

    def advance(carry: tuple[Array, Lanes, Sums, Any]) -> tuple[Array, Lanes, Sums, Any]:
        steps, lanes, sums, notes = carry
        before = lanes.state
        probing = lanes.probing
        bias = guide.bias(model, before.failed, lanes.steered, caution)
        step = dynamics.step(
            before, draw(steps, dynamics.draws, size), np.inf if course.windows else end, bias
        )
        outcome = course.outcome(dynamics, before, step, lanes.counted)
        state = outcome.state
        weight = jnp.where(probing, lanes.weight * step.ratio, 1.0)
        weights = jnp.where(probing, weight, 0.0), jnp.where(probing, 0.0, 1.0)
        sums = sums.add(group, outcome, step.origin, lanes.live, weights)
        notes = watch(notes, lanes)

        fails = step.state.down & ~before.down
        idle = (total(state.failed) == 0) & ((total(before.failed) > 0) | fails)
        last = fails & ~course.renewed & (not course.steady)
        if not course.cycles:
            last |= (state.clock >= end) & (idle | (not course.windows))
        back = probing & (idle | last)
        again = ~probing & idle & ~last & (not single)
        done = (~probing & (last | (idle & single))) | (back & (watcher is not None))
        counted = lanes.counted if single else jnp.where(again, state.clock >= 0, lanes.counted)
        probing = (probing & ~back) | (again & counted)
        lanes = Lanes(
            select(back, lanes.saved, state),
            lanes.saved if single else select(again, state, lanes.saved),
            jnp.where(probing, weight, 1.0),
            probing,
            probing & (again | (lanes.steered & ~fails)),
            counted,
            lanes.left,
        )
        lanes = select(done | ~lanes.live, first, lanes)._replace(
            left=lanes.left - (done & lanes.live)
        )
        return steps + 1, lanes, sums, notes

    state = course.start(dynamics, start_key, size)
    counted = jnp.ones(size, bool) if single else state.clock >= 0
    probing = counted if watcher is None else jnp.arange(size) % 2 == 0
    left = jnp.asarray((n - np.arange(size) + size - 1) // size, jnp.int32)
    first = Lanes(state, state, jnp.ones(size), probing, probing, counted, left)
    _, lanes, sums, notes = loops.while_loop(
        lambda carry: carry[1].live.any() & (carry[0] < max_steps),
        advance,
        (jnp.int32(0), first, Sums.empty(dynamics, groups), notes),
    )
    return sums, lanes.live.any(), notes
