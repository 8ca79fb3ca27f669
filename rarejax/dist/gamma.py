"""The gamma law, from the series and the continued fraction of its incomplete function.

The functions here work in y = log(x / a) for the shape a, whose density is log-concave.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from rarejax.core import loops, normal, random
from rarejax.core.arrays import stop_gradient
from rarejax.core.elementary import Real, log, log1mexp, traced_once
from rarejax.core.types import Array, Bool, Int, Key, Numbers
from rarejax.core.validation import as_float, require
from rarejax.dist.base import POSITIVE, Distribution, Support, Upper, times_log
from rarejax.dist.numerical_tails import NumericalTails
from rarejax.dist.special import ContinuedFraction, Series, Shapes, limit_of, stirling_error


@traced_once
def _gamma_density(shapes: Shapes, y: Real) -> Real:
    (a,) = shapes
    return a * (y - jnp.expm1(y)) + 0.5 * log(a / (2 * math.pi)) - stirling_error(a)


def _gamma_tails(shapes: Shapes, y: Real) -> tuple[Real, Real]:
    """The lower tail by its series left of the mean, and the upper one by its fraction beyond."""
    (a,) = shapes
    is_left = stop_gradient(a) * jnp.exp(y) < a + 1

    def series_start(shapes: Shapes, y: Real) -> Series:
        (a,) = shapes
        return Series(value=1 / a, term=1 / a)

    def series_step(i: Real, series: Series, shapes: Shapes, y: Real) -> Series:
        (a,) = shapes
        term = series.term * a * jnp.exp(y) / (a + i)
        return Series(series.value + term, term)

    def fraction_start(shapes: Shapes, y: Real) -> ContinuedFraction:
        (a,) = shapes
        d = 1 / (a * jnp.expm1(y) + 1)
        return ContinuedFraction(value=d, c=jnp.full_like(d, 1e18), d=d)  # c stands for infinity.

    def fraction_step(
        i: Real, fraction: ContinuedFraction, shapes: Shapes, y: Real
    ) -> ContinuedFraction:
        (a,) = shapes
        return fraction.extended(i * (a - i), a * jnp.expm1(y) + 1 + 2 * i)

    # Where an expansion is not wanted, it gets a point at which it ends at once.
    series = limit_of(series_start, series_step, shapes, jnp.where(is_left, y, -50.0))
    fraction = limit_of(fraction_start, fraction_step, shapes, jnp.where(is_left, 20.0, y))
    near = jnp.minimum(_gamma_density(shapes, y) + log(jnp.where(is_left, series, fraction)), 0.0)
    return jnp.where(is_left, near, log1mexp(near)), jnp.where(is_left, log1mexp(near), near)


def _gamma_guess(shapes: Shapes, log_tail: Real, upper: Upper) -> Real:
    """Wilson and Hilferty's quantile, held within bounds that are good in the far tails."""
    (a,) = shapes
    z = jnp.where(upper, -1.0, 1.0) * normal.ilogcdf(log_tail)
    cube = 3 * log(jnp.maximum(1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a)), 0.0))
    # P(X <= x) is below x ** a / Γ(a + 1), and the upper tail obeys Bernstein's inequality.
    least = (jnp.where(upper, log1mexp(log_tail), log_tail) + gammaln(a + 1)) / a - log(a)
    most = log(1 - log_tail / a + jnp.sqrt(-2 * log_tail / a))
    return jnp.minimum(jnp.maximum(cube, least), most)


def _scipy_gamma_tails(a: Real, y: Real) -> tuple[Real, Real]:
    from scipy import special

    return special.gammainc(a, a * np.exp(y)), special.gammaincc(a, a * np.exp(y))


def _scipy_gamma_quantile(a: Real, tail: Real, upper: Upper) -> Real:
    from scipy import special

    x = np.empty(np.shape(tail))
    x[upper] = special.gammainccinv(a[upper], tail[upper])
    x[~upper] = special.gammaincinv(a[~upper], tail[~upper])
    return np.log(x / a)


_GAMMA = NumericalTails(
    _gamma_density, _gamma_tails, _gamma_guess, _scipy_gamma_tails, _scipy_gamma_quantile
)


# Derived: an attempt is accepted with probability above 0.95, so this many never all fail.
_MOST_ATTEMPTS = 64


class _Rejection(NamedTuple):
    attempt: Int[Array, ""] | int
    log_v: Real
    """NaN where no proposal has yet been accepted."""


def log_gamma_draws(key: Key, a: Real, shape: tuple[int, ...]) -> Real:
    """Logarithms of gamma draws, by the rejection method of Marsaglia and Tsang (2000)."""
    a = jnp.broadcast_to(a, shape)
    fixed = stop_gradient(a)
    # A shape below 1 is drawn as a + 1, and then multiplied by U ** (1 / a).
    d = fixed + jnp.where(fixed < 1, 2 / 3, -1 / 3)

    def propose(state: _Rejection) -> _Rejection:
        z_key, u_key = jax.random.split(jax.random.fold_in(key, state.attempt))
        z = random.normal(z_key, shape)
        v = (1 + z * jax.lax.rsqrt(9 * d)) ** 3
        accepted = -random.exponential(u_key, shape) < 0.5 * z * z + d * (1 - v + log(v))
        log_v = jnp.where(jnp.isnan(state.log_v) & accepted, log(v), state.log_v)
        return _Rejection(state.attempt + 1, log_v)

    def unfinished(state: _Rejection) -> Bool[Array, ""]:
        return jnp.any(jnp.isnan(state.log_v)) & (state.attempt < _MOST_ATTEMPTS)

    start = _Rejection(1, jnp.full(shape, np.nan, float))
    log_v = loops.while_loop(unfinished, propose, start).log_v
    boost = jnp.where(fixed < 1, random.exponential(jax.random.fold_in(key, 0), shape) / fixed, 0.0)
    return _GAMMA.reparameterised((a,), log_v + log(d / fixed) - boost) + log(a)


class Gamma(Distribution):
    """The gamma law, whose density is proportional to `x ** (shape - 1) * exp(-x / scale)`.

    Its mean is `shape * scale`. It is differentiable in its shape too, and so are its samples.

    Args:
        shape: The shape, which is positive.
        scale: The scale, which is positive.

    Examples:
        >>> import rarejax as rj
        >>> repair = rj.dist.Gamma.from_moments(mean=8.0, std=4.0)
        >>> print(repair.shape, repair.scale)
        4.0 2.0
    """

    shape: Real
    scale: Real
    _rules = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Numbers, scale: Numbers = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        require("Gamma's mean", mean, *POSITIVE)
        return cls((mean / std) ** 2, std**2 / mean)

    @property
    def support(self) -> Support:
        return 0.0, np.inf

    @property
    def mean(self) -> Real:
        return self.shape * self.scale

    @property
    def std(self) -> Real:
        return self.shape**0.5 * self.scale

    def _logpdf(self, x: Real) -> Real:
        safe = jnp.where(x > 0, x, 1.0)
        inside = _gamma_density((jnp.asarray(self.shape),), log(safe / self.mean)) - log(safe)
        return jnp.where(
            x > 0, inside, stop_gradient(times_log(self.shape - 1, x)) - log(self.scale)
        )

    def _logcdf(self, x: Real) -> Real:
        return _GAMMA.log_tail((self.shape,), log(x / self.mean), False)

    def _logsf(self, x: Real) -> Real:
        return _GAMMA.log_tail((self.shape,), log(x / self.mean), True)

    def _from_tail(self, log_tail: Real, upper: Upper) -> Real:
        return jnp.exp(_GAMMA.quantile((self.shape,), log_tail, upper)) * self.mean

    def _ilogcdf(self, log_p: Real) -> Real:
        return self._from_tail(log_p, False)

    def _ilogsf(self, log_q: Real) -> Real:
        return self._from_tail(log_q, True)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Real:
        return jnp.exp(log_gamma_draws(key, self.shape, shape)) * self.scale


def Erlang(stages: Numbers, rate: Numbers) -> Gamma:
    """Make the law of the sum of several exponential times of one rate.

    Args:
        stages: The number of times, which is a positive whole number.
        rate: The rate of each.

    Returns:
        A `Gamma`, whose `shape` is `stages` and whose `scale` is `1 / rate`.

    Examples:
        >>> import rarejax as rj
        >>> print(rj.dist.Erlang(stages=3, rate=0.5).mean)
        6.0
    """
    counts = as_float("Erlang's stages", stages)
    rates = as_float("Erlang's rate", rate)
    require("Erlang's stages", counts, lambda k: (k >= 1) & (k % 1 == 0), "a positive whole number")
    require("Erlang's rate", rates, *POSITIVE)
    return Gamma(counts, 1 / rates)
