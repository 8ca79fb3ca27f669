"""Which of a process's numbers have a derivative, and by which of the scores in `scores.py`."""

from typing import NamedTuple

import equinox as eqx
import jax

from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.dist.base import support_leaves
from rarejax.dist.extremes import Gumbel
from rarejax.dist.simple import Normal
from rarejax.limit_state.inputs import Inputs
from rarejax.process.dependence import dependence, is_comparison
from rarejax.process.noise import as_inputs
from rarejax.process.tracing import TracedProcess

# Tuned: every path carries a row for each number, and each row costs a derivative of `step` at
# every step. Beyond these sizes, a gradient would take far longer than the value.
_MOST_NUMBERS = 64
_MOST_COMPONENTS = 32

Places = tuple[int, ...]
"""Positions among the leaves of a `TracedProcess`."""


class Roles(NamedTuple):
    """The leaves of a model by the source of their derivatives. Any other leaf has no effect.

    Attributes:
        of_laws: The parameters of the noise.
        absorbed: Those whose change can be undone by a shift of the noise.
        of_thresholds: Those that only move the thresholds with which the noise is compared.
        refused: Those whose derivatives are NaN.
        shiftable: The components of the noise that may be shifted.
        choosing: The components that are only compared with thresholds.
        comparisons: Those comparisons, in the graph of `step`.
        moves_barrier: Whether `g` reads any of the absorbed leaves.
    """

    of_laws: Places
    absorbed: Places
    of_thresholds: Places
    refused: Places
    shiftable: tuple[int, ...]
    choosing: tuple[int, ...]
    comparisons: tuple[Node, ...]
    moves_barrier: bool


def numbered(model: TracedProcess) -> TracedProcess:
    """The model with the position of each leaf in place of that leaf."""
    leaves, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(structure, range(len(leaves)))


def uses_of(model: TracedProcess) -> dict[int, dict[str, Value]]:
    """For each leaf that the user may differentiate in, the input that it is of each function."""
    places = numbered(model)
    uses: dict[int, dict[str, Value]] = {}
    for name, is_traced in model.is_traced:
        inputs = model.functions[name].computation.graph.inputs
        operands = inputs[len(inputs) - len(model.operands) :]
        for place, value, count in zip(places.operands, operands, model.counts, strict=True):
            if count is None:
                uses.setdefault(place, {})[name] = value  # type: ignore[call-overload]
        numbers = places.functions[name].numbers
        for place, value, traced in zip(numbers, inputs[: len(numbers)], is_traced, strict=True):
            if traced:
                uses[place] = {name: value}
    leaves = jax.tree.leaves(model)
    return {place: use for place, use in uses.items() if eqx.is_inexact_array(leaves[place])}


def graph_and_arguments(model: TracedProcess, name: str) -> tuple[Graph, tuple[Value, ...]]:
    """The graph of a function, and its inputs from the state onwards."""
    function = model.functions[name]
    graph = function.computation.graph
    return graph, graph.inputs[len(function.numbers) :]


def roles_of(model: TracedProcess, *, regenerates: bool) -> Roles:
    """Sort the leaves. If the process `regenerates`, its paths must return to the very start."""
    leaves = jax.tree.leaves(model)
    places = numbered(model)
    graphs = {name: function.computation.graph for name, function in model.functions.items()}
    shiftable = _shiftable(model)
    choosing, comparisons = _choosing(model)

    _, (state_of_step, *_) = graph_and_arguments(model, "step")
    _, (state_of_g, *_) = graph_and_arguments(model, "g")
    is_continuous = dependence(graphs["step"], state_of_step).is_continuous
    can_move_state = bool(shiftable) and is_continuous and not regenerates
    # Moving the state along with the barrier would carry it across the boundary of `stop`.
    can_move_barrier = can_move_state and "stop" not in graphs
    can_move_barrier &= dependence(graphs["g"], state_of_g).is_affine

    absorbed = jax.tree.leaves(places.start) if can_move_state else []
    may_read_absorbed = {"step", "g"} if can_move_barrier else {"step"}
    of_thresholds = []
    unused = []
    moves_barrier = False
    for place, use in uses_of(model).items():
        found = {name: dependence(graphs[name], value) for name, value in use.items()}
        users = {name for name in found if found[name].is_used}
        is_smooth = all(found[name].is_continuous for name in users)
        if not users:
            unused.append(place)
        elif shiftable and is_smooth and users <= may_read_absorbed:
            absorbed.append(place)
            moves_barrier |= "g" in users
        elif users == {"step"} and _ends_in(comparisons, graphs["step"], use["step"]):
            of_thresholds.append(place)

    def affordable(chosen: list[int]) -> Places:
        """The smallest leaves first, for as long as they fit."""
        kept: list[int] = []
        for place in sorted(chosen, key=lambda place: leaves[place].size):
            if sum(leaves[each].size for each in (*kept, place)) <= _MOST_NUMBERS:
                kept.append(place)
        return tuple(kept)

    of_laws = tuple(jax.tree.leaves(places.noise))
    scored = (of_laws, affordable(absorbed), affordable(of_thresholds))
    known = {*unused, *(place for role in scored for place in role)}
    refused = [place for place in range(len(leaves)) if place not in known]
    # A score misses the probability that a moving end of a support sweeps over.
    refused += _support_places(places)
    return Roles(*scored, tuple(refused), shiftable, choosing, comparisons, moves_barrier)


def _ends_in(comparisons: tuple[Node, ...], graph: Graph, value: Value) -> bool:
    """Whether `value` goes continuously into these comparisons, and nowhere else."""
    found = dependence(graph, value, ends=comparisons)
    return found.is_continuous and not found.is_used


def _support_places(places: TracedProcess) -> list[int]:
    laws = jax.tree.leaves(places.noise, is_leaf=lambda node: not isinstance(node, Inputs | tuple))
    return [place for law in laws for place in support_leaves(law)]


def _shiftable(model: TracedProcess) -> tuple[int, ...]:
    """The components with a smooth density on the whole line, if `step` is affine in them."""
    if model.components > _MOST_COMPONENTS:
        return ()
    graph, (_, z, *_) = graph_and_arguments(model, "step")
    laws = as_inputs(model.noise).values()
    smooth = [k for k, law in enumerate(laws) if isinstance(law, Normal | Gumbel)]
    affine = tuple(k for k in smooth if dependence(graph, z, [k]).is_affine)
    return affine if dependence(graph, z, affine).is_affine else ()


def _choosing(model: TracedProcess) -> tuple[tuple[int, ...], tuple[Node, ...]]:
    """The components that reach the next state only by way of affine comparisons, and those."""
    if model.components > _MOST_COMPONENTS:
        return (), ()
    graph, (_, z, *_) = graph_and_arguments(model, "step")
    every_comparison = list(filter(is_comparison, graph.nodes))
    choosing = []
    comparisons: dict[Node, None] = {}
    for component in range(model.components):
        found = dependence(graph, z, [component], ends=every_comparison)
        if found.is_affine and not found.is_used:
            choosing.append(component)
            comparisons |= dict.fromkeys(found.comparisons)
    return tuple(choosing), tuple(comparisons)
