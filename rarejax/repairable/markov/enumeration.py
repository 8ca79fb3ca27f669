"""Finding a chain's states by a breadth-first search, a whole array of them at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rarejax.core import clock
from rarejax.core.errors import ModelError
from rarejax.core.types import Bool, Int, UInt
from rarejax.repairable.markov.chain import NOT_PROPAGATED, PROPAGATED, Demands, MarkovChain
from rarejax.repairable.markov.layout import Layout

MOST_TRANSITIONS_PER_STATE = 12
"""Tuned: the time and the memory follow the transitions, so the budget of states bounds them too.
"""
# Derived: any chain may have 64 transitions for each of 2,000 states, which takes no time.
_TRANSITIONS_OF_SMALL_CHAIN = 128_000
# Tuned: the states after some moves are held at once, up to about this many numbers.
_NUMBERS_AT_ONCE = 2**24

# The targets that are not states, until the number of states is known.
_ABSORBED = -1
_OVERFLOW = -2
_UNDRAWN = -1


class ChainTooLarge(ModelError):
    """The chain has more states than the budget."""

    def __init__(self, max_states: int) -> None:
        super().__init__(
            f"The Markov chain has more than {max_states:,} states."
            " Raise max_states, or use method='sampling'."
        )


class _States(NamedTuple):
    """Some states, along the first axis of each field.

    Attributes:
        failed: The failed units of each class.
        in_repair: Those of them that have a crew.
        queue: 1 more than the class of each waiting unit in turn, and then zeros, if order matters.
        pattern: The outcome of the components that fail on demand, or `_UNDRAWN`.
    """

    failed: Int[np.ndarray, "states classes"]
    in_repair: Int[np.ndarray, "states classes"]
    queue: Int[np.ndarray, "states places"]
    pattern: Int[np.ndarray, " states"]

    def take(self, which: np.ndarray) -> "_States":
        return _States(*(field[which] for field in self))


class _Moves(NamedTuple):
    """Transitions, with the fields of `MarkovChain`. Their sources are places among some states."""

    source: Int[np.ndarray, " moves"]
    event: Int[np.ndarray, " moves"]
    active: Int[np.ndarray, " moves"]
    spares: Int[np.ndarray, " moves"]
    propagation: Int[np.ndarray, "moves pairs"]
    drawn: Int[np.ndarray, " moves"]
    """The outcome that it draws, or `_UNDRAWN`."""

    def take(self, which: np.ndarray) -> "_Moves":
        return _Moves(*(field[which] for field in self))


class _Numbering:
    """Numbers for states, in the order in which they are first met.

    A state is known by a random linear hash of 64 bits. Among a million states, two are confused
    with a probability below 1e-7.
    """

    def __init__(self) -> None:
        self._hashes = np.zeros(0, np.uint64)
        self._numbers = np.zeros(0, np.int32)

    def __len__(self) -> int:
        return len(self._hashes)

    @staticmethod
    def hashes(states: _States) -> UInt[np.ndarray, " states"]:
        columns = np.column_stack(states)
        generator = np.random.default_rng(0)
        factors = generator.integers(0, 2**63, columns.shape[1], np.uint64) * np.uint64(
            2
        ) + np.uint64(1)
        return np.einsum("ij,j->i", columns, factors, dtype=np.uint64, casting="unsafe")

    def add(
        self, hashes: UInt[np.ndarray, " states"]
    ) -> tuple[Int[np.ndarray, " states"], Int[np.ndarray, " new"]]:
        """The number of each state, and the place of each new one among those given."""
        distinct, firsts, which = np.unique(hashes, return_index=True, return_inverse=True)
        places = np.searchsorted(self._hashes, distinct)
        is_new = (places == len(self)) | (np.append(self._hashes, np.uint64(0))[places] != distinct)
        numbers = np.append(self._numbers, np.int32(0))[places]
        numbers[is_new] = len(self) + np.arange(is_new.sum())
        self._hashes = np.insert(self._hashes, places[is_new], distinct[is_new])
        self._numbers = np.insert(self._numbers, places[is_new], numbers[is_new])
        return numbers[which], firsts[is_new]


def enumerate_chain(
    layout: Layout, max_states: int, *, absorbing: bool, depth: int | None = None
) -> MarkovChain:
    """The chain, as far as `depth` failed units. If failure is `absorbing`, it stops at failure."""
    depth = int(layout.counts.sum()) if depth is None else depth
    transitions_left = max(MOST_TRANSITIONS_PER_STATE * max_states, _TRANSITIONS_OF_SMALL_CHAIN)
    if 2 ** int(layout.model._fails_on_demand.sum()) > transitions_left:
        raise ChainTooLarge(max_states)

    states = _start(layout, depth)
    numbering = _Numbering()
    numbering.add(numbering.hashes(states))
    down = [layout.is_down(states.failed, np.zeros(1, int))]
    levels = []
    allowed = []
    all_moves = []
    targets = []
    while len(states.failed):
        levels.append(states.failed.sum(1))
        first = len(numbering) - len(states.failed)
        idle = np.flatnonzero(states.pattern == _UNDRAWN)
        allowed.append((first + idle, _allowed_patterns(layout, states.failed[idle])))
        found = []
        for moves, after in _leaving(layout, states, idle, allowed[-1][1]):
            clock.check()
            is_down = _settle(layout, after)
            target = np.where(after.failed.sum(1) > depth, _OVERFLOW, 0).astype(np.int32)
            target[is_down & absorbing] = _ABSORBED
            stays = np.flatnonzero(target == 0)
            target[stays], new = numbering.add(numbering.hashes(after)[stays])
            found.append(after.take(stays[new]))
            down.append(is_down[stays[new]])
            all_moves.append(moves._replace(source=first + moves.source))
            targets.append(target)
            transitions_left -= len(target)
            if len(numbering) > max_states or transitions_left < 0:
                raise ChainTooLarge(max_states)
        states = _States(*map(np.concatenate, zip(*found, strict=True)))

    moves = _Moves(*map(np.concatenate, zip(*all_moves, strict=True)))
    demands = _demands(layout, moves, *map(np.concatenate, zip(*allowed, strict=True)))
    is_down, level, target = map(np.concatenate, (down, levels, targets))
    return _by_level(layout, is_down, level, target, moves, demands)


def _start(layout: Layout, depth: int) -> _States:
    integers = np.int8 if max(layout.counts.max(), len(layout.counts)) < 127 else np.int32
    none = np.zeros((1, len(layout.counts)), integers)
    # A failure that overflows the chain still joins the queue, with its victims.
    places = (depth + 1 + len(layout.pairs)) * layout.keeps_order
    pattern = _UNDRAWN if len(layout.patterns) > 1 else 0
    return _States(none, none, np.zeros((1, places), integers), np.array([pattern], np.int32))


def _allowed_patterns(
    layout: Layout, failed: Int[np.ndarray, "states classes"]
) -> Bool[np.ndarray, "states patterns"]:
    patterns = len(layout.patterns)
    if not len(failed):
        return np.zeros((0, patterns), bool)
    every_pattern = np.tile(np.arange(patterns), len(failed))
    return ~layout.is_down(np.repeat(failed, patterns, 0), every_pattern).reshape(-1, patterns)


def _leaving(
    layout: Layout,
    states: _States,
    idle: Int[np.ndarray, " idle"],
    allowed: Bool[np.ndarray, "idle patterns"],
) -> Iterator[tuple[_Moves, _States]]:
    """Every move from these states, and the state after it, in batches. There is at least one."""
    # An idle state stands for one state with each outcome that it may draw.
    drawing, drawn = np.nonzero(allowed)
    settled = np.flatnonzero(states.pattern != _UNDRAWN)
    source = np.concatenate([settled, idle[drawing]])
    draws = np.concatenate([np.full(len(settled), _UNDRAWN), drawn])

    classes = len(layout.counts)
    size = max(_NUMBERS_AT_ONCE // (classes * (2 * classes + states.queue.shape[1])), 1)
    for start in range(0, max(len(source), 1), size):
        batch = slice(start, start + size)
        before = states.take(source[batch])
        np.maximum(before.pattern, draws[batch], out=before.pattern)
        for moves, after in (_failures(layout, before), _repairs(layout, before)):
            _assign_crews(layout, after)
            yield (
                moves._replace(
                    source=source[batch][moves.source], drawn=draws[batch][moves.source]
                ),
                after,
            )


def _moves(
    layout: Layout, source: np.ndarray, event: np.ndarray, active: np.ndarray, spares: np.ndarray
) -> _Moves:
    propagation = np.zeros((len(source), len(layout.model.propagation)), np.int8)
    source, event, active, spares = np.array([source, event, active, spares], np.int32)
    return _Moves(source, event, active, spares, propagation, np.full_like(source, _UNDRAWN))


def _failures(layout: Layout, before: _States) -> tuple[_Moves, _States]:
    source, origin = np.nonzero(before.failed < layout.counts)
    working = layout.counts[origin] - before.failed[source, origin]
    active = np.minimum(working, layout.required[origin])
    moves = _moves(layout, source, origin, active, working - active)
    after = before.take(source)
    _fail(layout, after, np.arange(len(source)), origin)

    # Each pair splits the moves that it is exposed to. Victims queue in the order of their classes.
    for pair, spreader, victim in sorted(layout.pairs, key=lambda pair: pair[2]):
        is_exposed = (moves.event == spreader) & (after.failed[:, victim] < layout.counts[victim])
        count = len(is_exposed)
        which = np.concatenate([np.arange(count), np.flatnonzero(is_exposed)])
        if len(which) > _NUMBERS_AT_ONCE:
            raise ChainTooLarge(_NUMBERS_AT_ONCE)
        moves.propagation[is_exposed, pair] = NOT_PROPAGATED
        moves, after = moves.take(which), after.take(which)
        moves.propagation[count:, pair] = PROPAGATED
        _fail(layout, after, np.arange(count, len(which)), np.full(len(which) - count, victim))
    return moves, after


def _fail(layout: Layout, states: _States, which: np.ndarray, origin: np.ndarray) -> None:
    states.failed[which, origin] += 1
    if layout.keeps_order:
        length = np.count_nonzero(states.queue[which], axis=1)
        states.queue[which, length] = (origin + 1) * layout.is_repaired[origin]


def _repairs(layout: Layout, before: _States) -> tuple[_Moves, _States]:
    source, repaired = np.nonzero(before.in_repair)
    crews = before.in_repair[source, repaired]
    after = before.take(source)
    after.failed[np.arange(len(source)), repaired] -= 1
    after.in_repair[np.arange(len(source)), repaired] -= 1
    return _moves(layout, source, len(layout.counts) + repaired, crews, 0 * crews), after


def _assign_crews(layout: Layout, states: _States) -> None:
    """Let the free crews take waiting units."""
    if not layout.has_queue:
        states.in_repair[:] = states.failed * layout.is_repaired
        return
    which = np.arange(len(states.failed))
    while True:
        which = which[states.in_repair[which].sum(1) < layout.model._n_crews]
        waiting = (states.failed[which] > states.in_repair[which]) & layout.is_repaired
        has_waiting = waiting.any(1)
        which = which[has_waiting]
        if not len(which):
            return
        if layout.keeps_order:
            chosen = states.queue[which, 0] - 1
            states.queue[which, :-1] = states.queue[which, 1:]
            states.queue[which, -1] = 0
        else:
            urgency = layout.urgency(states.failed[which])
            chosen = np.where(waiting[has_waiting], urgency, np.inf).argmin(1)
        states.in_repair[which, chosen] += 1


def _settle(layout: Layout, states: _States) -> Bool[np.ndarray, " states"]:
    """Whether the system is down. Where it is up with no repair outstanding, forget the outcome."""
    is_down = layout.is_down(states.failed, states.pattern)
    if len(layout.patterns) > 1:
        states.pattern[~is_down & ~states.in_repair.any(1)] = _UNDRAWN
    return is_down


def _demands(
    layout: Layout,
    moves: _Moves,
    idle: Int[np.ndarray, " idle"],
    allowed: Bool[np.ndarray, "idle patterns"],
) -> Demands | None:
    if len(layout.patterns) == 1:
        return None
    drawing = np.flatnonzero(moves.drawn != _UNDRAWN)
    drawn = np.searchsorted(idle, moves.source[drawing]) * allowed.shape[1] + moves.drawn[drawing]
    return Demands(layout.patterns, allowed, drawing.astype(np.int32), drawn.astype(np.int32))


def _by_level(
    layout: Layout,
    down: Bool[np.ndarray, " states"],
    level: Int[np.ndarray, " states"],
    target: Int[np.ndarray, " transitions"],
    moves: _Moves,
    demands: Demands | None,
) -> MarkovChain:
    order = np.argsort(level, kind="stable")
    states = len(order)
    number = np.empty(states + 2, np.int32)
    number[order] = np.arange(states)
    number[[_ABSORBED, _OVERFLOW]] = states, states + 1

    members = np.zeros((len(layout.classes), len(layout.model.counts)))
    for row, types in zip(members, layout.classes, strict=True):
        row[list(types)] = 1 / len(types)
    return MarkovChain(
        down=down[order],
        level=level[order].astype(np.int32),
        source=number[moves.source],
        target=number[target],
        event=moves.event,
        units=np.stack([moves.active, moves.spares]),
        propagation=moves.propagation,
        members=members,
        demands=demands,
    )
