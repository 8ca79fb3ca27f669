"""The Markov chain of an exponential model, enumerated on the host from its static parts alone."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array
from rarejax.core.errors import ModelError
from rarejax.repairable.arguments import fails_on_host, ranks
from rarejax.repairable.model import Repairable

UNEXPOSED = 0
HIT = 1
MISSED = 2


class ChainTooLarge(ModelError):
    def __init__(self, most: int) -> None:
        super().__init__(
            f"The Markov chain has more than {most:,} states."
            " Raise max_states, or use method='sampling'."
        )


class Chain(eqx.Module):
    """State 0 has every unit working. If failure is absorbing, the number of states stands for it."""

    down: Array
    source: Array
    target: Array
    kind: Array
    """The type that fails, or the number of types plus the type repaired."""
    units: Array
    """How many units can make the move, and how many spares."""
    fates: Array
    """Of each pair of the propagation."""

    def rates(self, model: Repairable) -> Array:
        fail = model._by_type(model.life, lambda law: law.rate)
        mend = (
            0 * fail if model.repair is None else model._by_type(model.repair, lambda law: law.rate)
        )
        units = self.units[0] + jnp.tile(model._spare_pace, 2)[self.kind] * self.units[1]
        p = model._chances
        luck = jnp.where(self.fates == HIT, p, jnp.where(self.fates == MISSED, 1 - p, 1.0)).prod(1)
        return jnp.concatenate([fail, mend])[self.kind] * units * luck


class _State(NamedTuple):
    serving: tuple[int, ...]
    """The types under repair, sorted."""
    line: tuple[int, ...]


def _settled(model: Repairable, serving: list[int], line: list[int]) -> _State:
    """Once the free crews have set to work."""
    while line and (not model._queues or len(serving) < model._crews):
        chosen = line[0]
        if model.priority == "critical" and model.structure is None:
            chosen = min(
                line, key=lambda t: (model._fatal[t] - serving.count(t) - line.count(t), t)
            )
        elif model.priority is not None:
            chosen = min(line, key=ranks(model._types, model.priority).__getitem__)
        line.remove(chosen)
        serving.append(chosen)
    return _State(tuple(sorted(serving)), tuple(line if model.priority is None else sorted(line)))


def _moves(
    model: Repairable, state: _State
) -> Iterator[tuple[_State, int, tuple[int, int], list[int]]]:
    pairs = model._pairs
    types = len(model.counts)
    failed = np.bincount([*state.serving, *state.line], minlength=types)
    for t in np.flatnonzero(failed < model.counts).tolist():
        working = model.counts[t] - failed[t]
        active = min(working, model.required[t])
        exposed = [
            e for e, (a, b) in enumerate(pairs) if a == t and failed[b] + (b == t) < model.counts[b]
        ]
        for outcome in itertools.product((HIT, MISSED), repeat=len(exposed)):
            fates = dict(zip(exposed, outcome, strict=True))
            taken = sorted(pairs[e][1] for e in exposed if fates[e] == HIT)
            after = _settled(model, list(state.serving), [*state.line, t, *taken])
            yield (
                after,
                t,
                (active, working - active),
                [fates.get(e, UNEXPOSED) for e in range(len(pairs))],
            )
    for t in sorted(set(state.serving)) if model.repair is not None else ():
        serving = list(state.serving)
        serving.remove(t)
        after = _settled(model, serving, list(state.line))
        yield after, types + t, (state.serving.count(t), 0), [UNEXPOSED] * len(pairs)


def _down(model: Repairable, states: list[_State]) -> np.ndarray:
    failed = np.array(
        [np.bincount([*s.serving, *s.line], minlength=len(model.counts)) for s in states]
    ).T
    if model.structure is None:
        return np.asarray((failed >= model._fatal[:, None]).any(0))
    return fails_on_host(model.structure, failed > 0)


def enumerate_chain(model: Repairable, absorbing: bool, most: int) -> Chain:
    states = [_State((), ())]
    down = [False]
    moves = []
    number = {states[0]: 0}
    for source, state in enumerate(states):
        found = list(itertools.islice(_moves(model, state), 64 * most))
        if len(found) == 64 * most:
            raise ChainTooLarge(most)
        new = [after for after in dict.fromkeys(move[0] for move in found) if after not in number]
        for after, lost in zip(new, _down(model, new) if new else (), strict=True):
            number[after] = -1 if absorbing and lost else len(states)
            if number[after] >= 0:
                states.append(after)
                down.append(lost)
        if len(states) > most:
            raise ChainTooLarge(most)
        moves += [(source, number[after], *rest) for after, *rest in found]
    sources, target, kind, units, fates = (
        np.array(column, np.int32) for column in zip(*moves, strict=True)
    )
    return Chain(
        np.array(down),
        sources,
        np.where(target < 0, np.int32(len(states)), target),
        kind,
        units.T,
        fates,
    )
