"""Elementary functions that keep their digits, written so that XLA vectorises them.

On a CPU, XLA calls the C library once for each float64 logarithm. These are several times as fast
and agree with it to a unit or two in the last place.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array
from rarejax.core.graph.tracing import numpy_equivalent

LOG_2 = math.log(2)
_ATANH = [2 / (2 * k + 1) for k in range(1, 11)]


traced_once = functools.partial(jax.jit, inline=True)
"""For a long formula that is used often. JAX then keeps its trace for each shape, and copies that
in.
"""


def polynomial(coefficients: Sequence[Array], x: Array) -> Array:
    """The polynomial with these coefficients, the constant first. Even and odd terms run side by
    side.
    """
    square = x * x

    def horner(terms: Sequence[Array]) -> Array:
        total = terms[-1]
        for term in terms[-2::-1]:
            total = total * square + term
        return total

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def _split(x: Array) -> tuple[Array, Array]:
    """`(k, f)` with `x = 2**k * (1 + f)` and `1 + f` between sqrt(1/2) and sqrt(2)."""
    one = np.float64(1).view(np.uint64)
    root = np.sqrt(np.float64(0.5)).view(np.uint64)
    bits = x.view(jnp.uint64) + (one - root)
    k = ((bits >> np.uint64(52)) | np.float64(2**52).view(np.uint64)).view(jnp.float64) - (
        2.0**52 + 1023
    )
    return k, ((bits & np.uint64(2**52 - 1)) + root).view(jnp.float64) - 1


def _join(x: Array, k: Array, f: Array) -> Array:
    s = f / (2 + f)
    z = s * s
    result = k * LOG_2 + (f - s * (f - z * polynomial(_ATANH, z)))
    return jnp.where(
        x > 0, jnp.where(x < np.inf, result, np.inf), jnp.where(x == 0, -np.inf, np.nan)
    )


@numpy_equivalent(np.log)
@jax.custom_jvp
@traced_once
def log(x: Array) -> Array:
    x = jnp.asarray(x)
    return _join(x, *_split(x)) if x.dtype == np.float64 else jnp.log(x)


@numpy_equivalent(np.log1p)
@jax.custom_jvp
@traced_once
def log1p(x: Array) -> Array:
    x = jnp.asarray(x)
    if x.dtype != np.float64:
        return jnp.log1p(x)
    k, f = _split(1 + x)
    return _join(1 + x, k, jnp.where(k == 0, x, f))


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def safe_log(x: Array) -> Array:
    """`log(x)`, whose gradient at 0 is 0 instead of NaN."""
    return jnp.where(x == 0, -np.inf, log(jnp.where(x == 0, 1.0, x)))


def numpy_log1mexp(x: Array) -> Array:
    return np.where(x > -LOG_2, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


@numpy_equivalent(numpy_log1mexp)
@jax.custom_jvp
@traced_once
def log1mexp(x: Array) -> Array:
    """`log(1 - exp(x))` for `x <= 0`: the log of one tail from the log of the other."""
    return jnp.where(x > -LOG_2, log(-jnp.expm1(x)), log1p(-jnp.exp(x)))


log1mexp.defjvps(
    lambda tangent, _, x: (
        tangent * jnp.where(x == 0, 0.0, -1 / jnp.expm1(jnp.where(x == 0, 1.0, -x)))
    )
)


def log_sum_exp(logs: Array, axis: int = -1) -> Array:
    """`log(sum(exp(logs)))`, whose gradient is 0 instead of NaN when every term is `-inf`."""
    largest = jax.lax.stop_gradient(jnp.max(logs, axis=axis, keepdims=True))
    largest = jnp.where(jnp.isfinite(largest), largest, 0.0)
    return safe_log(jnp.exp(logs - largest).sum(axis)) + jnp.squeeze(largest, axis)
