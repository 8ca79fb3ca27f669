"""The lifetime of a long list of sets: the least, over cut sets, of the greatest lifetime among
their members.

It works on the ranks of the lifetimes, which fit in a byte for up to 254 components, so that one
instruction serves 32 samples or more. Sets are padded to a few sizes, and each size has one loop
whose step takes many sets side by side. So compile time does not follow the length of the list.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, ceil_div, fusion_barrier, look_up, next_power_of_two
from rarejax.structure.ranks import ranks
from rarejax.structure.set_list import SetList

_SIDE_BY_SIDE = 64
_UNROLLED = 48


class SetKernel(eqx.Module):
    """The sets in consecutive parts, so that it also gives the lifetime of the first so many parts."""

    tables: tuple[Array, ...]
    """For each padded size, the components by step, member and set. `n` fills a set that is too
    short.
    """
    ends: Array
    """For each size: 0, and then the step at which each part ends."""
    paths: bool = eqx.field(static=True)

    @classmethod
    def of(cls, sets: SetList, parts: Sequence[np.ndarray]) -> Self:
        """`parts` are arrays of the sets' positions. No set may be empty."""
        sizes = sets.sizes
        members = np.append(sets.members, np.int32(sets.n))
        width = min(_SIDE_BY_SIDE, max(next_power_of_two(len(sets) / 8), 2))
        stride = ceil_div(int(sizes.max()), 8 if len(sets) > 1000 else 1)
        depths = -(-sizes // stride) * stride
        tables = []
        ends = []
        for depth in np.unique(depths):
            alike = [part[depths[part] == depth] for part in parts]
            groups = [
                np.pad(some, (0, -len(some) % width), "edge").reshape(-1, 1, width)
                for some in alike
            ]
            chosen = np.concatenate(groups)
            place = np.arange(depth)[:, None]
            steps = members[np.where(place < sizes[chosen], sets.starts[chosen] + place, -1)]
            room = (
                sum(map(len, alike)) // width + len(parts) - len(steps)
            )  # So that any order has one shape.
            tables.append(np.pad(steps, ((0, room), (0, 0), (0, 0))))
            ends.append(np.cumsum([0, *map(len, groups)]))
        return cls(tuple(tables), np.array(ends, np.int32), sets.paths)

    @property
    def size(self) -> int:
        return sum(table.size for table in self.tables)

    @property
    def work(self) -> Array:
        """The members visited by the end of each part, padding included."""
        return np.array([table[0].size for table in self.tables], float) @ self.ends[:, 1:]

    def lifetimes(self, times: Array, fewer: Array, more: Array) -> tuple[Array, Array]:
        """The lifetimes of the first `fewer` parts and of the first `more`, for `times` of shape
        `(n, samples)`.
        """
        # Path sets swap min and max.
        kernel = jax.tree.map(jnp.asarray, self)
        sign = -1 if self.paths else 1
        rank = ranks(sign * times, distinct=False)
        take = partial(look_up, fusion_barrier(jnp.pad(rank, ((0, 1), (0, 0)))))

        def step(table: Array, i: Array, best: Array) -> Array:
            short = table.shape[1] <= _UNROLLED
            return jnp.minimum(
                best, reduce(jnp.maximum, map(take, table[i])) if short else take(table[i]).max(0)
            )

        def part(best: Array, span: Array) -> tuple[Array, Array]:
            for table, ends in zip(kernel.tables, kernel.ends, strict=True):
                best = loops.fori_loop(ends[span[0]], ends[span[1]], partial(step, table), best)
            return best, jnp.where(rank == fusion_barrier(best.min(0)), times, 0.0).max(0)

        start = jnp.full(
            (self.tables[0].shape[2], times.shape[1]), np.iinfo(rank.dtype).max, rank.dtype
        )
        return tuple(loops.scan(part, start, jnp.array([[0, fewer], [fewer, more]]))[1])
