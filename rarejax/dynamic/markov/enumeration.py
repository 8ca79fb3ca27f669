"""The states and transitions of a module, by a breadth-first search in NumPy.

All the moves of many states are made at once, each in a lane of its own. The moves that follow in
no time are made too, so the chain has only states in which time passes.
"""

from typing import NamedTuple

import numpy as np

from rarejax.core import clock
from rarejax.core.cache import Cache
from rarejax.core.types import Bool, Int
from rarejax.dynamic.logic import COLD
from rarejax.dynamic.marking import Marking, Move, as_new, can_wear, instant, moved
from rarejax.dynamic.markov.chain import LOST, NO_PATTERN, WON, Chain
from rarejax.dynamic.markov.modules import Shape
from rarejax.dynamic.markov.relevance import Relevance
from rarejax.dynamic.tables import column, tables_of
from rarejax.repairable.markov.enumeration import ChainTooLarge

# Tuned: the moves that are made at once have about this many flags, which keeps them in the cache.
_FLAGS_AT_ONCE = 2**22
# Tuned: the coins of one move may fall in this many ways on average, within the budget of states.
_OUTCOMES_PER_MOVE = 8

# The targets that are not states, until the number of states is known.
_FATAL = -1
_OVERFLOW = -2

Lanes = Int[np.ndarray, " lanes"]


class _States(NamedTuple):
    """Some states: a marking of each, its number, and the phases of wear on the way to it."""

    marking: Marking
    number: Lanes
    depth: Lanes

    def lanes(self, which: slice) -> "_States":
        return _States(self.marking.lanes(which), self.number[which], self.depth[which])


class _Arrivals(NamedTuple):
    """Where some moves lead: the markings, the move behind each, and how its coins fell."""

    marking: Marking
    move: Lanes
    coins: Int[np.ndarray, "dependencies lanes"]

    def lanes(self, which: np.ndarray) -> "_Arrivals":
        return _Arrivals(self.marking.lanes(which), self.move[which], self.coins[:, which])


def _joined(markings: list[Marking]) -> Marking:
    return Marking._make(np.concatenate(rows, axis=-1) for rows in zip(*markings, strict=True))


class _Search:
    def __init__(self, shape: Shape, max_states: int, depth: int | None) -> None:
        self._shape = shape
        self._max_states = max_states
        self._depth = depth
        self._tables = tables_of(shape.logic)
        self._relevance = Relevance(shape)
        self._is_cold = column((each.standby == COLD for each in shape.logic.events), bool)

        self._numbers: dict[bytes, int] = {b"entry": 0} if shape.has_entry else {}
        self._ways: dict[bytes, int] = {}
        self._pending: list[_States] = []
        self._outputs: list[Bool[np.ndarray, "outputs _states"]] = []
        self._transitions: list[Int[np.ndarray, "4 _transitions"]] = []

    def chain(self) -> Chain:
        tables = self._tables
        zero = np.zeros(1, int)
        entry = zero + 3 * tables.events + len(tables.inspected)
        self._record(self._settled(as_new(tables)), source=zero, clocks=entry, depth=zero)
        if not self._shape.has_entry:
            self._transitions.clear()

        at_once = max(_FLAGS_AT_ONCE // (tables.events * tables.nodes), 1)
        while self._pending:
            layer = _States(
                _joined([each.marking for each in self._pending]),
                np.concatenate([each.number for each in self._pending]),
                np.concatenate([each.depth for each in self._pending]),
            )
            self._pending = []
            for first in range(0, len(layer.number), at_once):
                clock.check()
                self._expand(layer.lanes(slice(first, first + at_once)))
        return self._finished()

    def _is_fatal(self, marking: Marking) -> Bool[np.ndarray, " lanes"]:
        return marking.failed[list(self._shape.fatal)].any(0)

    def _no_move(self, lanes: int) -> Move:
        tables = self._tables
        dependencies = len(tables.links_of)
        rows = (tables.events,) * 2 + (len(tables.inspected), len(tables.link_dependent))
        return Move._make(np.zeros((count, lanes), bool) for count in rows + (dependencies,) * 2)

    def _expand(self, states: _States) -> None:
        """Make every move of these states."""
        tables = self._tables
        events = tables.events
        marking = states.marking
        is_open, _ = self._relevance.open_and_read(marking)
        wears = can_wear(tables, marking) & is_open[:events]
        is_awake = marking.awake[:events]
        ticks = np.ones((len(tables.inspected), len(states.number)), bool)
        runs = [wears & is_awake, wears & ~is_awake & ~self._is_cold, marking.queue == 1, ticks]
        lane, clocks = np.nonzero(np.concatenate(runs).T)
        depth = states.depth[lane] + (clocks < 2 * events)

        if self._depth is not None:
            leaves = depth > self._depth
            no_coins = np.zeros((len(tables.links_of), np.count_nonzero(leaves)), np.int8)
            self._add_transitions(states.number[lane[leaves]], _OVERFLOW, clocks[leaves], no_coins)
            lane = lane[~leaves]
            clocks = clocks[~leaves]
            depth = depth[~leaves]
        if not len(lane):
            return

        rings = np.arange(3 * events + len(ticks))[:, None] == clocks
        active, dormant, repairs, ticks = np.split(rings, events * np.arange(1, 4))
        move = self._no_move(len(lane))._replace(
            wears=active | dormant, repairs=repairs, ticks=ticks
        )
        after, _ = moved(tables, marking.lanes(lane), move)
        self._record(self._settled(after), states.number[lane], clocks, depth)

    def _settled(self, marking: Marking) -> _Arrivals:
        """Make the moves that take no time. A lane that tosses a coin becomes two."""
        tables = self._tables
        lanes = len(marking.has_freed_spare)
        now = _Arrivals(marking, np.arange(lanes), np.zeros((len(tables.links_of), lanes), np.int8))
        settled = []
        while True:
            due = instant(tables, now.marking)
            goes_on = due.is_due & ~self._is_fatal(now.marking)
            if not goes_on.any():
                settled.append(now)
                break
            settled.append(now.lanes(np.flatnonzero(~goes_on)))
            which = np.flatnonzero(np.concatenate([goes_on, goes_on & due.tosses.any(0)]))
            if len(which) > max(lanes, self._max_states) * _OUTCOMES_PER_MOVE:
                raise ChainTooLarge(self._max_states)
            is_copy, which = np.divmod(which, len(goes_on))
            move = self._no_move(len(which))._replace(
                fires=due.fires[:, which],
                wins=due.tosses[:, which] & (is_copy == 0),
                loses=due.tosses[:, which] & (is_copy == 1),
            )
            now = now.lanes(which)
            coins = now.coins + np.int8(WON) * move.wins + np.int8(LOST) * move.loses
            now = _Arrivals(moved(tables, now.marking, move)[0], now.move, coins)
        if len(settled) == 1:
            return now
        return _Arrivals(
            _joined([each.marking for each in settled]),
            np.concatenate([each.move for each in settled]),
            np.concatenate([each.coins for each in settled], axis=1),
        )

    def _record(self, arrivals: _Arrivals, source: Lanes, clocks: Lanes, depth: Lanes) -> None:
        """Add the transitions, and the states that they are the first to reach."""
        numbers = self._numbers
        known = len(numbers)
        survives = np.flatnonzero(~self._is_fatal(arrivals.marking))
        keys = self._relevance.keys(arrivals.marking.lanes(survives))
        reached = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
        if len(numbers) > self._max_states:
            raise ChainTooLarge(self._max_states)

        target = np.full(len(arrivals.move), _FATAL)
        target[survives] = reached
        self._add_transitions(source[arrivals.move], target, clocks[arrivals.move], arrivals.coins)

        number, first = np.unique(reached, return_index=True)
        new = arrivals.lanes(survives[first[number >= known]])
        if len(new.move):
            self._pending.append(_States(new.marking, number[number >= known], depth[new.move]))
            self._outputs.append(new.marking.failed[list(self._shape.outputs)])

    def _add_transitions(
        self,
        source: Lanes,
        target: Lanes | int,
        clocks: Lanes,
        coins: Int[np.ndarray, "dependencies lanes"],
    ) -> None:
        def number_of(way: np.ndarray) -> int:
            return self._ways.setdefault(way.tobytes(), len(self._ways))

        tosses = np.full(len(source), number_of(np.zeros(len(coins), np.int8)))
        has_tossed = coins.any(0)
        if has_tossed.any():
            ways, way = np.unique(coins[:, has_tossed].T, axis=0, return_inverse=True)
            tosses[has_tossed] = np.array([number_of(each) for each in ways])[way]
        found = np.stack(np.broadcast_arrays(source, target, clocks, tosses)).astype(np.int32)
        self._transitions.append(found)

    def _finished(self) -> Chain:
        states = len(self._numbers)
        found = np.concatenate([np.zeros((4, 0), np.int32), *self._transitions], axis=1)
        source, target, clocks, tosses = found[:, found[0] != found[1]]
        target = np.select([target == _FATAL, target == _OVERFLOW], [states, states + 1], target)

        no_states = np.zeros((len(self._shape.outputs), 0), bool)
        outputs = np.concatenate([no_states, *self._outputs], axis=1).T
        # A row of zeros is added, so that there is a pattern even if every start is fatal.
        patterns, pattern = np.unique(
            np.pad(outputs, ((0, 1), (1, 0))), axis=0, return_inverse=True
        )
        pattern = len(patterns) - 1 - pattern[:-1]
        return Chain(
            down=np.zeros(states, bool),
            level=_levels(source, target, states),
            source=source,
            target=target.astype(np.int32),
            clock=clocks,
            tosses=tosses,
            coins=np.stack([np.frombuffer(way, np.int8) for way in self._ways]),
            pattern=np.concatenate([[NO_PATTERN] * self._shape.has_entry, pattern]).astype(
                np.int32
            ),
            patterns=patterns[::-1, 1:],
            events=self._tables.events,
            has_entry=self._shape.has_entry,
        )


def _levels(source: Lanes, target: Lanes, states: int) -> Int[np.ndarray, " states"]:
    """The least heights by which each state is above all its neighbours that were found earlier."""
    inside = target < states
    earlier = np.minimum(source, target)[inside]
    later = np.maximum(source, target)[inside]
    level = np.zeros(states, np.int32)
    while (is_low := level[later] <= level[earlier]).any():
        np.maximum.at(level, later[is_low], level[earlier[is_low]] + 1)
    return level


# A search that fails takes longest of all, so that is kept too, as `None`.
_CHAINS: Cache[Chain | None] = Cache(32)
# Tuned: a chain with more states than this takes too much memory to keep.
_MOST_STATES_KEPT = 100_000


def enumerate_chain(shape: Shape, max_states: int, depth: int | None = None) -> Chain:
    """The module's chain, truncated at `depth` phases of wear if that is given."""

    def search() -> Chain | None:
        try:
            return _Search(shape, max_states, depth).chain()
        except ChainTooLarge:
            return None

    is_kept = max_states <= _MOST_STATES_KEPT
    chain = _CHAINS.get((shape, max_states, depth), search) if is_kept else search()
    if chain is None:
        raise ChainTooLarge(max_states)
    return chain
