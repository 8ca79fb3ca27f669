"""An event tree's numbers on the host, and its exact values in plain NumPy.

Tracing a diagram's program takes longer than NumPy takes to go through the diagram. The functions
here take a stack along one axis, of which one model is a case.
"""

import jax
import numpy as np

from rarejax.core.arrays import is_concrete, to_host
from rarejax.core.host import outside_trace
from rarejax.core.staged import staged
from rarejax.core.trees import map_arrays
from rarejax.core.types import Array, Bool, Float
from rarejax.event_tree.diagrams import Built
from rarejax.event_tree.model import EventTree
from rarejax.event_tree.terms import Numbers, default_measure, numbers_of, terms_of
from rarejax.system.folding import FEW_COMPONENTS, Switches
from rarejax.system.on_host import MOST_VALUES
from rarejax.system.times import least_sound_value

_VALUES_AT_ONCE = 2**22  # 32 megabytes.


@staged
def _of_members(stack: EventTree, measure: str) -> tuple[Numbers, Bool[Array, " members"]]:
    return jax.vmap(lambda model: (numbers_of(model, measure), model.valid()))(stack)


def numbers_on_host(model: EventTree, measure: str) -> tuple[Numbers, Bool[np.ndarray, " members"]]:
    """Each member's numbers along a first axis, in float64, and whether they are valid."""
    stack = to_host(model)
    if not model.stack_shape:
        stack = map_arrays(lambda leaf: leaf[None], stack)
    return outside_trace(lambda: _of_members(stack, measure))


def switches_of(model: EventTree, fold: bool | Switches | None) -> Switches:
    """The basic events that are certain in every phase and member, if they are to be folded."""
    if isinstance(fold, Switches):
        return fold
    is_small = fold is None and len(model.components) <= FEW_COMPONENTS
    if fold is False or is_small or not is_concrete(model):
        return Switches()
    (p, q, _), _ = numbers_on_host(model, default_measure(model))
    return Switches.of(np.concatenate(p.swapaxes(1, 2)), np.concatenate(q.swapaxes(1, 2)))


def values(
    model: EventTree, built: list[Built], switches: Switches, measure: str
) -> Float[np.ndarray, "*stack_and_sequences"] | None:
    """The results, unless they are better compiled, or one of them needs a status."""
    terms = terms_of(model, measure)
    (p, q, weights), is_valid = numbers_on_host(model, measure)
    members, _, phases = p.shape
    p, q = (np.ascontiguousarray(np.moveaxis(each, 0, -1)) for each in (p, q))
    work = members * phases * sum(len(each.diagram) for each in built)
    if work > MOST_VALUES or not (is_valid.all() and switches.hold_for(p, q)):
        return None

    of_terms = np.zeros((len(terms.row), members))
    is_possible = np.zeros(len(terms.row), bool)
    for diagram, formulas in built:
        top_of = dict(zip(formulas, diagram.tops, strict=True))
        own = np.flatnonzero(np.isin(terms.formula, formulas))
        tops = np.array([top_of[formula] for formula in terms.formula[own]], int)
        is_possible[own] = tops != 0
        at_once = max(_VALUES_AT_ONCE // (len(diagram) * phases), 1)
        for first in range(0, members, at_once):
            some = slice(first, first + at_once)
            of_nodes = diagram.probabilities(p[..., some], q[..., some])
            of_terms[own, some] = of_nodes[tops, terms.phase[own]]

    sums = terms.by_row(weights.T * of_terms)
    may_have_underflowed = sums < least_sound_value(sums.dtype)
    if np.any(may_have_underflowed[terms.row[is_possible]]) or np.any(terms.divisors(sums) == 0):
        return None
    results = np.moveaxis(terms.results(sums), -1, 0)
    return results if model.stack_shape else results[0]
