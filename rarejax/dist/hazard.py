"""Lifetimes and power laws, whose survival function is `exp(-H(x))` for an elementary H."""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, random
from rarejax.core.arrays import fusion_barrier, is_concrete, namespace
from rarejax.core.elementary import Real, log, log1mexp, log1p
from rarejax.core.errors import ModelError
from rarejax.core.types import Key, Numbers
from rarejax.core.validation import require
from rarejax.dist.base import (
    POSITIVE,
    Distribution,
    Support,
    as_real,
    smaller_normal_tail,
    times_log,
)
from rarejax.dist.special import log_gamma, solve_increasing

# Derived: below the first log H, 1 - exp(-H) is H to the last digit, and above the second it is 1.
_TINY = -40.0
_HUGE = 7.0


def log_complement(log_h: Real) -> Real:
    """`log(1 - exp(-H))`, even where H underflows."""
    return jnp.where(log_h < _TINY, log_h, log1mexp(-jnp.exp(jnp.clip(log_h, _TINY, _HUGE))))


def log_hazard_of_complement(log_p: Real) -> Real:
    """The inverse of `log_complement`."""
    return jnp.where(log_p < _TINY, log_p, log(-log1mexp(jnp.maximum(log_p, _TINY))))


def log_hazard_at(u: Numbers, sign: int) -> Real:
    """The log of H, where `exp(-H)` is the standard normal probability above `sign * u`."""
    log_tail, upper = smaller_normal_tail(sign * as_real(u))
    return jnp.where(upper, log(-log_tail), log_hazard_of_complement(log_tail))


class _Lifetime(Distribution):
    """`P(X > x) = exp(-H(x))`."""

    @property
    def support(self) -> Support:
        return 0.0, np.inf

    @abc.abstractmethod
    def _hazard(self, x: Real) -> Real: ...

    @abc.abstractmethod
    def _at_hazard(self, h: Real) -> Real: ...

    def _logsf(self, x: Real) -> Real:
        return -self._hazard(x)

    def _logcdf(self, x: Real) -> Real:
        return log1mexp(-self._hazard(x))

    def _ilogsf(self, log_q: Real) -> Real:
        return self._at_hazard(-log_q)

    def _ilogcdf(self, log_p: Real) -> Real:
        return self._at_hazard(-log1mexp(log_p))


class Exponential(_Lifetime):
    """The exponential law, `P(X > x) = exp(-rate * x)`.

    It is the life of a component that does not age. Its mean is `1 / rate`.

    Args:
        rate: The failure rate, which is positive.

    Examples:
        >>> import rarejax as rj
        >>> pump = rj.dist.Exponential(rate=1e-9)
        >>> print(f"{pump.cdf(24.0):.2e}")
        2.40e-08
    """

    rate: Real
    _rules = {"rate": POSITIVE}

    def __init__(self, rate: Numbers) -> None:
        self._set(rate=rate)

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers | None = None) -> Self:
        """The exponential law with this mean. Its standard deviation can only be the same."""
        return super().from_moments(mean, mean if std is None else std)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        if is_concrete((mean, std)) and not np.allclose(mean, std, rtol=1e-9, atol=0):
            raise ModelError(
                "An Exponential's std equals its mean. For another, use Gamma or Weibull."
            )
        return cls(1 / mean)

    @property
    def mean(self) -> Real:
        return 1 / self.rate

    std = mean

    def _hazard(self, x: Real) -> Real:
        return x * self.rate

    def _at_hazard(self, h: Real) -> Real:
        return h / self.rate

    def from_normal(self, u: Numbers) -> Real:
        return -normal.logcdf(-as_real(u)) / self.rate

    def _logcdf(self, x: Real) -> Real:
        return log_complement(log(x) + log(self.rate))

    def _logpdf(self, x: Real) -> Real:
        return log(self.rate) - x * self.rate


class Weibull(_Lifetime):
    """The Weibull law, `P(X > x) = exp(-(x / scale) ** shape)`.

    It is the usual law of a life. A shape above 1 is wear, and one below 1 is early failure with a
    heavy tail. `Shifted` adds a time before which nothing fails.

    Args:
        shape: The exponent, which is positive.
        scale: The characteristic life, by which 63% have failed.

    Examples:
        >>> import rarejax as rj
        >>> bearing = rj.dist.Weibull(shape=2.0, scale=1e4)
        >>> print(f"{bearing.cdf(10.0):.2e} {bearing.mean:.0f}")
        1.00e-06 8862
    """

    shape: Real
    scale: Real
    _rules = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Numbers, scale: Numbers = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        require("Weibull's mean", mean, *POSITIVE)
        # X is scale * E ** (1 / shape), for an exponential E.
        power = power_for_variation(std / mean, lambda y, xp: xp.exp(y))
        return cls(1 / power, mean * namespace(power).exp(-log_gamma(1 + power)))

    @property
    def mean(self) -> Real:
        return self.scale * namespace(self).exp(log_gamma(1 + 1 / self.shape))

    @property
    def std(self) -> Real:
        return self.mean * variation_of_power(1 / self.shape)

    @property
    def _typical(self) -> Real:
        return self.scale

    def _hazard(self, x: Real) -> Real:
        return jnp.exp(self.shape * log(x / self.scale))

    def _at_hazard(self, h: Real) -> Real:
        return self.scale * jnp.exp(log(h) / self.shape)

    def from_normal(self, u: Numbers) -> Real:
        return self.scale * jnp.exp(log_hazard_at(u, 1) / self.shape)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Real:
        # Its two logarithms run faster in separate loops.
        return self._at_hazard(fusion_barrier(random.exponential(key, shape)))

    def _logcdf(self, x: Real) -> Real:
        return log_complement(self.shape * log(x / self.scale))

    def _ilogcdf(self, log_p: Real) -> Real:
        return self.scale * jnp.exp(log_hazard_of_complement(log_p) / self.shape)

    def _logpdf(self, x: Real) -> Real:
        return (
            log(self.shape / self.scale)
            + times_log(self.shape - 1, x / self.scale)
            - self._hazard(x)
        )


class _PowerLaw(_Lifetime):
    shape: Real
    scale: Real
    _rules = {"shape": POSITIVE, "scale": POSITIVE}

    @property
    def mean(self) -> Real:
        xp = namespace(self)
        finite = self.shape > 1
        return xp.where(
            finite, self.support[0] + self.scale / xp.where(finite, self.shape - 1, 1.0), np.inf
        )

    @property
    def std(self) -> Real:
        xp = namespace(self)
        finite = self.shape > 2
        shape = xp.where(finite, self.shape, 3.0)
        return xp.where(finite, self.scale / (shape - 1) * xp.sqrt(shape / (shape - 2)), np.inf)

    @property
    def _typical(self) -> Real:
        return 2 * self.scale

    def _hazard(self, x: Real) -> Real:
        return self.shape * log1p((x - self.support[0]) / self.scale)

    def _at_hazard(self, h: Real) -> Real:
        return self.support[0] + self.scale * jnp.expm1(h / self.shape)

    def _logpdf(self, x: Real) -> Real:
        return log(self.shape / self.scale) - self._hazard(x) * (1 + 1 / self.shape)


class Lomax(_PowerLaw):
    """The Lomax law, `P(X > x) = (1 + x / scale) ** -shape`.

    It is a Pareto law that starts at 0, and suits heavy-tailed times and claims. Its mean is finite
    for a shape above 1, and its variance for one above 2.

    Args:
        shape: The tail index, which is positive.
        scale: The scale, which is positive.

    Examples:
        >>> import rarejax as rj
        >>> claim = rj.dist.Lomax(shape=3.0, scale=1.0)
        >>> print(f"{claim.sf(999.0):.1e}")
        1.0e-09
    """

    def __init__(self, shape: Numbers, scale: Numbers = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        require("Lomax's mean", mean, *POSITIVE)
        require("Lomax's std / mean", std / mean, lambda ratio: ratio > 1, "above 1")
        shape = 2 * std**2 / (std**2 - mean**2)
        return cls(shape, mean * (shape - 1))


class Pareto(_PowerLaw):
    """The Pareto law, `P(X > x) = (x / scale) ** -shape` for `x >= scale`.

    Its mean is finite for a shape above 1, and its variance for one above 2.

    Args:
        shape: The tail index, which is positive.
        scale: The least value, which is positive.

    Examples:
        >>> import rarejax as rj
        >>> loss = rj.dist.Pareto(shape=2.0, scale=10.0)
        >>> print(f"{loss.sf(1e4):.1e}")
        1.0e-06
    """

    _support_parameters = ("scale",)

    def __init__(self, shape: Numbers, scale: Numbers = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @property
    def support(self) -> Support:
        return self.scale, np.inf

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        require("Pareto's mean", mean, *POSITIVE)
        shape = 1 + (1 + (mean / std) ** 2) ** 0.5
        return cls(shape, mean * (shape - 1) / shape)


def variation_of_power(power: Real) -> Real:
    """The coefficient of variation of `E ** power`, for an exponential E."""
    xp = namespace(power)
    return xp.sqrt(xp.expm1(xp.maximum(log_gamma(1 + 2 * power) - 2 * log_gamma(1 + power), 0.0)))


def power_for_variation(variation: Real, power_at: Callable[[Real, Any], Real]) -> Real:
    """The inverse of `variation_of_power`, along a curve `power_at(y, xp)` where it increases."""
    xp = namespace(variation)
    y = solve_increasing(lambda y: variation_of_power(power_at(y, xp)), variation, -12.0, 12.0)
    return power_at(y, xp)
