"""Building a tree's binary decision diagram with OxiDD, module by module, under a budget."""

import itertools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from oxidd.bdd import BDDManager
from oxidd.util import DDMemoryError

from rarejax.core import clock
from rarejax.core.errors import ModelError
from rarejax.structure import manager_stack
from rarejax.structure.diagram import TERMINALS, Diagram, NodeTable, exported
from rarejax.structure.gates import FALSE, Gate, Gates, counting_steps, is_negated, node_of
from rarejax.structure.modules import Module, modules
from rarejax.structure.orders import variable_orders
from rarejax.structure.simplify import simplified

MAX_NODES = 4_000_000
"""Tuned: it decides between an exact answer and sampling, and bounds the time that is lost on a
diagram that does not fit. All but one of the 33 industrial trees in the tests fit within it.
"""

# Derived: a function of eight variables has fewer than 80 nodes, in any order.
_FEW_VARIABLES = 8
_NODES_OF_FEW_VARIABLES = 80

# Tuned: orders race under a budget that grows from here. After each round the worse part drops out,
# until the finalists are left. Checked on the time of exact analysis in `bench.trees`.
_FIRST_BUDGET = 15_000
_BUDGET_GROWTH = 4
_SURVIVING_FRACTION = 2 / 3
_FINALISTS = 2
# Tuned: most of the nodes that are made belong to inner gates, and are not in the result. So the
# finalists may make this many times as many as the diagram may have.
_MADE_OVER_KEPT = 2


class DiagramTooLarge(ModelError):
    def __init__(self, max_nodes: int) -> None:
        super().__init__(
            f"The decision diagram needs more than {max_nodes:,} nodes. Raise max_nodes, "
            "or use a method that needs no diagram (method='sampling')."
        )


class _OutOfNodes(Exception):
    def __init__(self, operations_done: int) -> None:
        self.operations_done = operations_done


class _Ordered(NamedTuple):
    """A module, with its place among all of them and an order of its variables."""

    place: int
    module: Module
    order: list[int]


class _Built(NamedTuple):
    """Modules that were built in one manager, with a root in `nodes` for each of their outputs."""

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

    Several outputs share their nodes, and are the diagram's `tops`. If the components have `ranks`,
    that order is tried first. No module may have more than `max_nodes`.
    """
    if split and not len(ranks):
        gates = simplified(gates)
    all_modules = modules(gates, split)
    rank = dict(enumerate(ranks, start=1))
    easy = []
    built = []
    for place, module in enumerate(all_modules):
        orders = variable_orders(gates, module)
        first = next(orders)
        given_orders = []
        if rank and first:
            given_orders = [sorted(first, key=rank.__getitem__)]
            # Within its parent, a module takes the rank of its first variable.
            rank[module.root] = rank[given_orders[0][0]]
        if _is_small_in_any_order(gates, module, len(first)):
            easy.append(_Ordered(place, module, first))
        else:
            all_orders = itertools.chain(given_orders, [first], orders)
            built.append(_race(gates, map(partial(_Ordered, place, module), all_orders), max_nodes))

    # A manager is costly to make, so the easy modules share one.
    if easy:
        steps = sum(operations(gates[node]) for each in easy for node in each.module.gates)
        steps += len(gates.outputs)
        built.append(_build_together(gates, easy, _NODES_OF_FEW_VARIABLES * steps))
    return _joined(gates.n, built, all_modules)


def _is_small_in_any_order(gates: Gates, module: Module, variables: int) -> bool:
    is_one_and_or_or = len(module.gates) == 1 and gates[module.gates[0]][0] in (1, variables)
    return variables <= _FEW_VARIABLES or is_one_and_or_or


def operations(gate: Gate) -> int:
    """A bound on the operations that `_function_of_gate` takes."""
    k, args = gate
    return (1 + min(k, len(args) + 1 - k)) * len(args)


def _race(gates: Gates, candidates: Iterable[_Ordered], max_nodes: int) -> _Built:
    """Try each order under a growing budget. Those that got furthest go first in the next."""
    last_budget = _MADE_OVER_KEPT * max_nodes
    budget = min(_FIRST_BUDGET, last_budget)
    while True:
        progress = []
        for candidate in candidates:
            try:
                return _build_together(gates, [candidate], budget, max_nodes)
            except _OutOfNodes as failure:
                progress.append((failure.operations_done, candidate))
        if budget == last_budget:
            raise DiagramTooLarge(max_nodes)
        budget *= _BUDGET_GROWTH
        survivors = max(int(_SURVIVING_FRACTION * len(progress)), _FINALISTS)
        # A round at over a quarter of the last budget would add too much to the cost of that one.
        if _BUDGET_GROWTH * budget > last_budget:
            budget, survivors = last_budget, _FINALISTS
        progress.sort(key=lambda entry: -entry[0])
        candidates = [candidate for _, candidate in progress[:survivors]]


def _build_together(
    gates: Gates, ordered: list[_Ordered], budget: int, most_kept: int | None = None
) -> _Built:
    """The budget counts every node that is made, so it does not depend on the garbage collector."""
    manager = manager_for(sum(len(each.order) for each in ordered), min(budget, 2**31))
    made: list[Any] = []  # Holding every result keeps the collector from freeing any of the budget.

    def held(result: Any) -> Any:
        made.append(result)
        clock.check()
        return result

    roots = []
    variables = map(manager.var, itertools.count())
    try:
        for _, module, order in ordered:
            function = {node_of(FALSE): manager.false()} | dict(zip(order, variables, strict=False))
            for node in module.gates:
                function[node] = _function_of_gate(manager, gates[node], function, held)
            roots += [_function_of_literal(output, function, held) for output in module.outputs]
    except DDMemoryError:
        raise _OutOfNodes(len(made)) from None
    nodes = exported(manager, roots)
    if most_kept is not None and len(nodes.var) > most_kept:
        raise _OutOfNodes(len(made))
    return _Built(ordered, nodes)


def _function_of_literal(
    literal: int, function: Mapping[int, Any], held: Callable[[Any], Any]
) -> Any:
    plain = function[node_of(literal)]
    return held(~plain) if is_negated(literal) else plain


def _function_of_gate(
    manager: Any, gate: Gate, function: Mapping[int, Any], held: Callable[[Any], Any]
) -> Any:
    def lowest_first(argument: Any) -> int:
        level = argument.node_level()
        return -1 if level is None else -level

    # Joining from the bottom up leaves what has been built as it is, and only adds nodes above it.
    k, literals = gate
    args = [_function_of_literal(literal, function, held) for literal in literals]
    args.sort(key=lowest_first)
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
    outputs = [np.zeros(0, int)] * len(all_modules)
    orders = [np.zeros(0, int)] * len(all_modules)
    nodes_before = 0
    for ordered, table in built:
        for each in ordered:
            orders[each.place] = np.array([variable_of_node[node] for node in each.order], int)
        places = [each.place for each in ordered]
        variable_of_level = np.concatenate([orders[place] for place in places])
        renumbered = np.arange(len(table.var))
        renumbered[TERMINALS:] += nodes_before

        var.append(variable_of_level[table.var[TERMINALS:]])
        hi.append(renumbered[table.hi[TERMINALS:]])
        lo.append(renumbered[table.lo[TERMINALS:]])
        ends = np.cumsum([len(each.module.outputs) for each in ordered])
        for place, nodes in zip(places, np.split(renumbered[table.roots], ends[:-1]), strict=True):
            outputs[place] = nodes
        nodes_before += len(table.var) - TERMINALS
    roots = np.array([nodes[0] for nodes in outputs])
    columns = np.concatenate(var), np.concatenate(hi), np.concatenate(lo)
    return Diagram(n, *columns, roots, tuple(orders), tops=tuple(outputs[-1].tolist()))
