"""The simulator for exponential laws: a continuous-time Markov chain on the counts of failed units.

An event is a failure or a repair of one type, and is drawn in proportion to its rate. Where no
clock is needed, each holding time is replaced by its mean, which saves a draw and some variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import ceil_div, fusion_barrier, next_power_of_two
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, PyTree, Shaped, UInt
from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.base import (
    NEVER_CHOSEN,
    ImportanceFunction,
    Simulator,
    SystemState,
)
from rarejax.repairable.simulators.change_of_measure import ChangeOfMeasure, defensive_mixture
from rarejax.repairable.simulators.demand_draws import DemandGuide
from rarejax.simulation.lanes import (
    categorical,
    first_true,
    min_rows,
    row_numbers,
    safe_divide,
    select,
    sum_rows,
)
from rarejax.simulation.process import State, Step

_WORD_BITS = 32
# Tuned: the order of the queue is worth its cost to the importance function only if some type takes
# this many failures, and only this many places at its head are read. Checked on the "six-types"
# reference problems (the third table of `python -m bench.repairable`).
_LONG_QUEUE = 8
_PLACES_READ = 8


class Crews(NamedTuple):
    """The `detail` of the state, where several types share too few crews.

    Attributes:
        in_repair: How many units of each type are under repair.
        queue: The types of the waiting units, packed into words with the head in the lowest bits.
            It is `None` under a priority rule, which ignores the order of arrival.
    """

    in_repair: Int[Array, "types lanes"]
    queue: PyTree[UInt[Array, "words lanes"]]


def _bits_per_place(model: Repairable) -> int:
    """Enough bits to name a type, and a power of two so that no place straddles two words."""
    return next_power_of_two((len(model.counts) - 1).bit_length())


def repair_order(model: Repairable, system: SystemState) -> Int[Array, "places lanes"] | None:
    """The types of the next units to be repaired, where one crew serves a long queue in order.

    It is `None` for any other model, and for a state of the other simulator.
    """
    crews = system.detail
    if not isinstance(crews, Crews) or crews.queue is None:
        return None
    if model._n_crews != 1 or model._failures_to_fail.max() < _LONG_QUEUE:
        return None
    bits = _bits_per_place(model)
    order = [first_true(crews.in_repair > 0)]
    for place in range(min(_PLACES_READ - 1, len(crews.queue) * _WORD_BITS // bits)):
        word, shift = divmod(place * bits, _WORD_BITS)
        waiting = (crews.queue[word] >> shift) & (2**bits - 1)
        order.append(waiting.astype(jnp.int32))
    return jnp.stack(order)


def _draw_holding_time(
    total_rate: Float[Array, " lanes"],
    time_left: Float[Array, " lanes"],
    u: Float[Array, " lanes"],
    change: ChangeOfMeasure | None,
) -> tuple[Float[Array, " lanes"], Float[Array, " lanes"]]:
    """The time to the next event, and its likelihood ratio.

    A biased lane gains nothing once the mission is over, so its event is forced to come before
    then. If few events would come naturally, the others that are needed must share the time left,
    and this one is hurried to make room for them.
    """
    natural = -jnp.log(u) / total_rate
    if change is None:
        return natural, jnp.ones_like(natural)
    is_forced = (change.defensive_weight > 0) & (total_rate > 0) & (time_left > 0)
    is_forced &= time_left < np.inf
    span = jnp.where(is_forced, time_left, 1.0)
    hurry = jnp.maximum(change.failures_needed - 1, 0.0) * jnp.exp(-total_rate * span) / span
    rate = total_rate + hurry
    within_span = -jnp.expm1(-rate * span)
    forced = -jnp.log1p(-u * within_span) / rate
    likelihood_ratio = total_rate / rate * within_span * jnp.exp(hurry * forced)
    return jnp.where(is_forced, forced, natural), jnp.where(is_forced, likelihood_ratio, 1.0)


def _draw_free_holding_time(
    total_rate: Float[Array, " lanes"],
    biased_rate: Float[Array, " lanes"],
    time_left: Float[Array, " lanes"],
    u: Float[Array, " lanes"],
    defensive_weight: Float[Array, " lanes"],
) -> tuple[Float[Array, " lanes"], Float[Array, " lanes"]]:
    """The time to the next event, and its likelihood ratio, for a lane that may wait.

    The natural rate a is kept with the probability w, and otherwise the biased rate b is used. So

        L = 1 / (w + (1 - w) (b / a) exp((a - b) t)),

    which is at most 1 / w. If no event comes in the time left, t is that time and b / a is absent.
    """
    w = defensive_weight
    # One uniform picks the part of the mixture, and the time.
    is_natural = u < w
    rescaled = jnp.where(is_natural, safe_divide(u, w), (1 - u) / (1 - w))
    rate = jnp.where(is_natural, total_rate, biased_rate)
    holding_time = jnp.where(rate > 0, -jnp.log(rescaled) / rate, np.inf)

    of_waiting = jnp.exp((total_rate - biased_rate) * jnp.minimum(holding_time, time_left))
    of_event = jnp.where(holding_time < time_left, safe_divide(biased_rate, total_rate), 1.0)
    biased_over_natural = jnp.where(of_event > 0, of_event * of_waiting, 0.0)
    return holding_time, 1 / (w + (1 - w) * biased_over_natural)


class CtmcSimulator(Simulator):
    """Events 0 to `types - 1` are the failures of each type, and the next `types` the repairs."""

    def __init__(
        self,
        model: Repairable,
        *,
        timed: bool,
        scored: bool,
        importance: ImportanceFunction | None = None,
        demand_guide: DemandGuide | None = None,
    ) -> None:
        super().__init__(
            model, timed=timed, scored=scored, importance=importance, demand_guide=demand_guide
        )
        # One uniform picks the event, one its time if there is a clock, and one settles each pair.
        self.n_uniforms = 1 + timed + self.n_pairs + self.n_demand_uniforms
        self.failure_rate = model._by_type(model.life, lambda law: law.rate)[:, None]
        self.repair_rate: Float[AnyArray, "*types"] = 0.0
        if model.repair is not None:
            self.repair_rate = model._by_type(model.repair, lambda law: law.rate)[:, None]
        self.types_share_crews = model._has_queue and self.n_types > 1
        self.bits = _bits_per_place(model)

    def new_detail(self, lanes: int) -> Crews | None:
        if not self.types_share_crews:
            return None
        queue = None
        if self.model.priority is None:
            words = ceil_div(sum(self.model.counts) * self.bits, _WORD_BITS)
            queue = jnp.zeros((words, lanes), jnp.uint32)
        return Crews(jnp.zeros((self.n_types, lanes), jnp.int32), queue)

    def step(
        self,
        state: State,
        u: Float[Array, "uniforms lanes"],
        end: Float[AnyArray, ""],
        change: ChangeOfMeasure | None = None,
    ) -> Step:
        system: SystemState = state.inner
        at_risk = self.model._units_at_risk(system.failed)
        in_repair = self._in_repair(system).astype(float)
        rates = jnp.concatenate([self.failure_rate * at_risk, self.repair_rate * in_repair])
        rates = fusion_barrier(rates)
        total_rate = sum_rows(rates)
        event, likelihood_ratio = self._draw_event(rates, total_rate, u[0], change)

        if self.timed:
            time_left = end - state.clock
            holding_time, of_time = self._holding_time(rates, total_rate, time_left, u[1], change)
            happens = holding_time < time_left
            likelihood_ratio = jnp.where(happens, likelihood_ratio, 1.0) * of_time
            duration = jnp.minimum(holding_time, time_left)
            clock = jnp.minimum(state.clock + holding_time, end)
        else:
            happens = total_rate > 0
            duration = safe_divide(1.0, total_rate)
            clock = None
        event = fusion_barrier(jnp.where(happens, event, -1))

        origin = row_numbers(self.n_types) == event
        repaired = row_numbers(self.n_types) + self.n_types == event
        failed = system.failed + origin - repaired
        for_propagation = u[1 + self.timed :][: self.n_pairs]
        propagation = self.propagate(failed, origin, for_propagation, change)
        failed += propagation.victims
        crews = None
        if self.types_share_crews:
            crews = self._assign_crews(system, failed, origin, propagation.victims, repaired)
        judgement = self.judge(system, failed, crews, origin, u, change)

        score = None
        duration_score = None
        if self.scored:
            # The log likelihood of a step is log(rate of the event) - (total rate) * duration.
            of_waiting = self._score(
                system, -duration * at_risk, -duration * in_repair, 0 * propagation.score
            )
            of_event = self._score(
                system,
                safe_divide(origin, self.failure_rate),
                safe_divide(repaired, self.repair_rate),
                propagation.score,
            )
            score = state.score + of_waiting + of_event + judgement.score
            # A mean holding time does not depend on the event that ends it, and the derivative of
            # its log is the score of waiting for that long.
            duration_score = score if self.timed else state.score + of_waiting

        likelihood_ratio = likelihood_ratio * propagation.likelihood_ratio
        return Step(
            state=State(judgement.system, clock, score),
            duration=duration,
            causes=judgement.causes,
            duration_score=duration_score,
            likelihood_ratio=likelihood_ratio * judgement.likelihood_ratio,
        )

    def _in_repair(self, system: SystemState) -> Int[Array, "types lanes"]:
        if self.types_share_crews:
            return system.detail.in_repair
        if self.model._has_queue:
            return jnp.minimum(system.failed, self.model._n_crews)
        return self._to_be_repaired(system.failed)

    def _to_be_repaired(self, units: Shaped[Array, "types lanes"]) -> Shaped[Array, "types lanes"]:
        """Those of some failed units that are ever repaired."""
        return units if self.is_repaired.all() else units * self.is_repaired

    def _V_ratios(self, change: ChangeOfMeasure) -> Float[Array, "events lanes"]:
        return jnp.concatenate([self.failure_ratio_with_victims(change), change.repair_ratio])

    def _holding_time(
        self,
        rates: Float[Array, "events lanes"],
        total_rate: Float[Array, " lanes"],
        time_left: Float[Array, " lanes"],
        u: Float[Array, " lanes"],
        change: ChangeOfMeasure | None,
    ) -> tuple[Float[Array, " lanes"], Float[Array, " lanes"]]:
        """The time to the next event, and its likelihood ratio."""
        forced = _draw_holding_time(total_rate, time_left, u, change)
        if change is None or change.may_wait is False:
            return forced
        # In continuous time, the zero-variance law multiplies each rate by V(y) / V(x).
        biased_rate = sum_rows(rates * self._V_ratios(change))
        free = _draw_free_holding_time(
            total_rate, biased_rate, time_left, u, change.defensive_weight
        )
        return select(change.may_wait & (change.defensive_weight > 0), free, forced)

    def _draw_event(
        self,
        rates: Float[Array, "events lanes"],
        total_rate: Float[Array, " lanes"],
        u: Float[Array, " lanes"],
        change: ChangeOfMeasure | None,
    ) -> tuple[Int[Array, " lanes"], Float[Array, " lanes"]]:
        """The next event and its likelihood ratio."""
        if change is None:
            return categorical(rates, u), jnp.ones_like(total_rate)
        # The zero-variance law is p(x, y) V(y) / V(x), for the move from the state x to y.
        p = safe_divide(rates, total_rate)
        target = p * self._V_ratios(change)
        q = fusion_barrier(defensive_mixture(target, p, rates > 0, change.defensive_weight))
        event = fusion_barrier(categorical(q, u))
        is_drawn = row_numbers(len(rates)) == event
        return event, sum_rows(jnp.where(is_drawn, safe_divide(p, q), 0.0))

    def _score(
        self,
        system: SystemState,
        in_failure_rate: Float[Array, "types lanes"],
        in_repair_rate: Float[Array, "types lanes"],
        in_propagation: Float[Array, "pairs lanes"],
    ) -> Float[Array, "parameters lanes"]:
        """All the scores, from the derivatives of a log likelihood in the rates of each type."""
        model = self.model
        life = [in_failure_rate[np.array(types)] for types, _ in model._law_groups(model.life)]
        repair = [in_repair_rate[np.array(types)] for types, _ in model._law_groups(model.repair)]

        # A type fails at the rate lambda * (active + dormancy * spares), so by the chain rule the
        # dormancy has the score of log(lambda), times spares / (units at risk).
        spares = jnp.maximum(model._failures_to_fail[:, None] - 1 - system.failed, 0)
        warm_spares = spares * (model._standby_modes == "warm")[:, None]
        in_log_failure_rate = in_failure_rate * self.failure_rate
        spare_fraction = safe_divide(warm_spares, model._units_at_risk(system.failed))
        return self.stacked_score(
            life=life,
            repair=repair,
            dormancy=in_log_failure_rate * spare_fraction,
            propagation=in_propagation,
            speed=sum_rows(in_log_failure_rate + in_repair_rate * self.repair_rate),
        )

    def _assign_crews(
        self,
        before: SystemState,
        failed: Int[Array, "types lanes"],
        origin: Bool[Array, "types lanes"],
        victims: Bool[Array, "types lanes"],
        repaired: Bool[Array, "types lanes"],
    ) -> Crews:
        """The newly failed units join the queue, and the free crews take units from it."""
        model = self.model
        types = row_numbers(self.n_types)
        in_repair, queue = before.detail
        needing_repair = self._to_be_repaired(failed)
        if queue is not None:
            length = sum_rows(self._to_be_repaired(before.failed) - in_repair)
            queue = self._enqueue(queue, length, *map(self._to_be_repaired, (origin, victims)))
        in_repair = in_repair - repaired

        # No more repairs can start in one step than there are units that fail in it.
        for _ in range(1 + self.most_victims):
            busy = sum_rows(in_repair)
            starts = fusion_barrier((busy < model._n_crews) & (busy < sum_rows(needing_repair)))
            if queue is None:
                order = jnp.where(
                    needing_repair > in_repair, model._priority_order(failed), NEVER_CHOSEN
                )
                in_repair += starts & (order == min_rows(order))
            else:
                head = queue[0].astype(jnp.int32) & (2**self.bits - 1)
                in_repair += starts & (types == head)
                next_words = jnp.concatenate([queue[1:], jnp.zeros_like(queue[:1])])
                moved_up = (queue >> self.bits) | (next_words << (_WORD_BITS - self.bits))
                queue = jnp.where(starts, moved_up, queue)
        return Crews(in_repair, queue)

    def _enqueue(
        self,
        queue: UInt[Array, "words lanes"],
        length: Int[Array, " lanes"],
        origin: Bool[Array, "types lanes"],
        victims: Bool[Array, "types lanes"],
    ) -> UInt[Array, "words lanes"]:
        """The queue with the origin at its tail, followed by the victims in the order of types."""
        arrival = first_true(origin)
        for _ in range(1 + self.most_victims):
            arrives = arrival < self.n_types
            bit = length * self.bits
            # These are the quotient and the remainder by 32, which XLA would be slower to divide.
            word = bit >> 5
            shift = bit & 31
            entry = fusion_barrier(jnp.where(arrives, arrival << shift, 0).astype(jnp.uint32))
            queue |= jnp.where(row_numbers(len(queue)) == word, entry, np.uint32(0))
            length = length + arrives
            arrival = first_true(victims)
            victims &= row_numbers(self.n_types) != arrival
        return queue
