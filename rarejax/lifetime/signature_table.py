"""The share of states that have failed, for each number of failed components of each type."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import Array, Key
from rarejax.core.blocks import stream
from rarejax.structure.circuit import Kernel
from rarejax.structure.diagram import Diagram
from rarejax.structure.ranks import ranks
from rarejax.system import bitsliced

_MOST_WORK = 3e8


def counted(diagram: Diagram, kinds: np.ndarray) -> np.ndarray | None:
    """Exactly, from a diagram without modules, or `None` if that would take long.

    The components join one at a time from the bottom, and each node that is still needed keeps its
    table.
    """
    shape = tuple(np.bincount(kinds) + 1)
    order = diagram.orders[-1][::-1]
    order = np.concatenate([order, np.setdiff1d(np.arange(len(kinds)), order)]).astype(int)
    born = np.concatenate([[-1, -1], np.argsort(order)[diagram.var[2:]]])
    needed = np.full(len(diagram), -1)  # The last step that reads each node.
    for children in (diagram.hi, diagram.lo):
        np.maximum.at(needed, children[2:], born[2:])
    needed[diagram.roots[-1]] = len(order)
    if (
        float(np.maximum(needed - born, 0).sum()) * math.prod(shape) > _MOST_WORK
        or len(order) > 1000
    ):
        return None
    nodes = np.arange(2)
    tables = np.arange(2.0).reshape(2, *[1] * len(shape))
    every = np.ones([1] * len(shape))

    def joined(failed: np.ndarray, working: np.ndarray, axis: int) -> np.ndarray:
        before, after = (
            [ends if a == axis else (0, 0) for a in range(failed.ndim)] for ends in ((1, 0), (0, 1))
        )
        return np.pad(failed, before) + np.pad(working, after)

    for step, component in enumerate(order):
        alive = np.flatnonzero((born <= step) & (needed > step))
        hi, lo = (
            np.searchsorted(nodes, np.where(born[alive] == step, to[alive], alive))
            for to in (diagram.hi, diagram.lo)
        )
        nodes = alive
        tables = joined(tables[hi], tables[lo], kinds[component] + 1)
        every = joined(every, every, kinds[component])
    return tables[0] / every


def sampled(key: Key, kernel: Kernel, kinds: np.ndarray, n: int) -> Array:
    """From `n` random orders of failure within each type, every cell being tried on each."""
    shape = tuple(np.bincount(kinds) + 1)
    cells = math.prod(shape)
    earlier = np.concatenate([[0], np.cumsum(np.bincount(kinds))])[kinds]
    failures = jnp.stack(jnp.unravel_index(jnp.arange(cells), shape))[kinds]

    def tally(key: Key, live: Array) -> Array:
        order = ranks(random.uniform(key, (len(kinds), len(live))) + kinds[:, None] * 2.0).astype(
            jnp.int32
        )
        states = bitsliced.pack((order - earlier[:, None])[:, None, :] <= failures[:, :, None])
        fails = kernel.fails(states.reshape(len(kinds), -1)).reshape(cells, -1)
        return bitsliced.count(fails & bitsliced.pack(live))

    block = bitsliced.width() * max(bitsliced.batch_words(kernel) // cells, 1)
    return jax.lax.stop_gradient(stream(tally, key, n, block, bitsliced.width())).reshape(shape) / n
