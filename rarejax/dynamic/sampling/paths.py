"""One step of a path: all the clocks race, and the first to ring makes its move.

A move that is due in no time is a step too, in which no clock runs. The same step serves crude
simulation, where `forcing` is `None`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import fusion_barrier
from rarejax.core.elementary import log
from rarejax.core.types import Array, Bool, Float, Int
from rarejax.dynamic.marking import Marking, Move, as_new, can_wear, has_worn_event, instant, moved
from rarejax.dynamic.numbers import Numbers
from rarejax.dynamic.sampling import clocks, forcing, rounds
from rarejax.dynamic.sampling.clocks import Ages, ByEvent
from rarejax.dynamic.sampling.forcing import Forcing
from rarejax.dynamic.sampling.rounds import ByInspection
from rarejax.dynamic.sampling.steering import Steering
from rarejax.dynamic.tables import Tables, sum_of_rows
from rarejax.simulation.lanes import first_true, min_rows, row_numbers


class Timers(NamedTuple):
    """The continuous part of the state.

    Attributes:
        active: The time for which each event's present phase has run while it was active.
        dormant: The same while it was dormant. They are kept apart so that the age has a derivative
            in the dormancy.
        repair: The time for which its repair has run.
        round_due: The time of each periodic inspection's next round.
    """

    active: Ages
    dormant: Ages
    repair: Ages
    round_due: ByInspection

    def age(self, numbers: Numbers) -> Ages:
        if self.active is None or self.dormant is None:
            return None
        return self.active + numbers.dormancy * self.dormant


class Path(NamedTuple):
    """The state of each lane.

    Attributes:
        marking: The discrete state.
        timers: The continuous one.
        clock: The time since the start.
        left: The time until the horizon. It is kept too, since the last instants need its digits.
        is_running: Whether the path goes on.
        forcing: Its plan, and the likelihood ratios so far.
    """

    marking: Marking
    timers: Timers
    clock: Float[Array, " lanes"]
    left: Float[Array, " lanes"]
    is_running: Bool[Array, " lanes"]
    forcing: Forcing | None


class Happening(NamedTuple):
    """What a step did, from which its natural likelihood follows.

    Attributes:
        duration: Its length.
        move: The move at its end.
        is_active: Which lives ran at full pace.
        is_dormant: Which ran at their dormancy.
        is_in_repair: Which repairs ran.
        is_busy: Which inspections were in the race.
        advance: By how many phases each of the others moved on.
    """

    duration: Float[Array, " lanes"]
    move: Move
    is_active: Bool[Array, "events lanes"]
    is_dormant: Bool[Array, "events lanes"]
    is_in_repair: Bool[Array, "events lanes"]
    is_busy: Bool[Array, "inspections lanes"]
    advance: Int[Array, "inspections lanes"]


class _Uniforms(NamedTuple):
    """The rows of a step's uniform numbers. An inspection uses its own whether busy or idle."""

    life: ByEvent
    shock: ByEvent
    repair: ByEvent
    inspection: ByInspection
    coin: Float[Array, "coins lanes"]


class _Clocks(NamedTuple):
    """Clocks of one kind: when each rings, and the hazard that it will then have spent."""

    time: Float[Array, "rows lanes"]
    hazard: Float[Array, "rows lanes"]


class Paths:
    """The step of a tree with these numbers. They have one column, which all the lanes share."""

    def __init__(self, tables: Tables, numbers: Numbers, steering: Steering | None) -> None:
        self.tables = tables
        self.numbers = numbers
        self.steering = steering
        self._has_repairs = bool(tables.has_repair.any())
        events = tables.events
        self._uniform_rows = [
            events,
            events if steering is not None else 0,
            events if self._has_repairs else 0,
            len(tables.inspected),
            1,
        ]
        self.n_uniforms = sum(self._uniform_rows)

    def as_new(self, clock: Float[Array, " lanes"]) -> tuple[Marking, Timers]:
        """The state of a system that is new at this time."""
        lanes = len(clock)
        marking = jax.tree.map(
            lambda rows: jnp.broadcast_to(rows, (*rows.shape[:-1], lanes)), as_new(self.tables)
        )
        zeros = jnp.zeros((self.tables.events, lanes))
        age = zeros if self.numbers.life.others else None
        repair_age = zeros if self.numbers.repair.others else None
        return marking, Timers(age, age, repair_age, clock + self.numbers.inspection)

    def step(self, path: Path, uniforms: Float[Array, "uniforms lanes"]) -> tuple[Path, Happening]:
        """A lane that is not running is left as it is. One whose time is up stops running."""
        tables = self.tables
        numbers = self.numbers
        marking = path.marking
        plan = path.forcing
        u = _Uniforms(*jnp.split(uniforms, np.cumsum(self._uniform_rows[:-1])))

        due = instant(tables, marking)
        is_timed = path.is_running & ~due.is_due
        wears = can_wear(tables, marking) & is_timed
        is_active = wears & marking.awake[: tables.events]
        is_dormant = wears & ~is_active
        is_in_repair = (marking.queue == 1) & is_timed
        is_busy = has_worn_event(tables, marking)

        # Draw the clocks.
        pace = jnp.where(is_active, 1.0, jnp.where(is_dormant, numbers.dormancy, 0.0))
        age = path.timers.age(numbers)
        shocks = None
        repair_hold: Float[Array, "..."] = jnp.ones(())
        inspection_hold: Float[Array, "..."] = jnp.ones(())
        exponentials = -log(jnp.concatenate([u.life, u.repair, u.inspection]))
        ends = np.cumsum([len(u.life), len(u.repair)])
        life_hazard, repair_hazard, inspection_hazard = jnp.split(exponentials, ends)
        if plan is not None and self.steering is not None:
            shocks = fusion_barrier(
                forcing.shocks_of(tables, numbers, self.steering, plan, marking, age, path.left)
            )
            shock = jnp.where(plan.events, shocks.draw(u.shock), np.inf)
            life_hazard = jnp.minimum(life_hazard, shock)
            if self._has_repairs:
                repair_hold = forcing.repair_holds(numbers, plan)
                repair_hazard /= jnp.where(plan.events, repair_hold, 1.0)
            inspection_hold, is_held = forcing.inspection_holds(
                tables, numbers, self.steering, plan, marking, path.left
            )
            inspection_hazard /= jnp.where(is_held, inspection_hold, 1.0)
        lives, repairs, ticks = fusion_barrier(
            (
                self._lives(age, pace, life_hazard),
                self._repairs(path.timers, is_in_repair, repair_hazard),
                self._ticks(path, is_busy & is_timed, inspection_hazard),
            )
        )

        # Run the race.
        times = jnp.concatenate([lives.time, repairs.time, ticks.time])
        earliest = fusion_barrier(min_rows(times))
        rings = (earliest <= path.left) & (earliest < np.inf)
        duration = jnp.where(rings, earliest, jnp.where(is_timed, path.left, 0.0))
        # With no horizon and no clock running, nothing will ever happen. The path ends here.
        duration = jnp.where(duration < np.inf, duration, 0.0)
        winner = fusion_barrier(jnp.where(rings, first_true(times == earliest), -1))
        is_winner = row_numbers(len(times)) == winner
        tosses = due.tosses & path.is_running
        comes_up = u.coin < numbers.coin
        if plan is not None:
            comes_up |= plan.coins & (numbers.coin > 0)
        move = Move(
            wears=is_winner[: tables.events],
            repairs=is_winner[tables.events : 2 * tables.events],
            ticks=is_winner[2 * tables.events :],
            fires=due.fires & path.is_running,
            wins=tosses & comes_up,
            loses=tosses & ~comes_up,
        )

        # Make the move.
        idle_phases = jnp.where(is_busy | tables.is_periodic, 0.0, numbers.inspection * duration)
        advance = rounds.draw_idle_advance(tables, idle_phases, u.inspection)
        phase = (marking.inspection + advance) % tables.inspection_phases
        after, is_renewed = fusion_barrier(moved(tables, marking._replace(inspection=phase), move))
        happening = Happening(duration, move, is_active, is_dormant, is_in_repair, is_busy, advance)

        if plan is not None and shocks is not None and self.steering is not None:
            # No clock can have spent more than its draw, whatever the rounding at the end of a law.
            (spent,) = clocks.hazard_over(numbers.life, age, (pace * duration)[None])
            spent = jnp.where(move.wears, lives.hazard, jnp.minimum(spent, lives.hazard))
            plan = forcing.after_wear(self.steering, plan, shocks, spent, marking.phase, move)
            plan = forcing.after_tosses(numbers, plan, move)
            if tables.logic.renewed:
                of_holds = self._log_ratio_of_repairs(path, happening, repairs, repair_hold)
                of_holds += self._log_ratio_of_rounds(plan, happening, inspection_hold)
                plan = plan._replace(log_ratio=plan.log_ratio + of_holds)
                plan = forcing.after_move(
                    tables, plan, after, was_busy=is_busy, is_renewed=is_renewed
                )

        clock = path.clock + duration
        following = Path(
            marking=after,
            timers=self._timers_after(path.timers, happening, is_renewed, clock),
            clock=clock,
            left=path.left - duration,
            is_running=path.is_running & (rings | due.is_due),
            forcing=plan,
        )
        return following, happening

    def _lives(self, age: Ages, pace: ByEvent, hazard: ByEvent) -> _Clocks:
        span = clocks.span_of(self.numbers.life, age, hazard)
        return _Clocks(jnp.where(pace > 0, span / pace, np.inf), hazard)

    def _repairs(self, timers: Timers, is_in_repair: Array, hazard: ByEvent) -> _Clocks:
        if not self._has_repairs:
            never = jnp.full(is_in_repair.shape, np.inf)
            return _Clocks(never, never)
        span = clocks.span_of(self.numbers.repair, timers.repair, hazard)
        return _Clocks(jnp.where(is_in_repair, span, np.inf), hazard)

    def _ticks(self, path: Path, is_running: Array, hazard: ByInspection) -> _Clocks:
        periodic = rounds.time_to_periodic_round(path.timers.round_due, path.clock, path.left)
        time = jnp.where(self.tables.is_periodic, periodic, hazard / self.numbers.inspection)
        return _Clocks(jnp.where(is_running, time, np.inf), hazard)

    def _log_ratio_of_repairs(
        self, path: Path, happening: Happening, repairs: _Clocks, hold: ByEvent
    ) -> ByEvent | float:
        if not self._has_repairs:
            return 0.0
        ends = happening.move.repairs
        span = happening.is_in_repair * happening.duration
        (spent,) = clocks.hazard_over(self.numbers.repair, path.timers.repair, span[None])
        spent = jnp.where(ends, repairs.hazard, jnp.minimum(spent, repairs.hazard))
        return forcing.log_ratio_of_hold(hold, spent, ends)

    def _log_ratio_of_rounds(
        self, plan: Forcing, happening: Happening, hold: ByInspection
    ) -> ByEvent:
        """That of each inspection goes to its leading event."""
        tables = self.tables
        spent = self.numbers.inspection * happening.duration
        by_inspection = forcing.log_ratio_of_hold(hold, spent, happening.move.ticks)
        by_listing = jnp.where(plan.leads, by_inspection[tables.listing_inspection], 0.0)
        return sum_of_rows(tables.listings_of_event, by_listing)

    def _timers_after(
        self, timers: Timers, happening: Happening, is_renewed: Array, clock: Float[Array, " lanes"]
    ) -> Timers:
        move = happening.move

        def aged(age: Ages, runs: Array, starts_afresh: Array) -> Ages:
            return (
                None
                if age is None
                else jnp.where(starts_afresh, 0, age + runs * happening.duration)
            )

        return Timers(
            active=aged(timers.active, happening.is_active, move.wears | is_renewed),
            dormant=aged(timers.dormant, happening.is_dormant, move.wears | is_renewed),
            repair=aged(timers.repair, happening.is_in_repair, move.repairs),
            round_due=rounds.next_periodic_round(
                timers.round_due, self.numbers.inspection, clock, happening.is_busy, move.ticks
            ),
        )
