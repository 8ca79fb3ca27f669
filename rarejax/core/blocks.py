"""Streaming samples through fixed-size blocks, so that memory does not grow with their number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, Key, PyTree, ceil_div, namespace


def merge(a: PyTree, b: PyTree) -> PyTree:
    """Two tallies joined: nodes with a `merge` method by it, booleans by or, and other arrays by
    sum.
    """

    def join(x: Any, y: Any) -> Any:
        if hasattr(x, "merge"):
            return x.merge(y)
        return x | y if namespace(x).result_type(x) == np.bool_ else x + y

    return jax.tree.map(join, a, b, is_leaf=lambda node: hasattr(node, "merge"))


def stream(
    draw: Callable[[Key, Array], PyTree], key: Key, n: int, block: int, multiple: int = 1
) -> PyTree:
    """The merged tallies of `n` samples, drawn in equal blocks of at most about `block`.

    `draw(key, live)` draws `len(live)` samples, a `multiple`, and tallies those where `live` is
    true. Block `i` gets `fold_in(key, i)`. A tally of all zeros must be the empty one. Reverse mode
    draws each block again instead of storing it.
    """

    def masked(key: Key, size: int, count: Any) -> PyTree:
        return draw(
            key,
            jnp.ones(size, bool)
            if isinstance(count, int) and count == size
            else jnp.arange(size) < count,
        )

    return stream_counted(masked, key, n, block, multiple)


def stream_counted(
    draw: Callable[[Key, int, Any], PyTree], key: Key, n: int, block: int, multiple: int
) -> PyTree:
    """Like `stream`, but `draw(key, size, count)` draws `size` samples and tallies the first
    `count`.
    """
    blocks = ceil_div(n, block)
    size = ceil_div(ceil_div(n, blocks), multiple) * multiple
    blocks = ceil_div(n, size)
    last = n - (blocks - 1) * size

    def tally(index: Array) -> PyTree:
        count = size if last == size else jnp.where(index == blocks - 1, last, size)
        return draw(jax.random.fold_in(key, index), size, count)

    if blocks == 1:
        return tally(jnp.int32(0))
    once = jax.jit(tally)
    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), once.eval_shape(jnp.int32(0)))

    def step(carry: tuple[Array, PyTree], _: None) -> tuple[tuple[Array, PyTree], None]:
        index, total = carry
        return (index + 1, merge(total, jax.checkpoint(once, prevent_cse=False)(index))), None

    return loops.scan(step, (jnp.int32(0), empty), length=blocks)[0][1]


def equal_parts(total: int, most: int, fewest: int = 1) -> tuple[int, int]:
    """`(parts, size)` with `size <= most`, whose product is `total` if a nearby divisor allows, or
    just under.
    """
    fewest = min(max(ceil_div(total, most), fewest), total)
    parts = next(
        (k for k in range(fewest, min(2 * fewest, fewest + 10_000) + 1) if total % k == 0), fewest
    )
    return parts, total // parts
