"""The protocol through which the engines simulate a model.

A process advances many independent trajectories at once, one event each. They lie along the last
axis of every array, whose positions are called lanes.

The state must be Markov: it may hold ages and histories, but no random time that has already been
drawn for a future event. Splitting copies a state, and the copies need independent futures.
"""

import abc
from typing import NamedTuple, Protocol

from rarejax.core.types import AnyArray, Array, Bool, Float, Key, PyTree


class State(NamedTuple):
    """The states of all lanes.

    Attributes:
        inner: The process's own state, which no engine looks into. Its leaves hold floats, Booleans
            or integers that fit in 32 bits, and have the lanes along their last axis.
        clock: The simulated time. It may be `None` if only regenerative cycles with no horizon are
            to be run.
        score: The gradient of the log likelihood of the path so far, in the layout of
            `scores.stack_scores`. It is `None` when no gradient is wanted.
    """

    inner: PyTree
    clock: PyTree[Float[Array, " lanes"]] = None
    score: PyTree[Float[Array, "parameters lanes"]] = None


class Step(NamedTuple):
    """One event in each lane.

    Attributes:
        state: The state after the event.
        duration: The time until the event. A process with no clock may give its mean instead.
        causes: Which of the causes of failure occurred in the event. A cause is any kind of event
            that brings failure nearer, such as an arrival at a queue.
        duration_score: The score `s` for which `duration * s` estimates the gradient of the mean
            duration. It is the score of the new state, unless the duration is a mean.
        likelihood_ratio: The natural density of the event over the one from which it was drawn.
            Only importance sampling reads it.
    """

    state: State
    duration: Float[Array, " lanes"]
    causes: Bool[Array, "causes lanes"]
    duration_score: PyTree[Float[Array, "parameters lanes"]] = None
    likelihood_ratio: PyTree[Float[Array, " lanes"]] = None


class Process(Protocol):
    """A Markov process with a set of failed states. Subclass it to inherit the defaults.

    An instance is made inside the traced function, so it may hold traced numbers.

    Attributes:
        n_uniforms: How many uniform numbers one step takes in each lane.
        n_causes: The number of rows of `Step.causes`.
        n_scores: The number of rows of `State.score`, or 0 if the process carries no score.
        horizon: The length of a mission, or `None` if there is no limit on time.
    """

    n_uniforms: int = 1
    n_causes: int = 1
    n_scores: int = 0
    horizon: Float[AnyArray, ""] | None = None

    @abc.abstractmethod
    def init(self, lanes: int) -> State:
        """The starting state in every lane, with its clock and score at 0. It is not failed."""

    @abc.abstractmethod
    def step(
        self, state: State, u: Float[Array, "uniforms lanes"], end: Float[AnyArray, ""]
    ) -> Step:
        """Advance to the next event, or with no event to the time `end` if that comes first.

        All randomness comes from the uniform numbers `u`. Idle lanes are stepped too and their
        results discarded, so any state, even one of all zeros, must be safe to step.
        """

    @abc.abstractmethod
    def is_failed(self, state: State) -> Bool[Array, " lanes"]:
        """Whether the state is in the rare set."""

    @abc.abstractmethod
    def is_regeneration(self, state: State) -> Bool[Array, " lanes"]:
        """Whether a regenerative cycle ends on entering this state. The start is not tested."""

    @abc.abstractmethod
    def importance(self, state: State) -> Float[Array, " lanes"]:
        """The importance function, which grows as failure nears. Only splitting calls it."""

    def stationary(self, key: Key, state: State) -> State:
        """The starting `state`, moved nearer to the steady state so as to shorten a warm-up."""
        return state
