"""All that the estimators derive from a structure's logic, computed once and kept with it.

`Structure` is the face that users see. The model families reach this one through `analysis_of`.
"""

import hashlib
import math
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from rarejax.core import clock
from rarejax.core.errors import ModelError, unknown
from rarejax.core.types import Float
from rarejax.core.validation import as_count
from rarejax.structure import bdd, cut_sets, dominant_cut_sets
from rarejax.structure.circuit import Kernel, compile_kernel
from rarejax.structure.diagram import Diagram
from rarejax.structure.gates import Gates
from rarejax.structure.network import PERFECT, Network, NetworkTooLarge
from rarejax.structure.set_list import SetList

Form = Gates | SetList | Network
"""The ways in which a structure's logic can have been given."""

Result = TypeVar("Result")


class StructureAnalysis:
    """A structure's names and logic, with its gates, kernel, diagrams and cut sets made on demand.

    Components are known here by their positions in `names`.
    """

    def __init__(self, names: tuple[Hashable, ...], form: Form) -> None:
        self.names = names
        self.form = form
        self._diagrams: dict[Hashable, Diagram | None] = {}
        self._latest_results: dict[Hashable, tuple[Hashable, Any]] = {}

    @property
    def coherent(self) -> bool:
        return not isinstance(self.form, Gates) or self.form.monotone

    def require_coherent(self, method: str, instead: str) -> None:
        """Refuse a structure with negations. `instead` is a sentence that says what to do."""
        if not self.coherent:
            raise ModelError(
                f"{method} needs a coherent structure, and this one has NOT or XOR gates. {instead}"
            )

    @cached_property
    def digest(self) -> bytes:
        """A hash of the content. Checkpoints store it, so it must never change."""
        form = self.form
        content: Any = form
        if isinstance(form, SetList):
            members = hashlib.sha256(form.members.tobytes()).digest()
            starts = hashlib.sha256(form.starts.tobytes()).digest()
            content = (form.paths, members, starts)
        elif isinstance(form, Gates):
            content = (form.gates, form.outputs)
        return hashlib.sha256(repr((self.names, content)).encode()).digest()

    @cached_property
    def positions(self) -> Mapping[Hashable, int]:
        """The position of each name. An undirected edge answers to its ends in either order."""
        positions = {name: position for position, name in enumerate(self.names)}
        if not isinstance(self.form, Network) or self.form.directed:
            return positions
        edges = [self.names[edge] for _, _, edge in self.form.arcs if edge != PERFECT]
        reversed_edges = {
            (edge[1], edge[0], *edge[2:]): positions[edge]
            for edge in edges
            if isinstance(edge, tuple) and len(edge) > 1
        }
        return reversed_edges | positions

    def position(self, name: Hashable) -> int:
        """The position of `name`, or an error that suggests the nearest name."""
        if name not in self.positions:
            raise unknown("component", name, self.names)
        return self.positions[name]

    @property
    def gates(self) -> Gates:
        return self.form if isinstance(self.form, Gates) else self.form.gates

    @cached_property
    def kernel(self) -> Kernel:
        """The structure function, compiled for many states at once."""
        return self.form.kernel if isinstance(self.form, Network) else compile_kernel(self.gates)

    def diagram(self, max_nodes: int = bdd.MAX_NODES, split: bool = True) -> Diagram:
        """The binary decision diagram, of each independent module if `split`.

        It raises `DiagramTooLarge` if a module needs more than `max_nodes`.
        """
        return self._built_once(
            ("function", split), max_nodes, lambda: self._new_diagram(int(max_nodes), split)
        )

    def _new_diagram(self, max_nodes: int, split: bool) -> Diagram:
        form = self.form
        if isinstance(form, Network) and split:
            # It imports networkx, which only those who have a network need wait for.
            from rarejax.structure.frontier import reduction

            try:
                if reduction.applies_to(form):
                    return reduction.network_diagram(form, max_nodes)
            except bdd.DiagramTooLarge:
                # Where only vertices fail, a wide frontier may still have a small diagram.
                if all(part != PERFECT for _, _, part in form.arcs):
                    raise
        ranks = () if isinstance(form, Gates) else list(form.ranks)
        return bdd.build(self.gates, max_nodes, split, ranks)

    def diagram_fits(self, max_nodes: int = bdd.MAX_NODES, deadline: float = math.inf) -> bool:
        """Whether the diagram can be built within `max_nodes`, and by a deadline on `clock.now`."""
        try:
            with clock.giving_up_at(deadline):
                self.diagram(max_nodes)
        except (bdd.DiagramTooLarge, clock.OutOfTime):
            return False
        return True

    def minimal_sets(self, max_nodes: int = bdd.MAX_NODES, paths: bool = False) -> Diagram:
        """The minimal cut sets or path sets, as a zero-suppressed diagram."""

        def build() -> Diagram:
            # The sets of a module can stand in for it only if the module is monotone.
            diagram = self.diagram(max_nodes, split=self.coherent)
            if paths:
                diagram = diagram.dual()
            return cut_sets.minimal_sets(diagram, self.coherent, 2 * int(max_nodes))

        return self._built_once(("sets", paths), max_nodes, build)

    def _built_once(self, what: Hashable, max_nodes: int, build: Callable[[], Diagram]) -> Diagram:
        """`build()`, for each budget. A failure is kept too, since it takes longest of all."""
        key = (what, as_count("max_nodes", max_nodes))
        if key not in self._diagrams:
            try:
                self._diagrams[key] = build()
            except (bdd.DiagramTooLarge, NetworkTooLarge):
                self._diagrams[key] = None
        diagram = self._diagrams[key]
        if diagram is None:
            raise bdd.DiagramTooLarge(int(max_nodes))
        return diagram

    def dominant_cut_sets(
        self, costs: Float[np.ndarray, " literals"], most: int
    ) -> list[dominant_cut_sets.Cube]:
        """Up to `most` likely ways to fail, found without a diagram.

        `costs` holds minus the log probability of each component's being failed, and working.
        """

        def search() -> list[dominant_cut_sets.Cube]:
            if isinstance(self.form, Network):
                return dominant_cut_sets.of_network(self.form, costs)
            return dominant_cut_sets.of_gates(self.gates, costs)

        return self.memoized("dominant cut sets", costs, search)[:most]

    def memoized(
        self, purpose: Hashable, numbers: np.ndarray, make: Callable[[], Result], *settings: Any
    ) -> Result:
        """`make()`, kept until it is asked for again with other `numbers` or `settings`.

        One result is kept for each purpose, and dies with the structure. A preparation can take
        hundreds of megabytes, so keeping more would let a sweep fill the memory.
        """
        key = (numbers.tobytes(), settings)
        kept = self._latest_results.get(purpose)
        if kept is None or kept[0] != key:
            kept = (key, make())
            self._latest_results[purpose] = kept
        return kept[1]
