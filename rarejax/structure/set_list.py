"""A structure given as an explicit list of cut sets or path sets, which may be very long."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rarejax.structure.diagram import Diagram
from rarejax.structure.gates import Builder, Gates, component

_CLUSTER_ABOVE = 200
_CLUSTER_MOST = 3000


@dataclass(frozen=True, eq=False)
class SetList:
    """Set `j` is `members[starts[j] : starts[j + 1]]`, without repeats. They need not be minimal."""

    n: int
    members: np.ndarray
    starts: np.ndarray
    paths: bool = False
    """Whether these are path sets instead of cut sets."""

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    def padded(self, fill: int, values: np.ndarray | None = None) -> np.ndarray:
        """One row for each set, holding its members (or `values` in their place) and then `fill`."""
        rows = np.full((len(self), self.sizes.max(initial=0)), fill, np.int32)
        rows[np.arange(rows.shape[1]) < self.sizes[:, None]] = (
            self.members if values is None else values
        )
        return rows

    @cached_property
    def ranks(self) -> np.ndarray:
        """An order of the components that keeps together those whose presence in a set is
        correlated.

        Members of one subsystem then lie side by side, which is what lets the list be factored.
        """
        if len(self) <= _CLUSTER_ABOVE or not 2 < self.n <= _CLUSTER_MOST:
            first = np.full(self.n, len(self.members))
            np.minimum.at(first, self.members, np.arange(len(self.members)))
            return np.argsort(np.argsort(first, kind="stable"))
        from scipy.cluster import hierarchy
        from scipy.sparse import csr_array

        table = csr_array(
            (np.ones(len(self.members)), self.members, self.starts), (len(self), self.n)
        )
        both = (table.T @ table).toarray()
        count = np.diag(both)
        covariance = both - np.outer(count, count) / len(self)
        spread = np.sqrt(np.maximum(np.diag(covariance), 1e-9))
        distance = 1 - np.abs(covariance) / np.outer(spread, spread)
        tree = hierarchy.linkage(np.maximum(distance[np.triu_indices(self.n, 1)], 0), "average")
        return np.argsort(hierarchy.leaves_list(tree))

    @cached_property
    def family(self) -> Diagram:
        """The list as a zero-suppressed diagram: a trie of the sorted sets, with equal branches
        shared.
        """
        n = self.n
        order = np.argsort(self.ranks)
        rows = np.sort(self.padded(n, self.ranks[self.members]), axis=1)
        if len(self) == 0 or self.sizes.min() == 0:
            none = np.zeros(2, int)
            return Diagram(
                n, none, none, none, np.array([min(len(self), 1)]), (order,), suppressed=True
            )
        rank, hi, lo = _trie(np.where(rows == n, -1, rows))
        node = np.concatenate(
            [np.zeros(len(rank), int), [1, 0]]
        )  # So that edge -1 is empty and -2 the base.
        columns = [np.zeros((3, 2), int)]
        size = 2
        by_rank = np.argsort(-rank, kind="stable")
        for edges in np.split(by_rank, np.flatnonzero(np.diff(rank[by_rank])) + 1):
            pairs, which = np.unique(node[hi[edges]] * size + node[lo[edges]], return_inverse=True)
            columns.append(
                np.stack([np.full(len(pairs), order[rank[edges[0]]]), *np.divmod(pairs, size)])
            )
            node[edges] = size + which
            size = size + len(pairs)
        var, hi, lo = np.concatenate(columns, axis=1)
        return Diagram(n, var, hi, lo, node[:1], (order,), suppressed=True)

    @cached_property
    def gates(self) -> Gates:
        family = self.family
        builder = Builder(self.n)
        value = [0, 1]
        for v, hi, lo in zip(
            family.var[2:].tolist(), family.hi[2:].tolist(), family.lo[2:].tolist(), strict=True
        ):
            value.append(builder.any_of([builder.all_of([component(v), value[hi]]), value[lo]]))
        gates = builder.finish([value[family.roots[0]]])
        return gates.dual().positive if self.paths else gates


def _trie(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's label, first child and next sibling, for sorted rows padded with -1. Edge 0 is
    the first.

    A missing sibling is -1, and the end of a set is -2. A set that extends another is dropped.
    """
    rows = rows[np.lexsort(rows.T[::-1])]
    labels = []
    children = list[np.ndarray]()
    siblings = []
    total = 0
    parent = np.zeros(len(rows), int)
    live = np.arange(len(rows))
    for depth in range(rows.shape[1]):
        if not len(live):
            break
        label = rows[live, depth]
        new = np.concatenate([[True], (np.diff(label) != 0) | (np.diff(parent) != 0)])
        edge = np.cumsum(new) - 1
        first = np.flatnonzero(new)
        same_parent = np.concatenate([np.diff(parent[first]) == 0, [False]])
        if children:
            eldest = np.flatnonzero(np.concatenate([[True], ~same_parent[:-1]]))
            children[-1][parent[first][eldest]] = total + eldest
        labels.append(label[first])
        siblings.append(np.where(same_parent, total + 1 + np.arange(len(first)), -1))
        children.append(np.full(len(first), -2))
        total += len(first)
        ends = (
            rows[live[first], depth + 1] < 0
            if depth + 1 < rows.shape[1]
            else np.ones(len(first), bool)
        )
        live = live[~ends[edge]]
        parent = edge[~ends[edge]]
    return np.concatenate(labels), np.concatenate(children), np.concatenate(siblings)
