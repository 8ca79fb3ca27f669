"""The laws of maxima, whose distribution function is `exp(-H(x))` for an elementary H."""

import abc
import math
from typing import Self

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.elementary import Real, log
from rarejax.core.types import Numbers
from rarejax.core.validation import require
from rarejax.dist.base import (
    FINITE,
    POSITIVE,
    Distribution,
    Support,
)
from rarejax.dist.hazard import (
    log_complement,
    log_hazard_at,
    log_hazard_of_complement,
    power_for_variation,
    variation_of_power,
)
from rarejax.dist.special import log_gamma


class _Maximum(Distribution):
    """`P(X <= x) = exp(-H(x))`."""

    @abc.abstractmethod
    def _log_hazard(self, x: Real) -> Real: ...

    @abc.abstractmethod
    def _at_log_hazard(self, log_h: Real) -> Real: ...

    def from_normal(self, u: Numbers) -> Real:
        return self._at_log_hazard(log_hazard_at(u, -1))

    def _logcdf(self, x: Real) -> Real:
        return -jnp.exp(self._log_hazard(x))

    def _logsf(self, x: Real) -> Real:
        return log_complement(self._log_hazard(x))

    def _ilogcdf(self, log_p: Real) -> Real:
        return self._at_log_hazard(log(-log_p))

    def _ilogsf(self, log_q: Real) -> Real:
        return self._at_log_hazard(log_hazard_of_complement(log_q))


class Gumbel(_Maximum):
    """The Gumbel law of maxima, `P(X <= x) = exp(-exp(-(x - loc) / scale))`.

    It is the usual law of the largest load in a year. `Negated` gives the law of minima.

    Args:
        loc: The mode.
        scale: The scale, which is positive.

    Examples:
        >>> import rarejax as rj
        >>> wind = rj.dist.Gumbel.from_moments(mean=25.0, std=4.0)
        >>> print(f"{wind.isf(1 / 50):.1f}")  # The wind of once in fifty years.
        35.4
    """

    loc: Real
    scale: Real
    _rules = {"loc": FINITE, "scale": POSITIVE}

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        scale = std * (math.sqrt(6) / math.pi)
        return cls(mean - np.euler_gamma * scale, scale)

    @property
    def support(self) -> Support:
        return -np.inf, np.inf

    @property
    def mean(self) -> Real:
        return self.loc + np.euler_gamma * self.scale

    @property
    def std(self) -> Real:
        return self.scale * (math.pi / math.sqrt(6))

    def _log_hazard(self, x: Real) -> Real:
        return -(x - self.loc) / self.scale

    def _at_log_hazard(self, log_h: Real) -> Real:
        return -log_h * self.scale + self.loc

    def _logpdf(self, x: Real) -> Real:
        return self._log_hazard(x) + self._logcdf(x) - log(self.scale)


class Frechet(_Maximum):
    """The Fréchet law of maxima, `P(X <= x) = exp(-(x / scale) ** -shape)`.

    It is the law of the largest of many heavy-tailed values. Its mean is finite for a shape above
    1, and its variance for one above 2.

    Args:
        shape: The tail index, which is positive.
        scale: The scale, which is positive.

    Examples:
        >>> import rarejax as rj
        >>> flood = rj.dist.Frechet(shape=4.0, scale=100.0)
        >>> print(f"{flood.sf(1e4):.1e}")
        1.0e-08
    """

    shape: Real
    scale: Real
    _rules = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Numbers, scale: Numbers = 1.0) -> None:
        self._set(shape=shape, scale=scale)

    @classmethod
    def _from_moments(cls, mean: Real, std: Real) -> Self:
        require("Frechet's mean", mean, *POSITIVE)
        # X is scale * E ** (-1 / shape), whose variance is finite for powers above -1 / 2.
        power = power_for_variation(std / mean, lambda y, xp: -0.5 / (1 + xp.exp(-y)))
        return cls(-1 / power, mean * namespace(power).exp(-log_gamma(1 + power)))

    @property
    def support(self) -> Support:
        return 0.0, np.inf

    @property
    def mean(self) -> Real:
        xp = namespace(self)
        finite = self.shape > 1
        return xp.where(
            finite,
            self.scale * xp.exp(log_gamma(1 - 1 / xp.where(finite, self.shape, 2.0))),
            np.inf,
        )

    @property
    def std(self) -> Real:
        xp = namespace(self)
        finite = self.shape > 2
        return xp.where(
            finite, self.mean * variation_of_power(-1 / xp.where(finite, self.shape, 3.0)), np.inf
        )

    @property
    def _typical(self) -> Real:
        return self.scale

    def _log_hazard(self, x: Real) -> Real:
        return -log(x / self.scale) * self.shape

    def _at_log_hazard(self, log_h: Real) -> Real:
        return jnp.exp(-log_h / self.shape) * self.scale

    def _logpdf(self, x: Real) -> Real:
        return jnp.where(
            x > 0, log(self.shape / x) + self._log_hazard(x) + self._logcdf(x), -np.inf
        )
