"""Building a tree's binary decision diagram with OxiDD, module by module, under a budget of nodes."""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from oxidd.bdd import BDDManager
from oxidd.util import DDMemoryError

from rarejax.core.errors import ModelError
from rarejax.structure.diagram import Diagram, exported
from rarejax.structure.gates import Gates
from rarejax.structure.modules import Module, grouped, modules, orders

MAX_NODES = 4_000_000
_SMALL = 8  # A module with this many variables or fewer is small in any order.
_SMALL_NODES = 80  # No function of so few variables has more nodes.
_FIRST_BUDGET = 60_000


class DiagramTooLarge(ModelError):
    def __init__(self, max_nodes: int) -> None:
        super().__init__(
            f"The decision diagram needs more than {max_nodes:,} nodes. Raise max_nodes, "
            "or use a method that needs no diagram (method='sampling')."
        )


def manager_for(variables: int, max_nodes: int, kind: Any = BDDManager) -> Any:
    manager = kind(max_nodes + 2 * variables + 16, min(max(max_nodes // 4, 1 << 10), 1 << 22), 1)
    manager.add_vars(variables)
    return manager


def build(
    gates: Gates, max_nodes: int = MAX_NODES, split: bool = True, ranks: Sequence[int] = ()
) -> Diagram:
    """The diagram of `gates`. If the components have `ranks`, that order is tried first.

    The budget counts every node made for one module, not only those that remain, so whether it
    suffices does not depend on when garbage is collected.
    """
    gates = grouped(gates.merged()) if split and not len(ranks) else gates
    n = gates.n
    top = gates.top
    if top >> 1 <= n:
        return _trivial(n, top)
    found = modules(gates, split)
    variable = {node: node - 1 for node in range(1, n + 1)} | {
        m.root: n + i for i, m in enumerate(found)
    }
    rank = dict(enumerate(ranks, start=1))
    easy = []
    parts = []
    for index, module in enumerate(found):
        candidates = orders(gates, module)
        first = next(candidates)
        given = [sorted(first, key=rank.__getitem__)] if rank else []
        if rank:
            rank[module.root] = rank[given[0][0]]
        if len(first) <= _SMALL or (
            len(module.gates) == 1 and gates[module.root][0] in (1, len(first))
        ):
            easy.append((index, module, first))
        else:
            parts.append(_race(gates, index, module, [*given, first, *candidates], max_nodes))
    if easy:
        operations = sum(
            _operations(*gates[node]) for _, module, _ in easy for node in module.gates
        )
        parts.append(_together(gates, easy, _SMALL_NODES * operations))
    return _joined(n, parts, variable, len(found), negate=bool(top & 1))


Part = tuple[list[tuple[int, Module, list[int]]], tuple[np.ndarray, ...]]


def _operations(k: int, args: Sequence[int]) -> int:
    return (1 + min(k, len(args) + 1 - k)) * len(args)


def _race(
    gates: Gates, index: int, module: Module, candidates: list[list[int]], max_nodes: int
) -> Part:
    """Try each order under a growing budget. Those that get furthest go first, and the worst drop
    out.
    """
    budget = min(_FIRST_BUDGET, max_nodes)
    while True:
        progress = []
        for order in candidates:
            try:
                return _together(gates, [(index, module, order)], budget)
            except _Full as full:
                progress.append(full.args[0])
        if budget == max_nodes:
            raise DiagramTooLarge(max_nodes)
        budget = max_nodes if 6 * budget > max_nodes else 4 * budget
        ranked = sorted(range(len(candidates)), key=lambda i: -progress[i])
        candidates = [candidates[i] for i in ranked[: max(len(ranked) - 1, 3)]]


class _Full(Exception):
    """The budget ran out, after the number of gates given."""


def _together(gates: Gates, jobs: list[tuple[int, Module, list[int]]], budget: int) -> Part:
    manager = manager_for(sum(len(order) for _, _, order in jobs), min(budget, 2**31))
    functions = []
    kept = list[Any]()
    offset = 0
    for _, module, order in jobs:
        value = {node: manager.var(offset + i) for i, node in enumerate(order)}
        offset += len(order)
        for done, node in enumerate(module.gates):
            try:
                value[node] = _gate(manager, *gates[node], value, kept)
            except DDMemoryError:
                raise _Full(done) from None
        functions.append(value[module.root])
    return jobs, exported(manager, functions)


def _gate(
    manager: Any, k: int, args: Sequence[int], value: Mapping[int, Any], kept: list[Any]
) -> Any:
    def keep(function: Any) -> Any:
        kept.append(function)
        return function

    parts = [keep(~value[a >> 1]) if a & 1 else value[a >> 1] for a in args]
    parts.sort(
        key=lambda f: -1 if (level := f.node_level()) is None else -level
    )  # From the bottom up.
    if k in (1, len(parts)):
        join = operator.or_ if k == 1 else operator.and_
        return reduce(lambda a, b: keep(join(a, b)), parts)
    reached = [manager.true()] + [manager.false()] * k
    for i, part in enumerate(parts):
        for j in range(min(i + 1, k), max(k - len(parts) + i, 0), -1):
            reached[j] = keep(part.ite(reached[j - 1], reached[j]))
    return reached[k]


def _joined(
    n: int, parts: list[Part], variable: Mapping[int, int], count: int, negate: bool
) -> Diagram:
    columns: list[list[np.ndarray]] = [[np.zeros(2, int)] for _ in range(3)]
    roots = np.zeros(count, int)
    all_orders = [np.zeros(0, int)] * count
    offset = 0
    for jobs, (var, hi, lo, tops) in parts:
        for index, _, order in jobs:
            all_orders[index] = np.array([variable[node] for node in order])
        names = np.concatenate([all_orders[index] for index, _, _ in jobs])
        hi, lo, tops = (np.where(x > 1, x + offset, x) for x in (hi, lo, tops))
        roots[[index for index, _, _ in jobs]] = tops
        for column, values in zip(columns, (names[var], hi, lo), strict=True):
            column.append(values[2:])
        offset += len(var) - 2
    var, hi, lo = map(np.concatenate, columns)
    diagram = Diagram(n, var, hi, lo, roots, tuple(all_orders))
    if negate:
        top = diagram.owners[var] == count - 1
        hi, lo = (np.where(top & (x < 2), 1 - x, x) for x in (hi, lo))
        roots[-1] = roots[-1] if roots[-1] > 1 else 1 - roots[-1]
    return Diagram(n, var, hi, lo, roots, tuple(all_orders))


def _trivial(n: int, literal: int) -> Diagram:
    """The diagram of a constant, or of one component."""
    if literal < 2:
        none = np.zeros(2, int)
        return Diagram(n, none, none, none, np.array([literal]), (none[:0],))
    index = (literal >> 1) - 1
    sign = literal & 1
    var, hi, lo = (np.array([0, 0, x]) for x in (index, 1 - sign, sign))
    return Diagram(n, var, hi, lo, np.array([2]), (np.array([index]),))
