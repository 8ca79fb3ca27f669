"""The beta law, from the continued fraction of its incomplete function.

The functions here work in y = log(x / (1 - x)), whose density is log-concave.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import normal
from rarejax.core.arrays import is_concrete, namespace
from rarejax.core.elementary import Real, log, log1mexp, log1p, traced_once
from rarejax.core.types import AnyArray, Bool, Key, Numbers
from rarejax.core.validation import as_float, require
from rarejax.dist.base import FINITE, POSITIVE, Distribution, Support, Upper, times_log
from rarejax.dist.gamma import log_gamma_draws
from rarejax.dist.numerical_tails import NumericalTails
from rarejax.dist.special import ContinuedFraction, Shapes, limit_of, stirling_error


@traced_once
def _beta_density(shapes: Shapes, y: Real) -> Real:
    a, b = shapes
    n = a + b
    constant = (
        0.5 * log(a * b / (2 * math.pi * n))
        + stirling_error(n)
        - stirling_error(a)
        - stirling_error(b)
    )
    return (
        a * (jax.nn.log_sigmoid(y) + log1p(b / a))
        + b * (jax.nn.log_sigmoid(-y) + log1p(a / b))
        + constant
    )


def _beta_tails(shapes: Shapes, y: Real) -> tuple[Real, Real]:
    """The continued fraction converges left of the mean. Beyond it, the two ends change places."""
    a, b = shapes
    is_left = y < log((a + 1) / (b + 1))
    near_shape = jnp.where(is_left, a, b)
    far_shape = jnp.where(is_left, b, a)

    def start(shapes: Shapes, x: Real) -> ContinuedFraction:
        a, b = shapes
        d = 1 / (1 - (a + b) * x / (a + 1))
        return ContinuedFraction(value=d, c=jnp.ones_like(d), d=d)

    def step(m: Real, fraction: ContinuedFraction, shapes: Shapes, x: Real) -> ContinuedFraction:
        a, b = shapes
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        return fraction.extended(even, 1.0).extended(odd, 1.0)

    from_near_end = jax.nn.sigmoid(jnp.where(is_left, y, -y))
    fraction = limit_of(start, step, (near_shape, far_shape), from_near_end)
    near = jnp.minimum(_beta_density(shapes, y) + log(fraction / near_shape), 0.0)
    return jnp.where(is_left, near, log1mexp(near)), jnp.where(is_left, log1mexp(near), near)


def _beta_guess(shapes: Shapes, log_tail: Real, upper: Upper) -> Real:
    """The quantile of the normal law that matches the density at its mode."""
    a, b = shapes
    z = jnp.where(upper, -1.0, 1.0) * normal.ilogcdf(log_tail)
    return log(a / b) + z * jnp.sqrt(1 / a + 1 / b)


def _scipy_beta_tails(a: Real, b: Real, y: Real) -> tuple[Real, Real]:
    from scipy import special

    # From the nearer end, where x keeps its digits.
    near = np.where(y < 0, a, b), np.where(y < 0, b, a), special.expit(-np.abs(y))
    short = special.betainc(*near)
    long = special.betaincc(*near)
    return np.where(y < 0, short, long), np.where(y < 0, long, short)


def _scipy_beta_quantile(a: Real, b: Real, tail: Real, upper: Upper) -> Real:
    from scipy import special

    near = np.where(upper, b, a)
    far = np.where(upper, a, b)
    from_end = special.betaincinv(near, far, tail)
    rest = 1 - from_end
    if np.any(rest < 1e-3):  # That difference has lost digits.
        rest = special.betainccinv(far, near, tail)
    return np.where(upper, -1.0, 1.0) * np.log(from_end / rest)


_BETA = NumericalTails(
    _beta_density, _beta_tails, _beta_guess, _scipy_beta_tails, _scipy_beta_quantile
)


class Beta(Distribution):
    """The beta law, for a quantity between two bounds.

    Its density is proportional to `(x - low) ** (a - 1) * (high - x) ** (b - 1)`.

    Args:
        a: The shape at the lower end, which is positive.
        b: The shape at the upper end, which is positive.
        low: The least value.
        high: The greatest value.

    Examples:
        >>> import rarejax as rj
        >>> coverage = rj.dist.Beta(a=9.0, b=1.0)
        >>> print(f"{coverage.mean:.1f} {coverage.cdf(0.1):.1e}")
        0.9 1.0e-09
    """

    a: Real
    b: Real
    low: Real
    high: Real
    _rules = {"a": POSITIVE, "b": POSITIVE, "low": FINITE, "high": FINITE}
    _support_parameters = ("low", "high")

    def __init__(self, a: Numbers, b: Numbers, low: Numbers = 0.0, high: Numbers = 1.0) -> None:
        self._set(a=a, b=b, low=low, high=high)
        require("Beta's high - low", self.high - self.low, *POSITIVE)

    @classmethod
    def from_moments(
        cls, mean: Numbers, std: Numbers, low: Numbers = 0.0, high: Numbers = 1.0
    ) -> Self:
        """The beta law between `low` and `high` that has the given mean and standard deviation."""
        means = as_float("mean", mean)
        stds = as_float("std", std)
        lows = as_float("low", low)
        highs = as_float("high", high)
        require("Beta's std (standard deviation)", stds, *POSITIVE)
        a_plus_b = (means - lows) * (highs - means) / stds**2 - 1
        if is_concrete(a_plus_b):
            rule = "below sqrt((mean - low) * (high - mean)), with the mean between low and high"
            require("Beta's std", stds, lambda _: a_plus_b > 0, rule)
        a = a_plus_b * (means - lows) / (highs - lows)
        b = a_plus_b * (highs - means) / (highs - lows)
        return cls(a, b, lows, highs)

    def valid(self) -> Bool[AnyArray, ""]:
        return super().valid() & namespace(self).all(self.low < self.high)

    @property
    def support(self) -> Support:
        return self.low, self.high

    @property
    def mean(self) -> Real:
        return self.low + (self.high - self.low) * self.a / (self.a + self.b)

    @property
    def std(self) -> Real:
        return (
            (self.high - self.low)
            * (self.a * self.b / (self.a + self.b + 1)) ** 0.5
            / (self.a + self.b)
        )

    def _logit(self, x: Real) -> Real:
        return log(x - self.low) - log(-x + self.high)

    def _at_logit(self, y: Real) -> Real:
        width = self.high - self.low
        return jnp.where(
            y < 0, jax.nn.sigmoid(y) * width + self.low, -jax.nn.sigmoid(-y) * width + self.high
        )

    def _logpdf(self, x: Real) -> Real:
        width = self.high - self.low
        below = (x - self.low) / width
        above = (-x + self.high) / width
        shapes = jnp.asarray(self.a), jnp.asarray(self.b)
        log_constant = _beta_density(shapes, 0.0) + (self.a + self.b) * math.log(2)
        return (
            times_log(self.a - 1, below) + times_log(self.b - 1, above) + log_constant - log(width)
        )

    def _logcdf(self, x: Real) -> Real:
        return _BETA.log_tail((self.a, self.b), self._logit(x), False)

    def _logsf(self, x: Real) -> Real:
        return _BETA.log_tail((self.a, self.b), self._logit(x), True)

    def _from_tail(self, log_tail: Real, upper: Upper) -> Real:
        return self._at_logit(_BETA.quantile((self.a, self.b), log_tail, upper))

    def _ilogcdf(self, log_p: Real) -> Real:
        return self._from_tail(log_p, False)

    def _ilogsf(self, log_q: Real) -> Real:
        return self._from_tail(log_q, True)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Real:
        a_key, b_key = jax.random.split(key)
        return self._at_logit(
            log_gamma_draws(a_key, self.a, shape) - log_gamma_draws(b_key, self.b, shape)
        )
