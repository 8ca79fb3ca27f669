"""Likely ways to fail, found by repairing failed states one component at a time.

The states are drawn with inflated probabilities. The least likely failures are repaired first,
wherever the system stays failed. Unlike a search from the components up, this is not misled by
shared or negated events. A Python integer holds one state in each bit.
"""

import heapq
from functools import reduce
from operator import and_, or_

import numpy as np

from rarejax.core.arrays import ceil_div
from rarejax.core.types import Bool, Float
from rarejax.structure.gates import Gates, component, counting_steps, literal_of, negation, node_of

# Tuned: the states in a round, a budget of operations on them, and the powers to which the rounds
# raise the probabilities, the most useful first. They affect only which cubes are found. Checked on
# the rare forms of the industrial trees, among which das9601 needs this search.
_MOST_STATES = 8192
_MOST_WORK = 1_500_000
_POWERS = (0.25, 0.15, 0.35, 0.2, 0.3, 0.1, 0.45, 0.6, 0.05, 0.8)
_PASSES_IN_A_ROUND = 30


class _States:
    """The value of every literal in many states, for gates with negations only on components."""

    def __init__(
        self, gates: Gates, parents: list[list[int]], failed: Bool[np.ndarray, "components states"]
    ) -> None:
        self.gates = gates
        self.parents = parents
        self.count = failed.shape[1]
        self.work = 0
        self.in_all = (1 << self.count) - 1
        self.value = [0, self.in_all]
        for row in np.packbits(failed, axis=1, bitorder="little"):
            bits = int.from_bytes(row.tobytes(), "little")
            self.value += [bits, bits ^ self.in_all]
        for node in gates.nodes:
            self.value += [self._evaluate(node), 0]  # A gate's negation is never read.

    def _evaluate(self, node: int) -> int:
        k, args = self.gates[node]
        values = [self.value[arg] for arg in args]
        self.work += 4 + len(args) * min(k, len(args) + 1 - k)
        if k in (1, len(args)):
            return reduce(or_ if k == 1 else and_, values)
        reached = [self.in_all] + [0] * k
        for i, j in counting_steps(k, len(args)):
            reached[j] |= reached[j - 1] & values[i]
        return reached[k]

    def change_where_harmless(self, changes: dict[int, int]) -> None:
        """Give literals these values, in the states where that leaves the top as it is."""
        value = self.value
        top_before = value[self.gates.top]
        before = {each: value[each] for each, bits in changes.items() if bits != value[each]}
        for literal in before:
            value[literal] = changes[literal]

        # Only the gates above a change are evaluated again, from the bottom up.
        queued = {node for literal in before for node in self.parents[literal]}
        queue = sorted(queued)
        while queue:
            node = heapq.heappop(queue)
            literal = literal_of(node)
            bits = self._evaluate(node)
            if bits == value[literal]:
                continue
            before[literal] = value[literal]
            value[literal] = bits
            for parent in set(self.parents[literal]) - queued:
                queued.add(parent)
                heapq.heappush(queue, parent)

        to_undo = top_before ^ value[self.gates.top]
        for literal, bits in before.items():
            value[literal] ^= (value[literal] ^ bits) & to_undo

    def unpacked(self, literals: list[int] | range) -> Bool[np.ndarray, "literals states"]:
        size = ceil_div(self.count, 8)
        data = b"".join(self.value[literal].to_bytes(size, "little") for literal in literals)
        rows = np.frombuffer(data, np.uint8).reshape(len(literals), -1)
        return np.unpackbits(rows, axis=1, count=self.count, bitorder="little").view(bool)


def search(gates: Gates, costs: Float[np.ndarray, " literals"], most: int) -> list[frozenset[int]]:
    """Up to `most` cubes of `gates.positive`, with literals and costs as in `dominant_cut_sets`."""
    gates = gates.positive
    arguments = sum(len(args) * min(k, len(args) + 1 - k) for k, args in gates.gates)
    if not gates.is_gate(node_of(gates.top)) or arguments > _MOST_WORK / _PASSES_IN_A_ROUND:
        return []
    failed = _likely_failed_states(gates, _parents(gates), costs, most)
    return cubes_of_states(gates, costs, failed) if failed.size else []


def _parents(gates: Gates) -> list[list[int]]:
    """The gates that read each literal."""
    parents: list[list[int]] = [[] for _ in range(2 * gates.nodes.stop)]
    for node, (_, args) in gates.items():
        for arg in args:
            parents[arg].append(node)
    return parents


def cubes_of_states(
    gates: Gates,
    costs: Float[np.ndarray, " literals"],
    failed: Bool[np.ndarray, "states components"],
) -> list[frozenset[int]]:
    """The literals of each failed state that its failure needs. The costliest are dropped first."""
    states = _States(gates, _parents(gates), failed.T)
    for literal in np.argsort(-costs, kind="stable").tolist():
        states.change_where_harmless({component(0) + literal: 0})
    cubes = states.unpacked(range(component(0), component(gates.n))).T
    return [frozenset(np.flatnonzero(cube).tolist()) for cube in cubes]


def _likely_failed_states(
    gates: Gates, parents: list[list[int]], costs: Float[np.ndarray, " literals"], most: int
) -> Bool[np.ndarray, "states components"]:
    n = gates.n
    generator = np.random.default_rng(0)
    count = min(_MOST_STATES, 2 ** min(n + 2, 20), 2**23 // n)

    # With negations, a repair moves a component to its likelier state, which may be the failed one.
    cost_of_failing = costs[::2] if gates.monotone else costs[::2] - costs[1::2]
    usually_failed = np.zeros(n, bool) if gates.monotone else cost_of_failing < 0
    cost_of_unusual = np.abs(cost_of_failing)

    found = [np.zeros((0, n), bool)]
    work = 0
    for power in _POWERS:
        p_unusual = np.minimum(np.exp(-power * cost_of_unusual), 1.0 if gates.monotone else 0.5)
        is_unusual = generator.random((n, count), np.float32) < p_unusual[:, None]
        states = _States(gates, parents, is_unusual ^ usually_failed[:, None])
        if states.value[gates.top]:
            # The noise lets each round try the repairs in another order.
            for index in np.argsort(-cost_of_unusual - generator.gumbel(size=n)).tolist():
                usual = component(index) if usually_failed[index] else negation(component(index))
                states.change_where_harmless({usual: states.in_all, negation(usual): 0})
                if states.work > 2 * _MOST_WORK:
                    return found[0]
            (system_failed,) = states.unpacked([gates.top])
            failed = states.unpacked(range(component(0), component(n), 2)).T
            found.append(_likeliest(failed[system_failed], cost_of_failing, most))
        work += states.work
        if work > _MOST_WORK:
            break
    return _likeliest(np.concatenate(found), cost_of_failing, most)


def _likeliest(
    states: Bool[np.ndarray, "states components"],
    cost_of_failing: Float[np.ndarray, " components"],
    most: int,
) -> Bool[np.ndarray, "kept components"]:
    """Distinct states, told apart by a cost that has a little noise in it."""
    noisy = cost_of_failing + 1e-6 * np.random.default_rng(0).random(len(cost_of_failing))
    _, cheapest_first = np.unique(np.round(states @ noisy, 11), return_index=True)
    return states[cheapest_first[:most]]
