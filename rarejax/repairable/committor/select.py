"""The choice among the approximations of the committor."""

from typing import NamedTuple

import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.host import memoized, outside_trace
from rarejax.core.types import AnyArray, Float
from rarejax.repairable.committor.base import CommittorApproximation
from rarejax.repairable.committor.groups import group_committor
from rarejax.repairable.committor.structure import structure_committor
from rarejax.repairable.committor.table import TableCommittor, cut_set_tables, whole_table
from rarejax.repairable.committor.transient import (
    TransientCommittor,
    quadrature_times,
    transient_committor,
)
from rarejax.repairable.cut_set_approximation import committor_diagram
from rarejax.repairable.host_summary import HostSummary
from rarejax.repairable.model import Repairable
from rarejax.structure.diagram import CompiledDiagram

# Derived: a cycle has about exp(load) events, and the balance equations lose as large a factor of
# their precision. At this load that leaves float64 seven digits.
_MOST_LOAD_FOR_TABLES = 20.0


class Recipe(NamedTuple):
    """The part of a committor that is made on the host, since it fixes shapes.

    Attributes:
        tables: The whole committor, if it is made of tables.
        diagram: Otherwise the diagram of a structure, or `None` for groups.
        times: The times at which that diagram is evaluated, if one will not do.
    """

    tables: TableCommittor | None = None
    diagram: CompiledDiagram | None = None
    times: Float[AnyArray, " times"] | None = None

    def committor(self, model: Repairable, measure: str) -> CommittorApproximation:
        if self.tables is not None:
            return self.tables
        if self.diagram is None:
            return group_committor(model, measure)
        if self.times is None:
            return structure_committor(model, measure, self.diagram)
        return transient_committor(model, measure, self.diagram, self.times)


def recipe_for_one_time_scale(model: Repairable, summary: HostSummary | None) -> Recipe:
    """The cheapest approximation. It is enough to rank states, which is all that splitting asks."""
    if model.structure is None:
        return Recipe()
    q = None if summary is None else summary.q
    return Recipe(diagram=committor_diagram(model.structure, q))


def recipe_for_steering(model: Repairable, measure: str, summary: HostSummary | None) -> Recipe:
    """An approximation whose errors do not build up over a cycle, as importance sampling needs.

    A model with traced numbers has no `summary`.
    """
    if summary is None or model.repair is None or not _has_usable_rates(summary):
        return recipe_for_one_time_scale(model, summary)
    if summary.load < _MOST_LOAD_FOR_TABLES:
        tables = memoized(_tables, to_host(model), measure, summary)
        if tables is not None:
            return Recipe(tables=to_host(tables))
    recipe = recipe_for_one_time_scale(model, summary)
    if recipe.diagram is None or not summary.is_stiff:
        return recipe
    return recipe._replace(times=quadrature_times(summary))


def knows_time_scales(model: Repairable, committor: CommittorApproximation | None) -> bool:
    """Whether the committor holds however widely this model's repair times differ."""
    if isinstance(committor, TransientCommittor):
        # It takes every repair to begin at once.
        return not model._has_queue
    return isinstance(committor, TableCommittor)


def _has_usable_rates(summary: HostSummary) -> bool:
    """Whether every rate is positive and finite, which those of an invalid model need not be."""
    numbers = np.concatenate([summary.failure_rate, summary.repair_time, summary.outage])
    return bool(np.all(np.isfinite(numbers) & (numbers > 0)))


def _tables(model: Repairable, measure: str, summary: HostSummary) -> TableCommittor | None:
    def make() -> TableCommittor | None:
        whole = whole_table(model, measure, summary)
        # A large structure with ample repair is better served by its transient state.
        needs_tables = summary.is_stiff and (model.structure is None or model._has_queue)
        if whole is None and needs_tables:
            return cut_set_tables(model, measure, summary)
        return whole

    return outside_trace(make)
