"""The minimal cut sets of an event tree's sequences, in one ranking."""

import heapq
import itertools
import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimator import check_model
from rarejax.core.types import Float
from rarejax.core.validation import as_count
from rarejax.event_tree import diagrams, on_host
from rarejax.event_tree.logic import structure_of_formula
from rarejax.event_tree.model import EventTree, logic_of
from rarejax.event_tree.terms import as_measure, terms_of, warn_of_lacking_frequency
from rarejax.structure import cut_sets
from rarejax.structure.diagram import Diagram
from rarejax.structure.structure import analysis_of

_ROUNDING = 1e-9  # A set that is exactly at the cutoff must not be lost to it.


class CutSet(NamedTuple):
    """Basic events whose failure gives a sequence.

    Attributes:
        value: The product of their probabilities, with the sequence's factors, its phase's fraction
            and, for that measure, its frequency. Success branches are not counted in it.
        phase: The phase, if the model has any.
    """

    value: float
    initiator: str
    sequence: str
    phase: str | None
    events: tuple[Hashable, ...]


class _OfTerm(NamedTuple):
    family: Diagram
    p: Float[np.ndarray, " components"]
    weight: float
    labels: tuple[str, str, str | None]


class CutSets:
    """Those of all the terms of a model's sequences."""

    def __init__(self, model: EventTree, measure: str | None, max_nodes: int) -> None:
        check_model("cut_sets", model, EventTree)
        measure = as_measure(model, measure)
        warn_of_lacking_frequency(model, measure)
        terms = terms_of(model, measure)
        if np.any(terms.divisor >= 0):
            raise ModelError(
                "An initiator is itself an event of the fault trees, and so is in the cut sets."
                " Use measure='frequency'."
            )
        logic = logic_of(model)
        self._names = logic.structure.names
        structure = diagrams.folded_structure(model, on_host.switches_of(model, True))
        (p, _, weights), _ = on_host.numbers_on_host(model, measure)
        phases = list(model.phases) or [None]
        self._terms = [
            _OfTerm(
                analysis_of(structure_of_formula(structure, formula)).minimal_sets(max_nodes),
                p[0, :, phase],
                float(weight),
                (*logic.sequences[sequence], phases[phase]),
            )
            for sequence, formula, phase, weight in zip(
                terms.sequence, terms.formula.tolist(), terms.phase, weights[0], strict=True
            )
            if weight > 0
        ]

    def counts_by_order(self) -> dict[int, int]:
        counts: dict[int, int] = {}
        for term in self._terms:
            for order, count in cut_sets.counts_by_order(term.family).items():
                counts[order] = counts.get(order, 0) + count
        return dict(sorted(counts.items()))

    def total(self) -> float:
        """The sum of the values of all the sets."""
        return sum(
            each.weight * cut_sets.total_probability(each.family, each.p) for each in self._terms
        )

    def total_by_event(self) -> Float[np.ndarray, " components"]:
        """The sum of the values of the sets that hold each basic event."""
        parts = (
            each.weight * cut_sets.total_by_member(each.family, each.p) for each in self._terms
        )
        return sum(parts, np.zeros(len(self._names)))

    def listed(
        self,
        max_order: int | None,
        cutoff: float | None,
        most: int | None,
        limit: int | None = None,
    ) -> list[CutSet]:
        """The sets that pass a user's limits. It is an error if there are more than `limit`."""
        limit = cut_sets.MAX_LISTED if limit is None else limit
        order = math.inf if max_order is None else as_count("max_order", max_order, 0)
        if cutoff is not None and not cutoff >= 0:
            raise ModelError(f"cutoff must not be negative, and is {cutoff!r}.")
        wanted = math.inf if most is None else as_count("most", most)
        counts = self.counts_by_order()
        if (
            not cutoff
            and min(wanted, sum(n for size, n in counts.items() if size <= order)) > limit
        ):
            raise cut_sets.too_many(limit)
        streams = (self._of_term(term, cutoff, order) for term in self._terms)
        ranked = heapq.merge(*streams, key=lambda cut_set: -cut_set.value)
        sets = list(itertools.islice(ranked, int(min(wanted, limit + 1))))
        if len(sets) > limit:
            raise cut_sets.too_many(limit)
        return sets

    def _of_term(self, term: _OfTerm, cutoff: float | None, max_order: float) -> Iterator[CutSet]:
        costs = -np.log(np.maximum(term.p, np.finfo(float).tiny))
        max_cost = _ROUNDING - math.log(cutoff / term.weight) if cutoff else math.inf
        p = term.p.tolist()
        for members in cut_sets.best_first(term.family, costs, max_cost, max_order):
            value = term.weight * math.prod(p[member] for member in members)
            yield CutSet(value, *term.labels, tuple(self._names[member] for member in members))
