"""Streaming samples through fixed-size blocks, so that memory does not grow with their number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import ceil_div, namespace
from rarejax.core.types import Array, Bool, Int, Key, PyTree

_DIVISORS_TRIED = 10_000


def merge(a: PyTree, b: PyTree) -> PyTree:
    """Two samples' statistics joined: by a node's `merge` method, by OR if Boolean, else by sum."""

    def join(x: Any, y: Any) -> Any:
        if hasattr(x, "merge"):
            return x.merge(y)
        return x | y if namespace(x).result_type(x) == np.bool_ else x + y

    return jax.tree.map(join, a, b, is_leaf=lambda node: hasattr(node, "merge"))


def stream(
    draw: Callable[[Key, Bool[Array, " samples"]], PyTree],
    key: Key,
    n: int,
    block: int,
    multiple: int = 1,
) -> PyTree:
    """The merged statistics of `n` samples, drawn in equal blocks.

    Args:
        draw: `draw(key, mask)` draws `len(mask)` samples, and gives the statistics of those where
            `mask` is true. Statistics that are all zeros must be those of an empty sample.
        key: Block `i` gets `fold_in(key, i)`.
        n: The number of samples.
        block: About the most samples in a block.
        multiple: A number that must divide the size of a block.
    """

    def draw_masked(key: Key, size: int, counted: Any) -> PyTree:
        is_full = isinstance(counted, int) and counted == size
        return draw(key, jnp.ones(size, bool) if is_full else jnp.arange(size) < counted)

    return stream_counted(draw_masked, key, n, block, multiple)


class _Streaming(NamedTuple):
    block: Int[Array, ""]
    statistics: PyTree


def stream_counted(
    draw: Callable[[Key, int, Any], PyTree], key: Key, n: int, block: int, multiple: int
) -> PyTree:
    """Like `stream`, but `draw(key, size, counted)` keeps the first `counted` of `size` samples."""
    size = ceil_div(ceil_div(n, ceil_div(n, block)), multiple) * multiple
    blocks = ceil_div(n, size)
    in_last = n - (blocks - 1) * size

    def draw_block(index: Int[Array, ""]) -> PyTree:
        counted = size if in_last == size else jnp.where(index == blocks - 1, in_last, size)
        return draw(jax.random.fold_in(key, index), size, counted)

    if blocks == 1:
        return draw_block(jnp.int32(0))

    # Under jit, the shapes and the loop share one trace.
    traced_once = jax.jit(draw_block)
    shapes = traced_once.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def add_block(state: _Streaming, _: None) -> tuple[_Streaming, None]:
        following = state.block + 1
        # Reverse mode draws each block again, instead of storing them all.
        statistics = jax.checkpoint(traced_once, prevent_cse=False)(state.block)
        return _Streaming(following, merge(state.statistics, statistics)), None

    last, _ = loops.scan(add_block, _Streaming(jnp.int32(0), empty), length=blocks)
    return last.statistics


def equal_parts(total: int, most: int, fewest: int = 1) -> tuple[int, int]:
    """At least `fewest` parts, and their size, which is no more than `most`.

    Their product is `total` if it has a divisor nearby, and otherwise just under it.
    """
    fewest = min(max(ceil_div(total, most), fewest), total)
    candidates = range(fewest, min(2 * fewest, fewest + _DIVISORS_TRIED) + 1)
    parts = next((parts for parts in candidates if total % parts == 0), fewest)
    return parts, total // parts
