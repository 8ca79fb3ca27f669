"""Pooling the blocks of many members at once, in float64 on the host.

The summaries' own `merge` and `read` are mapped over the members, and NumPy runs the result.
"""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import numpy as np

from rarejax.core.compiled import arrays_in
from rarejax.core.estimate import Estimate, without_summary
from rarejax.core.pooling import PooledRuns
from rarejax.core.staged import traced
from rarejax.core.trees import concatenated, member, stacked, write
from rarejax.core.types import Int, PyTree

# These affect speed alone. Up to the first, rows are taken singly, which spares tracing.
_MOST_ROWS_SINGLY = 8
_ROWS_AT_ONCE = 256


def _for_each_row(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    count = len(arrays_in(trees)[0])
    if count <= _MOST_ROWS_SINGLY:
        return stacked([function(*member(trees, row)) for row in range(count)])
    pieces = []
    for start in range(0, count, _ROWS_AT_ONCE):
        # The last row is repeated, so that there is one shape to trace.
        rows = member(trees, np.minimum(np.arange(start, start + _ROWS_AT_ONCE), count - 1))
        program = traced(_mapped, function, rows)
        route = program.compiled if program.whole.numpy_seconds == np.inf else program.on_numpy
        pieces.append(member(route(function, rows), slice(count - start)))
    return concatenated(pieces)


def _mapped(function: Callable[..., PyTree], trees: tuple[PyTree, ...]) -> PyTree:
    return eqx.filter_vmap(function)(*trees)


def merged(first: PooledRuns, second: PooledRuns) -> PooledRuns:
    return _for_each_row(PooledRuns.merge, first, second)


def merged_by_owner(runs: PooledRuns, owners: Int[np.ndarray, " runs"]) -> PooledRuns:
    """One pool for each owner, from runs that are in the order of their owners.

    Neighbours are merged in pairs, so the number of passes is the log of the most that one has.
    """
    while True:
        rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
        kept = np.flatnonzero(rank % 2 == 0)
        second = np.flatnonzero(rank % 2 == 1)
        if not len(second):
            return runs
        pairs = merged(member(runs, second - 1), member(runs, second))
        runs = member(runs, kept)
        write(runs, np.searchsorted(kept, second - 1), pairs)
        owners = owners[kept]


def _estimate(pool: PooledRuns) -> Estimate:
    return without_summary(pool.estimate())


def estimates(pools: PooledRuns) -> Estimate:
    """Those of each pool."""
    return replace(_for_each_row(_estimate, replace(pools, details=None)), details=pools.details)
