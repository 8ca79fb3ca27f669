"""A structure given as an explicit list of cut sets or path sets, which may be very long."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rarejax.core.types import Int
from rarejax.structure.diagram import TERMINALS, Diagram
from rarejax.structure.gates import FALSE, TRUE, Builder, Gates, component

# Tuned: a short list is small in any order, and clustering takes the square of the components.
# Checked on the block diagrams of `bench.lifetime`.
_CLUSTERED_ABOVE_SETS = 200
_MOST_CLUSTERED_COMPONENTS = 3000

# In a trie, in place of an edge.
_NO_SIBLING = -1
_END_OF_SET = -2


@dataclass(frozen=True, eq=False)
class SetList:
    """Set `j` is `members[starts[j] : starts[j + 1]]`, with no repeats. It need not be minimal."""

    n: int
    members: Int[np.ndarray, " memberships"]
    starts: Int[np.ndarray, " sets+1"]
    paths: bool = False
    """Whether these are path sets instead of cut sets."""

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> Int[np.ndarray, " sets"]:
        return np.diff(self.starts)

    def padded(
        self, fill: int, values: Int[np.ndarray, " memberships"] | None = None
    ) -> Int[np.ndarray, "sets largest"]:
        """A row for each set, with its members (or `values` in their place) and then `fill`."""
        rows = np.full((len(self), self.sizes.max(initial=0)), fill, np.int32)
        is_member = np.arange(rows.shape[1]) < self.sizes[:, None]
        rows[is_member] = self.members if values is None else values
        return rows

    @cached_property
    def ranks(self) -> Int[np.ndarray, " components"]:
        """An order of the components that keeps together those whose presence is correlated.

        Members of one subsystem then lie side by side, which is what lets the list be factored.
        """
        if len(self) <= _CLUSTERED_ABOVE_SETS or not 2 < self.n <= _MOST_CLUSTERED_COMPONENTS:
            first_use = np.full(self.n, len(self.members))
            np.minimum.at(first_use, self.members, np.arange(len(self.members)))
            return np.argsort(np.argsort(first_use, kind="stable"))
        from scipy.cluster import hierarchy
        from scipy.sparse import csr_array

        ones = np.ones(len(self.members))
        incidence = csr_array((ones, self.members, self.starts), (len(self), self.n))
        together = (incidence.T @ incidence).toarray()
        uses = np.diag(together)
        covariance = together - np.outer(uses, uses) / len(self)
        deviation = np.sqrt(np.maximum(np.diag(covariance), 1e-9))
        # Parts in parallel appear together and parts in series apart, so either sign is nearness.
        distance = 1 - np.abs(covariance) / np.outer(deviation, deviation)
        tree = hierarchy.linkage(np.maximum(distance[np.triu_indices(self.n, 1)], 0), "average")
        return np.argsort(hierarchy.leaves_list(tree))

    @cached_property
    def family(self) -> Diagram:
        """The list as a zero-suppressed diagram: a trie of the sets, with equal branches shared."""
        order = np.argsort(self.ranks)
        if len(self) == 0 or self.sizes.min() == 0:
            return Diagram.constant(self.n, min(len(self), 1), order, suppressed=True)
        rows = np.sort(self.padded(self.n, self.ranks[self.members]), axis=1)
        trie = _trie(np.where(rows == self.n, -1, rows))

        # An edge becomes a node, whose children are its first child and its next sibling.
        node_of_edge = np.zeros(len(trie.label) + TERMINALS, int)
        node_of_edge[_END_OF_SET] = 1
        columns = [np.zeros((3, TERMINALS), int)]
        size = TERMINALS
        bottom_up = np.argsort(-trie.label, kind="stable")
        for edges in np.split(bottom_up, np.flatnonzero(np.diff(trie.label[bottom_up])) + 1):
            # Edges of one label with the same two children are one node.
            children = node_of_edge[trie.child[edges]] * size + node_of_edge[trie.sibling[edges]]
            distinct, which = np.unique(children, return_inverse=True)
            var = np.full(len(distinct), order[trie.label[edges[0]]])
            columns.append(np.stack([var, *np.divmod(distinct, size)]))
            node_of_edge[edges] = size + which
            size += len(distinct)
        var, hi, lo = np.concatenate(columns, axis=1)
        return Diagram(self.n, var, hi, lo, node_of_edge[:1], (order,), suppressed=True)

    @cached_property
    def gates(self) -> Gates:
        """The list in factored form, with an AND and an OR for each node of its diagram."""
        builder = Builder(self.n)
        literals = [FALSE, TRUE]
        for var, hi, lo in self.family.inner_nodes():
            with_var = builder.all_of([component(var), literals[hi]])
            literals.append(builder.any_of([with_var, literals[lo]]))
        gates = builder.finish([literals[self.family.roots[0]]])
        return gates.dual().positive if self.paths else gates


class _Trie(NamedTuple):
    """The edges of a trie, of which edge 0 is the first from the root."""

    label: Int[np.ndarray, " edges"]
    child: Int[np.ndarray, " edges"]
    """The first edge below each."""
    sibling: Int[np.ndarray, " edges"]
    """The next edge from the same parent."""


def _trie(rows: Int[np.ndarray, "sets largest"]) -> _Trie:
    """The trie of sorted rows, padded with -1. A row that extends another is dropped."""
    rows = rows[np.lexsort(rows.T[::-1])]
    labels = []
    children: list[np.ndarray] = []
    siblings = []
    edges_above = 0
    unfinished = np.arange(len(rows))
    parent = np.zeros(len(rows), int)  # Each unfinished row's edge, among those of the last depth.
    for depth in range(rows.shape[1]):
        if not len(unfinished):
            break
        label = rows[unfinished, depth]
        starts_edge = np.concatenate([[True], (np.diff(label) != 0) | (np.diff(parent) != 0)])
        edge_of_row = np.cumsum(starts_edge) - 1
        first_rows = np.flatnonzero(starts_edge)
        edges = edges_above + np.arange(len(first_rows))

        has_sibling = np.concatenate([np.diff(parent[first_rows]) == 0, [False]])
        if children:
            is_first_child = np.concatenate([[True], ~has_sibling[:-1]])
            children[-1][parent[first_rows][is_first_child]] = edges[is_first_child]
        labels.append(label[first_rows])
        siblings.append(np.where(has_sibling, edges + 1, _NO_SIBLING))
        children.append(np.full(len(edges), _END_OF_SET))
        edges_above += len(edges)

        # The shortest row of an edge is its first. If that ends here, the others extend it.
        ends_here = np.ones(len(edges), bool)
        if depth + 1 < rows.shape[1]:
            ends_here = rows[unfinished[first_rows], depth + 1] < 0
        goes_on = ~ends_here[edge_of_row]
        unfinished = unfinished[goes_on]
        parent = edge_of_row[goes_on]
    return _Trie(np.concatenate(labels), np.concatenate(children), np.concatenate(siblings))
