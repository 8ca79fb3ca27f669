"""Rewriting a circuit so that its decision diagram is cheaper to build.

The last two rules are those of Reay and Andrews (2002):

- Absorption. An OR matters only while each of its arguments is false, and an AND while each is
  true. So a gate that is reached only through such a parent may take those values for granted.
- Extraction. `a b + a c` is `a (b + c)`, and dually.
- Grouping. Arguments that only ever appear together go under a gate of their own, which is a module
  if they are.

Each can open the way for the others, so the first two are applied in rounds.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from rarejax.structure.gates import (
    FALSE,
    TRUE,
    Builder,
    Gates,
    is_negated,
    negation,
    node_of,
    substituted,
)
from rarejax.structure.modules import module_roots

# Tuned: it bounds the time of simplifying, which `bench.trees` counts.
_MOST_ROUNDS = 6
# Tuned: a round that removes less than this fraction of the arguments is the last.
_LEAST_GAIN = 0.01
# Derived: absorption keeps two bits for each pair of a gate and a shared node, which is 250 MB.
_MOST_PAIRS = 10**9


def simplified(gates: Gates) -> Gates:
    """The same outputs, from fewer arguments and with more modules."""
    gates = gates.merged()
    for _ in range(_MOST_ROUNDS):
        size = len(gates.literals())
        gates = _extracted(_absorbed(gates).merged()).merged()
        if len(gates.literals()) > (1 - _LEAST_GAIN) * size:
            break
    return _grouped(gates)


def _join_of(gates: Gates, node: int) -> str | None:
    """`"or"` or `"and"`, or `None` for a vote."""
    k, args = gates[node]
    return {1: "or", len(args): "and"}.get(k)


def _absorbed(gates: Gates) -> Gates:
    shared = [node for node, uses in enumerate(gates.parent_counts()) if uses > 1]
    if len(shared) * len(gates.gates) > _MOST_PAIRS:
        return gates
    # A set of literals is the bits of an integer. Only shared nodes can be met again further down.
    place = {node: 2 * index for index, node in enumerate(shared)}

    def bit(literal: int) -> int:
        node = node_of(literal)
        return 1 << (place[node] + is_negated(literal)) if node in place else 0

    # These are the literals that are true on every way down to each gate.
    known = dict.fromkeys(map(node_of, gates.outputs), 0)
    for node in reversed(gates.nodes):
        passed_on = known[node]
        if join := _join_of(gates, node):
            for arg in gates.arguments(node):
                passed_on |= bit(negation(arg) if join == "or" else arg)
        for child in filter(gates.is_gate, gates.children(node)):
            known[child] = known.get(child, passed_on) & passed_on

    def given(literal: int, true_literals: int) -> int:
        if true_literals & bit(literal):
            return TRUE
        return FALSE if true_literals & bit(negation(literal)) else literal

    builder = Builder(gates.n)
    new = gates.unchanged()
    for node, (k, args) in gates.items():
        remaining = [given(arg, known[node]) for arg in args]
        new[node] = builder.at_least(k, substituted(remaining, new))
    return builder.finish(substituted(gates.outputs, new))


def _extracted(gates: Gates) -> Gates:
    parents = gates.parent_counts()

    def factors(arg: int, outer_join: str) -> Sequence[int]:
        """A gate is opened only if it has no other use, for which it would still be needed."""
        child = node_of(arg)
        is_own_gate = gates.is_gate(child) and not is_negated(arg) and parents[child] == 1
        if is_own_gate and _join_of(gates, child) not in (None, outer_join):
            return gates.arguments(child)
        return [arg]

    builder = Builder(gates.n)
    new = gates.unchanged()
    for node, (k, args) in gates.items():
        if join := _join_of(gates, node):
            terms = [substituted(factors(arg, join), new) for arg in args]
            new[node] = _factored(builder, terms, is_or=join == "or")
        else:
            new[node] = builder.at_least(k, substituted(args, new))
    return builder.finish(substituted(gates.outputs, new))


def _factored(builder: Builder, terms: list[list[int]], *, is_or: bool) -> int:
    """The sum of these products, or dually, with the commonest factors taken out once."""
    outer, inner = (builder.any_of, builder.all_of) if is_or else (builder.all_of, builder.any_of)
    holders: dict[int, list[int]] = defaultdict(list)
    for index, term in enumerate(terms):
        for literal in dict.fromkeys(term):
            holders[literal].append(index)

    # A group of terms takes the place of its first, since the order suggests one for the diagram.
    results: dict[int, int] = {}
    is_taken = [False] * len(terms)
    for literal in sorted(holders, key=lambda literal: -len(holders[literal])):
        sharing = [index for index in holders[literal] if not is_taken[index]]
        if len(sharing) < 2:
            continue
        counts = Counter(each for index in sharing for each in dict.fromkeys(terms[index]))
        common = dict.fromkeys(each for each, count in counts.items() if count == len(sharing))
        remainders = [[each for each in terms[index] if each not in common] for index in sharing]
        results[sharing[0]] = inner([*common, outer(map(inner, remainders))])
        for index in sharing:
            is_taken[index] = True
    results |= {index: inner(term) for index, term in enumerate(terms) if not is_taken[index]}
    return outer(results[index] for index in sorted(results))


def _grouped(gates: Gates) -> Gates:
    independent = module_roots(gates)
    parents_of: dict[int, list[int]] = defaultdict(list)
    for node in gates.nodes:
        for child in gates.children(node):
            if not gates.is_gate(child) or child in independent:
                parents_of[child].append(node)
    outputs = set(map(node_of, gates.outputs))
    groups: dict[tuple[int, ...], int] = {}
    group_of = {
        child: groups.setdefault(tuple(parents), len(groups))
        for child, parents in parents_of.items()
        if child not in outputs and len({_join_of(gates, node) for node in parents}) == 1
    }

    builder = Builder(gates.n)
    new = gates.unchanged()
    for node, (k, args) in gates.items():
        if _join_of(gates, node) is None:
            new[node] = builder.at_least(k, substituted(args, new))
            continue
        join = builder.any_of if k == 1 else builder.all_of
        by_group: dict[int | None, list[int]] = defaultdict(list)
        for arg in args:
            by_group[group_of.get(node_of(arg))].append(arg)
        others = substituted(by_group.pop(None, []), new)
        new[node] = join([*(join(substituted(each, new)) for each in by_group.values()), *others])
    return builder.finish(substituted(gates.outputs, new))
