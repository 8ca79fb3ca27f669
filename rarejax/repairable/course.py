"""What one independent replication is, for each measure, and what it adds to the two sums of a
ratio.

With exponential lives, the moments when the last repair ends are regeneration points, and a
replication is the cycle between two. Otherwise, or when such moments are rare, it is a window of
time after a warm-up.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key
from rarejax.repairable.dynamics import Dynamics, State, Step
from rarejax.repairable.guide import mean_rates
from rarejax.repairable.lanes import select, share, total
from rarejax.repairable.markov import Markov
from rarejax.repairable.model import Repairable
from rarejax.repairable.units import Units

# A window holds at least this many warm-ups, and failures of units.
_WINDOW = 4.0
_FAILURES = 30.0
_LIVES = 6.0
_TOLERATED = 1e-3
# Ratios of the MTTF to the system's memory.
_DIRECT = 20.0
_FORGOTTEN = 2000.0


class Outcome(NamedTuple):
    state: State
    harm: Array
    """Time spent down, or the number of system failures."""
    time: Array
    harm_score: Array
    time_score: Array
    over: Array


class Course(eqx.Module):
    """A replication runs from `-warm_up` to `window`, and only what follows time 0 is counted."""

    warm_up: Array
    window: Array
    aged: Array
    """Whether the units start with the ages of a long run, instead of new."""
    renewed: Array
    """Whether a failed system is replaced by a new one, so that the time between failures is the
    MTTF.
    """
    measure: str = eqx.field(static=True)
    cycles: bool = eqx.field(static=True)

    @property
    def steady(self) -> bool:
        return self.measure in ("unavailability", "mtbf")

    @property
    def windows(self) -> bool:
        return not self.cycles and self.measure != "unreliability"

    def end(self, model: Repairable) -> Array:
        return model.time if self.measure == "unreliability" else self.window

    def dynamics(self, model: Repairable, scored: bool, biased: bool = False) -> Dynamics:
        if model._markov and (self.cycles or not biased):
            return Markov(model, not self.cycles, scored)
        return Units(model, scored)

    def start(self, dynamics: Dynamics, key: Key, size: int) -> State:
        state = dynamics.new(size)
        if not self.windows:
            return state
        return select(self.aged, dynamics.aged(key, state), state)._replace(
            clock=state.clock - self.warm_up
        )

    def outcome(
        self, dynamics: Dynamics, before: State, step: Step, counted: Array = None
    ) -> Outcome:
        """`counted` says whether the step counts, in place of the window."""
        state = step.state
        time = step.span
        fails = state.down & ~before.down
        harm = fails
        if counted is not None:
            time = jnp.where(counted, time, 0.0)
            harm = fails & counted
        elif self.windows:
            time = jnp.where(before.clock >= 0, time, jnp.maximum(state.clock, 0.0))
            harm = fails & (state.clock > 0)
        over = total(state.failed) == 0 if self.cycles else state.clock >= self.end(dynamics.model)
        if not self.steady:
            over |= fails & ~self.renewed
        if self.measure == "mttf" and self.windows:
            new = dynamics.new(len(time))._replace(clock=state.clock, score=state.score)
            state = select(fails, new, state)
        if self.measure == "unavailability":
            return Outcome(
                state, jnp.where(before.down, time, 0.0), time, step.held, step.held, over
            )
        return Outcome(state, harm.astype(float), time, state.score, step.held, over)


def idle_pace(model: Repairable, measure: str) -> Array:
    """The rate at which units fail while all work."""
    return mean_rates(model, measure)[0] @ model._idle_exposure


def load(model: Repairable) -> Array:
    """About minus the log of the chance that every unit works."""
    fail, mend = mean_rates(model, "unavailability")
    counts = np.array(model.counts, np.int32)
    work = jnp.sum(share(fail * model._idle_exposure, mend))
    if not model._queues:
        return work
    failed = np.arange(counts.sum())
    logs = jnp.cumsum(
        jnp.log(work * (1 - failed / counts.sum()) / np.minimum(failed + 1, model._crews))
    )
    return jnp.logaddexp(0.0, jnp.max(logs) + jnp.log(jnp.exp(logs - logs.max()).sum()))


def _settling(model: Repairable, shares: Array) -> tuple[Array, Array, Array]:
    """The times over which the line, the ages of new units and the ages of a long run forget their
    start.
    """
    fail, mend = mean_rates(model, "unavailability")
    counts = np.array(model.counts)
    line = jnp.zeros(())
    if model.repair is not None:
        line = model._by_type(
            model.repair, lambda law: 6 * law.mean + 8 * law.std**2 / law.mean
        ).max()
    if model._queues:
        busy = counts * fail / (fail + mend)
        service = jnp.sum(
            busy * mend * model._by_type(model.repair, lambda law: law.mean**2 + law.std**2)
        )
        crowding = 1 / jnp.maximum(1 - jnp.sqrt(busy.sum() / model._crews), 1e-6) ** 2
        queueing = jnp.minimum(crowding, 2 * counts.sum()) * service / (busy.sum() * model._crews)
        line += _LIVES * jnp.minimum(queueing, jnp.max(1 / fail) + service / busy.sum())
    if model._memoryless_lives:
        return line, line, line

    def memory(law: Array) -> Array:
        """Regular lives fall out of step slowly, and irregular ones have long tails."""
        spread = (law.std / law.mean) ** 2
        return (
            law.mean
            * jnp.clip(jnp.maximum(spread, 0.06 / spread), 1.0, 100.0)
            * (abs(spread - 1) > 1e-9)
        )

    lives = model._by_type(model.life, memory)
    turnover = jnp.where(model._modes == "warm", counts / np.array(model.required), 1.0)
    new = _LIVES * jnp.max(lives * turnover)
    # Ages drawn for a long run ignore the time spent down, so they are off by a unit's
    # unavailability.
    outage = share(1.0, mend) + (line / 8 if model._queues else 0.0)
    error = jnp.minimum(fail * outage, 1.0)
    influence = shares * model._fatal + (
        counts * error * max(model._fatal.max(), 3) if model._queues else 0.0
    )
    error *= 1.0 if model.propagation else 2 * influence
    disturbed = jnp.max(lives * jnp.log(jnp.maximum(error / _TOLERATED, 1.0)) / 2)
    warm = _LIVES * jnp.max(jnp.where(model._modes == "warm", lives * turnover, 0.0))
    return line, line + new, line + jnp.maximum(disturbed, warm)


def course(
    model: Repairable,
    measure: str,
    cycles: bool,
    rough_mttf: Array,
    shares: Array,
    warm_up: Array,
    window: Array,
) -> Course:
    no = jnp.zeros((), bool)
    forever = jnp.full((), np.inf)
    if cycles or measure == "unreliability":
        return Course(jnp.zeros(()), forever, no, no, measure, cycles)
    _, from_new, from_aged = _settling(model, shares)
    aged = ~no
    direct = no
    if measure == "mttf":
        aged = rough_mttf > _FORGOTTEN * from_new / _LIVES
        direct = (rough_mttf < _DIRECT * from_new / _LIVES) & (warm_up is None and window is None)
        aged, direct = (no, ~no) if model.repair is None else (aged & ~direct, direct)
    settled = jnp.where(aged, from_aged, from_new)
    warm_up = settled if warm_up is None else warm_up
    if window is None:
        window = jnp.maximum(
            _WINDOW * jnp.maximum(warm_up, settled), _FAILURES / idle_pace(model, measure)
        )
    renewed = ~direct & (measure == "mttf")
    return Course(
        jnp.where(direct, 0.0, warm_up),
        jnp.where(direct, forever, window),
        aged,
        renewed,
        measure,
        False,
    )
