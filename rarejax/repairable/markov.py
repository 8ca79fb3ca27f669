"""The simulator for exponential times, whose state is a count for each type and the line of waiting
units.

Where no clock is needed, each holding time is replaced by its mean, which saves a draw and some
variance.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, ceil_div, fusion_barrier, next_power_of_two
from rarejax.repairable.dynamics import Bias, Dynamics, State, Step, defended
from rarejax.repairable.lanes import first, index, least, pick, share, total
from rarejax.repairable.model import Repairable

_LAST = np.int32(2**30)
_LONG = 8
_TURNS = 8


def turns(model: Repairable, state: State) -> Array | None:
    """The types of the next units to be repaired, where a lone crew serves a long line of several
    in turn.
    """
    if not (model._markov and model._queues and model._crews == 1 and model.priority is None):
        return None
    if len(model.counts) == 1 or model._fatal.max() < _LONG or state.inner[1].dtype != np.uint32:
        return None
    serving, line = state.inner
    bits = _bits(model)
    places = range(min(_TURNS - 1, len(line) * 32 // bits))
    waiting = [(line[p * bits // 32] >> p * bits % 32) & (2**bits - 1) for p in places]
    return jnp.stack([first(serving > 0), *(kind.astype(jnp.int32) for kind in waiting)])


def _bits(model: Repairable) -> int:
    return next_power_of_two((len(model.counts) - 1).bit_length())


class Markov(Dynamics):
    """With several types and too few crews, `inner` is the counts under repair and the line.

    The line is packed in words of 32 bits, its head in the lowest. A priority rule needs no line.
    """

    def __init__(self, model: Repairable, timed: bool, scored: bool) -> None:
        super().__init__(model, timed, scored)
        types = len(model.counts)
        self.draws = 1 + timed + len(self.sources)
        self.fail = model._by_type(model.life, lambda law: law.rate)[:, None]
        self.mend = (
            0.0
            if model.repair is None
            else model._by_type(model.repair, lambda law: law.rate)[:, None]
        )
        self.shared = model._queues and types > 1
        self.bits = _bits(model)

    def _new(self, size: int) -> Any:
        if not self.shared:
            return None
        words = ceil_div(int(self.counts.sum()) * self.bits, 32)
        line = jnp.zeros((words, size), jnp.uint32) if self.model.priority is None else None
        return jnp.zeros((len(self.counts), size), jnp.int32), line

    def serving(self, state: State) -> Array:
        if self.shared:
            return state.inner[0]
        return jnp.minimum(state.failed, self.model._crews) if self.model._queues else state.failed

    def step(self, state: State, u: Array, end: Array, bias: Bias | None = None) -> Step:
        model = self.model
        types = len(self.counts)
        exposure = model._exposure(state.failed)
        serving = self.serving(state).astype(float)
        rates = fusion_barrier(jnp.concatenate([self.fail * exposure, self.mend * serving]))
        speed = total(rates)
        if bias is None:
            event = pick(rates, u[0])
            ratio = jnp.ones_like(speed)
        else:
            natural = share(rates, speed)
            wanted = natural * jnp.concatenate([self._gains(bias), bias.down])
            chances = fusion_barrier(defended(wanted, natural, rates > 0, bias.caution))
            event = fusion_barrier(pick(chances, u[0]))
            ratio = total(jnp.where(index(2 * types) == event, share(natural, chances), 0.0))

        happens = speed > 0
        clock = None
        span = share(1.0, speed)
        if self.timed:
            span = -jnp.log(u[1]) / speed
            happens = span < end - state.clock
            span, clock = jnp.minimum(span, end - state.clock), jnp.minimum(state.clock + span, end)
        event = fusion_barrier(jnp.where(happens, event, -1))
        origin = index(types) == event
        mended = index(types) + types == event
        failed = state.failed + origin - mended
        taken, spread, chance_score = self._propagate(failed, origin, u[1 + self.timed :], bias)
        failed += taken
        inner = self._dispatch(state, failed, origin, taken, mended) if self.shared else None

        score = held = None
        if self.scored:
            waiting = self._score(state, -span * exposure, -span * serving, 0 * chance_score)
            jump = self._score(
                state, share(origin, self.fail), share(mended, self.mend), chance_score
            )
            score = state.score + waiting + jump
            held = score if self.timed else state.score + waiting
        return Step(
            State(failed, model._down(failed), clock, inner, score),
            span,
            origin,
            held,
            ratio * spread,
        )

    def _score(self, state: State, life: Array, repair: Array, chances: Array) -> Array:
        """From the derivatives of a log likelihood in the rates of failure and repair."""
        model = self.model
        laws = [life[np.array(members)] for members, _ in model._kinds(model.life)]
        laws += [repair[np.array(members)] for members, _ in model._kinds(model.repair)]
        spares = (
            jnp.maximum(model._fatal[:, None] - 1 - state.failed, 0)
            * (model._modes == "warm")[:, None]
        )
        dormancy = life * self.fail * share(spares, model._exposure(state.failed))
        return self._rows(laws, dormancy, chances, total(life * self.fail + repair * self.mend))

    def _dispatch(
        self, state: State, failed: Array, origin: Array, taken: Array, mended: Array
    ) -> Any:
        """The newly failed join the line, the origin first, and free crews take from it."""
        model = self.model
        serving, line = state.inner
        types = index(len(self.counts))
        length = total(state.failed - serving)
        serving = serving - mended
        if line is not None:
            arrival = first(origin)
            for _ in range(1 + self.most_taken):
                comes = arrival < len(types)
                at = length * self.bits
                entry = jnp.where(comes, arrival << (at & 31), 0).astype(jnp.uint32)
                line |= jnp.where(index(len(line)) == at >> 5, fusion_barrier(entry), np.uint32(0))
                length = length + comes
                arrival = first(taken)
                taken &= types != arrival
        for _ in range(1 + self.most_taken):
            busy = total(serving)
            starts = fusion_barrier((busy < model._crews) & (busy < total(failed)))
            if line is None:
                urgency = jnp.where(failed > serving, model._urgency(failed), _LAST)
                serving += starts & (urgency == least(urgency))
            else:
                serving += starts & (types == line[0].astype(jnp.int32) & (2**self.bits - 1))
                behind = jnp.concatenate([line[1:], jnp.zeros_like(line[:1])])
                line = jnp.where(starts, line >> self.bits | behind << (32 - self.bits), line)
        return serving, line
