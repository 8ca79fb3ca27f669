"""The standard normal law, accurate in both far tails."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from rarejax.core.elementary import LOG_2, Real, log, log1mexp, log1p, polynomial, traced_once
from rarejax.core.graph.tracing import numpy_equivalent
from rarejax.core.types import AnyArray, Bool

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)

# Wichura's (1988) rational approximations of the quantile, in the centre, the near tail and the far
# tail.
# fmt: off
_NUMERATORS = (
    (3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
     45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227),
    (1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
     1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414),
    (6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487,
     0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07),
)
_DENOMINATORS = (
    (1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751,
     21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854),
    (1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851,
     0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09),
    (1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615,
     0.0007868691311456133, 1.8463183175100548e-05, 1.421511758316446e-07, 2.0442631033899397e-15),
)
# fmt: on


def logpdf(x: Real) -> Real:
    return -0.5 * x * x - _LOG_ROOT_2PI


def _log_mills(x: Real) -> Real:
    """`log(sf(x) / pdf(x))` for `x >= 10`, by its asymptotic series."""
    terms = [(-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(9)]
    return log(polynomial(terms, 1 / (x * x)) / x)


def _far(x: Real) -> Bool[AnyArray, "*shape"]:
    """Where `erfc` is about to underflow, and the asymptotic series has every digit."""
    return x < (-25.0 if x.dtype == np.float64 else -10.0)


def numpy_logcdf(x: Real) -> Real:
    from scipy.special import log_ndtr  # It takes a while to import, and many runs never need it.

    return log_ndtr(x)


def numpy_ilogcdf(log_p: Real) -> Real:
    from scipy.special import ndtri_exp

    return ndtri_exp(log_p)


@numpy_equivalent(numpy_logcdf, 2e-8)
@jax.custom_jvp
@traced_once
def logcdf(x: Real) -> Real:
    x = jnp.asarray(x)
    tail = 0.5 * erfc(jnp.abs(x) * math.sqrt(0.5))
    return jnp.where(x > 0, log1p(-tail), jnp.where(_far(x), logpdf(x) + _log_mills(-x), log(tail)))


@traced_once
def _logcdf_derivative(x: Real, log_p: Real) -> Real:
    """The derivative of `logcdf` at `x`, where it equals `log_p`."""
    far = _far(jnp.asarray(x))
    x = jnp.where(jnp.isfinite(x), x, -30.0)
    return jnp.exp(
        jnp.where(
            far, -_log_mills(jnp.where(far, -x, 30.0)), logpdf(x) - jnp.where(far, 0.0, log_p)
        )
    )


logcdf.defjvps(
    lambda tangent, log_p, x: (
        tangent * jnp.where(jnp.isfinite(x), _logcdf_derivative(x, log_p), 0.0)
    )
)


def _upper_quantile(tail: Real, log_tail: Real) -> Real:
    """The `x >= 0` that has probability `tail` above it, for `log_tail` from -700 to log(1/2)."""
    q = 0.5 - tail
    r = jnp.sqrt(-log_tail)
    centre = q <= 0.425
    near = r <= 5
    x = jnp.where(centre, 0.180625 - q * q, r - jnp.where(near, 1.6, 5.0))
    top, bottom = (
        polynomial(
            [jnp.where(centre, a, jnp.where(near, b, c)) for a, b, c in zip(*rows, strict=True)], x
        )
        for rows in (_NUMERATORS, _DENOMINATORS)
    )
    return jnp.where(centre, q, 1.0) * top / bottom


def _numpy_upper_quantile(tail: Real) -> Real:
    from scipy.special import ndtri

    return -ndtri(tail)


@numpy_equivalent(_numpy_upper_quantile, 2e-8)
@jax.custom_jvp
@traced_once
def upper_quantile(tail: Real) -> Real:
    """The point with the probability `tail <= 1/2` above it, more quickly than from a logarithm."""
    return _upper_quantile(tail, log(tail))


upper_quantile.defjvps(lambda tangent, x, _: -tangent * jnp.exp(-logpdf(x)))


@numpy_equivalent(numpy_ilogcdf, 3e-8)
@jax.custom_jvp
@traced_once
def ilogcdf(log_p: Real) -> Real:
    """The inverse of `logcdf`."""
    log_p = jnp.asarray(log_p)
    upper = log_p > -LOG_2
    log_tail = jnp.where(upper, log1mexp(log_p), log_p)
    x = _upper_quantile(jnp.exp(log_tail), jnp.maximum(log_tail, -700.0))
    # Beyond the approximation's range, iterate on logcdf = logpdf + log_mills. Each pass gains 3
    # digits.
    deep = jnp.sqrt(-2 * log_tail - log(-4 * math.pi * log_tail))
    for _ in range(3):
        deep = jnp.sqrt(2 * (_log_mills(deep) - _LOG_ROOT_2PI - log_tail))
    x = jnp.where(log_tail < -700, jnp.where(log_tail == -np.inf, np.inf, deep), x)
    return jnp.where(upper, x, -x)


ilogcdf.defjvps(
    lambda tangent, x, log_p: (
        tangent * jnp.where(jnp.isfinite(x), 1 / _logcdf_derivative(x, log_p), 0.0)
    )
)
