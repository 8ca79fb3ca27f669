"""`Structure`: the logic of a system, with everything derived from it computed once."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import jax
import numpy as np

from rarejax.core.errors import ModelError, listing
from rarejax.core.types import Float
from rarejax.structure import bdd, cut_sets
from rarejax.structure.analysis import Form, StructureAnalysis
from rarejax.structure.graphs import network_of
from rarejax.structure.names import in_order, set_list


@jax.tree_util.register_static
class Structure:
    """Which combinations of failed components fail the system.

    Build one with the class methods, or with `series`, `parallel`, `k_of_n`, `any_of`, `all_of`,
    `at_least`, `not_` and `xor`. It is immutable, compares by content, and is static under `jit`.
    Its decision diagram and cut sets are worked out once, when they are first needed.

    Args:
        names: The components. The constructor is internal, so use one of the ways above.
        form: The logic, in an internal form.

    Examples:
        >>> import rarejax as rj
        >>> bridge = rj.Structure.from_path_sets([["a", "d"], ["b", "e"], ["a", "c", "e"]])
        >>> bridge.names
        ('a', 'd', 'b', 'e', 'c')
        >>> sorted(sorted(cut_set) for cut_set in bridge.cut_sets())
        [['a', 'b'], ['a', 'e'], ['b', 'c', 'd'], ['d', 'e']]
    """

    def __init__(self, names: Iterable[Hashable], form: Form) -> None:
        self._analysis = StructureAnalysis(tuple(names), form)

    @classmethod
    def from_cut_sets(cls, sets: Iterable[Iterable[Hashable]]) -> Self:
        """Make the structure that fails when every member of some set has failed.

        Args:
            sets: Lists of names. They need not be minimal, and there may be very many.
        """
        return cls(*set_list(sets, paths=False))

    @classmethod
    def from_path_sets(cls, sets: Iterable[Iterable[Hashable]]) -> Self:
        """Make the structure that works when every member of some set works.

        Args:
            sets: Lists of names. They need not be minimal, and there may be very many.
        """
        return cls(*set_list(sets, paths=True))

    @classmethod
    def from_graph(
        cls, graph: Any, terminals: Any, fails: str = "edges", *, name: str | None = None
    ) -> Self:
        """Make the network that fails when the first terminal cannot reach every other.

        Args:
            graph: A networkx graph or multigraph, directed or not.
            terminals: Two or more nodes, or `"all"` for an undirected graph.
            fails: `"edges"`, `"nodes"` or `"both"`. Where nodes fail, terminals do too.
            name: An edge attribute that names the edges. Edges that share a name are one component.
                By default an edge is called `(u, v)`, or in a multigraph `(u, v, key)`.

        Examples:
            >>> import networkx as nx
            >>> import rarejax as rj
            >>> ring = rj.Structure.from_graph(nx.cycle_graph(6), terminals=[0, 3])
            >>> ring.count_cut_sets()
            9
        """
        return cls(*network_of(graph, terminals, fails, name))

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
        """List the minimal cut sets: the smallest first, or with `probabilities` the likeliest.

        If the structure is not coherent, they are the least sets whose failure alone fails it.

        Args:
            max_order: The most members that a set may have.
            probabilities: The components' probabilities of failure: a mapping by name, an array in
                the order of `names`, or one number.
            cutoff: The least probability that a set may have.
            most: How many sets to list at most. There is a limit of five million.
            max_nodes: The budget of the decision diagram.

        Returns:
            The sets of names.
        """
        costs = self._costs(probabilities, cutoff, working=False)
        return self._named(
            cut_sets.listed(self._analysis.minimal_sets(max_nodes), costs, max_order, cutoff, most)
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
        """List the minimal path sets: the smallest first, or with `probabilities` the likeliest.

        A path set's probability is that of all its members working.

        Args:
            max_order: The most members that a set may have.
            probabilities: The components' probabilities of failure: a mapping by name, an array in
                the order of `names`, or one number.
            cutoff: The least probability that a set may have.
            most: How many sets to list at most. There is a limit of five million.
            max_nodes: The budget of the decision diagram.

        Returns:
            The sets of names.
        """
        costs = self._costs(probabilities, cutoff, working=True)
        return self._named(
            cut_sets.listed(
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

    def _costs(
        self, probabilities: Any, cutoff: float | None, working: bool
    ) -> Float[np.ndarray, " components"]:
        """Minus the log probability of each component's state, or 1 each to rank sets by size."""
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
