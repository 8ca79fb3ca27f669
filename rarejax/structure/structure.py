"""`Structure`: the logic of a system, with everything derived from it computed once."""

import hashlib
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from rarejax.core.errors import ModelError, listing, unknown
from rarejax.core.validation import as_count
from rarejax.structure import bdd, cut_sets, leading, network
from rarejax.structure.circuit import Kernel, compile_gates
from rarejax.structure.diagram import Diagram
from rarejax.structure.gates import Gates
from rarejax.structure.names import in_order, set_list
from rarejax.structure.network import Network, NetworkTooLarge
from rarejax.structure.set_list import SetList

MAX_LISTED = 5_000_000
Form = Gates | SetList | Network


@jax.tree_util.register_static
class Structure:
    """Which combinations of failed components fail the system.

    Build one with the class methods, or with `series`, `parallel`, `k_of_n`, `any_of`, `all_of`,
    `at_least`, `not_` and `xor`. It is immutable, compares by content, and is static under `jit`.
    """

    def __init__(self, names: Iterable[Hashable], form: Form) -> None:
        self._names_and_form = tuple(names), form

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
        return self._names_and_form[0]

    @property
    def coherent(self) -> bool:
        """Whether no component appears negated, so that a failure never repairs the system."""
        return not isinstance(self._form, Gates) or self._form.monotone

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
        return self._named(listed(self._family(max_nodes), costs, max_order, cutoff, most))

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
            listed(self._family(max_nodes, paths=True), costs, max_order, cutoff, most)
        )

    def count_cut_sets(self, *, max_nodes: int = bdd.MAX_NODES) -> int:
        """The number of minimal cut sets, without listing them."""
        return cut_sets.count(self._family(max_nodes))

    def count_path_sets(self, *, max_nodes: int = bdd.MAX_NODES) -> int:
        """The number of minimal path sets, without listing them."""
        return cut_sets.count(self._family(max_nodes, paths=True))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Structure) and self._digest == other._digest)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Structure({len(self.names)} components: {listing(self.names, 4)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Structure, self._names_and_form

    # What follows is for the model families.

    @property
    def _form(self) -> Form:
        return self._names_and_form[1]

    @cached_property
    def _digest(self) -> bytes:
        form = self._form
        if isinstance(form, SetList):
            content: Any = (
                form.paths,
                *(hashlib.sha256(a.tobytes()).digest() for a in (form.members, form.starts)),
            )
        else:
            content = (form.gates, form.outputs) if isinstance(form, Gates) else form
        return hashlib.sha256(repr((self.names, content)).encode()).digest()

    @cached_property
    def _index(self) -> Mapping[Hashable, int]:
        """The position of each name. An undirected edge answers to its ends in either order."""
        index = {name: i for i, name in enumerate(self.names)}
        if isinstance(self._form, Network) and not self._form.directed:
            edges = (self.names[c] for _, _, c in self._form.arcs if c != network.PERFECT)
            return {
                (e[1], e[0], *e[2:]): index[e] for e in edges if isinstance(e, tuple) and len(e) > 1
            } | index
        return index

    @property
    def _gates(self) -> Gates:
        return self._form if isinstance(self._form, Gates) else self._form.gates

    @cached_property
    def _kernel(self) -> Kernel:
        return self._form.kernel if isinstance(self._form, Network) else compile_gates(self._gates)

    @cached_property
    def _derived(self) -> dict[Hashable, Any]:
        return {}

    def _within(self, max_nodes: int, key: Hashable, make: Callable[[], Diagram]) -> Diagram:
        """`make()`, remembering a failure as well as a success. Each budget has its own answer."""
        key = key, as_count("max_nodes", max_nodes)
        if key not in self._derived:
            try:
                self._derived[key] = make()
            except (bdd.DiagramTooLarge, NetworkTooLarge):
                self._derived[key] = None
        if self._derived[key] is None:
            raise bdd.DiagramTooLarge(int(max_nodes))
        return self._derived[key]

    def _diagram(self, max_nodes: int = bdd.MAX_NODES, split: bool = True) -> Diagram:
        ranks = () if isinstance(self._form, Gates) else list(self._form.ranks)
        return self._within(
            max_nodes, split, lambda: bdd.build(self._gates, int(max_nodes), split, ranks)
        )

    def _fits(self, max_nodes: int = bdd.MAX_NODES) -> bool:
        """Whether the decision diagram can be built."""
        try:
            self._diagram(max_nodes)
        except bdd.DiagramTooLarge:
            return False
        return True

    def _family(self, max_nodes: int = bdd.MAX_NODES, paths: bool = False) -> Diagram:
        """The minimal cut sets or path sets."""

        def make() -> Diagram:
            diagram = self._diagram(max_nodes, split=self.coherent)
            return cut_sets.minimal_sets(
                diagram.dual() if paths else diagram, self.coherent, 2 * int(max_nodes)
            )

        return self._within(max_nodes, ("family", paths), make)

    def _leading(self, costs: np.ndarray, most: int) -> list[leading.Cube]:
        """Up to `most` likely ways to fail, found without a diagram."""
        if isinstance(form := self._form, Network):
            return self._latest("leading", costs, lambda: leading.of_network(form, costs))[:most]
        return self._latest("leading", costs, lambda: leading.of_gates(self._gates, costs))[:most]

    def _latest(
        self, tag: Hashable, numbers: np.ndarray, make: Callable[[], Any], *settings: Any
    ) -> Any:
        """`make()`, remembered until it is asked for with other `numbers` or `settings`."""
        key = (numbers.tobytes(), settings)
        known = self._derived.get(tag)
        if known is None or known[0] != key:
            known = self._derived[tag] = key, make()
        return known[1]

    def _require_coherent(self, method: str, instead: str) -> None:
        if not self.coherent:
            raise ModelError(
                f"{method} needs a coherent structure, and this one has NOT or XOR gates. {instead}"
            )

    def _position(self, name: Hashable) -> int:
        if name not in self._index:
            raise unknown("component", name, self.names)
        return self._index[name]

    def _costs(self, probabilities: Any, cutoff: float | None, working: bool) -> np.ndarray:
        if probabilities is None:
            if cutoff is not None:
                raise ModelError("A cutoff needs probabilities=.")
            return np.ones(len(self.names))
        p = in_order(self, probabilities)
        return -np.log1p(-np.minimum(p, 1 - 1e-16)) if working else -np.log(np.maximum(p, 1e-300))

    def _named(self, sets: Iterable[Sequence[int]]) -> list[frozenset[Any]]:
        return [frozenset(map(self.names.__getitem__, members)) for members in sets]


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
