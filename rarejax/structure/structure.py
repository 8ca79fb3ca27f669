"""`Structure`: the logic of a system, with everything derived from it computed once."""

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import jax
import numpy as np

from rarejax.core.errors import ModelError, listing
from rarejax.core.validation import as_count
from rarejax.structure import bdd, cut_sets, network
from rarejax.structure.analysis import Form, StructureAnalysis
from rarejax.structure.diagram import Diagram
from rarejax.structure.names import in_order, set_list

MAX_LISTED = 5_000_000


@jax.tree_util.register_static
class Structure:
    """Which combinations of failed components fail the system.

    Build one with the class methods, or with `series`, `parallel`, `k_of_n`, `any_of`, `all_of`,
    `at_least`, `not_` and `xor`. It is immutable, compares by content, and is static under `jit`.
    """

    def __init__(self, names: Iterable[Hashable], form: Form) -> None:
        self._analysis = StructureAnalysis(tuple(names), form)

    @classmethod
    def from_cut_sets(cls, sets: Iterable[Iterable[Hashable]]) -> Self:
        """The system that fails when every member of some set has failed."""
        return cls(*set_list(sets, paths=False))

    @classmethod
    def from_path_sets(cls, sets: Iterable[Iterable[Hashable]]) -> Self:
        """The system that works when every member of some set works."""
        return cls(*set_list(sets, paths=True))

    @classmethod
    def from_graph(
        cls, graph: Any, terminals: Any, fails: str = "edges", *, name: str | None = None
    ) -> Self:
        """The network that fails when the first terminal cannot reach every other.

        Args:
            graph: A networkx graph or multigraph, directed or not.
            terminals: Two or more nodes, or `"all"` for an undirected graph.
            fails: `"edges"`, `"nodes"` or `"both"`. Where nodes fail, terminals do too.
            name: An edge attribute that names the edges, which are otherwise `(u, v)` or `(u, v,
                key)`.
        """
        return cls(*network.from_graph(graph, terminals, fails, name))

    @property
    def names(self) -> tuple[Any, ...]:
        """The components, in order of first appearance, or of value if all are integers."""
        return self._analysis.names

    @property
    def coherent(self) -> bool:
        """Whether no component appears negated, so that a failure never repairs the system."""
        return self._analysis.coherent

    def cut_sets(
        self,
        max_order: int | None = None,
        *,
        probabilities: Any = None,
        cutoff: float | None = None,
        most: int | None = None,
        max_nodes: int = bdd.MAX_NODES,
    ) -> list[frozenset[Any]]:
        """The minimal cut sets: the smallest first, or with `probabilities` the most likely first.

        If the structure is not coherent, they are the least sets whose failure alone fails the
        system.

        Args:
            max_order: The most members a set may have.
            probabilities: Of failure: a mapping by name, an array in the order of `names`, or one
                number.
            cutoff: The least probability a set may have.
            most: How many sets to list at most.
            max_nodes: The budget of the decision diagram.
        """
        costs = self._costs(probabilities, cutoff, working=False)
        return self._named(
            listed(self._analysis.minimal_sets(max_nodes), costs, max_order, cutoff, most)
        )

    def path_sets(
        self,
        max_order: int | None = None,
        *,
        probabilities: Any = None,
        cutoff: float | None = None,
        most: int | None = None,
        max_nodes: int = bdd.MAX_NODES,
    ) -> list[frozenset[Any]]:
        """The minimal path sets, like `cut_sets`. A set's probability is that of all its members
        working.
        """
        costs = self._costs(probabilities, cutoff, working=True)
        return self._named(
            listed(
                self._analysis.minimal_sets(max_nodes, paths=True), costs, max_order, cutoff, most
            )
        )

    def count_cut_sets(self, *, max_nodes: int = bdd.MAX_NODES) -> int:
        """The number of minimal cut sets, without listing them."""
        return cut_sets.count(self._analysis.minimal_sets(max_nodes))

    def count_path_sets(self, *, max_nodes: int = bdd.MAX_NODES) -> int:
        """The number of minimal path sets, without listing them."""
        return cut_sets.count(self._analysis.minimal_sets(max_nodes, paths=True))

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Structure) and self._analysis.digest == other._analysis.digest
        )

    def __hash__(self) -> int:
        return hash(self._analysis.digest)

    def __repr__(self) -> str:
        return f"Structure({len(self.names)} components: {listing(self.names, 4)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Structure, (self.names, self._analysis.form)

    def _costs(self, probabilities: Any, cutoff: float | None, working: bool) -> np.ndarray:
        if probabilities is None:
            if cutoff is not None:
                raise ModelError("A cutoff needs probabilities=.")
            return np.ones(len(self.names))
        p = in_order(self, probabilities)
        return -np.log1p(-np.minimum(p, 1 - 1e-16)) if working else -np.log(np.maximum(p, 1e-300))

    def _named(self, sets: Iterable[Sequence[int]]) -> list[frozenset[Any]]:
        return [frozenset(map(self.names.__getitem__, members)) for members in sets]


def analysis_of(structure: Structure) -> StructureAnalysis:
    """The structure's gates, kernel, diagrams and cut sets, which are not for users."""
    return structure._analysis


def listed(
    family: Diagram,
    costs: np.ndarray,
    max_order: int | None,
    cutoff: float | None,
    most: int | None,
) -> list[tuple[int, ...]]:
    """The sets of `family` that pass the user's limits, cheapest first."""
    order = math.inf if max_order is None else as_count("max_order", max_order, 0)
    if cutoff is not None and not 0 <= cutoff <= 1:
        raise ModelError(f"cutoff must be a probability, not {cutoff!r}.")
    wanted = math.inf if most is None else as_count("most", most)
    too_many = ModelError(
        f"There are more than {MAX_LISTED:,} sets to list."
        " Limit them with max_order, cutoff or most, or count them."
    )
    if not cutoff and wanted > MAX_LISTED and cut_sets.count(family) > MAX_LISTED:
        counts = cut_sets.counts_by_order(family)
        if sum(count for size, count in counts.items() if size <= order) > MAX_LISTED:
            raise too_many
    found = cut_sets.best_first(
        family, costs, 1e-9 - math.log(cutoff) if cutoff else math.inf, order
    )
    sets = list(itertools.islice(found, int(min(wanted, MAX_LISTED + 1))))
    if len(sets) > MAX_LISTED:
        raise too_many
    return sets
