"""Streaming samples through fixed-size blocks, so that memory does not grow with their number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from rarejax.core.arrays import Array, Key, PyTree, ceil_div


def merge(a: PyTree, b: PyTree) -> PyTree:
    """Two tallies joined: nodes with a `merge` method by it, booleans by or, and other arrays by sum."""

    def join(x: Any, y: Any) -> Any:
        if hasattr(x, "merge"):
            return x.merge(y)
        return x | y if jnp.result_type(x) == jnp.bool_ else x + y

    return jax.tree.map(join, a, b, is_leaf=lambda node: hasattr(node, "merge"))


def stream(draw: Callable[[Key, Array], PyTree], key: Key, n: int, block: int, multiple: int = 1) -> PyTree:
    """The merged tallies of `n` samples, drawn in equal blocks of at most about `block`.

    `draw(key, live)` draws `len(live)` samples, a `multiple`, and tallies those where `live` is true.
    Block `i` gets `fold_in(key, i)`. A tally of all zeros must be the empty one. Reverse mode draws
    each block again instead of storing it.
    """
    blocks = ceil_div(n, block)
    size = ceil_div(ceil_div(n, blocks), multiple) * multiple
    blocks = ceil_div(n, size)
    last = n - (blocks - 1) * size

    def tally(index: Array) -> PyTree:
        live = jnp.arange(size) < jnp.where(index == blocks - 1, last, size)
        return draw(jax.random.fold_in(key, index), live if last < size else jnp.ones(size, bool))

    if blocks == 1:
        return tally(jnp.int32(0))
    once = jax.jit(tally)
    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), once.eval_shape(jnp.int32(0)))

    def step(carry: tuple[Array, PyTree], _: None) -> tuple[tuple[Array, PyTree], None]:
        index, total = carry
        return (index + 1, merge(total, jax.checkpoint(once, prevent_cse=False)(index))), None

    return jax.lax.scan(step, (jnp.int32(0), empty), length=blocks)[0][1]
