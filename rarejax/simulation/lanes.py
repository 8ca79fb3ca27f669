"""Operations on arrays whose last axis runs over lanes, in the forms that suit XLA on a CPU.

A lane holds one trajectory. The first axis is usually short, and XLA vectorises a chain of
operations on whole rows much better than a reduction along that axis.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile, random
from rarejax.core.arrays import add_at, fusion_barrier, look_up, running_sum
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, PyTree, Shaped

# Reductions over up to this many rows are written out. More would be slow to compile.
_MOST_UNROLLED_ROWS = 16


def sum_rows(rows: Shaped[AnyArray, "rows lanes"]) -> Shaped[Array, " lanes"]:
    """The sum along the first axis. Booleans are counted."""
    if rows.dtype == bool:
        rows = rows.astype(jnp.int32)
    if 0 < len(rows) <= _MOST_UNROLLED_ROWS:
        return reduce(jnp.add, rows)
    return rows.sum(0, dtype=rows.dtype)


def min_rows(rows: Shaped[AnyArray, "rows lanes"]) -> Shaped[Array, " lanes"]:
    """The minimum along the first axis."""
    if len(rows) <= _MOST_UNROLLED_ROWS:
        return reduce(jnp.minimum, rows)
    return rows.min(0)


def row_numbers(rows: int) -> Int[AnyArray, "rows 1"]:
    """The column 0, 1, ..., which broadcasts against the lanes."""
    return np.arange(rows, dtype=np.int32)[:, None]


def first_true(mask: Bool[Array, "rows lanes"]) -> Int[Array, " lanes"]:
    """The number of the first true row, or the number of rows if there is none."""
    return min_rows(jnp.where(mask, row_numbers(len(mask)), np.int32(len(mask))))


def categorical(
    weights: Float[Array, "rows lanes"], u: Float[Array, " lanes"]
) -> Int[Array, " lanes"]:
    """The number of a row, drawn in proportion to its weight by inverting the uniform `u`."""
    if len(weights) <= _MOST_UNROLLED_ROWS:
        partial_sums = list(accumulate(weights))
        passed = [(partial < u * partial_sums[-1]).astype(jnp.int32) for partial in partial_sums]
        return reduce(jnp.add, passed)
    cumulative = running_sum(weights)
    return sum_rows(cumulative < u * cumulative[-1])


def add_to_bins(
    totals: Float[Array, " bins"], bins: Int[AnyArray, " lanes"], values: Float[Array, " lanes"]
) -> Float[Array, " bins"]:
    """`totals`, with each lane's value added to its bin."""
    copies = profile.current().bin_copies
    if copies == 1 or values.size <= copies * len(totals):
        return add_at(totals, bins, values)
    # A GPU's threads take turns at a bin that they share, so neighbours get copies of their own.
    copy = jnp.arange(len(values), dtype=jnp.int32) % copies
    spread = add_at(jnp.zeros(copies * len(totals)), copy * len(totals) + bins, values)
    return totals + spread.reshape(copies, -1).sum(0)


def safe_divide(
    numerator: Shaped[AnyArray, "..."], denominator: Shaped[AnyArray, "..."]
) -> Float[Array, "..."]:
    """The quotient, or 0 where the denominator is not positive."""
    # The inner `where` keeps a division by zero out of the gradient.
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1.0), 0.0)


def select(mask: Bool[AnyArray, "*lanes"], if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where`, leaf by leaf."""
    return jax.tree.map(lambda x, y: jnp.where(mask, x, y), if_true, if_false)


def take_lanes(tree: PyTree, positions: Int[Array, " taken"]) -> PyTree:
    """The lanes at `positions` of every leaf."""
    # Work that XLA fuses with a gather is not vectorised, so barriers keep it out on both sides.
    positions = fusion_barrier(positions)

    def gather(leaf: Shaped[Array, "*rows lanes"]) -> Shaped[Array, "*rows taken"]:
        if leaf.ndim == 1:
            return look_up(leaf, positions)
        *rows, lanes = leaf.shape
        row_starts = row_numbers(math.prod(rows)).reshape(*rows, 1) * np.int32(lanes)
        return look_up(jnp.ravel(leaf), row_starts + positions)

    return fusion_barrier(jax.tree.map(gather, tree))


def uniform_stream(
    key: Key, rows: int, lanes: int
) -> Callable[[Int[Array, ""]], Float[Array, "rows lanes"]]:
    """A function from the number of a step to that step's uniform numbers."""
    words = jax.random.bits(key, (2,), jnp.uint32)

    def uniforms(step: Int[Array, ""]) -> Float[Array, "rows lanes"]:
        # The steps' keys differ in their second word, which spares each step a `fold_in`.
        step_words = words + np.array([0, 1], np.uint32) * step.astype(jnp.uint32)
        step_key = jax.random.wrap_key_data(step_words, impl="threefry2x32")
        return fusion_barrier(random.uniform(step_key, (rows, lanes)))

    return uniforms
