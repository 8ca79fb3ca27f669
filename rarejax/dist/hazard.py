"""Laws with one tail of the form `exp(-H(x))` for an elementary H: lifetimes, power laws and
extremes.
"""

import abc
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, random
from rarejax.core.arrays import Array, Key, fusion_barrier, is_concrete, namespace
from rarejax.core.elementary import log, log1mexp, log1p
from rarejax.core.errors import ModelError
from rarejax.core.validation import require
from rarejax.dist.base import FINITE, POSITIVE, Distribution, times_log
from rarejax.dist.special import log_gamma, solve_increasing

_TINY = -40.0  # Below this log H, 1 - exp(-H) is H to the last digit.


def _log_rest(log_h: Array) -> Array:
    """`log(1 - exp(-H))`, even where H underflows."""
    return jnp.where(log_h < _TINY, log_h, log1mexp(-jnp.exp(jnp.clip(log_h, _TINY, 7.0))))


def _log_hazard_of_rest(log_p: Array) -> Array:
    """The inverse of `_log_rest`."""
    return jnp.where(log_p < _TINY, log_p, log(-log1mexp(jnp.maximum(log_p, _TINY))))


def _log_hazard_at(u: Any, sign: int) -> Array:
    """The log of H, where `exp(-H)` is the probability that a standard normal variable exceeds
    `sign * u`.
    """
    u = sign * jnp.asarray(u).astype(float)
    log_tail = normal.logcdf(jnp.where(u > 0, -u, u))
    return jnp.where(u > 0, log(-log_tail), _log_hazard_of_rest(log_tail))


class _Lifetime(Distribution):
    """`P(X > x) = exp(-H(x))`."""

    @property
    def support(self) -> tuple[Array, Array]:
        return 0.0, np.inf

    @abc.abstractmethod
    def _hazard(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _at_hazard(self, h: Array) -> Array: ...

    def _logsf(self, x: Array) -> Array:
        return -self._hazard(x)

    def _logcdf(self, x: Array) -> Array:
        return log1mexp(-self._hazard(x))

    def _ilogsf(self, log_q: Array) -> Array:
        return self._at_hazard(-log_q)

    def _ilogcdf(self, log_p: Array) -> Array:
        return self._at_hazard(-log1mexp(log_p))


class Exponential(_Lifetime):
    """`P(X > x) = exp(-rate * x)`."""

    rate: Array
    _rules = {"rate": POSITIVE}

    def __init__(self, rate: Any) -> None:
        self._set(rate=rate)

    @classmethod
    def from_moments(cls, mean: Any, std: Any = None) -> Self:
        """The exponential law with this mean. Its standard deviation can only be the same."""
        return super().from_moments(mean, mean if std is None else std)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        if is_concrete((mean, std)) and not np.allclose(mean, std, rtol=1e-9, atol=0):
            raise ModelError(
                "An Exponential's std equals its mean. For another, use Gamma or Weibull."
            )
        return cls(1 / mean)

    @property
    def mean(self) -> Array:
        return 1 / self.rate

    std = mean

    def _hazard(self, x: Array) -> Array:
        return x * self.rate

    def _at_hazard(self, h: Array) -> Array:
        return h / self.rate

    def from_normal(self, u: Any) -> Array:
        return -normal.logcdf(-jnp.asarray(u).astype(float)) / self.rate

    def _logcdf(self, x: Array) -> Array:
        return _log_rest(log(x) + log(self.rate))

    def _logpdf(self, x: Array) -> Array:
        return log(self.rate) - x * self.rate


class Weibull(_Lifetime):
    """`P(X > x) = exp(-(x / scale) ** shape)`."""

    shape: Array
    scale: Array
    _rules = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Any, scale: Any = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        require("Weibull's mean", mean, *POSITIVE)
        power = _power_for_spread(std / mean, lambda y, xp: xp.exp(y))
        return cls(1 / power, mean * namespace(power).exp(-log_gamma(1 + power)))

    @property
    def mean(self) -> Array:
        return self.scale * namespace(self).exp(log_gamma(1 + 1 / self.shape))

    @property
    def std(self) -> Array:
        return self.mean * _spread_of_power(1 / self.shape)

    @property
    def _typical(self) -> Array:
        return self.scale

    def _hazard(self, x: Array) -> Array:
        return jnp.exp(self.shape * log(x / self.scale))

    def _at_hazard(self, h: Array) -> Array:
        return self.scale * jnp.exp(log(h) / self.shape)

    def from_normal(self, u: Any) -> Array:
        return self.scale * jnp.exp(_log_hazard_at(u, 1) / self.shape)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Array:
        # Its two logarithms run faster in separate loops.
        return self._at_hazard(fusion_barrier(random.exponential(key, shape)))

    def _logcdf(self, x: Array) -> Array:
        return _log_rest(self.shape * log(x / self.scale))

    def _ilogcdf(self, log_p: Array) -> Array:
        return self.scale * jnp.exp(_log_hazard_of_rest(log_p) / self.shape)

    def _logpdf(self, x: Array) -> Array:
        return (
            log(self.shape / self.scale)
            + times_log(self.shape - 1, x / self.scale)
            - self._hazard(x)
        )


class _PowerLaw(_Lifetime):
    shape: Array
    scale: Array
    _rules = {"shape": POSITIVE, "scale": POSITIVE}

    @property
    def mean(self) -> Array:
        xp = namespace(self)
        finite = self.shape > 1
        return xp.where(
            finite, self.support[0] + self.scale / xp.where(finite, self.shape - 1, 1.0), np.inf
        )

    @property
    def std(self) -> Array:
        xp = namespace(self)
        finite = self.shape > 2
        shape = xp.where(finite, self.shape, 3.0)
        return xp.where(finite, self.scale / (shape - 1) * xp.sqrt(shape / (shape - 2)), np.inf)

    @property
    def _typical(self) -> Array:
        return 2 * self.scale

    def _hazard(self, x: Array) -> Array:
        return self.shape * log1p((x - self.support[0]) / self.scale)

    def _at_hazard(self, h: Array) -> Array:
        return self.support[0] + self.scale * jnp.expm1(h / self.shape)

    def _logpdf(self, x: Array) -> Array:
        return log(self.shape / self.scale) - self._hazard(x) * (1 + 1 / self.shape)


class Lomax(_PowerLaw):
    """`P(X > x) = (1 + x / scale) ** -shape`, a Pareto law that starts at 0."""

    def __init__(self, shape: Any, scale: Any = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        require("Lomax's mean", mean, *POSITIVE)
        require("Lomax's std / mean", std / mean, lambda ratio: ratio > 1, "above 1")
        shape = 2 * std**2 / (std**2 - mean**2)
        return cls(shape, mean * (shape - 1))


class Pareto(_PowerLaw):
    """`P(X > x) = (x / scale) ** -shape` for `x >= scale`."""

    _support_parameters = ("scale",)

    def __init__(self, shape: Any, scale: Any = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.scale, np.inf

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        require("Pareto's mean", mean, *POSITIVE)
        shape = 1 + (1 + (mean / std) ** 2) ** 0.5
        return cls(shape, mean * (shape - 1) / shape)


class _Maximum(Distribution):
    """`P(X <= x) = exp(-H(x))`."""

    @abc.abstractmethod
    def _log_hazard(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _at_log_hazard(self, log_h: Array) -> Array: ...

    def from_normal(self, u: Any) -> Array:
        return self._at_log_hazard(_log_hazard_at(u, -1))

    def _logcdf(self, x: Array) -> Array:
        return -jnp.exp(self._log_hazard(x))

    def _logsf(self, x: Array) -> Array:
        return _log_rest(self._log_hazard(x))

    def _ilogcdf(self, log_p: Array) -> Array:
        return self._at_log_hazard(log(-log_p))

    def _ilogsf(self, log_q: Array) -> Array:
        return self._at_log_hazard(_log_hazard_of_rest(log_q))


class Gumbel(_Maximum):
    """`P(X <= x) = exp(-exp(-(x - loc) / scale))`, the law of maxima. `Negated` gives that of
    minima.
    """

    loc: Array
    scale: Array
    _rules = {"loc": FINITE, "scale": POSITIVE}

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        scale = std * (math.sqrt(6) / math.pi)
        return cls(mean - np.euler_gamma * scale, scale)

    @property
    def support(self) -> tuple[Array, Array]:
        return -np.inf, np.inf

    @property
    def mean(self) -> Array:
        return self.loc + np.euler_gamma * self.scale

    @property
    def std(self) -> Array:
        return self.scale * (math.pi / math.sqrt(6))

    def _log_hazard(self, x: Array) -> Array:
        return -(x - self.loc) / self.scale

    def _at_log_hazard(self, log_h: Array) -> Array:
        return -log_h * self.scale + self.loc

    def _logpdf(self, x: Array) -> Array:
        return self._log_hazard(x) + self._logcdf(x) - log(self.scale)


class Frechet(_Maximum):
    """`P(X <= x) = exp(-(x / scale) ** -shape)`."""

    shape: Array
    scale: Array
    _rules = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Any, scale: Any = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Array, std: Array) -> Self:
        require("Frechet's mean", mean, *POSITIVE)
        power = _power_for_spread(std / mean, lambda y, xp: -0.5 / (1 + xp.exp(-y)))
        return cls(-1 / power, mean * namespace(power).exp(-log_gamma(1 + power)))

    @property
    def support(self) -> tuple[Array, Array]:
        return 0.0, np.inf

    @property
    def mean(self) -> Array:
        xp = namespace(self)
        finite = self.shape > 1
        return xp.where(
            finite,
            self.scale * xp.exp(log_gamma(1 - 1 / xp.where(finite, self.shape, 2.0))),
            np.inf,
        )

    @property
    def std(self) -> Array:
        xp = namespace(self)
        finite = self.shape > 2
        return xp.where(
            finite, self.mean * _spread_of_power(-1 / xp.where(finite, self.shape, 3.0)), np.inf
        )

    @property
    def _typical(self) -> Array:
        return self.scale

    def _log_hazard(self, x: Array) -> Array:
        return -log(x / self.scale) * self.shape

    def _at_log_hazard(self, log_h: Array) -> Array:
        return jnp.exp(-log_h / self.shape) * self.scale

    def _logpdf(self, x: Array) -> Array:
        return jnp.where(
            x > 0, log(self.shape / x) + self._log_hazard(x) + self._logcdf(x), -np.inf
        )


def _spread_of_power(power: Array) -> Array:
    """The coefficient of variation of `E ** power`, for an exponential E."""
    xp = namespace(power)
    return xp.sqrt(xp.expm1(xp.maximum(log_gamma(1 + 2 * power) - 2 * log_gamma(1 + power), 0.0)))


def _power_for_spread(spread: Array, power: Any) -> Array:
    """The inverse of `_spread_of_power`, along the curve `power(y, xp)` on which it increases."""
    xp = namespace(spread)
    return power(
        solve_increasing(lambda y: _spread_of_power(power(y, xp)), spread, -12.0, 12.0), xp
    )
