"""The decision diagrams of an event tree's formulas, and sums of their probabilities.

All the formulas share one diagram if that fits, since they share their fault trees. If not, each
gets a diagram of its own, with its own order of the variables and a part of the budget.

Plant models hold many switches, as basic events of probability 0 or 1. They are folded into the
logic first, as in `system.folding`.
"""

import contextlib
import math
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import clock
from rarejax.core.arrays import stop_gradient
from rarejax.core.gradients import with_custom_jacobian
from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.event_tree.logic import structure_of_formula
from rarejax.event_tree.model import EventTree, logic_of
from rarejax.event_tree.terms import Numbers, Terms
from rarejax.structure import bdd
from rarejax.structure.bdd import DiagramTooLarge
from rarejax.structure.diagram import Diagram
from rarejax.structure.gates import FALSE, Builder
from rarejax.structure.program import REALS, ZERO, Program
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.folding import Switches, folded

Inputs = Float[Array, "2 components phases"]
"""The probabilities p and q."""


class Built(NamedTuple):
    """A diagram, with the formula that each of its tops is."""

    diagram: Diagram
    formulas: tuple[int, ...]


def shared(structure: Structure, max_nodes: int, deadline: float = math.inf) -> Built | None:
    """The one diagram of all the formulas, if it fits."""
    analysis = analysis_of(structure)
    if not analysis.diagram_fits(max_nodes, deadline):
        return None
    return Built(analysis.diagram(max_nodes), tuple(range(len(analysis.gates.outputs))))


def separate(
    structure: Structure, formulas: Iterable[int], budget: int, deadline: float = math.inf
) -> list[Built]:
    """The diagrams of those formulas that fit in `budget` nodes each."""
    built = []
    for formula in formulas:
        with contextlib.suppress(DiagramTooLarge, clock.OutOfTime), clock.giving_up_at(deadline):
            own = analysis_of(structure_of_formula(structure, formula))
            built.append(Built(own.diagram(max(budget, 1)), (formula,)))
    return built


def as_many_as_fit(
    structure: Structure, formulas: list[int], max_nodes: int, deadline: float = math.inf
) -> list[Built]:
    """The shared diagram, or else those of `formulas` that fit by themselves."""
    together = shared(structure, max_nodes, deadline)
    if together is not None:
        return [together]
    built = separate(structure, formulas, max_nodes // len(formulas), deadline)
    # Most are small, which leaves a larger part for each of the others.
    others = sorted(set(formulas) - covered(built))
    if built and others:
        nodes_left = max_nodes - sum(len(each.diagram) for each in built)
        built += separate(structure, others, nodes_left // len(others), deadline)
    return built


def covered(built: Iterable[Built]) -> set[int]:
    return {formula for each in built for formula in each.formulas}


class Tops(eqx.Module):
    """A diagram's program, with the slot of each formula. One that it lacks has the slot of 0."""

    program: Program
    slots: Int[AnyArray, " formulas"]

    @classmethod
    def of(cls, built: Built, formulas: int) -> "Tops":
        compiled = built.diagram.compiled
        slots = np.full(formulas, ZERO, np.int32)
        slots[list(built.formulas)] = compiled.node_slots[list(built.diagram.tops)]
        return cls(compiled.program, slots)


class Diagrams(eqx.Module):
    """They hold only while the switches stay as they were set.

    Attributes:
        max_nodes: The budget for the diagrams that give the derivatives in the switches.
    """

    parts: tuple[Tops, ...]
    switches: Switches = eqx.field(static=True)
    max_nodes: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, built: list[Built], formulas: int, switches: Switches, max_nodes: int
    ) -> "Diagrams":
        parts = tuple(Tops.of(each, formulas) for each in built)
        return cls(parts, switches, max_nodes, sum(len(each.diagram) for each in built))


def folded_structure(model: EventTree, switches: Switches) -> Structure:
    return folded(logic_of(model).structure, switches)


def sums(
    model: EventTree, diagrams: Diagrams, terms: Terms, numbers: Numbers
) -> Float[Array, " rows"]:
    """Each row's sum of weights times probabilities, over the formulas that the diagrams have."""

    def pools_and_terms(inputs: Inputs, diagrams: Diagrams) -> tuple[list[Array], Array]:
        flat = inputs.reshape(-1, inputs.shape[-1])
        pools = [part.program.pool(flat, REALS) for part in diagrams.parts]
        of_terms = jnp.zeros(len(terms.row))
        for part, pool in zip(diagrams.parts, pools, strict=True):
            of_terms += pool[part.slots[terms.formula], terms.phase]
        return pools, of_terms

    def value(inputs: Inputs, diagrams: Diagrams, weights: Array) -> tuple[Array, Array]:
        _, of_terms = pools_and_terms(inputs, diagrams)
        return terms.by_row(weights * of_terms), of_terms

    def value_and_jacobian(
        inputs: Inputs, diagrams: Diagrams, weights: Array
    ) -> tuple[tuple[Array, Array], Float[Array, "rows 2 components phases"]]:
        pools, of_terms = pools_and_terms(inputs, diagrams)

        def of_row(row: Int[Array, ""]) -> Inputs:
            """One pass backwards, from all the row's terms at once."""
            seeds = jnp.where(terms.row == row, weights, 0.0)
            gradient = jnp.zeros_like(inputs)
            for part, pool in zip(diagrams.parts, pools, strict=True):
                seed = jnp.zeros_like(pool).at[part.slots[terms.formula], terms.phase].add(seeds)
                gradient += part.program.gradient(pool, seed).reshape(inputs.shape)
            return gradient

        jacobian = jax.lax.map(of_row, jnp.arange(terms.rows))
        if diagrams.switches:
            positions = np.array(list(diagrams.switches.states), np.int32)
            in_switches = _in_switches(model, diagrams, terms, inputs, weights, of_terms)
            jacobian = jacobian.at[:, :, positions].set(in_switches)
        return (terms.by_row(weights * of_terms), of_terms), jacobian

    weights = numbers.weights
    inputs = jnp.stack([numbers.p, numbers.q])
    by_row, of_terms = with_custom_jacobian(value, value_and_jacobian, inputs, diagrams, weights)
    return by_row + terms.by_row((weights - stop_gradient(weights)) * of_terms)


def _in_switches(
    model: EventTree,
    diagrams: Diagrams,
    terms: Terms,
    inputs: Inputs,
    weights: Float[Array, " terms"],
    of_terms: Float[Array, " terms"],
) -> Float[Array, "rows 2 switches phases"]:
    """A probability is p P(failed) + q P(working), so those two are its derivatives in a switch."""
    logic = logic_of(model)
    phases = inputs.shape[-1]

    def with_switch_reversed(built: Built | None) -> Float[Array, " terms"]:
        if built is None:
            return jnp.full_like(of_terms, np.nan)
        is_changed = np.isin(terms.formula, built.formulas)
        if not is_changed.any():
            return of_terms
        tops = Tops.of(built, logic.formulas)
        pool = tops.program.pool(inputs.reshape(-1, phases), REALS)
        return jnp.where(is_changed, pool[tops.slots[terms.formula], terms.phase], of_terms)

    each_reversed = _each_reversed(logic.structure, diagrams.switches, diagrams.max_nodes)
    if_reversed = jnp.stack(list(map(with_switch_reversed, each_reversed)), axis=1)
    is_failed = np.array(list(diagrams.switches.states.values()))
    if_failed = jnp.where(is_failed, of_terms[:, None], if_reversed)
    if_working = jnp.where(is_failed, if_reversed, of_terms[:, None])
    of_own_phase = weights[:, None, None] * jnp.stack([if_failed, if_working], axis=1)
    is_in_phase = terms.phase[:, None, None, None] == np.arange(phases)
    return terms.by_row(of_own_phase[..., None] * is_in_phase)


def _each_reversed(structure: Structure, switches: Switches, max_nodes: int) -> list[Built | None]:
    """For each switch, the diagram of the formulas that change if it alone is reversed.

    One diagram for them all would hold every configuration of the plant, which folding has just
    avoided. They share the budget, and those that come after it is spent are `None`.
    """
    analysis = analysis_of(structure)
    states = switches.states

    def build() -> list[Built | None]:
        built: list[Built | None] = []
        nodes_left = max_nodes
        with contextlib.suppress(DiagramTooLarge):
            for position, state in states.items():
                builder = Builder(analysis.gates.n)
                as_set = builder.embed_outputs_given(analysis.gates, states)
                outputs = builder.embed_outputs_given(
                    analysis.gates, states | {position: not state}
                )
                changed = tuple(np.flatnonzero(np.not_equal(outputs, as_set)).tolist())
                gates = builder.finish([outputs[formula] for formula in changed] or [FALSE])
                diagram = bdd.build(gates, max(nodes_left, 1))
                built.append(Built(diagram, changed))
                nodes_left -= len(diagram)
        return built + [None] * (len(states) - len(built))

    return analysis.memoized("each switch reversed", np.zeros(0), build, switches, max_nodes)
