"""The lifetime of a long list of cut sets: the least, over the sets, of their members' greatest.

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
from rarejax.core.arrays import ceil_div, fusion_barrier, look_up, next_power_of_two
from rarejax.core.types import AnyArray, Array, ArrayLike, Float, Int, UInt
from rarejax.structure.ranks import ranks
from rarejax.structure.set_list import SetList

# These affect speed alone. A list that is not long is padded to one size, so that it has one loop.
_MOST_SIDE_BY_SIDE = 64
_MOST_UNROLLED_MEMBERS = 48
_LONG_LIST = 1000
_SIZES_IN_A_LONG_LIST = 8

Table = Int[AnyArray, "steps members side_by_side"]


class SetKernel(eqx.Module):
    """The sets in consecutive parts, so that it also gives the lifetime of the first few parts.

    Checkpoints know it by its name and the order of its fields.

    Attributes:
        tables: The components of the sets of each padded size. `n` fills a set that is too short.
        ends: For each size: 0, and then the step at which each part ends.
        paths: Whether they are path sets.
    """

    tables: tuple[Table, ...]
    ends: Int[AnyArray, "sizes parts+1"]
    paths: bool = eqx.field(static=True)

    @classmethod
    def of(cls, sets: SetList, parts: Sequence[Int[np.ndarray, " _sets"]]) -> Self:
        """`parts` are arrays of the sets' positions. No set may be empty."""
        sizes = sets.sizes
        members = np.append(sets.members, np.int32(sets.n))  # Position -1 is the filler.
        side_by_side = min(_MOST_SIDE_BY_SIDE, max(next_power_of_two(len(sets) / 8), 2))
        stride = ceil_div(int(sizes.max()), _SIZES_IN_A_LONG_LIST if len(sets) > _LONG_LIST else 1)
        padded_sizes = sizes + -sizes % stride

        tables = []
        ends = []
        for padded_size in np.unique(padded_sizes):
            alike = [part[padded_sizes[part] == padded_size] for part in parts]
            # A part's last step repeats its last set, which changes no minimum.
            steps_of_part = [
                np.pad(some, (0, -len(some) % side_by_side), "edge").reshape(-1, 1, side_by_side)
                for some in alike
            ]
            chosen = np.concatenate(steps_of_part)
            place = np.arange(padded_size)[:, None]
            table = members[np.where(place < sizes[chosen], sets.starts[chosen] + place, -1)]
            # Any division into so many parts has the same shape, and so compiles once.
            most_steps = sum(map(len, alike)) // side_by_side + len(parts)
            tables.append(np.pad(table, ((0, most_steps - len(table)), (0, 0), (0, 0))))
            ends.append(np.cumsum([0, *map(len, steps_of_part)]))
        return cls(tuple(tables), np.array(ends, np.int32), sets.paths)

    @property
    def size(self) -> int:
        return sum(table.size for table in self.tables)

    @property
    def work(self) -> Float[AnyArray, " parts"]:
        """The members visited by the end of each part, padding included."""
        return np.array([table[0].size for table in self.tables], float) @ self.ends[:, 1:]

    def lifetimes(
        self,
        times: Float[Array, "components samples"],
        fewer: Int[ArrayLike, ""],
        more: Int[ArrayLike, ""],
    ) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
        """The lifetimes of the first `fewer` parts, and of the first `more`."""
        kernel = jax.tree.map(jnp.asarray, self)
        # Path sets swap the least and the greatest, and so does reversing the ranks.
        sign = -1 if self.paths else 1
        rank = ranks(sign * times, distinct=False)
        # The filler has rank 0, so it is never a set's greatest.
        rank_of = partial(look_up, fusion_barrier(jnp.pad(rank, ((0, 1), (0, 0)))))

        def add_step(
            table: Table, step: Int[Array, ""], least: UInt[Array, "side_by_side samples"]
        ) -> UInt[Array, "side_by_side samples"]:
            if table.shape[1] <= _MOST_UNROLLED_MEMBERS:
                greatest = reduce(jnp.maximum, map(rank_of, table[step]))
            else:
                greatest = rank_of(table[step]).max(0)
            return jnp.minimum(least, greatest)

        def add_parts(
            least: Array, span: Int[Array, "2"]
        ) -> tuple[Array, Float[Array, " samples"]]:
            for table, ends in zip(kernel.tables, kernel.ends, strict=True):
                least = loops.fori_loop(
                    ends[span[0]], ends[span[1]], partial(add_step, table), least
                )
            is_decisive = rank == fusion_barrier(least.min(0))
            return least, jnp.where(is_decisive, times, 0.0).max(0)

        shape = (self.tables[0].shape[2], times.shape[1])
        never = jnp.full(shape, np.iinfo(rank.dtype).max, rank.dtype)
        _, (of_fewer, of_more) = loops.scan(
            add_parts, never, jnp.array([[0, fewer], [fewer, more]])
        )
        return of_fewer, of_more
