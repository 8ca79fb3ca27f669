"""An event tree's numbers on the host, and its exact values in plain NumPy.

For one model, NumPy goes through the diagram in less time than tracing it would take. For a stack
it is quicker than compiled code too, since the members lie along the last axis. The functions here
take a stack along one axis, of which one model is a case.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from rarejax.core.arrays import is_concrete, to_host
from rarejax.core.host import core_count, outside_trace
from rarejax.core.staged import staged
from rarejax.core.trees import map_arrays
from rarejax.core.types import Array, Bool, Float, Int
from rarejax.event_tree.diagrams import Built
from rarejax.event_tree.model import EventTree
from rarejax.event_tree.terms import Numbers, default_measure, numbers_of, terms_of
from rarejax.structure.diagram import Diagram
from rarejax.system.folding import FEW_COMPONENTS, Switches
from rarejax.system.times import least_sound_value

# Tuned: a thread is worth starting for this many values of nodes, which take a tenth of a second.
_VALUES_PER_THREAD = 4e7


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


def _on_every_core(
    diagram: Diagram,
    p: Float[np.ndarray, "components cases"],
    q: Float[np.ndarray, "components cases"],
    nodes: Int[np.ndarray, " wanted"],
) -> Float[np.ndarray, "wanted cases"]:
    cases = p.shape[1]
    threads = min(math.ceil(cases * len(diagram) / _VALUES_PER_THREAD), core_count(), cases)
    if threads == 1:
        return diagram.probabilities_in_turns(p, q, nodes)
    shares = (np.array_split(each, threads, axis=1) for each in (p, q))
    with ThreadPoolExecutor(threads) as executor:
        parts = executor.map(diagram.probabilities_in_turns, *shares, [nodes] * threads)
        return np.concatenate(list(parts), axis=1)


def values(
    model: EventTree, built: list[Built], switches: Switches, measure: str
) -> Float[np.ndarray, "*stack_and_sequences"] | None:
    """The results, unless one of them needs a status."""
    terms = terms_of(model, measure)
    (p, q, weights), is_valid = numbers_on_host(model, measure)
    members, components, phases = p.shape
    p, q = (np.moveaxis(each, 0, -1).reshape(components, phases * members) for each in (p, q))
    if not (is_valid.all() and switches.hold_for(p, q)):
        return None

    of_terms = np.zeros((len(terms.row), members))
    is_possible = np.zeros(len(terms.row), bool)
    for diagram, formulas in built:
        top_of = dict(zip(formulas, diagram.tops, strict=True))
        own = np.flatnonzero(np.isin(terms.formula, formulas))
        tops = np.array([top_of[formula] for formula in terms.formula[own]], int)
        is_possible[own] = tops != 0
        of_tops = _on_every_core(diagram, p, q, tops).reshape(len(own), phases, members)
        of_terms[own] = of_tops[np.arange(len(own)), terms.phase[own]]

    sums = terms.by_row(weights.T * of_terms)
    may_have_underflowed = sums < least_sound_value(sums.dtype)
    if np.any(may_have_underflowed[terms.row[is_possible]]) or np.any(terms.divisors(sums) == 0):
        return None
    results = np.moveaxis(terms.results(sums), -1, 0)
    return results if model.stack_shape else results[0]
