"""The analyses that a command shares with the report: minimal sets, and rankings."""

import math
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import rarejax as rj
from rarejax.cli.request import FileModel
from rarejax.core.errors import ModelError
from rarejax.core.types import Float, Key
from rarejax.driver.families import is_of_kind
from rarejax.driver.importance_measures import Importance
from rarejax.driver.sensitivity import Sensitivity, restricted
from rarejax.driver.table import Row
from rarejax.io import limits
from rarejax.safety import schedule
from rarejax.structure import cut_sets
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import System, has_tests, needs_time
from rarejax.system.times import representative_probabilities

if TYPE_CHECKING:
    from rarejax.event_tree.model import EventTree

# It keeps the logarithm of a probability of 0 finite.
_SMALLEST_PROBABILITY = 1e-300


class Probabilities(NamedTuple):
    """Those of each component, in the structure's order."""

    failed: Float[np.ndarray, " components"]
    working: Float[np.ndarray, " components"]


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
    sum_of_probabilities: float | None
    """Over all the sets, listed or not."""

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
        text = count_of_sets(self.kind, self.counts)
        if not self.coherent:
            text += (
                " The tree is not coherent:"
                " negated events are left out of the sets and of their probabilities."
            )
        return text


def count_of_sets(kind: str, counts: dict[int, int]) -> str:
    """A sentence that says how many minimal sets there are of each order."""
    total = sum(counts.values())
    text = f"{total:,} minimal {kind} set{'' if total == 1 else 's'}"
    orders = ", ".join(f"{count:,} of order {order}" for order, count in counts.items())
    return f"{text}: {orders}." if orders else f"{text}."


def probabilities_of(
    model: "FileModel | None", *, are_needed: bool = False
) -> Probabilities | None:
    """The components' probabilities at the model's time. A repairable model has none.

    If they `are_needed`, it is an error for the model to lack its time.
    """
    if not isinstance(model, rj.System):
        return None
    if model.time is None and needs_time(model) and not are_needed:
        return None
    return Probabilities(*representative_probabilities(model, None))


def minimal_sets(
    structure: Structure,
    probabilities: Probabilities | None,
    *,
    paths: bool = False,
    max_nodes: int | None = None,
    most: int | None = None,
    max_order: int | None = None,
    cutoff: float | None = None,
) -> MinimalSets:
    """Count the minimal sets, and list the likeliest of those within the limits.

    Without probabilities, the smallest sets come first.
    """
    family = analysis_of(structure).minimal_sets(
        MAX_NODES if max_nodes is None else max_nodes, paths
    )
    names = structure.names
    if probabilities is None:
        sets = cut_sets.listed(
            family, np.ones(len(names)), max_order, None, most, limits.LISTED_SETS
        )
        listed = [ListedSet([names[i] for i in members], None) for members in sets]
        total = None
    else:
        factors = probabilities.working if paths else probabilities.failed
        costs = -np.log(np.maximum(factors, _SMALLEST_PROBABILITY))
        if paths:  # A probability near 1 would lose the digits that rank the path sets.
            costs = np.where(
                factors > 0.5, -np.log1p(-np.minimum(probabilities.failed, 0.5)), costs
            )
        sets = cut_sets.listed(family, costs, max_order, cutoff, most, limits.LISTED_SETS)
        floats = factors.tolist()
        listed = [
            ListedSet([names[i] for i in members], float(math.prod(floats[i] for i in members)))
            for members in sets
        ]
        total = cut_sets.total_probability(family, factors)
    counts = cut_sets.counts_by_order(family)
    return MinimalSets("path" if paths else "cut", counts, listed, structure.coherent, total)


class Rankings(NamedTuple):
    """The rankings that apply to a model. At least one does."""

    components: Importance | None
    parameters: Sensitivity | None
    tests: Sensitivity | None = None
    """That of the PFD, to the numbers that set periodic tests. `parameters` then lacks them."""

    def tables(self) -> list[Importance | Sensitivity]:
        return [table for table in (self.components, self.parameters) if table is not None]


def rankings(key: Key, model: FileModel, options: dict[str, Any]) -> Rankings:
    """The components' importance measures and the parameters' sensitivities."""
    if is_of_kind(model, "DynamicTree"):
        return _of_dynamic_tree(key, model, options)
    if not isinstance(model, rj.System) and isinstance(model, rj.EventTree):
        return _of_total(key, model, options)
    if not isinstance(model, rj.System) or options.get("measure") not in (None, "probability"):
        # The importance measures are defined only for the probability that a `System` fails.
        return Rankings(components=None, parameters=rj.sensitivity(key, model, **options))
    if not needs_time(model):
        # The parameters are then the components' probabilities, so one table says it all.
        return Rankings(components=rj.importance(key, model, **options), parameters=None)
    # A checkpoint holds one run, so only the second has it.
    components = rj.importance(key, model, **(options | {"checkpoint": None}))
    parameters = rj.sensitivity(key, model, **options)
    if options.get("measure") is not None or not has_tests(model):
        return Rankings(components, parameters)
    return _with_tests(key, model, options, Rankings(components, parameters))


def _of_dynamic_tree(key: Key, model: FileModel, options: dict[str, Any]) -> Rankings:
    """Each event's measures take four estimates, so they are left out if those are sampled."""
    parameters = rj.sensitivity(key, model, **options)
    if parameters.estimate.method != "exact" or options.get("measure") == "mttf":
        return Rankings(components=None, parameters=parameters)
    return Rankings(rj.importance(key, model, **(options | {"checkpoint": None})), parameters)


def _of_total(key: Key, total: "EventTree", options: dict[str, Any]) -> Rankings:
    components = rj.importance(key, total, **(options | {"checkpoint": None}))
    has_other_numbers = needs_time(total) or len(total.factors) or len(total.frequencies) > 1
    return Rankings(
        components, rj.sensitivity(key, total, **options) if has_other_numbers else None
    )


def _with_tests(key: Key, model: System, options: dict[str, Any], ranked: Rankings) -> Rankings:
    """At one instant, a longer interval may only bring the last test nearer, and so look safer."""
    assert ranked.parameters is not None
    sets_tests = schedule.numbers_that_set_tests(model)
    ranked = ranked._replace(parameters=restricted(ranked.parameters, ~sets_tests))
    own = {name: options[name] for name in options.keys() & {"max_nodes"}}
    try:
        of_mean = rj.sensitivity(key, model, measure="pfd", **own)
    except ModelError as error:
        warnings.warn(f"The test intervals are not ranked. {error}", stacklevel=1)
        return ranked
    return ranked._replace(tests=restricted(of_mean, sets_tests))


def about_tests(tests: Sensitivity) -> str:
    """The sentence that introduces `Rankings.tests`."""
    return f"Tests are ranked by the mean over the mission, which is {tests.estimate.value:.4g}."
