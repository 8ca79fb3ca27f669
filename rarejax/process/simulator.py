"""A user's process as the event engine sees it.

One event of the engine is a *stride* of several steps. That spreads the cost of moving states about
and of reading the importance function, which for a simple `step` is many times its own. Failure and
`stop` are still tested after every step, and a lane rests for the remainder of a stride in which it
has failed, recovered or ended. So the stride changes the cost of an estimate, and never its mean.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import fusion_barrier
from rarejax.core.keys import from_words
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key
from rarejax.core.user.function import UserFunction
from rarejax.process import noise
from rarejax.process.chance import Chance
from rarejax.process.proposals import Proposal, Proposed
from rarejax.process.roles import Roles, roles_of
from rarejax.process.scores import parameters_of, step_scores
from rarejax.process.tracing import States, TracedProcess
from rarejax.simulation import process
from rarejax.simulation.lanes import select
from rarejax.simulation.process import State, Step
from rarejax.simulation.replication import Outcome, ReplicationScheme
from rarejax.simulation.scores import count_parameters
from rarejax.simulation.sums import Sums

Flags = Bool[Array, " lanes"]
Importance = Chance | UserFunction | None
"""A learned function, the user's, or `None` for `-g`."""

# Tuned: a window is this many times its warm-up. A longer one would waste less on warming up, and
# would make the scores noisier.
WINDOW_OVER_WARM_UP = 3


class Faults(NamedTuple):
    """What spoils a run. The engine counts them as its causes."""

    is_endless: Bool[AnyArray, "..."]
    is_undefined: Bool[AnyArray, "..."]
    misses_support: Bool[AnyArray, "..."]


class Setup(eqx.Module):
    """All that a simulation depends on.

    Attributes:
        model: The process.
        measure: One of its three.
        warm_up: The steps before a window begins, or `None` for missions and regenerative cycles.
        stride: The steps in one event.
        max_steps: The steps after which a path counts as endless.
        importance: What splitting follows.
        proposal: What the noise is drawn from, if not from its own laws.
    """

    model: TracedProcess
    measure: str = eqx.field(static=True)
    warm_up: Float[AnyArray, ""] | None
    stride: Int[AnyArray, ""]
    max_steps: Int[AnyArray, ""]
    importance: Importance = None
    proposal: Proposal | None = None

    @property
    def in_cycles(self) -> bool:
        """Whether a replication ends on returning to the start."""
        return self.measure != "probability" and self.warm_up is None

    @property
    def roles(self) -> Roles:
        return roles_of(self.model, regenerates=self.in_cycles)

    @property
    def scheme(self) -> "Scheme":
        if self.warm_up is None:
            measure = "unreliability" if self.measure == "probability" else self.measure
            return Scheme.from_start(measure, regenerative=True)
        return Scheme(
            warm_up=jnp.round(self.warm_up),
            window=WINDOW_OVER_WARM_UP * jnp.round(self.warm_up),
            stationary_start=jnp.zeros((), bool),
            renewed=jnp.ones((), bool),
            measure=self.measure,
            regenerative=False,
        )


class Walker(NamedTuple):
    """The engine's `State.inner`.

    Attributes:
        x: The user's state.
        age: The steps since the start.
        is_failed: Whether `g` is at most zero.
        has_ended: Whether the mission or the cycle is over.
        likelihood_ratio: That of the path so far, under importance sampling.
        is_timed: For a cycle under importance sampling, whether it is the natural one that gives
            the time. Each replication runs that, and then a twisted one that gives the reward.
        is_twisted: For such a cycle, whether the proposal still applies. It does until failure.
    """

    x: States
    age: Int[Array, " lanes"]
    is_failed: Flags
    has_ended: Flags
    likelihood_ratio: Float[Array, " lanes"] | None = None
    is_timed: Flags | None = None
    is_twisted: Flags | None = None


class _Stride(NamedTuple):
    walker: Walker
    score: Float[Array, "parameters lanes"] | None
    duration: Float[Array, " lanes"]
    is_running: Flags
    is_undefined: Flags
    misses_support: Flags


class Simulator(process.Process):
    """The protocol of `rarejax.simulation`, for a `Setup`."""

    n_uniforms = 2
    n_causes = len(Faults._fields)

    def __init__(self, setup: Setup, *, scored: bool) -> None:
        self.setup = setup
        self.model = setup.model
        self.roles = setup.roles if scored else None
        if self.roles is not None:
            self.n_scores = count_parameters(parameters_of(self.model, self.roles))
        self.start = jnp.asarray(self.model.start_vector, float)[:, None]
        self.ends_at_failure = setup.measure != "unavailability"

    def init(self, lanes: int) -> State:
        never = jnp.zeros(lanes, bool)
        x = jnp.broadcast_to(self.start, (len(self.start), lanes))
        # The engine counts entries into failure, so a start that ends the path is left to `step`.
        is_failed = never if self.ends_at_failure else never | (self.model.margins(self.start) <= 0)
        walker = Walker(x, jnp.zeros(lanes, jnp.int32), is_failed, has_ended=never)
        if self.setup.proposal is not None:
            walker = walker._replace(likelihood_ratio=jnp.ones(lanes))
            if self.setup.in_cycles:
                walker = walker._replace(is_timed=~never, is_twisted=never)
        clock = None if self.setup.warm_up is None else jnp.zeros(lanes)
        score = jnp.zeros((self.n_scores, lanes)) if self.n_scores else None
        return State(walker, clock, score)

    def is_failed(self, state: State) -> Flags:
        return state.inner.is_failed

    def is_regeneration(self, state: State) -> Flags:
        return state.inner.has_ended

    def importance(self, state: State) -> Float[Array, " lanes"]:
        walker = state.inner
        return importance_of(self.model, self.setup.importance, walker.x, self._steps_left(walker))

    def step(self, state: State, u: Float[Array, "2 lanes"], end: Float[AnyArray, ""]) -> Step:
        # The laws have samplers of their own, so the engine's uniform numbers only seed a key.
        words = (u[:, 0] * 2.0**32).astype(jnp.uint32)
        time_left = np.inf if state.clock is None else end - state.clock

        def advance(index: Int[Array, ""], stride: _Stride) -> _Stride:
            def keys(stream: int) -> Key:
                return from_words(words + jnp.array([stream, index], jnp.uint32))

            return self._advanced(keys, stride, time_left)

        last = loops.fori_loop(0, self.setup.stride, advance, self._before_stride(state))
        walker = last.walker
        is_endless = (walker.age >= self.setup.max_steps) & ~walker.has_ended
        is_endless &= ~(walker.is_failed & self.ends_at_failure)
        faults = Faults(is_endless, last.is_undefined, last.misses_support)
        if walker.is_timed is not None:
            walker = self._in_next_phase(walker)
        clock = None if state.clock is None else state.clock + last.duration
        after = State(walker, clock, last.score)
        return Step(after, last.duration, jnp.stack(faults), duration_score=last.score)

    def _before_stride(self, state: State) -> _Stride:
        """The lanes as a stride begins. If the start itself ends a path, they take no step."""
        walker = state.inner
        never = jnp.zeros_like(walker.is_failed)
        margin = self.model.margins(self.start)
        is_undefined = never | jnp.isnan(margin)
        is_over = is_undefined
        if self.ends_at_failure:
            has_ended = self._ends_mission(self.start, jnp.zeros(1, jnp.int32))
            is_over |= has_ended | (margin <= 0)
            walker = walker._replace(is_failed=never | (margin <= 0), has_ended=never | has_ended)
        return _Stride(walker, state.score, jnp.zeros(never.shape), ~is_over, is_undefined, never)

    def _advanced(self, keys: noise.Keys, stride: _Stride, time_left: AnyArray) -> _Stride:
        """The lanes after one step of those that are running."""
        before = stride.walker
        z, likelihood_ratio, misses_support = fusion_barrier(self._draw(keys, before))
        x = fusion_barrier(self.model.next_states(before.x, z))
        margin = self.model.margins(x)
        is_undefined = jnp.isnan(margin)
        has_ended = self._ends_mission(x, before.age + 1)
        if self.setup.in_cycles:
            has_ended = (x == self.start).all(0)
        walker = before._replace(x=x, age=before.age + 1, is_failed=margin <= 0)

        if before.likelihood_ratio is not None:
            likelihood_ratio *= before.likelihood_ratio
            # A proposal may draw what the noise cannot, and there `step` need not be defined.
            has_ended |= likelihood_ratio == 0
            is_undefined = jnp.isnan(likelihood_ratio) | (is_undefined & (likelihood_ratio != 0))
            walker = walker._replace(likelihood_ratio=likelihood_ratio)
        walker = walker._replace(has_ended=has_ended)

        score = stride.score
        if score is not None and self.roles is not None:
            score += step_scores(self.model, self.roles, before.x, z, is_first=before.age == 0)

        duration = stride.duration + 1
        goes_on = ~has_ended & ~is_undefined & ~misses_support & (duration < time_left)
        goes_on &= walker.is_failed == before.is_failed
        after = _Stride(walker, score, duration, goes_on, is_undefined, misses_support)
        return select(stride.is_running, after, stride)

    def _draw(self, keys: noise.Keys, walker: Walker) -> Proposed:
        lanes = len(walker.age)

        def natural(keys: noise.Keys) -> Proposed:
            z = noise.sample(keys, self.model.noise, lanes)
            return Proposed(z, jnp.ones(lanes), jnp.zeros(lanes, bool))

        proposal = self.setup.proposal
        if proposal is None:
            return natural(keys)
        proposed = proposal.draw(keys, self.model, walker.x, self._steps_left(walker))
        if walker.is_twisted is None:
            return proposed
        # A lane keeps only one of its two draws, but their streams must differ between lanes too.
        return select(walker.is_twisted, proposed, natural(lambda stream: keys(stream + 2)))

    def _in_next_phase(self, walker: Walker) -> Walker:
        """A twisted cycle follows the natural one, and is itself natural once it has failed."""
        assert walker.is_timed is not None and walker.is_twisted is not None
        is_over = walker.has_ended | (walker.is_failed & self.ends_at_failure)
        fresh = self.init(len(walker.age)).inner
        fresh = fresh._replace(is_timed=~fresh.is_timed, is_twisted=~fresh.is_failed)
        going_on = walker._replace(is_twisted=walker.is_twisted & ~walker.is_failed)
        return select(walker.is_timed & is_over, fresh, going_on)

    def _ends_mission(self, x: States, age: Int[Array, " lanes"]) -> Flags:
        horizon = self.model.horizon
        return self.model.stops(x) | (False if horizon is None else age >= horizon)

    def _steps_left(self, walker: Walker) -> Float[Array, " lanes"]:
        horizon = self.model.horizon
        if horizon is None:
            return jnp.full(walker.age.shape, np.inf)
        return (horizon - walker.age).astype(float)


def importance_of(
    model: TracedProcess, importance: Importance, x: States, steps_left: Float[AnyArray, " lanes"]
) -> Float[Array, " lanes"]:
    if isinstance(importance, UserFunction):
        return model.on_lanes(importance, x, steps_left)
    margin = model.margins(x)
    return -margin if importance is None else importance(x, margin, steps_left)


class Scheme(ReplicationScheme):
    """The engine's replications, with the likelihood ratio and the faults of a `Simulator`."""

    def outcome(
        self, process: process.Process, before: State, step: Step, counted: Flags | None = None
    ) -> Outcome:
        outcome = super().outcome(process, before, step, counted)
        reward = outcome.reward
        time = outcome.time
        if before.inner.likelihood_ratio is not None:
            # Time spent failed is counted from the state that a stride begins in.
            holder = before if self.measure == "unavailability" else step.state
            reward *= holder.inner.likelihood_ratio
        if before.inner.is_timed is not None:
            reward = jnp.where(before.inner.is_timed, 0.0, reward)
            time = jnp.where(before.inner.is_timed, time, 0.0)
        # Nothing is known of a path that has met NaN, and so nothing is known of the answer.
        reward = jnp.where(Faults(*step.causes).is_undefined, np.nan, reward)
        ended = outcome.ended | step.causes.any(0)
        return outcome._replace(reward=reward, time=time, ended=ended)


def has_fault(sums: Sums) -> Bool[Array, ""]:
    """The engines' `halts`."""
    return sums.seen.any()
