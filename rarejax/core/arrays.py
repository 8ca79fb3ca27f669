"""Moving between users' numbers, NumPy on the host and JAX."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, profile
from rarejax.core.types import AnyArray, Array, Int, PyTree, Shaped

_PLAIN = {np.ndarray, np.float64, np.int32, np.bool_, float, int}


def is_concrete(tree: PyTree) -> bool:
    """Whether the host can read every number in `tree`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and otherwise NumPy.

    NumPy stays in float64 whatever JAX's setting, and compiles nothing.
    """
    if len(trees) == 1 and type(trees[0]) is np.ndarray:  # The host's loops ask at every step.
        return np
    leaves = jax.tree.leaves(trees)
    if _PLAIN.issuperset(map(type, leaves)):
        return np
    return jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np


def stop_gradient(tree: PyTree) -> PyTree:
    """`stop_gradient` that leaves NumPy values on the host."""
    if namespace(tree) is np:
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def fusion_barrier(tree: PyTree) -> PyTree:
    """`tree`, computed once and held in memory.

    XLA on a CPU otherwise fuses work that looks cheap into each of its consumers, and so repeats
    it. Other devices get no barrier, since it would make them wait for the host.
    """
    if namespace(tree) is np or is_concrete(tree) or not profile.current().fusion_barriers:
        return tree
    # Nothing is fused across a conditional, and the barrier hides that this one has a single
    # outcome.
    always = jax.lax.optimization_barrier(jnp.ones((), bool))
    # An empty second branch would compile sooner, but XLA then spreads RESTART's small steps over
    # its threads.
    return loops.cond(always, lambda t: t, lambda t: jax.tree.map(jnp.zeros_like, t), tree)


def look_up(
    table: Shaped[AnyArray, "entries ..."], positions: Int[AnyArray, "..."]
) -> Shaped[Array, "..."]:
    """`table[positions]`, unchecked. They must be in range, and behind a `fusion_barrier`."""
    return (
        jnp.asarray(table).at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def add_at(
    totals: Shaped[Array, "entries ..."],
    positions: Int[AnyArray, "..."],
    values: Shaped[AnyArray, "..."],
) -> Shaped[Array, "entries ..."]:
    """`totals` with `values` added at `positions`, which must be in range."""
    return totals.at[positions].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def running_sum(
    rows: Shaped[AnyArray, "rows ..."], reverse: bool = False
) -> Shaped[Array, "rows ..."]:
    """The cumulative sum of the rows. On a CPU it compiles and runs faster than `jnp.cumsum`."""
    # A loop over whole rows suits any device, and a loop over single numbers only a CPU.
    if rows.ndim == 1 and not profile.current().scalar_sums:
        return jax.lax.cumsum(rows, reverse=reverse)

    def add(total: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        total = total + row
        return total, total

    _, sums = loops.scan(add, jnp.zeros_like(rows[0]), rows, reverse=reverse)
    return sums


def to_host(tree: PyTree) -> PyTree:
    """A copy of `tree` with NumPy leaves, the floats in float64."""

    def copy(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf":
            return np.array(leaf, np.float64 if leaf.dtype.kind == "f" else leaf.dtype)
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        return np.array(
            leaf, np.float64 if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype
        )

    return jax.tree.map(copy, tree)


def narrowed(tree: PyTree) -> PyTree:
    """`tree`, with its NumPy arrays in the types that JAX would give them at this moment."""

    def narrow(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic):
            return leaf
        with np.errstate(over="ignore"):
            return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.map(narrow, tree)


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """`options`, with NumPy's scalars as Python's, so that either form means the same."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in options.items()
    }


def float_type() -> np.dtype:
    """The float type that JAX computes in at this moment."""
    return jnp.result_type(float)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def next_power_of_two(n: float) -> int:
    """Padding to these keeps the number of compiled shapes small."""
    return 1 << max(int(np.ceil(n)) - 1, 0).bit_length()
