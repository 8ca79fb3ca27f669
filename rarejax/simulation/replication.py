"""What one independent replication is, and what each of its steps adds to the measure.

Every measure is made of the means of two totals over a replication, a reward and a time:

| Measure | Reward | Estimate |
| --- | --- | --- |
| `"unavailability"` | The time spent failed | `E[reward] / E[time]` |
| `"mtbf"` | The number of entries into failure | `E[time] / E[reward]` |
| `"mttf"` | The same, where a failure ends the run or renews it | `E[time] / E[reward]` |
| `"unreliability"` | 1 if the replication ends in failure | `E[reward]` |
| `"expected_failures"` | The number of entries into failure | `E[reward]` |
| `"point_unavailability"` | 1 if it is failed at the horizon | `E[reward]` |

A replication is one of three things:

- A regenerative cycle runs from the start to the next regeneration (Crane and Iglehart, 1975).
  The ratios above are then exact.
- A mission runs from the start to the process's horizon, or to a regeneration before
  that if the scheme is regenerative too.
- A window is a fixed length of time after a warm-up, for a process that seldom regenerates. What is
  left of the starting state after the warm-up is a bias.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Bool, Float, Key, PyTree
from rarejax.simulation.lanes import select
from rarejax.simulation.process import Process, State, Step

POINT_UNAVAILABILITY = "point_unavailability"
OF_MISSIONS = ("unreliability", "expected_failures", POINT_UNAVAILABILITY)
OF_FIRST_FAILURE = ("unreliability", "mttf")
OF_BEING_FAILED = ("unavailability", POINT_UNAVAILABILITY)
MEASURES = ("unavailability", "mtbf", "mttf", *OF_MISSIONS)


class Outcome(NamedTuple):
    """What a step means for its replication.

    Attributes:
        state: The state from which the replication goes on.
        reward: What the step adds to the reward.
        time: What it adds to the time.
        reward_score: The score that goes with `reward`, or `None`.
        time_score: The score that goes with `time`, or `None`.
        ended: Whether the replication is over.
    """

    state: State
    reward: Float[Array, " lanes"]
    time: Float[Array, " lanes"]
    reward_score: PyTree[Float[Array, "parameters lanes"]]
    time_score: PyTree[Float[Array, "parameters lanes"]]
    ended: Bool[Array, " lanes"]


class ReplicationScheme(eqx.Module):
    """How a replication starts, what it counts and when it ends.

    Attributes:
        warm_up: The clock of a window starts at `-warm_up`, and only what follows time 0 counts.
        window: The time at which a window ends. It is infinite for cycles and missions.
        stationary_start: Whether a window starts from `Process.stationary`.
        renewed: Whether the process starts afresh after each failure and the window goes on, so
            that the mean time between failures is the MTTF.
        measure: One of `MEASURES`.
        regenerative: Whether a regeneration ends the replication.
    """

    warm_up: Float[AnyArray, ""]
    window: Float[AnyArray, ""]
    stationary_start: Bool[AnyArray, ""]
    renewed: Bool[AnyArray, ""]
    measure: str = eqx.field(static=True)
    regenerative: bool = eqx.field(static=True)

    @classmethod
    def from_start(cls, measure: str, *, regenerative: bool) -> Self:
        """Cycles or missions, which need no warm-up."""
        never = jnp.zeros((), bool)
        return cls(
            warm_up=jnp.zeros(()),
            window=jnp.full((), np.inf),
            stationary_start=never,
            renewed=never,
            measure=measure,
            regenerative=regenerative,
        )

    @property
    def is_steady_state(self) -> bool:
        """Whether the measure is a long-run average."""
        return self.measure in ("unavailability", "mtbf")

    @property
    def is_mission(self) -> bool:
        return self.measure in OF_MISSIONS

    @property
    def ends_at_failure(self) -> bool:
        """Whether a failure ends the replication, or renews it."""
        return self.measure in OF_FIRST_FAILURE

    @property
    def is_window(self) -> bool:
        return not self.regenerative and not self.is_mission

    def end_time(self, horizon: Float[AnyArray, ""] | None) -> Float[AnyArray, ""]:
        """The time at which a replication ends at the latest, given the process's horizon."""
        return horizon if self.is_mission and horizon is not None else self.window

    def start(self, process: Process, key: Key, lanes: int) -> State:
        """The states in which replications begin."""
        initial = process.init(lanes)
        if not self.is_window:
            return initial
        state = select(self.stationary_start, process.stationary(key, initial), initial)
        return state._replace(clock=initial.clock - self.warm_up)

    def outcome(
        self,
        process: Process,
        before: State,
        step: Step,
        counted: Bool[Array, " lanes"] | None = None,
    ) -> Outcome:
        """The outcome of the `step` from the state `before`.

        If `counted` is given, it says whether the step counts, in place of the warm-up.
        """
        state = step.state
        was_failed = process.is_failed(before)
        fails = process.is_failed(state) & ~was_failed

        time = step.duration
        counted_failure = fails
        if counted is not None:
            time = jnp.where(counted, time, 0.0)
            counted_failure = fails & counted
        elif self.is_window:
            # Of a step that spans the end of the warm-up, only the part after time 0 counts.
            time = jnp.where(before.clock >= 0, time, jnp.maximum(state.clock, 0.0))
            counted_failure = fails & (state.clock > 0)

        ended = self._is_complete(process, state)
        if self.ends_at_failure:
            ended |= fails & ~self.renewed
        if self.measure == "mttf" and self.is_window:
            afresh = process.init(len(time))._replace(clock=state.clock, score=state.score)
            state = select(fails, afresh, state)

        if self.measure == "unavailability":
            reward = jnp.where(was_failed, time, 0.0)
            reward_score = step.duration_score
        elif self.measure == POINT_UNAVAILABILITY:
            reward = (ended & process.is_failed(state)).astype(float)
            reward_score = state.score
        else:
            reward = counted_failure.astype(float)
            reward_score = state.score
        return Outcome(state, reward, time, reward_score, step.duration_score, ended)

    def _is_complete(self, process: Process, state: State) -> Bool[Array, " lanes"]:
        """Whether the replication has run to its end, failure aside."""
        if not self.regenerative:
            return state.clock >= self.end_time(process.horizon)
        regenerates = process.is_regeneration(state)
        if self.is_mission and process.horizon is not None:
            return regenerates | (state.clock >= process.horizon)
        return regenerates
