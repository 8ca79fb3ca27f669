"""The simulator for any laws, whose state is the phase and the age of every unit.

Every residual time is drawn afresh at every step from its law given the age. The state therefore
holds no scheduled event, and two copies of it have independent futures: this is RESTART's
rescheduling, made exact.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import Array, Key, fusion_barrier, stop_gradient
from rarejax.core.elementary import log
from rarejax.dist import Constant, Exponential
from rarejax.dist.base import typical_value
from rarejax.repairable.clocks import Clock, clock, equilibrium_age
from rarejax.repairable.dynamics import Bias, Dynamics, State, Step
from rarejax.repairable.forcing import forced_race
from rarejax.repairable.lanes import first, index, least, select, share, total
from rarejax.repairable.model import Kinds, Repairable

# The unit at place p in the line is in phase WAITING + p.
ACTIVE = 0
SPARE = 1
MENDING = 2
WAITING = 3
_LAST = np.int32(2**30)


class Bank:
    """The clocks of all units in one activity, life or repair."""

    def __init__(self, kinds: Kinds, type_of: np.ndarray) -> None:
        self.kinds = kinds
        self.rows = [np.flatnonzero(np.isin(type_of, members)) for members, _ in kinds]
        self.members = [
            np.array([members.index(t) for t in type_of[rows]])
            for (members, _), rows in zip(kinds, self.rows, strict=True)
        ]
        self.clocks = [
            clock(law, members) for (_, law), members in zip(kinds, self.members, strict=True)
        ]
        self.fixed, self.memoryless = (
            np.isin(
                type_of, [t for members, law in kinds if isinstance(law, kind) for t in members]
            )[:, None]
            for kind in (Constant, Exponential)
        )

    def each(self, function: Callable[[Clock, Array], Array], x: Array) -> Array:
        if len(self.clocks) < 2:
            return function(self.clocks[0], x) if self.clocks else jnp.zeros_like(x)
        parts = [
            function(one, x[..., rows, :]) for one, rows in zip(self.clocks, self.rows, strict=True)
        ]
        return jnp.concatenate(parts)[np.argsort(np.concatenate(self.rows))]

    def hazard(self, age: Array) -> Array:
        return fusion_barrier(self.each(lambda one, x: one.hazard(x), age))

    def inverse(self, hazard: Array) -> Array:
        return self.each(lambda one, x: one.inverse(x), hazard)

    def directions(self) -> list[list[Any]]:
        """For each kind and each of its parameters, the change in the clock."""

        def of_kind(law: Any, members: np.ndarray) -> list[Any]:
            leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, law))
            change = jax.linearize(lambda *x: clock(jax.tree.unflatten(tree, x), members), *leaves)[
                1
            ]
            return [
                change(*(jnp.full_like(leaf, i == j) for j, leaf in enumerate(leaves)))
                for i in range(len(leaves))
            ]

        return [
            of_kind(law, members)
            for (_, law), members in zip(self.kinds, self.members, strict=True)
        ]

    def scores(
        self, directions: Any, likelihood: Callable[..., Array], *arrays: Array
    ) -> list[Array]:
        """The derivative of the units' `likelihood(clock, *arrays)` in each parameter, summed by
        type.
        """
        found = []
        for one, changes, rows, members in zip(
            self.clocks, directions, self.rows, self.members, strict=True
        ):
            own = [x[rows] for x in arrays]
            for change in changes:
                slope = jax.jvp(lambda c, own=own: likelihood(c, *own), (one,), (change,))[1]
                found.append(jax.ops.segment_sum(slope, members, members.max() + 1))
        return found


def _likelihood(one: Clock, age: Array, later: Array, ends: Array) -> Array:
    """Of running from `age` until `later`, and of ending there."""
    density = one.law.logpdf(jnp.where(ends, later, stop_gradient(typical_value(one.law))))
    ongoing = jnp.where(ends, density, -one.hazard(later))
    return jnp.where(later > age, ongoing + one.hazard(age), 0.0)


def _equilibrium(one: Clock, age: Array) -> Array:
    return jnp.where(age > 0, -one.hazard(age) - log(one.law.mean), 0.0)


class Units(Dynamics):
    """`inner` is the phases and the ages. The units of a type are consecutive."""

    def __init__(self, model: Repairable, scored: bool) -> None:
        super().__init__(model, True, scored)
        self.type_of = np.repeat(np.arange(len(model.counts)), model.counts)
        self.size = size = len(self.type_of)
        self.life, self.repair = (
            Bank(model._kinds(laws), self.type_of) for laws in (model.life, model.repair)
        )
        self.draws = size + 2 + len(self.sources) + len(model.counts) * bool(len(self.sources))
        self.starts = np.cumsum([0, *model.counts])
        self.standby = (model._modes != "hot")[self.type_of, None]
        self.rates = model._by_type(model.life, lambda law: 1 / law.mean)[:, None]
        self.regularity: Array = 0.0
        if model.repair is not None:
            spread = model._by_type(
                model.repair, lambda law: jnp.nan_to_num(law.std / law.mean, nan=1.0)
            )
            self.regularity = jnp.maximum(1 - spread[self.type_of, None], 0.0) ** 2
        if scored:
            self.changes = self.life.directions(), self.repair.directions()

    def _new(self, size: int) -> Any:
        place = index(self.size) - self.starts[self.type_of, None]
        spare = self.standby & (place >= np.array(self.model.required)[self.type_of, None])
        return jnp.broadcast_to(spare.astype(np.int32), (self.size, size)), jnp.zeros(
            (self.size, size)
        )

    def by_type(self, rows: Array, join: Callable[[Array], Array] = total) -> Array:
        if self.size == len(self.counts):
            return rows.astype(jnp.int32) if rows.dtype == bool else rows
        return jnp.stack(
            [join(rows[a:b]) for a, b in zip(self.starts, self.starts[1:], strict=False)]
        )

    def mending(self, state: State) -> Array:
        return state.inner[0] == MENDING

    def aged(self, key: Key, state: State) -> State:
        phase, _ = state.inner
        age = self.life.each(equilibrium_age, random.uniform(key, (2, *phase.shape)))
        age = jnp.where((phase == ACTIVE) & ~self.life.memoryless, age, 0.0)
        if self.scored:
            laws = self.life.scores(self.changes[0], _equilibrium, age)
            rows = jnp.concatenate(laws)
            state = state._replace(score=state.score.at[: len(rows)].add(rows))
        return state._replace(inner=(phase, age))

    def step(self, state: State, u: Array, end: Array, bias: Bias | None = None) -> Step:
        model = self.model
        phase, age = state.inner
        units = index(self.size)
        working = phase < MENDING
        mending = phase == MENDING
        pace = jnp.where(phase == SPARE, model._spare_pace[self.type_of, None], 1.0) * working
        draws = -log(u[: self.size])
        left = end - state.clock
        if bias is None:
            due = fusion_barrier(
                jnp.minimum(self.failures(age, pace, draws), self.repairs(age, mending, draws))
            )
            soonest = fusion_barrier(least(due))
            span = jnp.minimum(soonest, left)
            ratio = jnp.ones_like(left)
            winner = jnp.where(soonest < left, first(due == soonest), -1)
        else:
            span, winner, ratio = forced_race(self, state, pace, draws, u[self.size :], left, bias)
        span, winner = fusion_barrier((span, winner))
        ends = units == winner
        origin = self.by_type(ends & working) > 0
        failed = state.failed + origin - self.by_type(ends & mending)
        extra = u[self.size + 2 :]
        taken, spread, chance_score = self._propagate(
            failed, origin, extra[: len(self.sources)], bias
        )
        failed += taken
        later = age + span * (pace + mending)

        score = None
        if self.scored:
            score = state.score + self._score(phase, age, later, ends, chance_score)
        after = self._moved(phase, failed, ends, taken, extra[len(self.sources) :])
        keeps = jnp.where(working, ~self.life.memoryless & (after < MENDING), mending & ~ends)
        clock = jnp.where(span < left, state.clock + span, end)
        new = State(
            failed, model._down(failed), clock, (after, jnp.where(keeps, later, 0.0)), score
        )
        return Step(new, span, origin, score, ratio * spread)

    def failures(self, age: Array, pace: Array, draws: Array) -> Array:
        """When each working unit would fail."""
        residual = jnp.maximum(self.life.inverse(self.life.hazard(age) + draws) - age, 0.0)
        return jnp.where(pace > 0, share(residual, pace), np.inf)

    def repairs(self, age: Array, mending: Array, draws: Array) -> Array:
        """When each repair in progress would end."""
        if self.model.repair is None:
            return jnp.full_like(age, np.inf)
        residual = jnp.maximum(self.repair.inverse(self.repair.hazard(age) + draws) - age, 0.0)
        return jnp.where(mending, residual, np.inf)

    def _moved(self, phase: Array, failed: Array, ends: Array, taken: Array, u: Array) -> Array:
        """The phases after the event: units join the line, spares take over and free crews set to
        work.
        """
        model = self.model
        units = index(self.size)
        working = phase < MENDING
        length = total(phase >= WAITING)
        phase = jnp.where(
            ends, jnp.where(working, WAITING + length, self.standby.astype(np.int32)), phase
        )
        if self.most_taken:
            up = phase < MENDING
            before = jnp.cumsum(up, 0, jnp.int32) - up
            place = before - before[self.starts[:-1]][self.type_of]
            chosen = (u * self.by_type(up)).astype(jnp.int32)
            victim = up & taken[self.type_of] & (place == chosen[self.type_of])
            phase = jnp.where(victim, WAITING + length + jnp.cumsum(victim, 0, jnp.int32), phase)
        if self.standby.any():
            for _ in range(1 + bool(self.most_taken)):
                short = self.by_type(phase == ACTIVE) < np.array(model.required, np.int32)[:, None]
                spare = self.by_type(jnp.where(phase == SPARE, units, _LAST), least)
                phase = jnp.where(
                    short[self.type_of] & (units == spare[self.type_of]), ACTIVE, phase
                )
        if not model._queues:
            return jnp.minimum(phase, WAITING if model.repair is None else MENDING)
        for _ in range(1 + self.most_taken):
            phase = fusion_barrier(phase)
            turn = (
                phase
                if model.priority is None
                else phase + model._urgency(failed)[self.type_of] * (self.size + WAITING)
            )
            turn = jnp.where(phase >= WAITING, turn, _LAST)
            starts = (
                (phase >= WAITING)
                & (turn == least(turn))
                & (total(phase == MENDING) < model._crews)
            )
            place = total(jnp.where(starts, phase, 0))
            phase = select(starts, MENDING, phase - ((place > 0) & (phase > place)))
        return phase

    def _score(self, phase: Array, age: Array, later: Array, ends: Array, chances: Array) -> Array:
        laws = []
        pace = 0.0
        by_unit = []
        activities = (self.life, phase < MENDING), (self.repair, phase == MENDING)
        for (bank, on), changes in zip(activities, self.changes, strict=True):
            times = jnp.stack([jnp.where(on, age, 0.0), jnp.where(on, later, 0.0), ends & on])
            laws += bank.scores(changes, _likelihood, times[0], times[1], times[2] > 0)

            def faster(one: Clock, x: Array) -> Array:
                def at(speed: Array) -> Array:
                    return _likelihood(one, speed * x[0], speed * x[1], x[2] > 0)

                return jax.jvp(at, (1.0,), (1.0,))[1] + x[2]

            by_unit.append(bank.each(faster, times) if bank.clocks else 0.0 * age)
            pace += total(by_unit[-1])
        # A memoryless spare that ages faster is one whose law is faster.
        dormancy = share(
            self.by_type(jnp.where(phase == SPARE, by_unit[0], 0.0)),
            self.model._spare_pace[:, None],
        )
        return self._rows(laws, dormancy * (self.model._modes == "warm")[:, None], chances, pace)
