"""The lifetime of a long list of sets: the least, over cut sets, of the greatest lifetime among their members.

It works on the ranks of the lifetimes, which fit in a byte for up to 254 components, so that one
instruction serves 32 samples or more. Sets of like size go side by side, and a step takes a few members
of each. One loop runs the steps, so compile time does not follow the length of the list.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, ceil_div, next_power_of_two, stored
from rarejax.structure.ranks import ranks
from rarejax.structure.set_list import SetList

_MEMBERS, _SIDE_BY_SIDE = 8, 64


class SetKernel(eqx.Module):
    """The sets in consecutive parts, so that it also gives the lifetime of the first so many parts."""

    steps: Array
    """Components, by step, member and set. `n` fills a set that is too short."""
    opens: Array
    """Whether a step takes the first members of its sets."""
    ends: Array
    """0, and then the step at which each part ends."""
    paths: bool = eqx.field(static=True)

    @classmethod
    def of(cls, sets: SetList, parts: Sequence[np.ndarray]) -> Self:
        """`parts` are arrays of the sets' positions. No set or part may be empty."""
        sizes, members = sets.sizes, np.append(sets.members, np.int32(sets.n))
        width = min(_SIDE_BY_SIDE, max(next_power_of_two(len(sets) / 8), 2))
        depth = min(_MEMBERS, int(sizes.max()))
        steps, opens, ends = [], [], [0]
        for part in parts:
            part = part[np.argsort(sizes[part], kind="stable")]
            groups = np.pad(part, (0, -len(part) % width), "edge").reshape(-1, width)
            lengths = -(-sizes[groups[:, -1]] // depth)
            for length in np.unique(lengths):
                chosen, place = groups[lengths == length][:, None, :], np.arange(length * depth)[:, None]
                at = np.where(place < sizes[chosen], sets.starts[chosen] + place, -1)
                steps.append(members[at].reshape(-1, depth, width))
                opens.append(np.arange(len(steps[-1])) % length == 0)
            ends.append(sum(map(len, opens)))
        room = -ends[-1] % ceil_div(
            next_power_of_two(ends[-1]), 8
        )  # So that other orders have the same shape.
        padded = (
            np.pad(np.concatenate(steps), ((0, room), (0, 0), (0, 0))),
            np.pad(np.concatenate(opens), (0, room)),
        )
        return cls(*padded, np.array(ends, np.int32), sets.paths)

    def lifetimes(self, times: Array, fewer: Array, more: Array) -> tuple[Array, Array]:
        """The lifetimes of the first `fewer` parts and of the first `more`, for `times` of shape `(n, samples)`."""
        kernel, sign = jax.tree.map(jnp.asarray, self), -1 if self.paths else 1  # Path sets swap min and max.
        rank = ranks(sign * times, distinct=False)
        rows, top = stored(jnp.pad(rank, ((0, 1), (0, 0)))), np.iinfo(rank.dtype).max

        def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            taken = (
                rows.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
                for row in kernel.steps[i]
            )
            # The sets that ended at the last step are counted now, so that XLA gathers each row only once.
            fresh = -kernel.opens[i].astype(rank.dtype)
            return reduce(jnp.maximum, taken, state[0] & ~fresh), jnp.minimum(state[1], state[0] | ~fresh)

        def part(state: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], Array]:
            state = jax.lax.fori_loop(span[0], span[1], step, state)
            critical = stored(jnp.minimum(*state).min(0))
            return state, jnp.where(rank == critical, times, 0.0).max(0)

        shape, (middle, end) = (self.steps.shape[2], times.shape[1]), kernel.ends[jnp.stack([fewer, more])]
        start = (jnp.full(shape, top, rank.dtype),) * 2
        return tuple(jax.lax.scan(part, start, jnp.array([[0, middle], [middle, end]]))[1])
