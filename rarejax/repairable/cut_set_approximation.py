"""What the samplers derive from a structure on the host: its main cut sets, and a small diagram."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from rarejax.core.types import Float
from rarejax.repairable.model import Repairable
from rarejax.structure import cut_sets
from rarejax.structure.bdd import DiagramTooLarge
from rarejax.structure.diagram import CompiledDiagram, Diagram
from rarejax.structure.dominant_cut_sets import costs_of
from rarejax.structure.set_list import SetList
from rarejax.structure.structure import Structure, analysis_of

CutSet = tuple[int, ...]

# The committor's diagram is evaluated at every step, so its size sets the speed, while a cut set
# that it leaves out adds variance. The constants below make that trade, and are checked on the
# industrial trees of tests/problems/repairable.py.

# Tuned: the most nodes to build before giving up on a diagram.
NODE_BUDGET = 500_000
# Tuned: a diagram of up to the first size is used whole, and none above the second if one will do.
_SMALL_DIAGRAM = 400
_LARGEST_DIAGRAM = 20_000
# Tuned: the share of the probability of failure that the cut sets left out may hold.
_TOLERATED_LOSS = 0.003
# Tuned: the numbers of cut sets that are tried in turn.
_CUT_SET_COUNTS = (32, 128, 512, 2048, 8192)
# Tuned: the number of cut sets over which the paper's importance functions are taken.
_SMALLEST_CUT_SETS = 1024
# With any small probability for all components, the likeliest cut sets are the smallest.
_EQUAL_PROBABILITY = 1e-3


class CutSetMatrix(NamedTuple):
    """The smallest cut sets. Each group of identical units is one.

    Attributes:
        members: 1 where a type belongs to a cut set, and 0 elsewhere.
        sizes: How many failed units complete each cut set.
    """

    members: Float[np.ndarray, "cut_sets types"]
    sizes: Float[np.ndarray, " cut_sets"]


def cut_set_matrix(model: Repairable) -> CutSetMatrix:
    """The cut sets over which the paper's importance functions are taken."""
    types = len(model.counts)
    if model.structure is None:
        return CutSetMatrix(np.eye(types), model._failures_to_fail.astype(float))
    # A structure that cannot fail has no cut sets, and is given one of all its components.
    smallest = _smallest_cut_sets(model.structure) or [tuple(range(types))]
    members = np.zeros((len(smallest), types))
    for row, cut_set in zip(members, smallest, strict=True):
        row[list(cut_set)] = 1
    return CutSetMatrix(members, members.sum(1))


def failure_depth(model: Repairable) -> int:
    """A generous count of the failures that it takes to fail the system."""
    return int(cut_set_matrix(model).sizes.max())


def committor_diagram(
    structure: Structure, q: Float[np.ndarray, " components"] | None
) -> CompiledDiagram:
    """The structure's diagram, or a smaller one of the cut sets that hold most of the probability.

    `q` is each component's probability of failure, or `None` if the model's numbers are traced.
    """
    whole = (
        analysis_of(structure).diagram(NODE_BUDGET)
        if analysis_of(structure).diagram_fits(NODE_BUDGET)
        else None
    )
    # Without the numbers, there is no telling which cut sets can be left out.
    small_enough = _LARGEST_DIAGRAM if q is None else _SMALL_DIAGRAM
    if whole is not None and len(whole) <= small_enough:
        return whole.compiled
    if q is None:
        probabilities = np.full(len(structure.names), _EQUAL_PROBABILITY)
    else:
        probabilities = np.maximum(q, 1e-300)
    return analysis_of(structure).memoized(
        "committor", probabilities, lambda: _reduced_diagram(structure, whole, probabilities)
    )


def _reduced_diagram(
    structure: Structure, whole: Diagram | None, q: Float[np.ndarray, " components"]
) -> CompiledDiagram:
    """Take more and more of the likeliest cut sets, until they suffice or grow too large."""
    likeliest = likeliest_cut_sets(structure, q, _CUT_SET_COUNTS[-1])
    exact = None if whole is None else whole.compiled.on_host(q, 1 - q)
    size_limit = _LARGEST_DIAGRAM if whole is None else min(_LARGEST_DIAGRAM, len(whole))
    best = None
    for count in _CUT_SET_COUNTS:
        try:
            candidate = _diagram_of_cut_sets(structure, likeliest[:count])
        except DiagramTooLarge:
            if best is None:
                raise
            break
        if best is not None and len(candidate) > size_limit:
            break
        best = candidate
        if exact is not None and best.compiled.on_host(q, 1 - q) > (1 - _TOLERATED_LOSS) * exact:
            return best.compiled
    if whole is not None and len(whole) <= _LARGEST_DIAGRAM:
        return whole.compiled
    assert best is not None
    return best.compiled


def likeliest_cut_sets(
    structure: Structure, q: Float[np.ndarray, " components"], count: int
) -> list[CutSet]:
    """Cut sets by position, from the diagram of all of them, or else from a quick search."""
    try:
        in_order = cut_sets.best_first(analysis_of(structure).minimal_sets(NODE_BUDGET), -np.log(q))
        return list(itertools.islice(in_order, count))
    except DiagramTooLarge:
        # The search gives literals: twice a component's position, plus 1 if it must work.
        implicants = analysis_of(structure).dominant_cut_sets(costs_of(q, 1 - q), count)
        return [
            tuple(literal >> 1 for literal in literals if not literal & 1)
            for literals in implicants
        ]


@functools.lru_cache(maxsize=64)
def _smallest_cut_sets(structure: Structure) -> list[CutSet]:
    q = np.full(len(structure.names), _EQUAL_PROBABILITY)
    return likeliest_cut_sets(structure, q, _SMALLEST_CUT_SETS)


def _diagram_of_cut_sets(structure: Structure, sets: list[CutSet]) -> Diagram:
    members = np.fromiter(itertools.chain.from_iterable(sets), np.int32)
    starts = np.cumsum([0, *map(len, sets)], dtype=np.int64)
    set_list = SetList(len(structure.names), members, starts, False)
    return analysis_of(Structure(structure.names, set_list)).diagram(NODE_BUDGET)
