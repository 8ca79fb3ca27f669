"""The lifetime of a component that has a plain probability. It fails at once, or never."""

import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.elementary import Real, log
from rarejax.core.types import AnyArray, Bool, Key, Numbers
from rarejax.dist.base import Distribution, Rule, Support, as_real


class OnDemand(Distribution):
    """The law that is 0 with the probability `p`, and otherwise infinite.

    Like that of a `Constant`, its `logpdf` is the log of a mass.
    """

    p: Real
    _rules = {"p": Rule(lambda p: (p >= 0) & (p <= 1), "between 0 and 1")}

    def __init__(self, p: Numbers) -> None:
        self.p = p  # type: ignore[assignment]  # The model has checked it.

    @property
    def support(self) -> Support:
        return 0 * self.p, np.inf + 0 * self.p

    @property
    def mean(self) -> Real:
        return jnp.where(self.p < 1, np.inf, 0.0)

    @property
    def std(self) -> Real:
        return self.mean

    @property
    def _typical(self) -> Real:
        return jnp.ones_like(self.p)

    # These take no logarithm, so their derivatives hold at a probability of 0 or 1 too.

    def cdf(self, x: Numbers) -> Real:
        return jnp.where(as_real(x) < 0, 0.0, self.p)

    def sf(self, x: Numbers) -> Real:
        return jnp.where(as_real(x) < 0, 1.0, 1 - self.p)

    def logcdf(self, x: Numbers) -> Real:
        return log(self.cdf(x))

    def logsf(self, x: Numbers) -> Real:
        return jnp.where(as_real(x) < 0, 0.0, jnp.log1p(-self.p))

    def logpdf(self, x: Numbers) -> Real:
        return jnp.where(as_real(x) > 0, self.logsf(x), self.logcdf(x))

    def ilogcdf(self, log_p: Numbers) -> Real:
        return _zero_or_never(as_real(log_p) <= self.logcdf(0.0))

    def ilogsf(self, log_q: Numbers) -> Real:
        return _zero_or_never(as_real(log_q) >= self.logsf(0.0))

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Real:
        return _zero_or_never(random.uniform(key, shape) < self.p)

    _logpdf = logpdf
    _logcdf = logcdf
    _logsf = logsf
    _ilogcdf = ilogcdf
    _ilogsf = ilogsf


def _zero_or_never(has_failed: Bool[AnyArray, "*shape"]) -> Real:
    return jnp.where(has_failed, 0.0, np.inf)
