"""A failure logic as a flat list of threshold gates, which no algorithm needs recursion to read.

Node 0 is the constant false, nodes `1 .. n` are the components (true when failed), and the gates
follow, each after its arguments. A literal is a node or its negation, numbered `2 * node` or
`2 * node + 1`. A gate `(k, args)` is true when at least `k` of those literals are, so `k = 1` is OR
and `k = len(args)` is AND.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

FALSE = 0
TRUE = 1

Gate = tuple[int, tuple[int, ...]]
"""A plain tuple, since its `repr` is part of the digest by which checkpoints know a structure."""


def component(index: int) -> int:
    """The literal of component `index` having failed."""
    return 2 * index + 2


def literal_of(node: int) -> int:
    return 2 * node


def node_of(literal: int) -> int:
    return literal >> 1


def is_negated(literal: int) -> bool:
    return literal & 1 == 1


def negation(literal: int) -> int:
    return literal ^ 1


def substituted(literals: Iterable[int], replacements: Sequence[int]) -> list[int]:
    """`literals` with each node replaced by the literal `replacements[node]`, keeping its sign."""
    return [replacements[literal >> 1] ^ (literal & 1) for literal in literals]


def counting_steps(k: int, count: int) -> Iterator[tuple[int, int]]:
    """The steps `(i, j)` by which to work out whether at least `k` of `count` arguments are true.

    Let `reached[j]` say that at least `j` of the arguments so far are true, with `reached[0]` true
    and the rest false at first. Each step is `reached[j] |= reached[j - 1] & args[i]`, and the
    answer is `reached[k]`. Steps that could not affect it are left out.
    """
    for i in range(count):
        still_to_come = count - 1 - i
        for j in range(min(i + 1, k), max(k - still_to_come - 1, 0), -1):
            yield i, j


@dataclass(frozen=True)
class Gates:
    """The gates over `n` components, and the literals that are their outputs."""

    n: int
    gates: tuple[Gate, ...]
    outputs: tuple[int, ...]
    titles: Mapping[int, str] = field(default_factory=dict, compare=False)
    """The names that a file gave to gates, by node."""

    @property
    def top(self) -> int:
        """The literal of the system's having failed."""
        return self.outputs[0]

    def __getitem__(self, node: int) -> Gate:
        return self.gates[node - self.n - 1]

    @property
    def nodes(self) -> range:
        """The nodes that are gates."""
        return range(self.n + 1, self.n + 1 + len(self.gates))

    def is_gate(self, node: int) -> bool:
        return node > self.n

    def items(self) -> Iterator[tuple[int, Gate]]:
        """Each node that is a gate, after its arguments."""
        return zip(self.nodes, self.gates, strict=True)

    def arguments(self, node: int) -> tuple[int, ...]:
        return self[node][1]

    def children(self, node: int) -> list[int]:
        """The nodes of a gate's arguments."""
        return [literal >> 1 for literal in self.arguments(node)]

    def literals(self) -> list[int]:
        """Every use of a literal, as an output or as an argument."""
        return [*self.outputs, *(literal for _, args in self.gates for literal in args)]

    def parent_counts(self) -> list[int]:
        """How often each node is used."""
        counts = [0] * self.nodes.stop
        for literal in self.literals():
            counts[node_of(literal)] += 1
        return counts

    def unchanged(self) -> list[int]:
        """Replacements for `substituted` that leave every node as it is."""
        return [literal_of(node) for node in range(self.nodes.stop)]

    @cached_property
    def positive(self) -> "Gates":
        """The same logic with negations on components only, and nested gates of one kind merged."""

        def pushed_down(literal: int) -> Gate:
            """By De Morgan's law, fewer than k are true when more than n - k are false."""
            k, args = self[node_of(literal)]
            if is_negated(literal):
                return len(args) + 1 - k, tuple(map(negation, args))
            return k, args

        # A gate may be needed in either sign, or in both.
        needed: dict[int, Gate] = {}
        used = set(self.outputs)
        for node in reversed(self.nodes):
            for literal in (negation(literal_of(node)), literal_of(node)):
                if literal in used:
                    needed[literal] = pushed_down(literal)
                    used.update(needed[literal][1])

        builder = Builder(self.n)
        new: dict[int, int] = {}
        for literal, (k, args) in reversed(needed.items()):
            new[literal] = builder.at_least(k, [new.get(arg, arg) for arg in args])
        return builder.finish(new.get(output, output) for output in self.outputs).merged()

    def _absorbable(self) -> set[int]:
        """The literals of the ANDs and ORs that have one parent, which is of their own kind."""
        parents = self.parent_counts()
        absorbable = set()
        for k, args in self.gates:
            for arg in args:
                child = node_of(arg)
                if not self.is_gate(child) or is_negated(arg) or parents[child] != 1:
                    continue
                child_k, child_args = self[child]
                both_or = k == 1 and child_k == 1
                both_and = k == len(args) and child_k == len(child_args)
                if both_or or both_and:
                    absorbable.add(arg)
        return absorbable

    def merged(self) -> "Gates":
        """With each AND or OR that has one parent, of its own kind, absorbed into that parent."""
        absorbed = self._absorbable()
        builder = Builder(self.n)
        new = self.unchanged()
        for node, (k, args) in self.items():
            if literal_of(node) in absorbed:
                continue
            flat = []
            stack = list(reversed(args))
            while stack:
                arg = stack.pop()
                if arg in absorbed:
                    stack.extend(reversed(self.arguments(node_of(arg))))
                else:
                    flat.append(arg)
            is_and = k == len(args)
            new[node] = builder.at_least(len(flat) if is_and else k, substituted(flat, new))
        return builder.finish(substituted(self.outputs, new))

    @cached_property
    def monotone(self) -> bool:
        """Whether no component appears negated once negations are pushed down to the components."""
        return not any(is_negated(each) and each != TRUE for each in self.positive.literals())

    def with_outputs(self, outputs: Iterable[int], n: int | None = None) -> "Gates":
        """The gates that these literals depend on, numbered without gaps.

        If they use only the first `n` components, the others can be left out.
        """
        outputs = list(outputs)
        n = self.n if n is None else n
        used = set(map(node_of, outputs))
        for node in reversed(self.nodes):
            if node in used:
                used.update(self.children(node))

        new = self.unchanged()
        gates = []
        titles = {}
        for node, (k, args) in self.items():
            if node in used:
                gates.append((k, tuple(substituted(args, new))))
                new[node] = literal_of(n + len(gates))
                if node in self.titles:
                    titles[node_of(new[node])] = self.titles[node]
        return Gates(n, tuple(gates), tuple(substituted(outputs, new)), titles)

    def dual(self) -> "Gates":
        """The logic of working, in terms of working components."""
        builder = Builder(self.n)
        top = builder.embed(self, [negation(component(index)) for index in range(self.n)])
        return builder.finish([negation(top)])


class Builder:
    """Makes `Gates` over `n` components, folding constants and sharing equal gates.

    Each method that makes a gate takes literals and returns one.
    """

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
        args = [literal for literal in given if literal > TRUE]
        if k <= 0:
            return TRUE
        if k > len(args):
            return FALSE

        # A repeated argument counts twice in a vote, but not in an AND or an OR.
        if k in (1, len(args)):
            distinct = dict.fromkeys(args)
            if any(literal ^ 1 in distinct for literal in distinct):
                return TRUE if k == 1 else FALSE
            k = min(k, len(distinct))
            args = list(distinct)
        if len(args) == 1:
            return args[0]

        # The arguments keep their order, which suggests a good order for a decision diagram.
        key = (k, tuple(sorted(args)))
        if key not in self._known:
            self._gates.append((k, tuple(args)))
            self._known[key] = literal_of(self.n + len(self._gates))
        return self._known[key]

    def any_of(self, literals: Iterable[int]) -> int:
        return self.at_least(1, literals)

    def all_of(self, literals: Iterable[int]) -> int:
        literals = list(literals)
        return self.at_least(len(literals), literals)

    def xor(self, literals: Iterable[int]) -> int:
        """True when an odd number are."""

        def differ(a: int, b: int) -> int:
            return self.any_of([self.all_of([a, negation(b)]), self.all_of([negation(a), b])])

        return reduce(differ, literals)

    def title(self, literal: int, name: str) -> None:
        """Name a gate. A constant, a component or a negation gets no name."""
        if node_of(literal) > self.n and not is_negated(literal):
            self._titles[node_of(literal)] = name

    def embed(self, gates: Gates, inputs: Sequence[int]) -> int:
        """The top of `gates`, with these literals in place of its components."""
        return self.embed_outputs(gates, inputs)[0]

    def embed_outputs(self, gates: Gates, inputs: Sequence[int]) -> list[int]:
        """The same for all its outputs."""
        new = [FALSE, *inputs]
        for node, (k, args) in gates.items():
            new.append(self.at_least(k, substituted(args, new)))
            if node in gates.titles:
                self.title(new[node], gates.titles[node])
        return substituted(gates.outputs, new)

    def embed_given(self, gates: Gates, states: Mapping[int, bool]) -> int:
        """The top of `gates`, given whether the components at some positions have failed."""
        return self.embed_outputs_given(gates, states)[0]

    def embed_outputs_given(self, gates: Gates, states: Mapping[int, bool]) -> list[int]:
        """The same for all its outputs."""
        constants = {index: TRUE if is_failed else FALSE for index, is_failed in states.items()}
        return self.embed_outputs(
            gates, [constants.get(index, component(index)) for index in range(gates.n)]
        )

    def finish(self, outputs: Iterable[int], n: int | None = None) -> Gates:
        """The gates that the outputs depend on, as `Gates.with_outputs` gives them."""
        return Gates(self.n, tuple(self._gates), (), self._titles).with_outputs(outputs, n)
