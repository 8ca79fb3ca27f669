"""Operations on arrays whose last axis runs over trajectories, in the forms that XLA runs fastest
on a CPU.
"""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import Array, Key, PyTree, fusion_barrier, look_up, running_sum

_UNROLLED = 16


def total(rows: Array) -> Array:
    """The sum along the first axis."""
    rows = rows.astype(jnp.int32) if rows.dtype == bool else rows
    return reduce(jnp.add, rows) if 0 < len(rows) <= _UNROLLED else rows.sum(0, dtype=rows.dtype)


def least(rows: Array) -> Array:
    return reduce(jnp.minimum, rows) if len(rows) <= _UNROLLED else rows.min(0)


def index(size: int) -> np.ndarray:
    return np.arange(size, dtype=np.int32)[:, None]


def first(mask: Array) -> Array:
    """The first true row, or the number of rows if there is none."""
    return least(jnp.where(mask, index(len(mask)), np.int32(len(mask))))


def pick(weights: Array, u: Array) -> Array:
    """A row, with a chance proportional to its weight, from a uniform draw."""
    if len(weights) <= _UNROLLED:
        sums = list(accumulate(weights))
        return reduce(jnp.add, [(s < u * sums[-1]).astype(jnp.int32) for s in sums])
    ends = running_sum(weights)
    return total(ends < u * ends[-1])


def share(part: Array, whole: Array) -> Array:
    """`part / whole`, or 0 where `whole` is 0."""
    return jnp.where(whole > 0, part / jnp.where(whole > 0, whole, 1.0), 0.0)


def select(mask: Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(mask, x, y), a, b)


def take(tree: PyTree, positions: Array) -> PyTree:
    """The trajectories at `positions`. Work that is fused with a gather is not vectorised, so none
    is let in.
    """
    positions = fusion_barrier(positions)

    def columns(x: Array) -> Array:
        return look_up(
            jnp.ravel(x),
            positions if x.ndim == 1 else index(len(x)) * np.int32(x.shape[1]) + positions,
        )

    return fusion_barrier(jax.tree.map(columns, tree))


def uniforms(key: Key) -> Callable[[Array, int, int], Array]:
    """`draw(step, rows, lanes)`. Steps differ in one word of the key, which spares each a
    `fold_in`.
    """
    words = jax.random.bits(key, (2,), jnp.uint32)

    def draw(step: Array, rows: int, lanes: int) -> Array:
        stepped = words + np.array([0, 1], np.uint32) * step.astype(jnp.uint32)
        return fusion_barrier(
            random.uniform(jax.random.wrap_key_data(stepped, impl="threefry2x32"), (rows, lanes))
        )

    return draw
