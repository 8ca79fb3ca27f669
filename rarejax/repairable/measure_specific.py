"""The engine of importance sampling: a biased cycle beside each natural one.

The numerator and the denominator of a ratio need different sampling laws, which is measure-specific
importance sampling (Goyal, Shahabuddin, Heidelberger, Nicola and Glynn, 1992). A cycle here runs
from one moment at which every unit works to the next. From each such moment, a lane runs two:

1. A biased cycle, which is steered until the system fails and is natural after that. It gives the
   reward, weighted by its likelihood ratio.
2. A natural cycle from the same state. It gives the time, and the start of the next pair.

With exponential lives that is one replication. Otherwise the ages carry over from one cycle to the
next, and a lane goes on with such pairs to the end of its window or its mission.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, PyTree
from rarejax.repairable.committor.base import CommittorApproximation
from rarejax.repairable.simulators.base import Simulator
from rarejax.simulation.lanes import select, uniform_stream
from rarejax.simulation.process import State
from rarejax.simulation.replication import ReplicationScheme
from rarejax.simulation.sums import Sums, count_groups


class Lanes(NamedTuple):
    """What each lane is doing.

    Attributes:
        state: The state of the cycle that it is running.
        cycle_start: The state from which the natural cycle will run when the biased one has ended.
        likelihood_ratio: That of the biased cycle so far. It is 1 in a natural cycle.
        in_biased_cycle: Whether this is the biased cycle of its pair.
        is_steered: Whether it is, and the system has yet to fail in it.
        is_counted: Whether the cycle began after the warm-up.
        replications_left: How many replications the lane has yet to finish.
    """

    state: State
    cycle_start: State
    likelihood_ratio: Float[Array, " lanes"]
    in_biased_cycle: Bool[Array, " lanes"]
    is_steered: Bool[Array, " lanes"]
    is_counted: Bool[Array, " lanes"]
    replications_left: Int[Array, " lanes"]

    @property
    def mask(self) -> Bool[Array, " lanes"]:
        return self.replications_left > 0


class Observer(NamedTuple):
    """How a pilot run records the states that it visits: `update(record, lanes)` at every step."""

    update: Callable[[PyTree, Lanes], PyTree]
    empty_record: PyTree


class BiasedRun(NamedTuple):
    """The sums, whether `max_steps` cut the run short, and the observer's record if it had one."""

    sums: Sums
    unfinished: Bool[Array, ""]
    record: PyTree


class _Loop(NamedTuple):
    steps: Int[Array, ""]
    lanes: Lanes
    sums: Sums
    record: PyTree


def simulate_biased_cycles(
    key: Key,
    simulator: Simulator,
    scheme: ReplicationScheme,
    committor: CommittorApproximation,
    *,
    defensive_weight: Float[AnyArray, ""],
    replications: int,
    lanes: int,
    max_steps: Int[AnyArray, ""],
    observer: Observer | None = None,
) -> BiasedRun:
    """Run independent replications, several in turn in each lane.

    With an `observer`, the run is a pilot: a replication is then a single cycle, which is biased in
    the even lanes and natural in the odd ones.
    """
    start_key, step_key = jax.random.split(key)
    uniforms = uniform_stream(step_key, simulator.n_uniforms, lanes)
    groups = count_groups(lanes)
    group = np.arange(lanes, dtype=np.int32) % groups
    is_pilot = observer is not None
    # A window counts the cycles that begin in it, each to its end, so the clock cuts none short.
    end_time = np.inf if scheme.is_window else scheme.end_time(simulator.horizon)
    start = _starting_lanes(start_key, simulator, scheme, replications, lanes, is_pilot=is_pilot)

    def advance(loop: _Loop) -> _Loop:
        now = loop.lanes
        change = committor.change_of_measure(
            simulator.model, now.state.inner.failed, now.is_steered, defensive_weight
        )
        step = simulator.step(now.state, uniforms(loop.steps), end_time, change)
        outcome = scheme.outcome(simulator, now.state, step, counted=now.is_counted)
        L = jnp.where(now.in_biased_cycle, now.likelihood_ratio * step.likelihood_ratio, 1.0)
        sums = loop.sums.add(
            outcome,
            step.causes,
            group=group,
            mask=now.mask,
            reward_weight=jnp.where(now.in_biased_cycle, L, 0.0),
            time_weight=jnp.where(now.in_biased_cycle, 0.0, 1.0),
        )
        record = None if observer is None else observer.update(loop.record, now)

        fails = simulator.is_failed(step.state) & ~simulator.is_failed(now.state)
        going_on, is_finished = _after_step(
            simulator, scheme, now._replace(likelihood_ratio=L), outcome.state, fails, is_pilot
        )
        # A lane that has finished starts again. An idle one does too, to stay in a harmless state.
        after = select(is_finished | ~now.mask, start, going_on)
        after = after._replace(replications_left=now.replications_left - (is_finished & now.mask))
        return _Loop(loop.steps + 1, after, sums, record)

    def has_work(loop: _Loop) -> Bool[Array, ""]:
        return loop.lanes.mask.any() & (loop.steps < max_steps)

    record = None if observer is None else observer.empty_record
    first = _Loop(jnp.int32(0), start, Sums.empty(simulator, groups), record)
    last = loops.while_loop(has_work, advance, first)
    return BiasedRun(last.sums, unfinished=last.lanes.mask.any(), record=last.record)


def _starting_lanes(
    key: Key,
    simulator: Simulator,
    scheme: ReplicationScheme,
    replications: int,
    lanes: int,
    *,
    is_pilot: bool,
) -> Lanes:
    state = scheme.start(simulator, key, lanes)
    is_counted = jnp.ones(lanes, bool) if scheme.regenerative or is_pilot else state.clock >= 0
    # The cycles of a warm-up give no reward, so they need no biased partner.
    is_biased = jnp.arange(lanes) % 2 == 0 if is_pilot else is_counted
    replications_in_lane = (replications - np.arange(lanes) + lanes - 1) // lanes
    return Lanes(
        state=state,
        cycle_start=state,
        likelihood_ratio=jnp.ones(lanes),
        in_biased_cycle=is_biased,
        is_steered=is_biased,
        is_counted=is_counted,
        replications_left=jnp.asarray(replications_in_lane, jnp.int32),
    )


def _after_step(
    simulator: Simulator,
    scheme: ReplicationScheme,
    now: Lanes,
    state: State,
    fails: Bool[Array, " lanes"],
    is_pilot: bool,
) -> tuple[Lanes, Bool[Array, " lanes"]]:
    """The lanes after a step to `state`, and whether each has finished its replication."""
    # A cycle ends on a return to the state in which all units work. A step with no event does not
    # count as a return, but a failure after which the system was renewed does.
    had_failed_units = ~simulator.is_regeneration(now.state)
    cycle_ends = simulator.is_regeneration(state) & (had_failed_units | fails)
    path_ends = fails & ~scheme.renewed & (not scheme.is_steady_state)
    if not scheme.regenerative:
        is_late = state.clock >= scheme.end_time(simulator.horizon)
        path_ends |= (is_late & cycle_ends) if scheme.is_window else is_late

    # When the biased cycle ends, the lane goes back to run the natural one from the same start.
    goes_back = now.in_biased_cycle & (cycle_ends | path_ends)
    in_biased_cycle = now.in_biased_cycle & ~goes_back
    is_steered = in_biased_cycle & now.is_steered & ~fails
    cycle_start = now.cycle_start
    is_counted = now.is_counted

    is_natural = ~now.in_biased_cycle
    if scheme.regenerative or is_pilot:
        is_finished = is_natural & (cycle_ends | path_ends)
        if is_pilot:
            is_finished |= goes_back
    else:
        # When the natural cycle ends and the path goes on, a new pair begins from where it is.
        is_finished = is_natural & path_ends
        begins_pair = is_natural & cycle_ends & ~path_ends
        cycle_start = select(begins_pair, state, cycle_start)
        is_counted = jnp.where(begins_pair, state.clock >= 0, is_counted)
        in_biased_cycle |= begins_pair & is_counted
        is_steered |= begins_pair & is_counted

    after = Lanes(
        state=select(goes_back, now.cycle_start, state),
        cycle_start=cycle_start,
        likelihood_ratio=jnp.where(in_biased_cycle, now.likelihood_ratio, 1.0),
        in_biased_cycle=in_biased_cycle,
        is_steered=is_steered,
        is_counted=is_counted,
        replications_left=now.replications_left,
    )
    return after, is_finished
