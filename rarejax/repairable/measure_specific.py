"""The engine of importance sampling: a biased cycle beside each natural one.

The numerator and the denominator of a ratio need different sampling laws, which is measure-specific
importance sampling (Goyal, Shahabuddin, Heidelberger, Nicola and Glynn, 1992). A cycle here runs
from one moment at which every unit works to the next. From each such moment, a lane runs two:

1. A biased cycle, which is steered towards failure. It gives the reward, weighted by its likelihood
   ratio. A first outage may be slight beside what else could follow in the same slow repair, so the
   steering does not stop there. It fades as the reward earned outgrows the reward still to come.
2. A natural cycle from the same state. It gives the time, and the start of the next pair.

With exponential lives that is one replication. The second cycle then starts no other, so it too is
steered, a little: towards the rare slow repairs that may hold much of the time.

Otherwise the ages carry over from one cycle to the next, and a lane goes on with such pairs to the
end of its window or its mission. Where biased cycles are far longer than natural ones, only an
evenly spaced fraction of the natural cycles get one, and its weight makes up for the rest.

To be down at one instant, the end of a mission, a cycle must begin shortly before it. So the time
that is left is halved again and again, and a pair also ends, with no event, at each of those marks.
Each stretch of time then has biased cycles of its own, however short it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, PyTree
from rarejax.repairable.committor.base import CommittorApproximation
from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.base import Simulator
from rarejax.simulation.lanes import min_rows, safe_divide, select, uniform_stream
from rarejax.simulation.process import State
from rarejax.simulation.replication import POINT_UNAVAILABILITY, ReplicationScheme
from rarejax.simulation.sums import Sums, count_groups

# Tuned: an outage is worth at least this fraction of V, so that the steering fades even where V is
# wrong about it. Checked on the problems of tests/problems/stress/repairable.py.
_LEAST_WORTH = 0.01
# Tuned: on the way to one instant, about this many biased cycles are run as the time left falls by
# a factor of e. Checked on tests/problems/stress/repairable_over_time.py.
_PARTNERS_PER_FOLDING = 2.0
# Tuned: the most by which the hazard rate of a repair is divided then. Checked on the same.
_LARGEST_STRETCH = 10.0
# Derived: a step that runs halfway to the end has about this part of the time left at its middle.
_LEFT_AT_MIDDLE = 0.75


class Lanes(NamedTuple):
    """What each lane is doing.

    Attributes:
        state: The state of the cycle that it is running.
        cycle_start: The state from which the natural cycle will run when the biased one has ended.
        likelihood_ratio: That of the cycle so far, over the probability that it was run.
        in_biased_cycle: Whether this is the biased cycle of its pair.
        earned: The worth of the outages that it has entered, in the units of V.
        value_before_outage: V before the last step if that began an outage, and otherwise infinity.
        partner_credit: It grows with each natural cycle, and a whole unit buys a biased one.
        is_counted: Whether the cycle began after the warm-up.
        replications_left: How many replications the lane has yet to finish.
    """

    state: State
    cycle_start: State
    likelihood_ratio: Float[Array, " lanes"]
    in_biased_cycle: Bool[Array, " lanes"]
    earned: Float[Array, " lanes"]
    value_before_outage: Float[Array, " lanes"]
    partner_credit: Float[Array, " lanes"]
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
    partner_probability: Float[AnyArray, ""] = 1.0,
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
    is_for_instant = scheme.measure == POINT_UNAVAILABILITY
    start = _starting_lanes(start_key, simulator, scheme, replications, lanes, is_pilot=is_pilot)
    runs_many_cycles = not scheme.regenerative and not is_pilot
    model = simulator.model

    def begin_pair(now: Lanes, begins: Bool[Array, " lanes"]) -> Lanes:
        if not is_for_instant:
            return _begin_pair(now, begins, partner_probability)
        unit_rate = committor.failure_rate @ model._units_at_risk_when_new
        cycles_left = unit_rate * (end_time - now.state.clock)
        return _begin_pair(now, begins, 1 / jnp.maximum(cycles_left / _PARTNERS_PER_FOLDING, 1.0))

    def advance(loop: _Loop) -> _Loop:
        now = loop.lanes
        failed = now.state.inner.failed
        is_new_cycle = simulator.is_regeneration(now.state)
        step_end = end_time
        steering = committor
        if is_for_instant:
            step_end = _next_mark(now, is_new_cycle, end_time, 1 / committor.repair_rate.max())
            steering = committor.with_time_left(_LEFT_AT_MIDDLE * (end_time - now.state.clock))
        ratios = steering.ratios(model, failed)
        earned = now.earned + _worth_of_outage(ratios.value, now.value_before_outage)
        fraction_to_come = jnp.where(earned > 0, ratios.value / (earned + ratios.value), 1.0)
        fraction_to_come = jnp.where(now.in_biased_cycle, fraction_to_come, 0.0)
        change = committor.change_of_measure(
            model, failed, ratios, fraction_to_come, defensive_weight
        )
        if scheme.regenerative and not is_pilot:
            for_time = _ratio_of_cycle_length(model, committor, failed)
            failure_ratio = jnp.where(now.in_biased_cycle, change.failure_ratio, for_time)
            change = change._replace(failure_ratio=failure_ratio)
        if is_for_instant:
            has_time = ~is_new_cycle & (step_end < end_time)
            # Each repair is made to last in so far as its end would lose V.
            change = change._replace(
                may_wait=has_time | simulator.is_failed(now.state),
                repair_stretch=1 / jnp.clip(change.repair_ratio, 1 / _LARGEST_STRETCH, 1.0),
            )

        step = simulator.step(now.state, uniforms(loop.steps), step_end, change)
        outcome = scheme.outcome(simulator, now.state, step, counted=now.is_counted)
        L = now.likelihood_ratio * step.likelihood_ratio
        sums = loop.sums.add(
            outcome,
            step.causes,
            group=group,
            mask=now.mask,
            reward_weight=jnp.where(now.in_biased_cycle, L, 0.0),
            time_weight=jnp.where(now.in_biased_cycle, 0.0, L),
        )
        record = None if observer is None else observer.update(loop.record, now)

        fails = simulator.is_failed(step.state) & ~simulator.is_failed(now.state)
        value_before = jnp.where(is_new_cycle, 0.0, ratios.value)
        # An outage earns nothing before the instant that is asked about.
        earns: Bool[AnyArray, "*lanes"] = False
        if not is_for_instant:
            earns = fails | _might_have_failed(simulator, now.state, step.state)
        stepped = now._replace(
            likelihood_ratio=L,
            earned=earned,
            value_before_outage=jnp.where(earns, value_before, np.inf),
        )
        going_on, is_finished, pair_ends = _after_step(
            simulator, scheme, stepped, outcome.state, fails, step_end, is_pilot
        )
        # A lane that has finished starts again. An idle one does too, to stay in a harmless state.
        starts_again = is_finished | ~now.mask
        after = select(starts_again, start._replace(partner_credit=now.partner_credit), going_on)
        if runs_many_cycles:
            after = begin_pair(after, pair_ends | starts_again)
        after = after._replace(replications_left=now.replications_left - (is_finished & now.mask))
        return _Loop(loop.steps + 1, after, sums, record)

    def has_work(loop: _Loop) -> Bool[Array, ""]:
        return loop.lanes.mask.any() & (loop.steps < max_steps)

    record = None if observer is None else observer.empty_record
    first_lanes = start
    if runs_many_cycles:
        first_lanes = begin_pair(start, jnp.ones(lanes, bool))
    first = _Loop(jnp.int32(0), first_lanes, Sums.empty(simulator, groups), record)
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
    is_biased = jnp.arange(lanes) % 2 == 0 if is_pilot else jnp.ones(lanes, bool)
    replications_in_lane = (replications - np.arange(lanes) + lanes - 1) // lanes
    return Lanes(
        state=state,
        cycle_start=state,
        likelihood_ratio=jnp.ones(lanes),
        in_biased_cycle=is_biased,
        earned=jnp.zeros(lanes),
        value_before_outage=jnp.full(lanes, np.inf),
        # With a uniform start, every cycle has the same probability of a partner.
        partner_credit=random.uniform(jax.random.fold_in(key, 1), (lanes,)),
        is_counted=jnp.ones(lanes, bool),
        replications_left=jnp.asarray(replications_in_lane, jnp.int32),
    )


def _might_have_failed(
    simulator: Simulator, before: State, after: State
) -> Bool[AnyArray, "*lanes"]:
    """Whether a step would have begun an outage, for another outcome of the demands.

    V is a mean over those outcomes, so it counts that outage as earned. If the steering did not, it
    would chase for ever a failure that the drawn outcome has ruled out.
    """
    if simulator.demands is None:
        return False
    chance = simulator.demands.chance_of_being_down
    return chance(after.inner.failed) > chance(before.inner.failed)


def _worth_of_outage(
    value: Float[Array, " lanes"], value_before: Float[Array, " lanes"]
) -> Float[Array, " lanes"]:
    """What an outage that has just begun adds to V, or 0 if none has."""
    worth = jnp.maximum(value - value_before, _LEAST_WORTH * value)
    return jnp.where(value_before < np.inf, jnp.maximum(worth, jnp.finfo(value.dtype).tiny), 0.0)


def _ratio_of_cycle_length(
    model: Repairable, committor: CommittorApproximation, failed: Int[Array, "types lanes"]
) -> Float[Array, "types lanes"]:
    """The factor by which a failure of each type would lengthen a cycle.

    A cycle lasts for about the wait for its first failure, plus its slowest repair.
    """
    wait = 1 / (committor.failure_rate @ model._units_at_risk_when_new)
    repair_time = safe_divide(1.0, committor.repair_rate)[:, None]
    slowest = -min_rows(jnp.where(failed > 0, -repair_time, 0.0))
    return (wait + jnp.maximum(slowest, repair_time)) / (wait + slowest)


def _next_mark(
    now: Lanes,
    is_new_cycle: Bool[Array, " lanes"],
    end_time: Float[AnyArray, ""],
    shortest_outage: Float[Array, ""],
) -> Float[Array, " lanes"]:
    """The time at which a step stops, on the way to the instant `end_time`.

    Both cycles of a pair wait for their first failure until the same mark. After it, only a biased
    one stops, so that its steering can follow the time that is left.
    """
    start = jnp.where(is_new_cycle, now.cycle_start.clock, now.state.clock)
    time_left = end_time - start
    halfway = start + time_left / 2
    stops = (is_new_cycle | now.in_biased_cycle) & (time_left > shortest_outage) & (halfway > start)
    return jnp.where(stops, halfway, end_time)


def _begin_pair(
    now: Lanes, begins: Bool[Array, " lanes"], partner_probability: Float[AnyArray, "*lanes"]
) -> Lanes:
    """The lanes, of which those that `begins` marks are at the start of a natural cycle."""
    # The cycles of a warm-up give no reward, so they need no biased partner.
    is_counted = now.state.clock >= 0
    credit = now.partner_credit + partner_probability * is_counted
    has_partner = credit >= 1
    begun = now._replace(
        cycle_start=now.state,
        likelihood_ratio=jnp.where(has_partner, 1 / partner_probability, 1.0),
        in_biased_cycle=has_partner,
        partner_credit=credit - has_partner,
        is_counted=is_counted,
    )
    return select(begins, begun, now)


def _after_step(
    simulator: Simulator,
    scheme: ReplicationScheme,
    now: Lanes,
    state: State,
    fails: Bool[Array, " lanes"],
    step_end: Float[AnyArray, "*lanes"],
    is_pilot: bool,
) -> tuple[Lanes, Bool[Array, " lanes"], Bool[Array, " lanes"]]:
    """The lanes after a step to `state`, and whether each replication and each pair has ended."""
    # A cycle ends on a return to the state in which all units work. A step with no event does not
    # count as a return, but a failure after which the system was renewed does.
    had_failed_units = ~simulator.is_regeneration(now.state)
    cycle_ends = simulator.is_regeneration(state) & (had_failed_units | fails)
    if scheme.measure == POINT_UNAVAILABILITY:
        cycle_ends |= simulator.is_regeneration(state) & (state.clock >= step_end)
    path_ends = fails & ~scheme.renewed & scheme.ends_at_failure
    if not scheme.regenerative:
        is_late = state.clock >= scheme.end_time(simulator.horizon)
        path_ends |= (is_late & cycle_ends) if scheme.is_window else is_late

    # When the biased cycle ends, the lane goes back to run the natural one from the same start.
    goes_back = now.in_biased_cycle & (cycle_ends | path_ends)
    pair_ends = ~now.in_biased_cycle & (cycle_ends | path_ends)
    if is_pilot:
        is_finished = pair_ends | goes_back
    else:
        is_finished = pair_ends if scheme.regenerative else pair_ends & path_ends

    in_biased_cycle = now.in_biased_cycle & ~goes_back
    after = now._replace(
        state=select(goes_back, now.cycle_start, state),
        likelihood_ratio=jnp.where(goes_back, 1.0, now.likelihood_ratio),
        in_biased_cycle=in_biased_cycle,
        earned=jnp.where(in_biased_cycle, now.earned, 0.0),
        value_before_outage=jnp.where(in_biased_cycle, now.value_before_outage, np.inf),
    )
    return after, is_finished, pair_ends
