"""The analyses that a command shares with the report: minimal sets, and rankings."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

import rarejax as rj
from rarejax.cli.request import FileModel, structure_of
from rarejax.core.types import Key
from rarejax.driver.importance_measures import Importance
from rarejax.driver.sensitivity import Sensitivity
from rarejax.driver.table import Row
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.cut_sets import counts_by_order
from rarejax.structure.structure import analysis_of
from rarejax.system.model import needs_time
from rarejax.system.times import representative_probabilities


class ListedSet(NamedTuple):
    members: list[Hashable]
    """In the structure's order."""
    probability: float | None
    """That all the members of a cut set have failed, or that all those of a path set work."""


class MinimalSets(NamedTuple):
    """The minimal cut sets or path sets of a model."""

    kind: str
    """`"cut"` or `"path"`."""
    counts: dict[int, int]
    """How many there are of each order, listed or not."""
    listed: list[ListedSet]
    coherent: bool

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def columns(self) -> tuple[str, ...]:
        return ("probability", "order", f"{self.kind} set")

    def rows(self) -> list[Row]:
        return [
            ("" if probability is None else probability, len(members), ", ".join(map(str, members)))
            for members, probability in self.listed
        ]

    def summary(self) -> str:
        """A sentence that counts the sets, and another if they need a caveat."""
        text = f"{self.total:,} minimal {self.kind} sets"
        orders = ", ".join(f"{count:,} of order {order}" for order, count in self.counts.items())
        text += f": {orders}." if orders else "."
        if not self.coherent:
            text += (
                " The tree is not coherent:"
                " negated events are left out of the sets and of their probabilities."
            )
        return text


def minimal_sets(
    model: FileModel,
    *,
    paths: bool = False,
    max_nodes: int | None = None,
    most: int | None = None,
    max_order: int | None = None,
    cutoff: float | None = None,
) -> MinimalSets:
    """Count the minimal sets, and list the likeliest of those within the limits.

    Without a probability for each component, as under repair or with no time, the smallest sets
    come first.
    """
    structure = structure_of(model)
    analysis = analysis_of(structure)
    if max_nodes is None:
        max_nodes = MAX_NODES
    failed = None
    working = None
    if isinstance(model, rj.System):
        has_probabilities = model.time is not None or not needs_time(model)
        # A cutoff needs the probabilities, so without them it raises the error that says why.
        if has_probabilities or cutoff:
            failed, working = representative_probabilities(model, None)

    find_sets = structure.path_sets if paths else structure.cut_sets
    sets = find_sets(
        probabilities=failed, max_nodes=max_nodes, most=most, max_order=max_order, cutoff=cutoff
    )
    factors = working if paths else failed
    listed = []
    for members in sets:
        positions = sorted(map(analysis.position, members))
        probability = None if factors is None else float(np.prod(factors[positions]))
        listed.append(ListedSet([structure.names[i] for i in positions], probability))
    counts = counts_by_order(analysis.minimal_sets(max_nodes, paths))
    return MinimalSets("path" if paths else "cut", counts, listed, structure.coherent)


class Rankings(NamedTuple):
    """The rankings that apply to a model. At least one does."""

    components: Importance | None
    parameters: Sensitivity | None

    def tables(self) -> list[Importance | Sensitivity]:
        return [table for table in (self.components, self.parameters) if table is not None]


def rankings(key: Key, model: FileModel, options: dict[str, Any]) -> Rankings:
    """The components' importance measures and the parameters' sensitivities."""
    if not isinstance(model, rj.System) or options.get("measure") not in (None, "probability"):
        # The importance measures are defined only for the probability that a `System` fails.
        return Rankings(components=None, parameters=rj.sensitivity(key, model, **options))
    if not needs_time(model):
        # The parameters are then the components' probabilities, so one table says it all.
        return Rankings(components=rj.importance(key, model, **options), parameters=None)
    # A checkpoint holds one run, so only the second has it.
    components = rj.importance(key, model, **(options | {"checkpoint": None}))
    return Rankings(components, parameters=rj.sensitivity(key, model, **options))
