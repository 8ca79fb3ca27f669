"""The gamma and beta laws, from the series and continued fractions of their incomplete functions."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from rarejax.core import loops, normal, random
from rarejax.core.arrays import Array, Key, is_concrete, namespace, stop_gradient
from rarejax.core.elementary import log, log1mexp, log1p, polynomial, traced_once
from rarejax.core.validation import as_float, require
from rarejax.dist.base import FINITE, POSITIVE, Distribution, times_log
from rarejax.dist.special import State, Tails, converge


@traced_once
def _stirling_error(a: Array) -> Array:
    """`lgamma(a)` less Stirling's formula. Using it keeps large shapes from cancelling digits."""
    big = jnp.maximum(a, 15.0)
    series = polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], 1 / (big * big)) / big
    return jnp.where(
        a > 15, series, gammaln(a) - (a - 0.5) * log(a) + a - 0.5 * math.log(2 * math.pi)
    )


def _lentz(state: State, top: Array, bottom: Array) -> State:
    """One more term `top / (bottom + ...)` of a continued fraction."""
    value, c, d = state
    c = bottom + top / c
    d = 1 / (bottom + top * d)
    return value * c * d, c, d


# The gamma law, in terms of y = log(x / a).


@traced_once
def _gamma_density(shapes: State, y: Array) -> Array:
    (a,) = shapes
    return a * (y - jnp.expm1(y)) + 0.5 * log(a / (2 * math.pi)) - _stirling_error(a)


def _gamma_tails(shapes: State, y: Array) -> tuple[Array, Array]:
    (a,) = shapes
    x = stop_gradient(a) * jnp.exp(y)
    left = x < a + 1

    def series_step(i: Array, state: State, shapes: State, y: Array) -> State:
        term = state[1] * shapes[0] * jnp.exp(y) / (shapes[0] + i)
        return state[0] + term, term

    def fraction_start(shapes: State, y: Array) -> State:
        d = 1 / (shapes[0] * jnp.expm1(y) + 1)
        return d, jnp.full_like(d, 1e18), d

    def fraction_step(i: Array, state: State, shapes: State, y: Array) -> State:
        return _lentz(state, i * (shapes[0] - i), shapes[0] * jnp.expm1(y) + 1 + 2 * i)

    series = converge(
        lambda s, _: (1 / s[0], 1 / s[0]), series_step, shapes, jnp.where(left, y, -50.0)
    )
    fraction = converge(fraction_start, fraction_step, shapes, jnp.where(left, 20.0, y))
    near = jnp.minimum(_gamma_density(shapes, y) + log(jnp.where(left, series, fraction)), 0.0)
    return jnp.where(left, near, log1mexp(near)), jnp.where(left, log1mexp(near), near)


def _gamma_guess(shapes: State, log_tail: Array, upper: Array) -> Array:
    (a,) = shapes
    z = jnp.where(upper, -1.0, 1.0) * normal.ilogcdf(log_tail)
    cube = 3 * log(jnp.maximum(1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a)), 0.0))  # Wilson and Hilferty
    least = (jnp.where(upper, log1mexp(log_tail), log_tail) + gammaln(a + 1)) / a - log(a)
    most = log(1 - log_tail / a + jnp.sqrt(-2 * log_tail / a))
    return jnp.minimum(jnp.maximum(cube, least), most)


def _scipy_gamma_tails(a: Array, y: Array) -> tuple[Array, Array]:
    from scipy import special

    return special.gammainc(a, a * np.exp(y)), special.gammaincc(a, a * np.exp(y))


def _scipy_gamma_quantile(a: Array, tail: Array, upper: Array) -> Array:
    from scipy import special

    x = np.empty(np.shape(tail))
    x[upper] = special.gammainccinv(a[upper], tail[upper])
    x[~upper] = special.gammaincinv(a[~upper], tail[~upper])
    return np.log(x / a)


_GAMMA = Tails(
    _gamma_density, _gamma_tails, _gamma_guess, _scipy_gamma_tails, _scipy_gamma_quantile
)


def _log_gamma_draws(key: Key, a: Array, shape: tuple[int, ...]) -> Array:
    """Logarithms of gamma draws, by Marsaglia and Tsang's method."""
    a = jnp.broadcast_to(a, shape)
    fixed = stop_gradient(a)
    d = fixed + jnp.where(fixed < 1, 2 / 3, -1 / 3)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        i, log_v = carry
        z_key, u_key = jax.random.split(jax.random.fold_in(key, i))
        z = random.normal(z_key, shape)
        v = (1 + z * jax.lax.rsqrt(9 * d)) ** 3
        good = -random.exponential(u_key, shape) < 0.5 * z * z + d * (1 - v + log(v))
        return i + 1, jnp.where(jnp.isnan(log_v) & good, log(v), log_v)

    start = (1, jnp.full(shape, np.nan, float))
    log_v = loops.while_loop(lambda c: jnp.any(jnp.isnan(c[1])) & (c[0] < 64), attempt, start)[1]
    boost = jnp.where(fixed < 1, random.exponential(jax.random.fold_in(key, 0), shape) / fixed, 0.0)
    return _GAMMA.reparameterised((a,), log_v + log(d / fixed) - boost) + log(a)


class Gamma(Distribution):
    """The density is proportional to `x ** (shape - 1) * exp(-x / scale)`."""

    shape: Array
    scale: Array
    _rules = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Any, scale: Any = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        require("Gamma's mean", mean, *POSITIVE)
        return cls((mean / std) ** 2, std**2 / mean)

    @property
    def support(self) -> tuple[Array, Array]:
        return 0.0, np.inf

    @property
    def mean(self) -> Array:
        return self.shape * self.scale

    @property
    def std(self) -> Array:
        return self.shape**0.5 * self.scale

    def _logpdf(self, x: Array) -> Array:
        safe = jnp.where(x > 0, x, 1.0)
        inside = _gamma_density((jnp.asarray(self.shape),), log(safe / self.mean)) - log(safe)
        return jnp.where(
            x > 0, inside, stop_gradient(times_log(self.shape - 1, x)) - log(self.scale)
        )

    def _logcdf(self, x: Array) -> Array:
        return _GAMMA.log_tail((self.shape,), log(x / self.mean), False)

    def _logsf(self, x: Array) -> Array:
        return _GAMMA.log_tail((self.shape,), log(x / self.mean), True)

    def _from_tail(self, log_tail: Array, upper: Array) -> Array:
        return jnp.exp(_GAMMA.quantile((self.shape,), log_tail, upper)) * self.mean

    def _ilogcdf(self, log_p: Array) -> Array:
        return self._from_tail(log_p, False)

    def _ilogsf(self, log_q: Array) -> Array:
        return self._from_tail(log_q, True)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Array:
        return jnp.exp(_log_gamma_draws(key, self.shape, shape)) * self.scale


def Erlang(stages: Any, rate: Any) -> Gamma:
    """The sum of `stages` exponential times of the given rate, as a `Gamma`."""
    stages = as_float("Erlang's stages", stages)
    rate = as_float("Erlang's rate", rate)
    require("Erlang's stages", stages, lambda k: (k >= 1) & (k % 1 == 0), "a positive whole number")
    require("Erlang's rate", rate, *POSITIVE)
    return Gamma(stages, 1 / rate)


# The beta law, in terms of y = log(x / (1 - x)).


@traced_once
def _beta_density(shapes: State, y: Array) -> Array:
    a, b = shapes
    n = a + b
    constant = (
        0.5 * log(a * b / (2 * math.pi * n))
        + _stirling_error(n)
        - _stirling_error(a)
        - _stirling_error(b)
    )
    return (
        a * (jax.nn.log_sigmoid(y) + log1p(b / a))
        + b * (jax.nn.log_sigmoid(-y) + log1p(a / b))
        + constant
    )


def _beta_tails(shapes: State, y: Array) -> tuple[Array, Array]:
    left = y < log((shapes[0] + 1) / (shapes[1] + 1))
    swapped = jnp.where(left, *shapes), jnp.where(left, *shapes[::-1])

    def start(shapes: State, x: Array) -> State:
        a, b = shapes
        d = 1 / (1 - (a + b) * x / (a + 1))
        return d, jnp.ones_like(d), d

    def step(m: Array, state: State, shapes: State, x: Array) -> State:
        a, b = shapes
        state = _lentz(state, m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)), 1.0)
        return _lentz(state, -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)), 1.0)

    fraction = converge(start, step, swapped, jax.nn.sigmoid(jnp.where(left, y, -y)))
    near = jnp.minimum(_beta_density(shapes, y) + log(fraction / swapped[0]), 0.0)
    return jnp.where(left, near, log1mexp(near)), jnp.where(left, log1mexp(near), near)


def _beta_guess(shapes: State, log_tail: Array, upper: Array) -> Array:
    a, b = shapes
    z = jnp.where(upper, -1.0, 1.0) * normal.ilogcdf(log_tail)
    return log(a / b) + z * jnp.sqrt(1 / a + 1 / b)


def _scipy_beta_tails(a: Array, b: Array, y: Array) -> tuple[Array, Array]:
    from scipy import special

    # From the nearer end, where x keeps its digits.
    near = np.where(y < 0, a, b), np.where(y < 0, b, a), special.expit(-np.abs(y))
    short = special.betainc(*near)
    long = special.betaincc(*near)
    return np.where(y < 0, short, long), np.where(y < 0, long, short)


def _scipy_beta_quantile(a: Array, b: Array, tail: Array, upper: Array) -> Array:
    from scipy import special

    near = np.where(upper, b, a)
    far = np.where(upper, a, b)
    from_end = special.betaincinv(near, far, tail)
    rest = 1 - from_end
    if np.any(rest < 1e-3):  # That difference has lost digits.
        rest = special.betainccinv(far, near, tail)
    return np.where(upper, -1.0, 1.0) * np.log(from_end / rest)


_BETA = Tails(_beta_density, _beta_tails, _beta_guess, _scipy_beta_tails, _scipy_beta_quantile)


class Beta(Distribution):
    """The density is proportional to `(x - low) ** (a - 1) * (high - x) ** (b - 1)`."""

    a: Array
    b: Array
    low: Array
    high: Array
    _rules = {"a": POSITIVE, "b": POSITIVE, "low": FINITE, "high": FINITE}
    _support_parameters = ("low", "high")

    def __init__(self, a: Any, b: Any, low: Any = 0.0, high: Any = 1.0) -> None:
        self._set(a=a, b=b, low=low, high=high)
        require("Beta's high - low", self.high - self.low, *POSITIVE)

    @classmethod
    def from_moments(cls, mean: Any, std: Any, low: Any = 0.0, high: Any = 1.0) -> Self:
        """The beta law between `low` and `high` that has the given mean and standard deviation."""
        mean = as_float("mean", mean)
        std = as_float("std", std)
        low = as_float("low", low)
        high = as_float("high", high)
        require("Beta's std (standard deviation)", std, *POSITIVE)
        total = (mean - low) * (high - mean) / std**2 - 1
        if is_concrete(total):
            rule = "below sqrt((mean - low) * (high - mean)), with the mean between low and high"
            require("Beta's std", std, lambda _: total > 0, rule)
        return cls(
            total * (mean - low) / (high - low), total * (high - mean) / (high - low), low, high
        )

    def valid(self) -> Array:
        return super().valid() & namespace(self).all(self.low < self.high)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    @property
    def mean(self) -> Array:
        return self.low + (self.high - self.low) * self.a / (self.a + self.b)

    @property
    def std(self) -> Array:
        return (
            (self.high - self.low)
            * (self.a * self.b / (self.a + self.b + 1)) ** 0.5
            / (self.a + self.b)
        )

    def _logit(self, x: Array) -> Array:
        return log(x - self.low) - log(-x + self.high)

    def _at_logit(self, y: Array) -> Array:
        width = self.high - self.low
        return jnp.where(
            y < 0, jax.nn.sigmoid(y) * width + self.low, -jax.nn.sigmoid(-y) * width + self.high
        )

    def _logpdf(self, x: Array) -> Array:
        width = self.high - self.low
        below = (x - self.low) / width
        above = (-x + self.high) / width
        shapes = jnp.asarray(self.a), jnp.asarray(self.b)
        log_constant = _beta_density(shapes, 0.0) + (self.a + self.b) * math.log(2)
        return (
            times_log(self.a - 1, below) + times_log(self.b - 1, above) + log_constant - log(width)
        )

    def _logcdf(self, x: Array) -> Array:
        return _BETA.log_tail((self.a, self.b), self._logit(x), False)

    def _logsf(self, x: Array) -> Array:
        return _BETA.log_tail((self.a, self.b), self._logit(x), True)

    def _from_tail(self, log_tail: Array, upper: Array) -> Array:
        return self._at_logit(_BETA.quantile((self.a, self.b), log_tail, upper))

    def _ilogcdf(self, log_p: Array) -> Array:
        return self._from_tail(log_p, False)

    def _ilogsf(self, log_q: Array) -> Array:
        return self._from_tail(log_q, True)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Array:
        a_key, b_key = jax.random.split(key)
        return self._at_logit(
            _log_gamma_draws(a_key, self.a, shape) - _log_gamma_draws(b_key, self.b, shape)
        )
