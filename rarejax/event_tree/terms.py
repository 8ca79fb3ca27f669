"""The terms that a request adds up, as arrays, and their weights.

A *row* is one value of the result: a sequence, or a total. An initiator that is itself an event of
the fault trees is part of its sequences' formulas. A probability given it is then a ratio, and its
own probability is a further row, after those of the result.
"""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.errors import ModelError, listing
from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.core.validation import one_of
from rarejax.event_tree.logic import Term
from rarejax.event_tree.model import EventTree, logic_of, mission_time, selection_of
from rarejax.structure.components import names_of
from rarejax.system.model import probabilities_of

MEASURES = ("probability", "frequency")

Probabilities = Float[AnyArray, "components phases"]


class Terms(NamedTuple):
    """The positions of each term's parts. A missing factor or frequency is -1."""

    row: Int[np.ndarray, " terms"]
    sequence: Int[np.ndarray, " terms"]
    formula: Int[np.ndarray, " terms"]
    phase: Int[np.ndarray, " terms"]
    factors: Int[np.ndarray, "terms most"]
    frequency: Int[np.ndarray, " terms"]
    divisor: Int[np.ndarray, " results"]
    """The row that each result is divided by, or -1."""
    rows: int
    is_total: bool

    def divisors(self, sums: Float[AnyArray, " rows *stack"]) -> Float[AnyArray, " results *stack"]:
        xp = namespace(sums)
        return xp.concatenate([sums, xp.ones_like(sums[:1])])[self.divisor]

    def results(self, sums: Float[AnyArray, " rows *stack"]) -> Float[AnyArray, "..."]:
        """The value of the estimate, from the sum of each row."""
        values = sums[: len(self.divisor)] / self.divisors(sums)
        return values[0] if self.is_total else values

    def by_row(self, of_terms: Float[AnyArray, " terms *stack"]) -> Float[AnyArray, " rows *stack"]:
        if namespace(of_terms) is jnp:
            return jnp.zeros((self.rows, *of_terms.shape[1:])).at[self.row].add(of_terms)
        sums = np.zeros((self.rows, *of_terms.shape[1:]))
        np.add.at(sums, self.row, of_terms)
        return sums


def default_measure(model: EventTree) -> str:
    return "frequency" if _spans_initiators(model) else "probability"


def _spans_initiators(model: EventTree) -> bool:
    initiators = {initiator for initiator, _ in model.sequences}
    return selection_of(model).total_of is not None and len(initiators) > 1


def as_measure(model: EventTree, measure: str | None) -> str:
    measure = default_measure(model) if measure is None else one_of("measure", measure, MEASURES)
    if measure == "probability" and _spans_initiators(model):
        raise ModelError(
            "Probabilities that are given different initiators cannot be added."
            " Use measure='frequency'."
        )
    return measure


def lacking_frequency(model: EventTree) -> list[str]:
    """The initiators of the model's sequences for which nothing says how often they occur."""
    used = {initiator for initiator, _ in model.sequences}
    return [
        name
        for name, formulas in logic_of(model).initiators
        if name in used and name not in model.frequencies and not formulas
    ]


def warn_of_lacking_frequency(model: EventTree, measure: str) -> None:
    if measure == "frequency" and (names := lacking_frequency(model)):
        warnings.warn(
            f"No frequency is given for {listing(names, 5)}, so it is taken to be 1. Give"
            " frequencies=.",
            stacklevel=2,
        )


def terms_of(model: EventTree, measure: str) -> Terms:
    logic = logic_of(model)
    total_of, only_phase = selection_of(model)
    if total_of is None:
        row_of = {position: position for position in range(len(logic.sequences))}
    else:
        row_of = dict.fromkeys(total_of, 0)
    rows = len(set(row_of.values()))
    listed = [(row_of[term.sequence], term) for term in logic.terms if term.sequence in row_of]

    divisor = np.full(rows, -1, np.int32)
    for name, formulas in logic.initiators if measure == "probability" else ():
        own_rows = [row for each, row in row_of.items() if logic.sequences[each][0] == name]
        if formulas and own_rows:
            divisor[own_rows] = rows
            listed += [(rows, Term(-1, phase, each, ())) for phase, each in enumerate(formulas)]
            rows += 1
    listed = [(row, term) for row, term in listed if only_phase in (None, term.phase)]

    frequency_of = dict.fromkeys(range(-1, len(logic.sequences)), -1)
    if measure == "frequency":
        places = {name: place for place, name in enumerate(names_of(model.frequencies))}
        frequency_of |= {i: places.get(name, -1) for i, (name, _) in enumerate(logic.sequences)}

    def column(values: Any) -> Int[np.ndarray, " terms"]:
        return np.array(list(values), np.int32)

    terms = [term for _, term in listed]
    most = max((len(term.factors) for term in terms), default=0)
    factors = [term.factors + (-1,) * (most - len(term.factors)) for term in terms]
    return Terms(
        row=column(row for row, _ in listed),
        sequence=column(term.sequence for term in terms),
        formula=column(term.formula for term in terms),
        phase=column(term.phase for term in terms),
        factors=column(factors).reshape(len(terms), most),
        frequency=column(frequency_of[term.sequence] for term in terms),
        divisor=divisor,
        rows=rows,
        is_total=total_of is not None,
    )


class Numbers(NamedTuple):
    """The basic events' probabilities in each phase, and what multiplies each term's formula."""

    p: Probabilities
    q: Probabilities
    weights: Float[AnyArray, " terms"]


def numbers_of(model: EventTree, measure: str) -> Numbers:
    terms = terms_of(model, measure)
    time = mission_time(model)
    fractions = jnp.stack([*model.phases.values()] or [1.0]).astype(float)

    def in_phase(fraction: Float[Array, ""]) -> tuple[Array, Array, Array]:
        p, q = probabilities_of(model.components, model.parameters, fraction * time)
        factors, _ = probabilities_of(model.factors, model.parameters, fraction * time)
        return p, q, jnp.append(factors, 1.0)

    p, q, factors = jax.vmap(in_phase, out_axes=-1)(fractions)
    frequencies, _ = probabilities_of(model.frequencies, model.parameters, time)
    weights = jnp.append(frequencies, 1.0)[terms.frequency]
    for positions in terms.factors.T:
        weights = weights * factors[positions, terms.phase]
    if selection_of(model).phase is None:
        weights = weights * fractions[terms.phase]
    return Numbers(p, q, weights)


def ceiling_of(model: EventTree, measure: str) -> float:
    """The greatest possible value. Factors may exceed 1, and the sequences of a total overlap."""
    is_sum = len(model.factors) or len(model.phases) or selection_of(model).total_of is not None
    return np.inf if measure == "frequency" or is_sum else 1.0
