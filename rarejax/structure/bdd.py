"""Building a tree's binary decision diagram with OxiDD, module by module, under a budget."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from oxidd.bdd import BDDManager
from oxidd.util import DDMemoryError

from rarejax.core import clock
from rarejax.core.errors import ModelError
from rarejax.structure import manager_stack
from rarejax.structure.diagram import TERMINALS, Diagram, NodeTable, exported
from rarejax.structure.gates import TRUE, Gate, Gates, counting_steps, is_negated, node_of
from rarejax.structure.modules import Module, grouped, modules, variable_orders

MAX_NODES = 4_000_000
"""Tuned: it decides between an exact answer and sampling, and bounds the time that is lost on a
diagram that does not fit. All but two of the 33 industrial trees in the tests fit within it.
"""

# Derived: a function of eight variables has fewer than 80 nodes, in any order.
_FEW_VARIABLES = 8
_NODES_OF_FEW_VARIABLES = 80

# Tuned: orders race under a budget that grows from here, and this many always stay in the race.
# Checked on the time of exact analysis in `bench.trees`.
_FIRST_BUDGET = 60_000
_BUDGET_GROWTH = 4
_FEWEST_ORDERS = 3


class DiagramTooLarge(ModelError):
    def __init__(self, max_nodes: int) -> None:
        super().__init__(
            f"The decision diagram needs more than {max_nodes:,} nodes. Raise max_nodes, "
            "or use a method that needs no diagram (method='sampling')."
        )


class _OutOfNodes(Exception):
    def __init__(self, gates_done: int) -> None:
        self.gates_done = gates_done


class _Ordered(NamedTuple):
    """A module, with its place among all of them and an order of its variables."""

    place: int
    module: Module
    order: list[int]


class _Built(NamedTuple):
    """Modules that were built in one manager, with a root in `nodes` for each."""

    modules: list[_Ordered]
    nodes: NodeTable


def manager_for(variables: int, max_nodes: int, kind: Any = BDDManager) -> Any:
    """An OxiDD manager on one thread, so that what it builds is the same in every run."""
    capacity = max_nodes + 2 * variables + 16
    cache_entries = min(max(max_nodes // 4, 1 << 10), 1 << 22)
    with manager_stack.sized_for(variables):
        manager = kind(capacity, cache_entries, 1)
    manager.add_vars(variables)
    return manager


def build(
    gates: Gates, max_nodes: int = MAX_NODES, split: bool = True, ranks: Sequence[int] = ()
) -> Diagram:
    """The diagram of `gates`, with one for each independent module if `split`.

    If the components have `ranks`, that order is tried first. The budget counts every node that is
    made for one module, and not only those that remain. So whether it suffices does not depend on
    when garbage is collected.
    """
    if split and not len(ranks):
        gates = grouped(gates.merged())
    if not gates.is_gate(node_of(gates.top)):
        return _of_one_literal(gates.n, gates.top)

    all_modules = modules(gates, split)
    rank = dict(enumerate(ranks, start=1))
    easy = []
    built = []
    for place, module in enumerate(all_modules):
        orders = variable_orders(gates, module)
        first = next(orders)
        given_orders = []
        if rank:
            given_orders = [sorted(first, key=rank.__getitem__)]
            # Within its parent, a module takes the rank of its first variable.
            rank[module.root] = rank[given_orders[0][0]]
        if _is_small_in_any_order(gates, module, len(first)):
            easy.append(_Ordered(place, module, first))
        else:
            candidates = [
                _Ordered(place, module, order) for order in (*given_orders, first, *orders)
            ]
            built.append(_race(gates, candidates, max_nodes))

    # A manager is costly to make, so the easy modules share one.
    if easy:
        steps = sum(operations(gates[node]) for each in easy for node in each.module.gates)
        built.append(_build_together(gates, easy, _NODES_OF_FEW_VARIABLES * steps))
    diagram = _joined(gates.n, built, all_modules)
    return _negated(diagram) if is_negated(gates.top) else diagram


def _is_small_in_any_order(gates: Gates, module: Module, variables: int) -> bool:
    k, _ = gates[module.root]
    is_one_and_or_or = len(module.gates) == 1 and k in (1, variables)
    return variables <= _FEW_VARIABLES or is_one_and_or_or


def operations(gate: Gate) -> int:
    """A bound on the operations that `_function_of_gate` takes."""
    k, args = gate
    return (1 + min(k, len(args) + 1 - k)) * len(args)


def _race(gates: Gates, candidates: list[_Ordered], max_nodes: int) -> _Built:
    """Try each order under a growing budget. Those that got furthest go first in the next."""
    budget = min(_FIRST_BUDGET, max_nodes)
    while True:
        progress = []
        for candidate in candidates:
            try:
                return _build_together(gates, [candidate], budget)
            except _OutOfNodes as failure:
                progress.append(failure.gates_done)
        if budget == max_nodes:
            raise DiagramTooLarge(max_nodes)
        budget *= _BUDGET_GROWTH
        # A round at two thirds of the whole budget would be nearly the last one over again.
        if 3 * budget > 2 * max_nodes:
            budget = max_nodes
        ranked = sorted(range(len(candidates)), key=lambda index: -progress[index])
        survivors = max(len(ranked) - 1, _FEWEST_ORDERS)
        candidates = [candidates[index] for index in ranked[:survivors]]


def _build_together(gates: Gates, ordered: list[_Ordered], budget: int) -> _Built:
    manager = manager_for(sum(len(each.order) for each in ordered), min(budget, 2**31))
    roots = []
    made: list[Any] = []  # Holding every result keeps the collector from freeing any of the budget.
    first_variable = 0
    for _, module, order in ordered:
        function = {node: manager.var(first_variable + level) for level, node in enumerate(order)}
        first_variable += len(order)
        for gates_done, node in enumerate(module.gates):
            try:
                function[node] = _function_of_gate(manager, gates[node], function, made)
            except DDMemoryError:
                raise _OutOfNodes(gates_done) from None
        roots.append(function[module.root])
    return _Built(ordered, exported(manager, roots))


def _function_of_gate(
    manager: Any, gate: Gate, function: Mapping[int, Any], made: list[Any]
) -> Any:
    def held(result: Any) -> Any:
        made.append(result)
        clock.check()
        return result

    def of_literal(literal: int) -> Any:
        plain = function[node_of(literal)]
        return held(~plain) if is_negated(literal) else plain

    def lowest_first(argument: Any) -> int:
        level = argument.node_level()
        return -1 if level is None else -level

    # Joining from the bottom up leaves what has been built as it is, and only adds nodes above it.
    k, literals = gate
    args = sorted(map(of_literal, literals), key=lowest_first)
    if k in (1, len(args)):
        join = operator.or_ if k == 1 else operator.and_
        return reduce(lambda a, b: held(join(a, b)), args)
    reached = [manager.true()] + [manager.false()] * k
    for i, j in counting_steps(k, len(args)):
        reached[j] = held(args[i].ite(reached[j - 1], reached[j]))
    return reached[k]


def _joined(n: int, built: list[_Built], all_modules: list[Module]) -> Diagram:
    """One table of nodes from those of the managers, with the variables that `Diagram` has."""
    variable_of_node = {node: node - 1 for node in range(1, n + 1)}
    variable_of_node |= {module.root: n + place for place, module in enumerate(all_modules)}

    terminals = np.zeros(TERMINALS, int)
    var = [terminals]
    hi = [terminals]
    lo = [terminals]
    roots = np.zeros(len(all_modules), int)
    orders = [np.zeros(0, int)] * len(all_modules)
    nodes_before = 0
    for ordered, table in built:
        for each in ordered:
            orders[each.place] = np.array([variable_of_node[node] for node in each.order])
        places = [each.place for each in ordered]
        variable_of_level = np.concatenate([orders[place] for place in places])
        renumbered = np.arange(len(table.var))
        renumbered[TERMINALS:] += nodes_before

        var.append(variable_of_level[table.var[TERMINALS:]])
        hi.append(renumbered[table.hi[TERMINALS:]])
        lo.append(renumbered[table.lo[TERMINALS:]])
        roots[places] = renumbered[table.roots]
        nodes_before += len(table.var) - TERMINALS
    return Diagram(
        n, np.concatenate(var), np.concatenate(hi), np.concatenate(lo), roots, tuple(orders)
    )


def _negated(diagram: Diagram) -> Diagram:
    """The diagram with the two terminals of its top module exchanged."""
    in_top_module = diagram.owners[diagram.var] == len(diagram.roots) - 1

    def exchanged(children: np.ndarray) -> np.ndarray:
        return np.where(in_top_module & (children < TERMINALS), 1 - children, children)

    roots = diagram.roots.copy()
    if roots[-1] < TERMINALS:
        roots[-1] = 1 - roots[-1]
    return replace(diagram, hi=exchanged(diagram.hi), lo=exchanged(diagram.lo), roots=roots)


def _of_one_literal(n: int, literal: int) -> Diagram:
    """The diagram of a constant, or of one component."""
    if literal <= TRUE:
        return Diagram.constant(n, literal, order=np.zeros(0, int))
    index = node_of(literal) - 1
    when_working = int(is_negated(literal))
    return Diagram(
        n,
        var=np.array([0, 0, index]),
        hi=np.array([0, 0, 1 - when_working]),
        lo=np.array([0, 0, when_working]),
        roots=np.array([TERMINALS]),
        orders=(np.array([index]),),
    )
