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
from rarejax.core.types import Array, Bool, Float
from rarejax.dynamic.marking import (
    Instant,
    Marking,
    Move,
    as_new,
    can_wear,
    has_worn_event,
    instant,
    moved,
)
from rarejax.dynamic.numbers import Laws, Numbers
from rarejax.dynamic.sampling import clocks, forcing, rounds
from rarejax.dynamic.sampling.clocks import Ages, ByEvent
from rarejax.dynamic.sampling.forcing import Forcing, Shocks
from rarejax.dynamic.sampling.rounds import ByInspection
from rarejax.dynamic.sampling.state import Happening, Path, Running, Timers
from rarejax.dynamic.sampling.steering import Steering
from rarejax.dynamic.tables import Tables, sum_of_rows
from rarejax.simulation.lanes import first_true, min_rows, row_numbers


class _Uniforms(NamedTuple):
    """The rows of a step's uniform numbers. An inspection uses its own whether busy or idle."""

    life: ByEvent
    shock: ByEvent
    repair: ByEvent
    inspection: ByInspection
    coin: Float[Array, "coins lanes"]


class _Draws(NamedTuple):
    """The hazard that each life, repair and inspection will have spent when it rings."""

    life: ByEvent
    repair: ByEvent
    inspection: ByInspection


class _Bias(NamedTuple):
    """What forcing would do in this step to each event, were that event forced."""

    shocks: Shocks
    repair_hold: ByEvent
    inspection_hold: ByInspection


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
        marking = path.marking
        u = _Uniforms(*jnp.split(uniforms, np.cumsum(self._uniform_rows[:-1])))
        due = instant(tables, marking)
        running = self._running(marking, path.is_running & ~due.is_due)

        draws, bias = self._draw(path, u)
        times, draws = fusion_barrier((self._times(path, running, draws), draws))
        duration, is_winner = _race(times, path.left, running.is_timed)
        move = self._move(path, due, is_winner, u.coin)

        is_idle = ~running.is_busy & ~tables.is_periodic
        idle_phases = jnp.where(is_idle, self.numbers.inspection * duration, 0.0)
        advance = rounds.draw_idle_advance(tables, idle_phases, u.inspection)
        phase = (marking.inspection + advance) % tables.inspection_phases
        after, is_renewed = fusion_barrier(moved(tables, marking._replace(inspection=phase), move))
        happening = Happening(running, duration, move, advance)

        plan = None
        if bias is not None:
            plan = self._with_ratios(path, happening, draws, bias)
            plan = forcing.after_move(
                tables, plan, after, was_busy=running.is_busy, is_renewed=is_renewed
            )
        clock = path.clock + duration
        following = Path(
            marking=after,
            timers=self._timers_after(path.timers, happening, is_renewed, clock),
            clock=clock,
            left=path.left - duration,
            is_running=path.is_running & (is_winner.any(0) | due.is_due),
            forcing=plan,
        )
        return following, happening

    def _running(self, marking: Marking, is_timed: Bool[Array, " lanes"]) -> Running:
        wears = can_wear(self.tables, marking) & is_timed
        is_awake = marking.awake[: self.tables.events]
        return Running(
            is_timed=is_timed,
            is_active=wears & is_awake,
            is_dormant=wears & ~is_awake,
            is_in_repair=(marking.queue == 1) & is_timed,
            is_busy=has_worn_event(self.tables, marking),
        )

    def _draw(self, path: Path, u: _Uniforms) -> tuple[_Draws, _Bias | None]:
        exponentials = -log(jnp.concatenate([u.life, u.repair, u.inspection]))
        natural = _Draws(*jnp.split(exponentials, np.cumsum([len(u.life), len(u.repair)])))
        plan = path.forcing
        if plan is None or self.steering is None:
            return natural, None

        context = self.tables, self.numbers, self.steering, plan, path.marking
        age = path.timers.age(self.numbers)
        shocks = fusion_barrier(forcing.shocks_of(*context, age, path.left))
        repair_hold = forcing.repair_holds(self.numbers, plan)
        inspection_hold, is_held = forcing.inspection_holds(*context, path.left)
        repair = natural.repair
        if self._has_repairs:
            repair /= jnp.where(plan.events, repair_hold, 1.0)
        biased = _Draws(
            life=jnp.minimum(natural.life, jnp.where(plan.events, shocks.draw(u.shock), np.inf)),
            repair=repair,
            inspection=natural.inspection / jnp.where(is_held, inspection_hold, 1.0),
        )
        return biased, _Bias(shocks, repair_hold, inspection_hold)

    def _times(self, path: Path, running: Running, draws: _Draws) -> Float[Array, "clocks lanes"]:
        """When each life, each repair and each inspection rings, in that order."""
        numbers = self.numbers
        timers = path.timers
        pace = running.pace(numbers)
        further_age = clocks.span_of(numbers.life, timers.age(numbers), draws.life)
        lives = jnp.where(pace > 0, further_age / pace, np.inf)

        repairs = jnp.full(lives.shape, np.inf)
        if self._has_repairs:
            span = clocks.span_of(numbers.repair, timers.repair, draws.repair)
            repairs = jnp.where(running.is_in_repair, span, np.inf)

        periodic = rounds.time_to_periodic_round(timers.round_due, path.clock, path.left)
        ticks = jnp.where(self.tables.is_periodic, periodic, draws.inspection / numbers.inspection)
        ticks = jnp.where(running.is_busy & running.is_timed, ticks, np.inf)
        return jnp.concatenate([lives, repairs, ticks])

    def _move(
        self,
        path: Path,
        due: Instant,
        is_winner: Bool[Array, "clocks lanes"],
        u_coin: Float[Array, "1 lanes"],
    ) -> Move:
        tosses = due.tosses & path.is_running
        comes_up = u_coin < self.numbers.coin
        if path.forcing is not None:
            comes_up |= path.forcing.coins & (self.numbers.coin > 0)
        wears, repairs, ticks = jnp.split(is_winner, self.tables.events * np.array([1, 2]))
        fires = due.fires & path.is_running
        return Move(wears, repairs, ticks, fires, wins=tosses & comes_up, loses=tosses & ~comes_up)

    def _with_ratios(self, path: Path, happening: Happening, draws: _Draws, bias: _Bias) -> Forcing:
        """The path's plan, with this step's part in each likelihood ratio."""
        assert path.forcing is not None and self.steering is not None
        tables = self.tables
        numbers = self.numbers
        running, duration, move, _ = happening
        aged_by = running.pace(numbers) * duration
        spent = _spent(numbers.life, path.timers.age(numbers), aged_by, draws.life, move.wears)
        phase = path.marking.phase
        plan = forcing.after_wear(self.steering, path.forcing, bias.shocks, spent, phase, move)
        plan = forcing.after_tosses(numbers, plan, move)

        log_ratio = plan.log_ratio
        if self._has_repairs:
            span = running.is_in_repair * duration
            spent = _spent(numbers.repair, path.timers.repair, span, draws.repair, move.repairs)
            log_ratio += forcing.log_ratio_of_hold(bias.repair_hold, spent, move.repairs)
        if tables.logic.inspections:
            spent = numbers.inspection * duration
            of_rounds = forcing.log_ratio_of_hold(bias.inspection_hold, spent, move.ticks)
            # That of each inspection goes to its leading event.
            by_listing = jnp.where(plan.leads, of_rounds[tables.listing_inspection], 0.0)
            log_ratio += sum_of_rows(tables.listings_of_event, by_listing)
        return plan._replace(log_ratio=log_ratio)

    def _timers_after(
        self, timers: Timers, happening: Happening, is_renewed: Array, clock: Float[Array, " lanes"]
    ) -> Timers:
        running, duration, move, _ = happening

        def aged(age: Ages, runs: Array, starts_afresh: Array) -> Ages:
            return None if age is None else jnp.where(starts_afresh, 0, age + runs * duration)

        return Timers(
            active=aged(timers.active, running.is_active, move.wears | is_renewed),
            dormant=aged(timers.dormant, running.is_dormant, move.wears | is_renewed),
            repair=aged(timers.repair, running.is_in_repair, move.repairs),
            round_due=rounds.next_periodic_round(
                timers.round_due, self.numbers.inspection, clock, running.is_busy, move.ticks
            ),
        )


def _race(
    times: Float[Array, "clocks lanes"],
    left: Float[Array, " lanes"],
    is_timed: Bool[Array, " lanes"],
) -> tuple[Float[Array, " lanes"], Bool[Array, "clocks lanes"]]:
    """The length of the step, and the clock that rings at its end if one does in time."""
    earliest = fusion_barrier(min_rows(times))
    rings = (earliest <= left) & (earliest < np.inf)
    # With no horizon and no clock running, nothing will ever happen. The path ends where it is.
    to_horizon = jnp.where(is_timed & (left < np.inf), left, 0.0)
    winner = fusion_barrier(jnp.where(rings, first_true(times == earliest), -1))
    return jnp.where(rings, earliest, to_horizon), row_numbers(len(times)) == winner


def _spent(laws: Laws, age: Ages, span: ByEvent, drawn: ByEvent, rings: Array) -> ByEvent:
    """The hazard that each clock has spent. Rounding at the end of a law cannot pass its draw."""
    (spent,) = clocks.hazard_over(laws, age, span[None])
    return jnp.where(rings, drawn, jnp.minimum(spent, drawn))
