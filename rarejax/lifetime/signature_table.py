"""The share of states that fail the system, for each number of failed components of each type.

This table is 1 - Φ with its axes reversed. It is kept in terms of failure so that a small
probability is not lost in a subtraction. `type_of` gives each component's type, from 0.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.blocks import stream
from rarejax.core.types import Array, Bool, Float, Int, Key
from rarejax.structure.circuit import Kernel
from rarejax.structure.diagram import Diagram
from rarejax.structure.ranks import ranks
from rarejax.system import bitsliced

# Tuned: the most additions that counting may take, beyond which sampling answers sooner. Checked on
# the signatures in tests/lifetime/test_survival_signature.py.
_MOST_ADDITIONS = 3e8

# Derived: n components have 2 ** n states, and float64 reaches 2 ** 1024.
_MOST_COMPONENTS = 1000


def table_shape(type_of: Int[np.ndarray, " components"]) -> tuple[int, ...]:
    return tuple(int(members) + 1 for members in np.bincount(type_of))


def count_table(
    diagram: Diagram, type_of: Int[np.ndarray, " components"]
) -> Float[np.ndarray, "*table"] | None:
    """The exact table from a diagram without modules, or `None` if it would take too long.

    The components join one at a time, from the bottom of the diagram. A node's table counts those
    states of the components so far that lead from it to failure. When a component of type k joins,

        table(node)[j] = table(node if it has failed)[j - e_k] + table(node if it works)[j].
    """
    shape = table_shape(type_of)
    tested = diagram.orders[-1][::-1]
    irrelevant = np.setdiff1d(np.arange(len(type_of)), tested)
    order = np.concatenate([tested, irrelevant]).astype(int)

    # A node's table is kept from the step that makes it to the last step that reads it. The first
    # two nodes are the terminals, working and failed.
    made_at = np.concatenate([[-1, -1], np.argsort(order)[diagram.var[2:]]])
    last_read_at = np.full(len(diagram), -1)
    for children in (diagram.hi, diagram.lo):
        np.maximum.at(last_read_at, children[2:], made_at[2:])
    last_read_at[diagram.roots[-1]] = len(order)
    additions = float(np.maximum(last_read_at - made_at, 0).sum()) * math.prod(shape)
    if additions > _MOST_ADDITIONS or len(order) > _MOST_COMPONENTS:
        return None

    nodes = np.arange(2)
    failing_states = np.arange(2.0).reshape(2, *[1] * len(shape))
    all_states = np.ones([1] * len(shape))
    for step, component in enumerate(order):
        kept = np.flatnonzero((made_at <= step) & (last_read_at > step))
        # A node that does not test this component is its own successor, either way.
        tests_it = made_at[kept] == step
        if_failed = np.searchsorted(nodes, np.where(tests_it, diagram.hi[kept], kept))
        if_working = np.searchsorted(nodes, np.where(tests_it, diagram.lo[kept], kept))
        axis = type_of[component]
        failing_states = _join(failing_states[if_failed], failing_states[if_working], axis + 1)
        all_states = _join(all_states, all_states, axis)
        nodes = kept
    return failing_states[0] / all_states  # Only the root is left.


def _join(
    if_failed: Float[np.ndarray, "..."], if_working: Float[np.ndarray, "..."], axis: int
) -> Float[np.ndarray, "..."]:
    """The counts with one more component, whose failure moves a state one place along `axis`."""

    def padding(widths: tuple[int, int]) -> list[tuple[int, int]]:
        return [widths if other == axis else (0, 0) for other in range(if_failed.ndim)]

    return np.pad(if_failed, padding((1, 0))) + np.pad(if_working, padding((0, 1)))


def sample_table(
    key: Key, kernel: Kernel, type_of: Int[np.ndarray, " components"], n: int
) -> Float[Array, "*table"]:
    """The table from `n` random orders of failure within each type.

    The first j components of a random order are a uniform choice of j. So one order gives a state
    for every cell of the table.
    """
    shape = table_shape(type_of)
    cells = math.prod(shape)
    components = len(type_of)
    in_earlier_types = np.concatenate([[0], np.cumsum(np.bincount(type_of))])[type_of]
    failed_of_own_type = jnp.stack(jnp.unravel_index(jnp.arange(cells), shape))[type_of]

    def count_failures(key: Key, mask: Bool[Array, " samples"]) -> Int[Array, " cells"]:
        # The offsets keep the types apart, so that one ranking orders each of them.
        priorities = random.uniform(key, (components, len(mask))) + type_of[:, None] * 2.0
        rank_in_type = ranks(priorities).astype(jnp.int32) - in_earlier_types[:, None]
        states = bitsliced.pack(rank_in_type[:, None, :] <= failed_of_own_type[:, :, None])
        fails = kernel.fails(states.reshape(components, -1)).reshape(cells, -1)
        return bitsliced.count(fails & bitsliced.pack(mask))

    block = bitsliced.width() * max(bitsliced.batch_words(kernel) // cells, 1)
    failures = stream(count_failures, key, n, block, multiple=bitsliced.width())
    return jax.lax.stop_gradient(failures).reshape(shape) / n
