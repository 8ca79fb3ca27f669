"""The simulator for any laws: a generalised semi-Markov process on every unit's phase and age.

Every residual time is drawn afresh at every step, from its law given the age. The state therefore
holds no scheduled event, and two copies of it have independent futures. This is RESTART's
rescheduling, which Villén-Altamirano does by rejection at the thresholds, made exact.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import fusion_barrier
from rarejax.core.elementary import log
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, Shaped
from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.base import (
    NEVER_CHOSEN,
    ImportanceFunction,
    Simulator,
    SystemState,
)
from rarejax.repairable.simulators.change_of_measure import ChangeOfMeasure
from rarejax.repairable.simulators.cumulative_hazard import equilibrium_age
from rarejax.repairable.simulators.demand_draws import DemandGuide
from rarejax.repairable.simulators.forcing import UnitBias, forced_race
from rarejax.repairable.simulators.race import Race, natural_race
from rarejax.repairable.simulators.unit_clocks import (
    UnitClocks,
    equilibrium_log_likelihood,
    speed_score,
    step_log_likelihood,
)
from rarejax.simulation.lanes import min_rows, row_numbers, safe_divide, sum_rows
from rarejax.simulation.process import State, Step
from rarejax.simulation.scores import score_rows

# The phases of a unit. It works in the first two, and a hot spare counts as active. A waiting unit
# has a phase of WAITING or more, and the lowest of those is at the head of the queue. One that is
# never repaired waits there for ever, and the others pass it.
ACTIVE = 0
SPARE = 1
IN_REPAIR = 2
WAITING = 3


class Units(NamedTuple):
    """The `detail` of the state. The units of a type are consecutive.

    Attributes:
        phase: What each unit is doing.
        age: How much of its life, or of its repair, it has been through.
    """

    phase: Int[Array, "units lanes"]
    age: Float[Array, "units lanes"]


class _Uniforms(NamedTuple):
    """The uniform numbers of a step, by their use."""

    residual_times: Float[Array, "units lanes"]
    forced_branch: Float[Array, " lanes"]
    forced_time: Float[Array, " lanes"]
    propagation: Float[Array, "pairs lanes"]
    choice_of_victim: Float[Array, "types lanes"]


class GsmpSimulator(Simulator):
    """A step costs time in proportion to the number of units."""

    def __init__(
        self,
        model: Repairable,
        *,
        scored: bool,
        importance: ImportanceFunction | None = None,
        demand_guide: DemandGuide | None = None,
    ) -> None:
        super().__init__(
            model, timed=True, scored=scored, importance=importance, demand_guide=demand_guide
        )
        self.type_of = np.repeat(np.arange(self.n_types), model.counts)
        self.n_units = len(self.type_of)
        self.type_starts = np.cumsum([0, *model.counts])
        self.has_standby = (model._standby_modes != "hot")[self.type_of, None]
        self.life = UnitClocks(model._law_groups(model.life), self.type_of, scored=scored)
        self.repair = UnitClocks(model._law_groups(model.repair), self.type_of, scored=scored)
        for_propagation = self.n_pairs + self.n_types if self.n_pairs else 0
        self.n_uniforms = self.n_units + 2 + for_propagation + self.n_demand_uniforms

        # Only forcing uses these two.
        self.mean_failure_rate = model._by_type(model.life, lambda law: 1 / law.mean)[:, None]
        self.repair_regularity: Float[AnyArray, "*units"] = 0.0
        if model.repair is not None:
            variation = model._by_type(
                model.repair, lambda law: jnp.nan_to_num(law.std / law.mean, nan=1.0)
            )
            self.repair_regularity = jnp.maximum(1 - variation[self.type_of, None], 0.0) ** 2

    def new_detail(self, lanes: int) -> Units:
        place_in_type = row_numbers(self.n_units) - self.type_starts[self.type_of, None]
        is_beyond_required = place_in_type >= np.array(self.model.required)[self.type_of, None]
        phase = np.where(self.has_standby & is_beyond_required, SPARE, ACTIVE).astype(np.int32)
        shape = (self.n_units, lanes)
        return Units(jnp.broadcast_to(phase, shape), jnp.zeros(shape))

    def stationary(self, key: Key, state: State) -> State:
        """Give each active unit the age that it would have after a long run."""
        phase = state.inner.detail.phase
        age = self.life.map(equilibrium_age, random.uniform(key, (2, *phase.shape)))
        age = jnp.where((phase == ACTIVE) & ~self.life.is_memoryless, age, 0.0)
        score = state.score
        if self.scored:
            of_ages = self.life_score(self.life.scores(equilibrium_log_likelihood, age))
            score = score.at[score_rows(self.model)["life"]].add(of_ages)
        return State(state.inner._replace(detail=Units(phase, age)), state.clock, score)

    def step(
        self,
        state: State,
        u: Float[Array, "uniforms lanes"],
        end: Float[AnyArray, ""],
        change: ChangeOfMeasure | None = None,
    ) -> Step:
        system: SystemState = state.inner
        phase, age = system.detail
        uniforms = self._split(u)
        is_working = phase < IN_REPAIR
        in_repair = phase == IN_REPAIR
        spare_ageing_rate = self.model._spare_ageing_rate[self.type_of, None]
        ageing_rate = jnp.where(phase == SPARE, spare_ageing_rate, 1.0) * is_working
        if self.demands is not None:
            ageing_rate *= self.life.has_law

        # Find the next event.
        exponentials = -log(uniforms.residual_times)
        time_left = end - state.clock
        race = Race(self.life, self.repair, age, ageing_rate, in_repair, time_left)
        if change is None:
            result = natural_race(race, exponentials)
        else:
            bias = self._unit_bias(system, change)
            result = forced_race(
                race, exponentials, uniforms.forced_branch, uniforms.forced_time, change, bias
            )
        duration, winner = fusion_barrier((result.duration, result.winner))
        ends = row_numbers(self.n_units) == winner

        # Count the failed units after it.
        origin = self._by_type(ends & is_working) > 0
        failed = system.failed + origin - self._by_type(ends & in_repair)
        propagation = self.propagate(failed, origin, uniforms.propagation, change)
        failed += propagation.victims

        later_age = age + duration * (ageing_rate + in_repair)
        new_phase = self._next_phase(
            phase, failed, ends, propagation.victims, uniforms.choice_of_victim
        )
        # An activity that goes on keeps its age, except for an exponential life, which needs none.
        life_goes_on = ~self.life.is_memoryless & (new_phase < IN_REPAIR)
        keeps_age = jnp.where(is_working, life_goes_on, in_repair & ~ends)
        units = Units(new_phase, jnp.where(keeps_age, later_age, 0.0))
        judgement = self.judge(system, failed, units, origin, u, change)

        score = None
        if self.scored:
            of_event = self._score(system.detail, later_age, ends, propagation.score)
            score = state.score + of_event + judgement.score
        likelihood_ratio = result.likelihood_ratio * propagation.likelihood_ratio
        clock = jnp.where(duration < time_left, state.clock + duration, end)
        return Step(
            state=State(judgement.system, clock, score),
            duration=duration,
            causes=judgement.causes,
            duration_score=score,
            likelihood_ratio=likelihood_ratio * judgement.likelihood_ratio,
        )

    def _split(self, u: Float[Array, "uniforms lanes"]) -> _Uniforms:
        for_propagation = u[self.n_units + 2 : self.n_uniforms - self.n_demand_uniforms]
        return _Uniforms(
            residual_times=u[: self.n_units],
            forced_branch=u[self.n_units],
            forced_time=u[self.n_units + 1],
            propagation=for_propagation[: self.n_pairs],
            choice_of_victim=for_propagation[self.n_pairs :],
        )

    def _by_type(
        self,
        by_unit: Shaped[Array, "units lanes"],
        reduction: Callable[[Array], Shaped[Array, " lanes"]] = sum_rows,
    ) -> Shaped[Array, "types lanes"]:
        """The sum, or another reduction, over the units of each type."""
        if self.n_units == self.n_types:
            return by_unit.astype(jnp.int32) if by_unit.dtype == bool else by_unit
        bounds = itertools.pairwise(self.type_starts)
        return jnp.stack([reduction(by_unit[start:stop]) for start, stop in bounds])

    def _unit_bias(self, system: SystemState, change: ChangeOfMeasure) -> UnitBias:
        failure_rate = sum_rows(self.mean_failure_rate * self.model._units_at_risk(system.failed))
        stretch = change.repair_stretch
        return UnitBias(
            failure_ratio=self.failure_ratio_with_victims(change)[self.type_of],
            repair_ratio=change.repair_ratio[self.type_of],
            repair_stretch=stretch if stretch.ndim == 1 else stretch[self.type_of],
            repair_regularity=self.repair_regularity,
            mean_time_to_failure=1 / failure_rate,
        )

    def _next_phase(
        self,
        phase: Int[Array, "units lanes"],
        failed: Int[Array, "types lanes"],
        ends: Bool[Array, "units lanes"],
        victims: Bool[Array, "types lanes"],
        u: Float[Array, "types lanes"],
    ) -> Int[Array, "units lanes"]:
        """Failed units join the queue, spares take over, and the free crews set to work."""
        tail_of_queue = WAITING + sum_rows(phase >= WAITING)
        # A repaired unit comes back as a spare, if its type has spares that stand by.
        repaired_phase = np.where(self.has_standby, SPARE, ACTIVE).astype(np.int32)
        phase = jnp.where(ends, jnp.where(phase < IN_REPAIR, tail_of_queue, repaired_phase), phase)
        if self.most_victims:
            is_victim = self._choose_victims(phase, victims, u)
            phase = jnp.where(is_victim, tail_of_queue + jnp.cumsum(is_victim, 0, jnp.int32), phase)
        if self.has_standby.any():
            phase = self._activate_spares(phase)
        if not self.model._has_queue:
            return jnp.minimum(
                phase, np.where(self.repair.has_law, IN_REPAIR, WAITING).astype(np.int32)
            )
        # No more repairs can start in one step than there are units that fail in it.
        for _ in range(1 + self.most_victims):
            phase = self._start_one_repair(fusion_barrier(phase), failed)
        return phase

    def _choose_victims(
        self,
        phase: Int[Array, "units lanes"],
        victims: Bool[Array, "types lanes"],
        u: Float[Array, "types lanes"],
    ) -> Bool[Array, "units lanes"]:
        """One working unit, chosen uniformly, of each type to which a failure propagates."""
        is_working = phase < IN_REPAIR
        working_before = jnp.cumsum(is_working, 0, jnp.int32) - is_working
        rank_in_type = working_before - working_before[self.type_starts[:-1]][self.type_of]
        chosen_rank = (u * self._by_type(is_working)).astype(jnp.int32)
        return is_working & victims[self.type_of] & (rank_in_type == chosen_rank[self.type_of])

    def _activate_spares(self, phase: Int[Array, "units lanes"]) -> Int[Array, "units lanes"]:
        """In each type that is short of active units, the lowest-numbered spare takes over."""
        units = row_numbers(self.n_units)
        required = np.array(self.model.required, np.int32)[:, None]
        # A type loses at most two units in a step: the origin, and one victim.
        for _ in range(2 if self.most_victims else 1):
            is_short = self._by_type(phase == ACTIVE) < required
            first_spare = self._by_type(jnp.where(phase == SPARE, units, NEVER_CHOSEN), min_rows)
            takes_over = is_short[self.type_of] & (units == first_spare[self.type_of])
            phase = jnp.where(takes_over, ACTIVE, phase)
        return phase

    def _start_one_repair(
        self, phase: Int[Array, "units lanes"], failed: Int[Array, "types lanes"]
    ) -> Int[Array, "units lanes"]:
        """If a crew is free, it takes the waiting unit that is first by priority and by arrival."""
        model = self.model
        is_waiting = (phase >= WAITING) & self.repair.has_law
        order = phase
        if model.priority is not None:
            order = phase + model._priority_order(failed)[self.type_of] * (self.n_units + WAITING)
        order = jnp.where(is_waiting, order, NEVER_CHOSEN)
        has_free_crew = sum_rows(phase == IN_REPAIR) < model._n_crews
        starts = is_waiting & (order == min_rows(order)) & has_free_crew
        # Those that were behind it move up one place.
        vacated = sum_rows(jnp.where(starts, phase, 0))
        moves_up = (vacated > 0) & (phase > vacated)
        return jnp.where(starts, IN_REPAIR, phase - moves_up)

    def _score(
        self,
        before: Units,
        later_age: Float[Array, "units lanes"],
        ends: Bool[Array, "units lanes"],
        of_propagation: Float[Array, "pairs lanes"],
    ) -> Float[Array, "parameters lanes"]:
        """The score of a step, to which each unit contributes through its present activity."""

        def of_activity(
            clocks: UnitClocks, is_running: Bool[Array, "units lanes"]
        ) -> tuple[list[Float[Array, "_ lanes"]], Float[Array, "units lanes"]]:
            """The scores of the laws' parameters, and each unit's score for its speed."""
            start = jnp.where(is_running, before.age, 0.0)
            stop = jnp.where(is_running, later_age, 0.0)
            step = jnp.stack([start, stop, ends & is_running])
            of_parameters = clocks.scores(step_log_likelihood, step[0], step[1], step[2] > 0)
            of_speed = clocks.map(speed_score, step) if clocks.kinds else 0.0 * before.age
            return of_parameters, of_speed

        life, life_speed = of_activity(self.life, before.phase < IN_REPAIR)
        repair, repair_speed = of_activity(self.repair, before.phase == IN_REPAIR)

        # A memoryless spare that ages faster is one whose law runs faster.
        spares_speed = self._by_type(jnp.where(before.phase == SPARE, life_speed, 0.0))
        dormancy = safe_divide(spares_speed, self.model._spare_ageing_rate[:, None])
        return self.stacked_score(
            life=life,
            repair=repair,
            dormancy=dormancy * (self.model._standby_modes == "warm")[:, None],
            propagation=of_propagation,
            speed=sum_rows(life_speed) + sum_rows(repair_speed),
        )
