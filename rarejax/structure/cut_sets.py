"""Minimal cut sets as a zero-suppressed diagram (Rauzy, 1993): counted, or listed best first."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from oxidd.bdd import BDDManager
from oxidd.util import DDMemoryError
from oxidd.zbdd import ZBDDManager

from rarejax.core import clock
from rarejax.core.errors import ModelError
from rarejax.core.types import Float
from rarejax.core.validation import as_count
from rarejax.structure.bdd import DiagramTooLarge, manager_for
from rarejax.structure.diagram import Diagram, exported

MAX_LISTED = 5_000_000

# Tuned: the numbers that counting the sets above a cutoff may hold, which take a second to fill.
_COUNTING_CELLS = 20_000_000
_MOST_COST_STEPS = 512


def minimal_sets(diagram: Diagram, monotone: bool, max_nodes: int) -> Diagram:
    """The least sets of components whose failure, with all others working, fails the system.

    Unless it is `monotone`, the diagram must have no modules.
    """

    def monotone_hull(variable: Any, hi: Any, lo: Any) -> Any:
        """The least monotone function above the given one. It has the same minimal sets."""
        return variable.ite(hi | lo, lo)

    def minimal(singleton: Any, hi: Any, lo: Any) -> Any:
        """A set needs the variable, unless it is already a minimal set without it."""
        return singleton.make_node(hi - lo, lo)

    if not monotone:
        diagram = _rebuilt(diagram, monotone_hull, max_nodes, suppressed=False)
    return _rebuilt(diagram, minimal, max_nodes, suppressed=True)


def _rebuilt(
    diagram: Diagram, make: Callable[[Any, Any, Any], Any], max_nodes: int, suppressed: bool
) -> Diagram:
    """The diagram that has `make(variable, hi, lo)` in place of each node, from the bottom up."""
    order = np.concatenate(diagram.orders[::-1])
    if not len(order):
        return replace(diagram, suppressed=suppressed)
    try:
        manager = manager_for(len(order), max_nodes, ZBDDManager if suppressed else BDDManager)
        if suppressed:
            made = [manager.empty(), manager.base()]
            at_level = manager.singleton
        else:
            made = [manager.false(), manager.true()]
            at_level = manager.var
        variables = {var: at_level(level) for level, var in enumerate(order.tolist())}
        for var, hi, lo in diagram.inner_nodes():
            made.append(make(variables[var], made[hi], made[lo]))
            clock.check()
    except DDMemoryError:
        raise DiagramTooLarge(max_nodes) from None
    table = exported(manager, [made[root] for root in diagram.roots])
    return Diagram(
        diagram.n, order[table.var], table.hi, table.lo, table.roots, diagram.orders, suppressed
    )


def _generating_function(family: Diagram, x: int) -> int:
    """The sum of `x ** size` over the sets, in Python's integers, which do not overflow."""
    total = np.zeros(len(family), object)
    total[1] = 1
    for var, nodes in family.rows:
        weight = x if var < family.n else total[family.roots[var - family.n]]
        total[nodes] = total[family.hi[nodes]] * weight + total[family.lo[nodes]]
    return total[family.roots[-1]]


def count(family: Diagram) -> int:
    return _generating_function(family, 1)


def counts_by_order(family: Diagram) -> dict[int, int]:
    """How many sets there are of each size, exactly."""
    # At a base above every count, the generating function has those counts as its digits.
    base = 1 << (count(family).bit_length() + 1)
    rest = _generating_function(family, base)
    counts = {}
    for size in itertools.count():
        rest, sets = divmod(rest, base)
        if sets:
            counts[size] = sets
        if not rest:
            break
    return counts


def total_probability(family: Diagram, p: Float[np.ndarray, " components"]) -> float:
    """The sum over the sets of the product of their members' probabilities."""
    return float(_totals(family, p)[family.roots[-1]])


def total_by_member(
    family: Diagram, p: Float[np.ndarray, " components"]
) -> Float[np.ndarray, " components"]:
    """The same sum over only the sets that hold each component, by a pass from the top down."""
    total = _totals(family, p)
    weights = np.concatenate([p, total[family.roots]])
    slopes = np.zeros(len(weights))
    above = np.zeros(len(family))  # The sum over the ways down to a node.
    above[family.roots[-1]] = 1.0
    for var, nodes in reversed(family.rows):
        slope = above[nodes] @ total[family.hi[nodes]]
        slopes[var] += slope
        if var >= family.n:
            above[family.roots[var - family.n]] += slope
        np.add.at(above, family.hi[nodes], weights[var] * above[nodes])
        np.add.at(above, family.lo[nodes], above[nodes])
    return p * slopes[: family.n]


def _totals(family: Diagram, p: Float[np.ndarray, " components"]) -> Float[np.ndarray, " nodes"]:
    total = np.zeros(len(family))
    total[1] = 1
    for var, nodes in family.rows:
        weight = p[var] if var < family.n else total[family.roots[var - family.n]]
        total[nodes] = total[family.hi[nodes]] * weight + total[family.lo[nodes]]
    return total


def _fewest_within(
    family: Diagram, costs: Float[np.ndarray, " components"], max_cost: float
) -> float:
    """A lower bound on the number of sets that cost at most `max_cost`, without listing them.

    Each cost is rounded up to a whole number of steps, and each node counts its sets by their
    steps.
    """
    steps = max(min(_COUNTING_CELLS // len(family), _MOST_COST_STEPS), 1)
    rounded = np.minimum(np.ceil(costs / max_cost * steps), steps + 1).astype(int)
    counts = np.zeros((len(family), steps + 1))
    counts[1, 0] = 1
    for var, nodes in family.rows:
        if var < family.n:
            of_variable = (np.arange(steps + 1) == rounded[var]).astype(float)
        else:
            of_variable = counts[family.roots[var - family.n]]
        with_variable = counts[family.hi[nodes]]
        total = counts[family.lo[nodes]]
        for step in np.flatnonzero(of_variable):
            total[:, step:] += of_variable[step] * with_variable[:, : steps + 1 - step]
        counts[nodes] = np.minimum(total, 1e100)  # So that products do not overflow.
    return float(counts[family.roots[-1]].sum())


class _LeastCosts(NamedTuple):
    below_node: list[float]
    """That of the cheapest set in each node's family."""
    of_variable: list[float]
    """That of a component, or of the cheapest set of a module."""


def _least_costs(family: Diagram, costs: Float[np.ndarray, " components"]) -> _LeastCosts:
    below = np.zeros(len(family))
    below[0] = np.inf
    of_variable = np.concatenate([costs, np.zeros(len(family.roots))])
    for var, nodes in family.rows:
        if var >= family.n:
            of_variable[var] = below[family.roots[var - family.n]]
        below[nodes] = np.minimum(
            of_variable[var] + below[family.hi[nodes]], below[family.lo[nodes]]
        )
    return _LeastCosts(below.tolist(), of_variable.tolist())


_Linked = Any
"""A linked list `(head, rest)`, or `None`. Branches of a search share their tails in this way."""


def best_first(
    family: Diagram,
    costs: Sequence[float] | np.ndarray,
    max_cost: float = math.inf,
    max_order: float = math.inf,
) -> Iterator[tuple[int, ...]]:
    """The family's sets, by increasing sum of their members' finite `costs`.

    It is an A* search whose estimates are exact, so it visits no set that it does not give. A
    branch is the least `cost` and `size` that it can still reach, the nodes `pending` for it to
    descend, and its `members` so far. There may be millions, so they are plain tuples.
    """
    n = family.n
    roots = family.roots.tolist()
    var_of = family.var.tolist()
    hi_of = family.hi.tolist()
    lo_of = family.lo.tolist()
    cost_below, cost_of = _least_costs(family, np.asarray(costs))
    size_below, size_of = _least_costs(family, np.ones(n))

    root = roots[-1]
    if root == 0:
        return
    # Among equal costs the newest branch goes first, which keeps the heap small.
    age = itertools.count(0, -1)
    heap: list[Any] = [(cost_below[root], next(age), size_below[root], (root, None), None)]
    while heap:
        cost, _, size, pending, members = heapq.heappop(heap)
        while cost <= max_cost and size <= max_order:
            if pending is None:
                yield _sorted_members(members)
                break
            node, pending = pending
            if node == 1:
                continue
            var = var_of[node]
            hi = hi_of[node]
            lo = lo_of[node]

            extra_cost = cost_of[var] + cost_below[hi] - cost_below[node]
            size_with = size + size_of[var] + size_below[hi] - size_below[node]
            if var < n:
                with_var = (cost + extra_cost, size_with, (hi, pending), (var, members))
            else:  # A module stands for any of its own sets.
                with_var = (cost + extra_cost, size_with, (roots[var - n], (hi, pending)), members)
            cost_without = cost + (cost_below[lo] - cost_below[node])
            size_without = size + size_below[lo] - size_below[node]
            without_var = (cost_without, size_without, (lo, pending), members)

            # Follow the child that costs no more, and leave the other for its turn.
            now, later = (without_var, with_var) if extra_cost > 0 else (with_var, without_var)
            later_cost, later_size, _, _ = later
            if later_cost <= max_cost and later_cost < math.inf and later_size <= max_order:
                heapq.heappush(heap, (later_cost, next(age), *later[1:]))
            cost, size, pending, members = now


def _sorted_members(members: _Linked) -> tuple[int, ...]:
    found = []
    while members is not None:
        member, members = members
        found.append(member)
    return tuple(sorted(found))


def too_many(limit: int) -> ModelError:
    return ModelError(
        f"There are more than {limit:,} sets to list."
        " Limit them with max_order, cutoff or most, or count them."
    )


def listed(
    family: Diagram,
    costs: Float[np.ndarray, " components"],
    max_order: int | None,
    cutoff: float | None,
    most: int | None,
    limit: int | None = None,
) -> list[tuple[int, ...]]:
    """The sets that pass a user's limits, cheapest first. A cost is minus a log probability.

    It is an error if there are more than `limit`, which by default is `MAX_LISTED`.
    """
    limit = MAX_LISTED if limit is None else limit
    order = math.inf if max_order is None else as_count("max_order", max_order, 0)
    if cutoff is not None and not 0 <= cutoff <= 1:
        raise ModelError(f"cutoff must be a probability, not {cutoff!r}.")
    wanted = math.inf if most is None else as_count("most", most)

    # Where counting can tell that the list is too long, the error need not wait for it.
    if not cutoff and wanted > limit and count(family) > limit:
        counts = counts_by_order(family)
        if sum(sets for size, sets in counts.items() if size <= order) > limit:
            raise too_many(limit)

    # A set that is exactly at the cutoff must not be lost to rounding.
    max_cost = 1e-9 - math.log(cutoff) if cutoff else math.inf
    may_be_long = cutoff and max_order is None and wanted > limit and count(family) > limit
    if may_be_long and _fewest_within(family, costs, max_cost) > limit:
        raise too_many(limit)
    found = best_first(family, costs, max_cost, order)
    sets = list(itertools.islice(found, int(min(wanted, limit + 1))))
    if len(sets) > limit:
        raise too_many(limit)
    return sets
