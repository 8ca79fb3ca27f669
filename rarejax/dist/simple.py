"""The normal, lognormal, uniform and constant laws."""

import abc
import math
from typing import Self

import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, random
from rarejax.core.arrays import namespace
from rarejax.core.elementary import LOG_2, Real, log, log1p
from rarejax.core.types import AnyArray, Bool, Key, Numbers
from rarejax.core.validation import require
from rarejax.dist.base import (
    FINITE,
    POSITIVE,
    Distribution,
    Support,
    as_real,
    smaller_normal_tail,
)


class _Gaussian(Distribution):
    """An increasing function of a standard normal variable."""

    @abc.abstractmethod
    def _standard(self, x: Real) -> Real: ...

    def to_normal(self, x: Numbers) -> Real:
        return self._inside(self._standard, x, -np.inf, np.inf)

    def _logcdf(self, x: Real) -> Real:
        return normal.logcdf(self._standard(x))

    def _logsf(self, x: Real) -> Real:
        return normal.logcdf(-self._standard(x))

    def _ilogcdf(self, log_p: Real) -> Real:
        return self.from_normal(normal.ilogcdf(log_p))

    def _ilogsf(self, log_q: Real) -> Real:
        return self.from_normal(-normal.ilogcdf(log_q))

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Real:
        return self.from_normal(random.normal(key, shape))


class Normal(_Gaussian):
    """The normal law.

    It allows negative values, so for a time or a strength consider `LogNormal` or `Truncated`.

    Args:
        mean: The mean.
        std: The standard deviation, which is positive.

    Examples:
        >>> import rarejax as rj
        >>> load = rj.dist.Normal(mean=10.0, std=2.0)
        >>> print(f"{load.sf(22.0):.2e}")
        9.87e-10
    """

    mean: Real
    std: Real
    _rules = {"mean": FINITE, "std": POSITIVE}

    def __init__(self, mean: Numbers = 0.0, std: Numbers = 1.0) -> None:
        self._set(mean=mean, std=std)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        return cls(mean, std)

    @property
    def support(self) -> Support:
        return -np.inf, np.inf

    def _standard(self, x: Real) -> Real:
        return (x - self.mean) / self.std

    def from_normal(self, u: Numbers) -> Real:
        return as_real(u) * self.std + self.mean

    def _logpdf(self, x: Real) -> Real:
        return normal.logpdf(self._standard(x)) - log(self.std)


class LogNormal(_Gaussian):
    """The lognormal law: `log X` is normal.

    It is the usual law of a strength or a repair time. To give the mean and standard deviation of X
    itself, use `LogNormal.from_moments`.

    Args:
        mu: The mean of `log X`, which is the log of the median.
        sigma: The standard deviation of `log X`, which is positive.

    Examples:
        >>> import rarejax as rj
        >>> steel = rj.dist.LogNormal.from_moments(mean=400.0, std=30.0)
        >>> print(f"{steel.ppf(0.05):.0f}")
        353
    """

    mu: Real
    sigma: Real
    _rules = {"mu": FINITE, "sigma": POSITIVE}

    def __init__(self, mu: Numbers = 0.0, sigma: Numbers = 1.0) -> None:
        self._set(mu=mu, sigma=sigma)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        require("LogNormal's mean", mean, *POSITIVE)
        xp = namespace(mean, std)
        variance = xp.log1p((std / mean) ** 2)
        return cls(xp.log(mean) - variance / 2, xp.sqrt(variance))

    @property
    def support(self) -> Support:
        return 0.0, np.inf

    @property
    def mean(self) -> Real:
        return namespace(self).exp(self.mu + self.sigma**2 / 2)

    @property
    def std(self) -> Real:
        return self.mean * namespace(self).expm1(self.sigma**2) ** 0.5

    @property
    def _typical(self) -> Real:
        return jnp.exp(self.mu)

    def _standard(self, x: Real) -> Real:
        return (log(x) - self.mu) / self.sigma

    def from_normal(self, u: Numbers) -> Real:
        return jnp.exp(as_real(u) * self.sigma + self.mu)

    def _logpdf(self, x: Real) -> Real:
        safe = jnp.where(x == 0, 1.0, x)
        return jnp.where(
            x == 0, -np.inf, normal.logpdf(self._standard(safe)) - log(safe * self.sigma)
        )


class Uniform(Distribution):
    """The uniform law on an interval.

    Args:
        low: The least value.
        high: The greatest value, which is above `low`.

    Examples:
        >>> import rarejax as rj
        >>> repair = rj.dist.Uniform(low=2.0, high=6.0)
        >>> print(f"{repair.sf(5.0):.2f}")
        0.25
    """

    low: Real
    high: Real
    _rules = {"low": FINITE, "high": FINITE}
    _support_parameters = ("low", "high")

    def __init__(self, low: Numbers = 0.0, high: Numbers = 1.0) -> None:
        self._set(low=low, high=high)
        require("Uniform's high - low", self.high - self.low, *POSITIVE)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        return cls(mean - math.sqrt(3) * std, mean + math.sqrt(3) * std)

    def valid(self) -> Bool[AnyArray, ""]:
        return super().valid() & namespace(self).all(self.low < self.high)

    @property
    def support(self) -> Support:
        return self.low, self.high

    @property
    def mean(self) -> Real:
        return (self.low + self.high) / 2

    @property
    def std(self) -> Real:
        return (self.high - self.low) / math.sqrt(12)

    def from_normal(self, u: Numbers) -> Real:
        log_tail, upper = smaller_normal_tail(u)
        from_end = jnp.exp(log_tail) * (self.high - self.low)
        return jnp.where(upper, -from_end + self.high, from_end + self.low)

    def _logpdf(self, x: Real) -> Real:
        return jnp.zeros_like(x) - log(self.high - self.low)

    def _log_fraction(self, part: Real, rest: Real) -> Real:
        """`log(part / (part + rest))`, from whichever of the two is smaller."""
        width = self.high - self.low
        small = part < rest
        return jnp.where(small, log(part / width), log1p(-jnp.where(small, 0.0, rest) / width))

    def _logcdf(self, x: Real) -> Real:
        return self._log_fraction(x - self.low, -x + self.high)

    def _logsf(self, x: Real) -> Real:
        return self._log_fraction(-x + self.high, x - self.low)

    def _ilogcdf(self, log_p: Real) -> Real:
        return _along(log_p, self.low, self.high)

    def _ilogsf(self, log_q: Real) -> Real:
        return _along(log_q, self.high, self.low)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Real:
        return random.uniform(key, shape) * (self.high - self.low) + self.low


def _along(log_fraction: Real, start: Real, end: Real) -> Real:
    """The point that lies a fraction of the way from `start` to `end`, from the nearer one."""
    width = end - start
    return jnp.where(
        log_fraction < -LOG_2,
        jnp.exp(log_fraction) * width + start,
        jnp.expm1(log_fraction) * width + end,
    )


class Constant(Distribution):
    """A quantity that is not random, such as a fixed repair time or a threshold.

    It is a parameter like any other, so it has a derivative. Its `logpdf` is the log of its mass.

    Args:
        value: The value that it always has.

    Examples:
        >>> import rarejax as rj
        >>> repair = rj.dist.Constant(8.0)
        >>> print(repair.cdf(7.9), repair.cdf(8.0))
        0.0 1.0
    """

    value: Real
    _rules = {"value": FINITE}
    _support_parameters = ("value",)

    def __init__(self, value: Numbers) -> None:
        self._set(value=value)

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers = 0.0) -> Self:
        """The constant `mean`. The standard deviation can only be 0."""
        require("Constant's std", std, lambda x: x == 0, "0")
        return cls(mean)

    @property
    def support(self) -> Support:
        return self.value, self.value

    @property
    def mean(self) -> Real:
        return self.value

    @property
    def std(self) -> Real:
        return namespace(self).zeros_like(self.value)

    def from_normal(self, u: Numbers) -> Real:
        return jnp.zeros_like(as_real(u)) + self.value

    def to_normal(self, x: Numbers) -> Real:
        return self._logpdf(as_real(x) + self.value)

    def _logpdf(self, x: Real) -> Real:
        return jnp.zeros_like(x)

    def _ilogcdf(self, log_p: Real) -> Real:
        return jnp.zeros_like(log_p) + self.value

    def _logcdf(self, x: Real) -> Real:
        return x * np.nan  # No point is strictly inside the support, so only NaN gets here.

    _logsf = _logcdf

    def _ilogsf(self, log_q: Real) -> Real:
        return self._ilogcdf(log_q)
