"""The normal, lognormal, uniform and constant laws."""

import abc
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, random
from rarejax.core.arrays import Array, Key, namespace
from rarejax.core.elementary import LOG_2, log, log1p
from rarejax.core.validation import require
from rarejax.dist.base import FINITE, POSITIVE, Distribution


class _Gaussian(Distribution):
    """An increasing function of a standard normal variable."""

    @abc.abstractmethod
    def _standard(self, x: Array) -> Array: ...

    def to_normal(self, x: Any) -> Array:
        return self._inside(self._standard, x, -np.inf, np.inf)

    def _logcdf(self, x: Array) -> Array:
        return normal.logcdf(self._standard(x))

    def _logsf(self, x: Array) -> Array:
        return normal.logcdf(-self._standard(x))

    def _ilogcdf(self, log_p: Array) -> Array:
        return self.from_normal(normal.ilogcdf(log_p))

    def _ilogsf(self, log_q: Array) -> Array:
        return self.from_normal(-normal.ilogcdf(log_q))

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Array:
        return self.from_normal(random.normal(key, shape))


class Normal(_Gaussian):
    """The normal law."""

    mean: Array
    std: Array
    _rules = {"mean": FINITE, "std": POSITIVE}

    def __init__(self, mean: Any = 0.0, std: Any = 1.0) -> None:
        self._set(mean=mean, std=std)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        return cls(mean, std)

    @property
    def support(self) -> tuple[Array, Array]:
        return -np.inf, np.inf

    def _standard(self, x: Array) -> Array:
        return (x - self.mean) / self.std

    def from_normal(self, u: Any) -> Array:
        return jnp.asarray(u).astype(float) * self.std + self.mean

    def _logpdf(self, x: Array) -> Array:
        return normal.logpdf(self._standard(x)) - log(self.std)


class LogNormal(_Gaussian):
    """`log X` is normal with mean `mu` and standard deviation `sigma`."""

    mu: Array
    sigma: Array
    _rules = {"mu": FINITE, "sigma": POSITIVE}

    def __init__(self, mu: Any = 0.0, sigma: Any = 1.0) -> None:
        self._set(mu=mu, sigma=sigma)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        require("LogNormal's mean", mean, *POSITIVE)
        xp = namespace(mean, std)
        variance = xp.log1p((std / mean) ** 2)
        return cls(xp.log(mean) - variance / 2, xp.sqrt(variance))

    @property
    def support(self) -> tuple[Array, Array]:
        return 0.0, np.inf

    @property
    def mean(self) -> Array:
        return namespace(self).exp(self.mu + self.sigma**2 / 2)

    @property
    def std(self) -> Array:
        return self.mean * namespace(self).expm1(self.sigma**2) ** 0.5

    @property
    def _typical(self) -> Array:
        return jnp.exp(self.mu)

    def _standard(self, x: Array) -> Array:
        return (log(x) - self.mu) / self.sigma

    def from_normal(self, u: Any) -> Array:
        return jnp.exp(jnp.asarray(u).astype(float) * self.sigma + self.mu)

    def _logpdf(self, x: Array) -> Array:
        safe = jnp.where(x == 0, 1.0, x)
        return jnp.where(
            x == 0, -np.inf, normal.logpdf(self._standard(safe)) - log(safe * self.sigma)
        )


class Uniform(Distribution):
    """The uniform law between `low` and `high`."""

    low: Array
    high: Array
    _rules = {"low": FINITE, "high": FINITE}
    _support_parameters = ("low", "high")

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self._set(low=low, high=high)
        require("Uniform's high - low", self.high - self.low, *POSITIVE)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        return cls(mean - math.sqrt(3) * std, mean + math.sqrt(3) * std)

    def valid(self) -> Array:
        return super().valid() & namespace(self).all(self.low < self.high)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    @property
    def mean(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def std(self) -> Array:
        return (self.high - self.low) / math.sqrt(12)

    def from_normal(self, u: Any) -> Array:
        u = jnp.asarray(u).astype(float)
        from_end = jnp.exp(normal.logcdf(jnp.where(u > 0, -u, u))) * (self.high - self.low)
        return jnp.where(u > 0, -from_end + self.high, from_end + self.low)

    def _logpdf(self, x: Array) -> Array:
        return jnp.zeros_like(x) - log(self.high - self.low)

    def _log_share(self, part: Array, rest: Array) -> Array:
        width = self.high - self.low
        small = part < rest
        return jnp.where(small, log(part / width), log1p(-jnp.where(small, 0.0, rest) / width))

    def _logcdf(self, x: Array) -> Array:
        return self._log_share(x - self.low, -x + self.high)

    def _logsf(self, x: Array) -> Array:
        return self._log_share(-x + self.high, x - self.low)

    def _ilogcdf(self, log_p: Array) -> Array:
        return _along(log_p, self.low, self.high)

    def _ilogsf(self, log_q: Array) -> Array:
        return _along(log_q, self.high, self.low)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Array:
        return random.uniform(key, shape) * (self.high - self.low) + self.low


def _along(log_share: Array, start: Array, end: Array) -> Array:
    """The point that lies a share of the way from `start` to `end`, measured from the nearer one."""
    width = end - start
    return jnp.where(
        log_share < -LOG_2, jnp.exp(log_share) * width + start, jnp.expm1(log_share) * width + end
    )


class Constant(Distribution):
    """A quantity that always equals `value`. Its `logpdf` is the log of its mass."""

    value: Array
    _rules = {"value": FINITE}
    _support_parameters = ("value",)

    def __init__(self, value: Any) -> None:
        self._set(value=value)

    @classmethod
    def from_moments(cls, mean: Any, std: Any = 0.0) -> Self:
        """The constant `mean`. The standard deviation can only be 0."""
        require("Constant's std", std, lambda x: x == 0, "0")
        return cls(mean)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.value, self.value

    @property
    def mean(self) -> Array:
        return self.value

    @property
    def std(self) -> Array:
        return namespace(self).zeros_like(self.value)

    def from_normal(self, u: Any) -> Array:
        return jnp.zeros_like(jnp.asarray(u).astype(float)) + self.value

    def to_normal(self, x: Any) -> Array:
        return self._logpdf(jnp.asarray(x).astype(float) + self.value)

    def _logpdf(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _ilogcdf(self, log_p: Array) -> Array:
        return jnp.zeros_like(log_p) + self.value

    def _logcdf(self, x: Array) -> Array:
        return x * np.nan  # No point is strictly inside the support, so only NaN gets here.

    _logsf = _logcdf

    def _ilogsf(self, log_q: Array) -> Array:
        return self._ilogcdf(log_q)
