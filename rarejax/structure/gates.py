"""A failure logic as a flat list of threshold gates, which no algorithm needs recursion to read.

A literal is `2 * node + negated`. Node 0 is the constant false, nodes `1 .. n` are the components
(true when failed), and the gates follow, each after its arguments. A gate is true when at least `k`
of its arguments are, so `k = 1` is OR and `k = len(args)` is AND.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

FALSE = 0
TRUE = 1
Gate = tuple[int, tuple[int, ...]]


def component(index: int) -> int:
    """The literal of component `index` having failed."""
    return 2 * index + 2


@dataclass(frozen=True)
class Gates:
    n: int
    gates: tuple[Gate, ...]
    outputs: tuple[int, ...]
    titles: Mapping[int, str] = field(default_factory=dict, compare=False)
    """The names that a file gave to gates, by node."""

    @property
    def top(self) -> int:
        return self.outputs[0]

    def __getitem__(self, node: int) -> Gate:
        return self.gates[node - self.n - 1]

    @property
    def nodes(self) -> range:
        """The nodes that are gates."""
        return range(self.n + 1, self.n + 1 + len(self.gates))

    def parent_counts(self) -> list[int]:
        counts = [0] * self.nodes.stop
        for literal in (*self.outputs, *(a for _, args in self.gates for a in args)):
            counts[literal >> 1] += 1
        return counts

    @cached_property
    def positive(self) -> "Gates":
        """The same logic with negations on components only, and nested gates of one kind merged."""
        needed = set(self.outputs)
        for node in reversed(self.nodes):
            for sign in (0, 1):
                if 2 * node + sign in needed:
                    needed.update(a ^ sign for a in self[node][1])
        builder = Builder(self.n)
        new = dict[int, int]()
        for literal in sorted(a for a in needed if a >> 1 > self.n):
            k, args = self[literal >> 1]
            sign = literal & 1
            args = tuple(new.get(a ^ sign, a ^ sign) for a in args)
            new[literal] = builder.at_least(len(args) + 1 - k if sign else k, args)
        return builder.finish(new.get(a, a) for a in self.outputs).merged()

    def merged(self) -> "Gates":
        """With each AND or OR that has one parent, of its own kind, absorbed into that parent."""
        parents = self.parent_counts()
        absorbed = set()
        for k, args in self.gates:
            for a in args:
                if a >> 1 > self.n and not a & 1 and parents[a >> 1] == 1:
                    child_k, child_args = self[a >> 1]
                    if k == child_k == 1 or (k == len(args) and child_k == len(child_args)):
                        absorbed.add(a)
        builder = Builder(self.n)
        new = list(range(0, 2 * self.nodes.stop, 2))
        for node in self.nodes:
            if 2 * node in absorbed:
                continue
            k, args = self[node]
            flat = []
            stack = list(args[::-1])
            while stack:
                if (a := stack.pop()) in absorbed:
                    stack.extend(self[a >> 1][1][::-1])
                else:
                    flat.append(new[a >> 1] ^ (a & 1))
            new[node] = builder.at_least(len(flat) if k == len(args) else k, flat)
        return builder.finish(new[a >> 1] ^ (a & 1) for a in self.outputs)

    @cached_property
    def monotone(self) -> bool:
        """Whether no component appears negated once negations are pushed down to the components."""
        literals = (*self.positive.outputs, *(a for _, args in self.positive.gates for a in args))
        return not any(a & 1 and a != TRUE for a in literals)

    def dual(self) -> "Gates":
        """The logic of working, in terms of working components."""
        builder = Builder(self.n)
        return builder.finish([builder.embed(self, [component(i) ^ 1 for i in range(self.n)]) ^ 1])


class Builder:
    """Makes `Gates`, folding constants and sharing equal gates."""

    def __init__(self, n: int) -> None:
        self.n = n
        self._gates: list[Gate] = []
        self._known: dict[Gate, int] = {}
        self._titles: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self._gates)

    def at_least(self, k: int, literals: Iterable[int]) -> int:
        given = list(literals)
        k -= given.count(TRUE)
        args = [a for a in given if a > TRUE]
        if k <= 0 or k > len(args):
            return TRUE if k <= 0 else FALSE
        if k in (1, len(args)):
            distinct = dict.fromkeys(args)
            if any(a ^ 1 in distinct for a in distinct):
                return TRUE if k == 1 else FALSE
            k = min(k, len(distinct))
            args = list(distinct)
        if len(args) == 1:
            return args[0]
        key = k, tuple(sorted(args))
        if key not in self._known:
            self._gates.append((k, tuple(args)))
            self._known[key] = 2 * (self.n + len(self._gates))
        return self._known[key]

    def any_of(self, literals: Iterable[int]) -> int:
        return self.at_least(1, literals)

    def all_of(self, literals: Iterable[int]) -> int:
        literals = list(literals)
        return self.at_least(len(literals), literals)

    def xor(self, literals: Iterable[int]) -> int:
        """True when an odd number are."""
        return reduce(
            lambda a, b: self.any_of([self.all_of([a, b ^ 1]), self.all_of([a ^ 1, b])]), literals
        )

    def title(self, literal: int, name: str) -> None:
        if literal >> 1 > self.n and not literal & 1:
            self._titles[literal >> 1] = name

    def embed(self, gates: Gates, inputs: Sequence[int]) -> int:
        """The top of `gates`, with these literals in place of its components."""
        new = [FALSE, *inputs]
        for node, (k, args) in zip(gates.nodes, gates.gates, strict=True):
            new.append(self.at_least(k, (new[a >> 1] ^ (a & 1) for a in args)))
            if node in gates.titles:
                self.title(new[-1], gates.titles[node])
        return new[gates.top >> 1] ^ (gates.top & 1)

    def finish(self, outputs: Iterable[int]) -> Gates:
        """The gates that the outputs depend on."""
        outputs = list(outputs)
        first = self.n + 1
        used = {a >> 1 for a in outputs}
        for node in reversed(range(first, first + len(self._gates))):
            if node in used:
                used.update(a >> 1 for a in self._gates[node - first][1])
        kept = sorted(node for node in used if node >= first)
        new = {node: first + i for i, node in enumerate(kept)}

        def renumbered(literals: Iterable[int]) -> tuple[int, ...]:
            return tuple(2 * new.get(a >> 1, a >> 1) + (a & 1) for a in literals)

        gates = tuple(
            (k, renumbered(args)) for k, args in (self._gates[node - first] for node in kept)
        )
        titles = {new[node]: name for node, name in self._titles.items() if node in new}
        return Gates(self.n, gates, renumbered(outputs), titles)
