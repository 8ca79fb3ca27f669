"""The choice among the approximations of the committor."""

from typing import NamedTuple

from rarejax.core.arrays import to_host
from rarejax.core.host import memoized
from rarejax.core.types import AnyArray, Float
from rarejax.repairable.committor.at_instant import InstantStructure, instant_structure
from rarejax.repairable.committor.base import CommittorApproximation
from rarejax.repairable.committor.groups import group_committor
from rarejax.repairable.committor.structure import structure_committor
from rarejax.repairable.committor.sum import SumCommittor
from rarejax.repairable.committor.table import TableCommittor
from rarejax.repairable.committor.tabulation import Tabulation, tabulate_parts, tabulate_whole
from rarejax.repairable.committor.transient import (
    TransientCommittor,
    quadrature_times,
    transient_committor,
)
from rarejax.repairable.cut_set_approximation import committor_diagram
from rarejax.repairable.demands import steered_structure
from rarejax.repairable.host_summary import HostSummary
from rarejax.repairable.model import Repairable
from rarejax.simulation.replication import POINT_UNAVAILABILITY
from rarejax.structure.diagram import CompiledDiagram

# Derived: a cycle has about exp(load) events, and the balance equations lose as large a factor of
# their precision. At this load that leaves float64 seven digits.
_MOST_LOAD_FOR_TABLES = 20.0


class Recipe(NamedTuple):
    """The part of a committor that is made on the host, since it fixes shapes.

    Attributes:
        tables: The tables, if it has any.
        diagram: The diagram of a structure, unless the tables are enough.
        times: The times at which that diagram is evaluated, if one will not do.
    """

    tables: TableCommittor | None = None
    diagram: CompiledDiagram | None = None
    times: Float[AnyArray, " times"] | None = None

    def committor(self, model: Repairable, measure: str) -> CommittorApproximation:
        if self.diagram is None:
            return group_committor(model, measure) if self.tables is None else self.tables
        if self.times is None:
            return structure_committor(model, measure, self.diagram)
        transient: CommittorApproximation
        if measure == POINT_UNAVAILABILITY:
            transient = instant_structure(model, measure, self.diagram)
        else:
            transient = transient_committor(model, measure, self.diagram, self.times)
        if self.tables is None:
            return transient
        return SumCommittor(transient.failure_rate, transient.repair_rate, (self.tables, transient))


def recipe_for_one_time_scale(model: Repairable, summary: HostSummary | None) -> Recipe:
    """The cheapest approximation. It is enough to rank states, which is all that splitting asks."""
    if model.structure is None:
        return Recipe()
    q = None if summary is None else summary.q
    return Recipe(diagram=committor_diagram(steered_structure(model), q))


def recipe_for_steering(model: Repairable, measure: str, summary: HostSummary | None) -> Recipe:
    """An approximation whose errors do not build up over a cycle, as importance sampling needs.

    A model with traced numbers has no `summary`.
    """
    tabulation = _tabulation(model, measure, summary)
    if tabulation is not None and tabulation.is_complete:
        return Recipe(tables=tabulation.committor)
    recipe = recipe_for_one_time_scale(model, summary)
    if summary is None or recipe.diagram is None or not _needs_time_scales(measure, summary):
        return recipe
    # The transient state takes every repair to begin at once, so only tables know of a queue.
    tables = tabulation.committor if tabulation is not None and model._has_queue else None
    return Recipe(tables, recipe.diagram, quadrature_times(summary))


def knows_time_scales(model: Repairable, committor: CommittorApproximation | None) -> bool:
    """Whether the committor holds however widely this model's repair times differ."""
    if isinstance(committor, TransientCommittor | InstantStructure):
        return not model._has_queue
    return isinstance(committor, TableCommittor)


def _needs_time_scales(measure: str, summary: HostSummary) -> bool:
    """The time that is left before an instant is a time scale too."""
    return summary.is_stiff or (measure == POINT_UNAVAILABILITY and summary.has_usable_rates)


def _tabulation(model: Repairable, measure: str, summary: HostSummary | None) -> Tabulation | None:
    if summary is None or not (summary.has_usable_rates and summary.load < _MOST_LOAD_FOR_TABLES):
        return None
    return to_host(memoized(_tabulate, to_host(model), measure, summary))


def _tabulate(model: Repairable, measure: str, summary: HostSummary) -> Tabulation | None:
    whole = tabulate_whole(model, measure, summary)
    # The tables of parts know nothing of components that fail on demand.
    if whole is None and _needs_time_scales(measure, summary) and not model._fails_on_demand.any():
        return tabulate_parts(model, measure, summary)
    return whole
