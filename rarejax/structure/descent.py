"""Likely ways to fail, found by mending failed states one component at a time.

The states are drawn with inflated probabilities, and the least likely failures are mended first,
wherever the system stays failed. Unlike a search from the components up, this is not misled by
shared or negated events. A Python integer holds one state in each bit.
"""

import heapq
from functools import reduce
from operator import and_, or_

import numpy as np

from rarejax.structure.gates import Gates, component

_STATES = 8192
_WORK = 1_500_000
_POWERS = (0.25, 0.15, 0.35, 0.2, 0.3, 0.1, 0.45, 0.6, 0.05, 0.8)


class _States:
    """The value of every literal, for gates whose negations are all on components."""

    def __init__(
        self, gates: Gates, parents: list[list[int]], failed: list[int], count: int
    ) -> None:
        self.gates = gates
        self.parents = parents
        self.work = 0
        self.all = (1 << count) - 1
        self.value = [0, self.all, *(x for bits in failed for x in (bits, bits ^ self.all))]
        for node in gates.nodes:
            self.value += [self._gate(node), 0]

    def _gate(self, node: int) -> int:
        k, args = self.gates[node]
        values = [self.value[a] for a in args]
        self.work += 4 + len(args) * min(k, len(args) + 1 - k)
        if k in (1, len(args)):
            return reduce(or_ if k == 1 else and_, values)
        reached = [self.all] + [0] * k
        for i, bits in enumerate(values):
            for j in range(min(i + 1, k), max(k - len(args) + i, 0), -1):
                reached[j] |= reached[j - 1] & bits
        return reached[k]

    def attempt(self, changes: dict[int, int]) -> None:
        """Give literals these values, in the states where that leaves the top as it is."""
        value = self.value
        top = self.value[self.gates.top]
        old = {a: value[a] for a, bits in changes.items() if bits != value[a]}
        queued = {node for a in old for node in self.parents[a]}
        for a in old:
            value[a] = changes[a]
        queue = sorted(queued)
        while queue:
            if (bits := self._gate(node := heapq.heappop(queue))) != value[2 * node]:
                old[2 * node] = value[2 * node]
                value[2 * node] = bits
                for parent in set(self.parents[2 * node]) - queued:
                    queued.add(parent)
                    heapq.heappush(queue, parent)
        undone = top ^ value[self.gates.top]
        for a, bits in old.items():
            value[a] ^= (value[a] ^ bits) & undone


def _packed(flags: np.ndarray) -> list[int]:
    return [
        int.from_bytes(row.tobytes(), "little")
        for row in np.packbits(flags, axis=1, bitorder="little")
    ]


def _unpacked(rows: list[int], count: int) -> np.ndarray:
    data = np.frombuffer(b"".join(row.to_bytes(-(-count // 8), "little") for row in rows), np.uint8)
    return np.unpackbits(data.reshape(len(rows), -1), axis=1, count=count, bitorder="little").view(
        bool
    )


def search(gates: Gates, costs: np.ndarray, most: int) -> list[frozenset[int]]:
    """Up to `most` cubes of `gates.positive`, with literals and `costs` as in `leading`."""
    gates, n, rng = gates.positive, gates.n, np.random.default_rng(0)
    if gates.top >> 1 <= n or sum(len(args) for _, args in gates.gates) > _WORK / 30:
        return []
    parents: list[list[int]] = [[] for _ in range(2 * gates.nodes.stop)]
    for node in gates.nodes:
        for a in gates[node][1]:
            parents[a].append(node)
    odds = costs[::2] - costs[1::2]
    count = min(_STATES, 2 ** min(n + 2, 20), 2**23 // n)
    likely = odds < 0  # Mending moves a component to its likelier state.
    found = [np.zeros((0, n), bool)]
    work = 0
    if gates.monotone:
        odds = costs[::2]
        likely = np.zeros(n, bool)
    for power in _POWERS:
        chances = np.minimum(np.exp(-power * np.abs(odds)), 1.0 if gates.monotone else 0.5)[:, None]
        failed = (rng.random((n, count), np.float32) < chances) ^ likely[:, None]
        states = _States(gates, parents, _packed(failed), count)
        if states.value[gates.top]:
            for i in np.argsort(-np.abs(odds) - rng.gumbel(size=n)).tolist():
                states.attempt(
                    {component(i) + (not likely[i]): states.all, component(i) + bool(likely[i]): 0}
                )
                if states.work > 2 * _WORK:
                    return []
            rows = _unpacked([states.value[gates.top], *states.value[2 : 2 * n + 2 : 2]], count)
            found.append(_likeliest(rows[1:].T[rows[0]], odds, most))
        if (work := work + states.work) > _WORK:
            break
    failed = _likeliest(np.concatenate(found), odds, most).T
    if not failed.size:
        return []
    # A cube keeps only the literals of its state that the failure needs.
    states = _States(gates, parents, _packed(failed), failed.shape[1])
    for literal in np.argsort(-costs, kind="stable").tolist():
        states.attempt({literal + 2: 0})
    literals = _unpacked(states.value[2 : 2 * n + 2], failed.shape[1]).T
    return [frozenset(np.flatnonzero(row).tolist()) for row in literals]


def _likeliest(states: np.ndarray, odds: np.ndarray, most: int) -> np.ndarray:
    """Distinct rows, told apart by a cost with a little noise in it."""
    noisy = odds + 1e-6 * np.random.default_rng(0).random(len(odds))
    return states[np.unique(np.round(states @ noisy, 11), return_index=True)[1][:most]]
