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

from rarejax.core import profile
from rarejax.core.graph.tracing import numpy_equivalent
from rarejax.core.types import AnyArray, Float

Real = Float[AnyArray, "*shape"]
"""These functions work element by element."""

LOG_2 = math.log(2)
_ATANH = [2 / (2 * k + 1) for k in range(1, 11)]


traced_once = functools.partial(jax.jit, inline=True)
"""For a long formula that is used often. JAX keeps its trace for each shape, and copies it in."""


def polynomial(coefficients: Sequence[Real], x: Real) -> Real:
    """The polynomial with these coefficients, the constant first."""
    # Summing the even and odd terms apart halves the chain of dependent operations.
    square = x * x

    def horner(terms: Sequence[Real]) -> Real:
        total = terms[-1]
        for term in terms[-2::-1]:
            total = total * square + term
        return total

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def _takes_series(x: Real) -> bool:
    return x.dtype == np.float64 and profile.current().own_logarithm


def _split(x: Real) -> tuple[Real, Real]:
    """`(k, f)` with `x = 2**k * (1 + f)` and `1 + f` between sqrt(1/2) and sqrt(2)."""
    one = np.float64(1).view(np.uint64)
    root = np.sqrt(np.float64(0.5)).view(np.uint64)
    # The offset carries into the exponent just when the mantissa is at least sqrt(2).
    bits = x.view(jnp.uint64) + (one - root)
    # Placing the exponent's bits in the mantissa of 2**52 converts them without an integer cast.
    k = ((bits >> np.uint64(52)) | np.float64(2**52).view(np.uint64)).view(jnp.float64) - (
        2.0**52 + 1023
    )
    return k, ((bits & np.uint64(2**52 - 1)) + root).view(jnp.float64) - 1


def _join(x: Real, k: Real, f: Real) -> Real:
    """`log(x) = k log 2 + log(1 + f)`, with `log(1 + f) = 2 atanh(s)` by its series in s."""
    s = f / (2 + f)
    z = s * s
    result = k * LOG_2 + (f - s * (f - z * polynomial(_ATANH, z)))
    return jnp.where(
        x > 0, jnp.where(x < np.inf, result, np.inf), jnp.where(x == 0, -np.inf, np.nan)
    )


@numpy_equivalent(np.log)
@jax.custom_jvp
@traced_once
def log(x: Real) -> Real:
    x = jnp.asarray(x)
    return _join(x, *_split(x)) if _takes_series(x) else jnp.log(x)


@numpy_equivalent(np.log1p)
@jax.custom_jvp
@traced_once
def log1p(x: Real) -> Real:
    x = jnp.asarray(x)
    if not _takes_series(x):
        return jnp.log1p(x)
    k, f = _split(1 + x)
    return _join(1 + x, k, jnp.where(k == 0, x, f))


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def safe_log(x: Real) -> Real:
    """`log(x)`, whose gradient at 0 is 0 instead of NaN."""
    return jnp.where(x == 0, -np.inf, log(jnp.where(x == 0, 1.0, x)))


def numpy_log1mexp(x: Real) -> Real:
    return np.where(x > -LOG_2, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


@numpy_equivalent(numpy_log1mexp)
@jax.custom_jvp
@traced_once
def log1mexp(x: Real) -> Real:
    """`log(1 - exp(x))` for `x <= 0`: the log of one tail from the log of the other."""
    return jnp.where(x > -LOG_2, log(-jnp.expm1(x)), log1p(-jnp.exp(x)))


log1mexp.defjvps(
    lambda tangent, _, x: (
        tangent * jnp.where(x == 0, 0.0, -1 / jnp.expm1(jnp.where(x == 0, 1.0, -x)))
    )
)


def log_sum_exp(logs: Float[AnyArray, "..."], axis: int = -1) -> Float[AnyArray, "..."]:
    """`log(sum(exp(logs)))`, whose gradient is 0 instead of NaN when every term is `-inf`."""
    largest = jax.lax.stop_gradient(jnp.max(logs, axis=axis, keepdims=True))
    largest = jnp.where(jnp.isfinite(largest), largest, 0.0)
    return safe_log(jnp.exp(logs - largest).sum(axis)) + jnp.squeeze(largest, axis)
