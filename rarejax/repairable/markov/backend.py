"""The few operations that NumPy and JAX spell differently, so that each solver is written once.

On NumPy arrays a small chain is solved in less time than tracing would take.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import clock, loops
from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float, Int, PyTree


def sum_by(
    places: Int[AnyArray, " terms"], terms: Float[AnyArray, " terms"], size: int
) -> Float[AnyArray, " size"]:
    """The sum of the terms that have each place."""
    if namespace(terms) is np:
        return np.bincount(places, terms, size)
    return jax.ops.segment_sum(terms, places, size)


def added(totals: AnyArray, places: Any, terms: AnyArray) -> AnyArray:
    """`totals` with the terms added at their places. A NumPy array is changed in place."""
    if namespace(totals, terms) is np:
        np.add.at(totals, places, terms)
        return totals
    return jnp.asarray(totals).at[places].add(terms)


def product(a: AnyArray, b: AnyArray) -> AnyArray:
    """`a @ b`, which a GPU would otherwise round to fewer digits than float32 has."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def ratio(numerator: Any, denominator: Any) -> Any:
    """The quotient, or 0 where the denominator is not positive."""
    xp = namespace(numerator, denominator)
    # The inner `where` keeps a division by zero out of the gradient.
    return xp.where(denominator > 0, numerator / xp.where(denominator > 0, denominator, 1.0), 0.0)


def fold(step: Callable[[Any, Any], Any], state: PyTree, rows: PyTree) -> PyTree:
    """`state = step(state, row)` for each row along the first axis."""
    if namespace(state) is not np:
        return loops.scan(lambda state, row: (step(state, row), None), state, rows)[0]
    leaves, tree = jax.tree.flatten(rows)
    for row in zip(*leaves, strict=True):
        state = step(state, jax.tree.unflatten(tree, row))
    return state


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], state: PyTree) -> PyTree:
    if namespace(state) is not np:
        return loops.while_loop(going, step, state)
    while going(state):
        clock.check()
        state = step(state)
    return state


def for_each(xp: Any, function: Callable[[Any], PyTree], rows: AnyArray) -> PyTree:
    """The results for each row, stacked. One is in memory at a time, even under `grad`."""
    if xp is not np:
        return jax.lax.map(jax.checkpoint(function), rows)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, rows))
