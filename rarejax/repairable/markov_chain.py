"""The Markov chain of an exponential model, enumerated on the host from its static parts alone.

The chain records how each transition's rate is made up, and not the rate itself. One enumeration
thus serves every value of the parameters, and the rates can be differentiated.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Array, Bool, Float, Int
from rarejax.repairable.arguments import priority_ranks
from rarejax.repairable.model import Repairable
from rarejax.structure.on_host import fails_on_host

# What becomes of one pair of the propagation in a transition.
_NOT_EXPOSED = 0
_PROPAGATED = 1
_NOT_PROPAGATED = 2
# A failure exposed to k pairs has 2^k outcomes. This bounds their number before any is stored, as a
# multiple of the budget of states.
_MOST_TRANSITIONS_PER_STATE = 64
# The number of the absorbing state until the count of the others is known.
_ABSORBING = -1


class ChainTooLarge(ModelError):
    """The chain has more states than the budget."""

    def __init__(self, max_states: int) -> None:
        super().__init__(
            f"The Markov chain has more than {max_states:,} states."
            " Raise max_states, or use method='sampling'."
        )


class MarkovChain(eqx.Module):
    """The states and transitions. State 0 has every unit working.

    Attributes:
        down: Whether the system is down in each state.
        source: The state that each transition leaves.
        target: The state that it enters. If failure is absorbing, the number of states stands for
            all the failed ones.
        event: The type that fails, or the number of types plus the type that is repaired.
        units: How many active units, and how many spares, could cause the transition.
        propagation: What becomes of each pair of the propagation.
    """

    down: Bool[AnyArray, " states"]
    source: Int[AnyArray, " transitions"]
    target: Int[AnyArray, " transitions"]
    event: Int[AnyArray, " transitions"]
    units: Int[AnyArray, "2 transitions"]
    propagation: Int[AnyArray, "transitions pairs"]

    def rates(self, model: Repairable) -> Float[Array, " transitions"]:
        """The rate of each transition, for the numbers of this model."""
        failure_rate = model._by_type(model.life, lambda law: law.rate)
        if model.repair is None:
            repair_rate = 0 * failure_rate
        else:
            repair_rate = model._by_type(model.repair, lambda law: law.rate)
        units = self.units[0] + jnp.tile(model._spare_ageing_rate, 2)[self.event] * self.units[1]
        p = model._propagation_probabilities
        otherwise = jnp.where(self.propagation == _NOT_PROPAGATED, 1 - p, 1.0)
        probability = jnp.where(self.propagation == _PROPAGATED, p, otherwise).prod(1)
        return jnp.concatenate([failure_rate, repair_rate])[self.event] * units * probability


class _State(NamedTuple):
    """The types of the units under repair, sorted, and of those that wait, in their order."""

    in_repair: tuple[int, ...]
    queue: tuple[int, ...]

    def failed(self, types: int) -> Int[np.ndarray, " types"]:
        return np.bincount([*self.in_repair, *self.queue], minlength=types)


class _Transition(NamedTuple):
    """A transition to the state `after`. The other fields are those of `MarkovChain`."""

    after: _State
    event: int
    units: tuple[int, int]
    propagation: list[int]


def enumerate_chain(model: Repairable, max_states: int, *, absorbing: bool) -> MarkovChain:
    """Find the states by a breadth-first search. If failure is `absorbing`, it stops at failure."""
    states = [_State((), ())]
    down = [False]
    numbers = {states[0]: 0}
    sources: list[int] = []
    transitions: list[_Transition] = []
    most_transitions = _MOST_TRANSITIONS_PER_STATE * max_states

    # The list of states grows as the loop runs over it.
    for source, state in enumerate(states):
        leaving = itertools.chain(_failures(model, state), _repairs(model, state))
        found = list(itertools.islice(leaving, most_transitions))
        if len(found) == most_transitions:
            raise ChainTooLarge(max_states)
        reached = dict.fromkeys(transition.after for transition in found)
        new_states = [after for after in reached if after not in numbers]
        for after, is_down in zip(new_states, _are_down(model, new_states), strict=True):
            if absorbing and is_down:
                numbers[after] = _ABSORBING
            else:
                numbers[after] = len(states)
                states.append(after)
                down.append(is_down)
        if len(states) > max_states:
            raise ChainTooLarge(max_states)
        sources += [source] * len(found)
        transitions += found

    targets = np.array([numbers[transition.after] for transition in transitions], np.int32)
    return MarkovChain(
        down=np.array(down),
        source=np.array(sources, np.int32),
        target=np.where(targets == _ABSORBING, np.int32(len(states)), targets),
        event=np.array([transition.event for transition in transitions], np.int32),
        units=np.array([transition.units for transition in transitions], np.int32).T,
        propagation=np.array([transition.propagation for transition in transitions], np.int32),
    )


def _failures(model: Repairable, state: _State) -> Iterator[_Transition]:
    """A transition for each type that can fail, and each outcome of its propagation."""
    pairs = model._propagation_pairs.tolist()
    failed = state.failed(len(model.counts))
    for origin in np.flatnonzero(failed < model.counts).tolist():
        working = model.counts[origin] - failed[origin]
        active = min(working, model.required[origin])
        # A pair is exposed if its target still has a working unit once the origin has failed.
        exposed = [
            pair
            for pair, (source, target) in enumerate(pairs)
            if source == origin and failed[target] + (target == origin) < model.counts[target]
        ]
        for outcomes in itertools.product((_PROPAGATED, _NOT_PROPAGATED), repeat=len(exposed)):
            outcome_of = dict(zip(exposed, outcomes, strict=True))
            victims = sorted(pairs[pair][1] for pair in exposed if outcome_of[pair] == _PROPAGATED)
            yield _Transition(
                after=_assign_crews(model, list(state.in_repair), [*state.queue, origin, *victims]),
                event=origin,
                units=(active, working - active),
                propagation=[outcome_of.get(pair, _NOT_EXPOSED) for pair in range(len(pairs))],
            )


def _repairs(model: Repairable, state: _State) -> Iterator[_Transition]:
    """A transition for each type that is under repair."""
    if model.repair is None:
        return
    for repaired in sorted(set(state.in_repair)):
        in_repair = list(state.in_repair)
        in_repair.remove(repaired)
        yield _Transition(
            after=_assign_crews(model, in_repair, list(state.queue)),
            event=len(model.counts) + repaired,
            units=(state.in_repair.count(repaired), 0),
            propagation=[_NOT_EXPOSED] * len(model.propagation),
        )


def _assign_crews(model: Repairable, in_repair: list[int], queue: list[int]) -> _State:
    """The state once the free crews have taken units from the queue."""

    def spares_left(t: int) -> tuple[int, int]:
        return model._failures_to_fail[t] - in_repair.count(t) - queue.count(t), t

    while queue and (not model._has_queue or len(in_repair) < model._n_crews):
        if model.priority is None:
            chosen = queue[0]
        elif model._has_dynamic_priority:
            chosen = min(queue, key=spares_left)
        else:
            chosen = min(queue, key=priority_ranks(model._types, model.priority).__getitem__)
        queue.remove(chosen)
        in_repair.append(chosen)
    if model.priority is not None:
        # The order of arrival no longer matters, and sorting merges the states that differ in it.
        queue.sort()
    return _State(tuple(sorted(in_repair)), tuple(queue))


def _are_down(model: Repairable, states: list[_State]) -> Bool[np.ndarray, " states"]:
    if not states:
        return np.zeros(0, bool)
    failed = np.array([state.failed(len(model.counts)) for state in states]).T
    if model.structure is None:
        return np.asarray((failed >= model._failures_to_fail[:, None]).any(0))
    return fails_on_host(model.structure, failed > 0)
