"""Operations that NumPy and JAX spell differently, for algorithms that are written once for both.

Such an algorithm takes `xp = namespace(...)` from its arrays. In a pure estimator they are JAX's,
and it is traced. In the driver's pilots they are NumPy's, and it runs at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import elementary, loops, normal, products
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.types import AnyArray, Bool, Float, Int, PyTree, Shaped

_Elementwise = Callable[[elementary.Real], elementary.Real]


def _either(on_numpy: _Elementwise, on_jax: _Elementwise) -> _Elementwise:
    return lambda x: on_numpy(x) if namespace(x) is np else on_jax(x)


log = _either(np.log, elementary.log)
log1mexp = _either(elementary.numpy_log1mexp, elementary.log1mexp)
normal_logcdf = _either(normal.numpy_logcdf, normal.logcdf)
normal_ilogcdf = _either(normal.numpy_ilogcdf, normal.ilogcdf)


def log_sum_exp(logs: Float[AnyArray, "..."], axis: int = -1) -> Float[AnyArray, "..."]:
    if namespace(logs) is jnp:
        return elementary.log_sum_exp(logs, axis)
    largest = logs.max(axis, keepdims=True)
    largest = np.where(np.isfinite(largest), largest, 0.0)
    return np.log(np.exp(logs - largest).sum(axis)) + largest.squeeze(axis)


def softmax(logs: Float[AnyArray, "..."], axis: int = -1) -> Float[AnyArray, "..."]:
    weights = namespace(logs).exp(logs - stop_gradient(logs.max(axis, keepdims=True)))
    return weights / weights.sum(axis, keepdims=True)


def matmul(a: Float[AnyArray, "..."], b: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """The product of two matrices, in full precision, which is not an accelerator's default."""
    if namespace(a, b) is jnp:
        return jnp.matmul(a, b, precision="highest")
    return products.on_one_thread(a, b)


def column_dots(
    a: Float[AnyArray, "rows columns"], b: Float[AnyArray, "rows columns"]
) -> Float[AnyArray, " columns"]:
    """The dot product of each column of `a` with that of `b`."""
    return np.einsum("ij,ij->j", a, b) if namespace(a, b) is np else (a * b).sum(0)


def cholesky(matrix: Float[AnyArray, "d d"]) -> Float[AnyArray, "d d"]:
    """The lower factor, or NaN if there is none."""
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def with_set(
    array: Shaped[AnyArray, "*shape"], index: Any, values: Shaped[AnyArray, "..."]
) -> Shaped[AnyArray, "*shape"]:
    """`array`, with `values` at `index`."""
    if namespace(array, index, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    result = np.array(array)
    result[index] = values
    return result


def totals_by(
    bins: Int[AnyArray, " items"], values: Float[AnyArray, " items"], count: int
) -> Float[AnyArray, " count"]:
    """The sum of the `values` in each of `count` bins."""
    if namespace(bins, values) is np:
        return np.bincount(bins, values, count)
    return jnp.zeros(count).at[bins].add(values)


def scan(
    step: Callable[[Any, Any], Any], state: PyTree, rows: PyTree = None, length: int | None = None
) -> Any:
    """`jax.lax.scan` over one array of `rows`, or Python's own loop if all arrays are NumPy's."""
    if namespace(state, rows) is jnp:
        return loops.scan(step, state, rows, length=length)
    outputs = []
    for row in [None] * (length or 0) if rows is None else rows:
        state, output = step(state, row)
        outputs.append(output)
    return state, jax.tree.map(lambda *leaves: np.array(leaves), *outputs)


def while_loop(
    going: Callable[[Any], Bool[AnyArray, ""]], step: Callable[[Any], Any], state: PyTree
) -> Any:
    """`jax.lax.while_loop`, or Python's own if `state` is NumPy's. No gradient passes through."""
    if namespace(state) is jnp:
        return loops.while_loop(
            going, lambda state: stop_gradient(step(state)), stop_gradient(state)
        )
    while going(state):
        state = step(state)
    return state
