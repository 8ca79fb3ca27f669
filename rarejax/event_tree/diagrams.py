"""The decision diagrams of an event tree's formulas, and sums of their probabilities.

All the formulas share one diagram if that fits, since they share their fault trees. If not, each
gets a diagram of its own, with its own order of the variables and an equal part of the budget.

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
from rarejax.structure.bdd import DiagramTooLarge
from rarejax.structure.diagram import Diagram
from rarejax.structure.program import REALS, ZERO, Program
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.folding import Switches, folded, with_each_reversed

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
    return separate(structure, formulas, max_nodes // max(len(formulas), 1), deadline)


def covered(built: Iterable[Built]) -> set[int]:
    return {formula for each in built for formula in each.formulas}


class Tops(eqx.Module):
    """A diagram's program, with the slot of each formula. One that it lacks has the slot of 0."""

    program: Program
    slots: Int[AnyArray, " formulas"]


class Diagrams(eqx.Module):
    """They hold only while the switches stay as they were set.

    Attributes:
        max_nodes: The budget for the diagram that gives the derivatives in the switches.
    """

    parts: tuple[Tops, ...]
    switches: Switches = eqx.field(static=True)
    max_nodes: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, built: list[Built], formulas: int, switches: Switches, max_nodes: int
    ) -> "Diagrams":
        parts = []
        for diagram, own in built:
            slots = np.full(formulas, ZERO, np.int32)
            slots[list(own)] = diagram.compiled.node_slots[list(diagram.tops)]
            parts.append(Tops(diagram.compiled.program, slots))
        return cls(tuple(parts), switches, max_nodes, sum(len(each.diagram) for each in built))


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
    is_failed = np.array(list(diagrams.switches.states.values()))
    phases = inputs.shape[-1]
    reversed_diagram = with_each_reversed(logic.structure, diagrams.switches, diagrams.max_nodes)
    if reversed_diagram is None:
        return jnp.full((terms.rows, 2, len(is_failed), phases), np.nan)
    compiled = reversed_diagram.compiled
    slots = compiled.node_slots[list(reversed_diagram.tops)].reshape(-1, logic.formulas)
    pool = compiled.program.pool(inputs.reshape(-1, phases), REALS)
    if_reversed = pool[slots.T[terms.formula], terms.phase[:, None]]
    as_set = of_terms[:, None]
    conditionals = jnp.stack(
        [jnp.where(is_failed, as_set, if_reversed), jnp.where(is_failed, if_reversed, as_set)],
        axis=1,
    )
    in_phase = terms.phase[:, None, None, None] == np.arange(phases)
    return terms.by_row(weights[:, None, None, None] * conditionals[..., None] * in_phase)
