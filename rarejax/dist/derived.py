"""Laws made from another law: truncated, shifted and negated."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete, namespace, stop_gradient
from rarejax.core.elementary import LOG_2, Real, log1mexp, log_sum_exp
from rarejax.core.errors import ModelError
from rarejax.core.gradients import with_gradient_of
from rarejax.core.types import AnyArray, Bool, Key, Numbers
from rarejax.core.validation import as_float
from rarejax.dist.base import (
    FINITE,
    NUMBER,
    Distribution,
    Support,
    Upper,
    as_distribution,
    broadcast,
)

# Derived: the last node is at t = 4, which leaves out tails of exp(-π sinh 4), or 1e-37.
_NODES_PER_UNIT = 20.0
_NODES_EACH_SIDE = 80


class _Derived(Distribution):
    """A law made from another, whose parameters are broadcast together with its own."""

    law: Distribution

    def _derive(self, law: Any, **parameters: Numbers) -> None:
        law = as_distribution(f"{type(self).__name__}'s law", law)
        zeros = np.zeros(law.batch_shape)
        self._set(**{name: as_float(name, value) + zeros for name, value in parameters.items()})
        shape = np.broadcast_shapes(
            law.batch_shape, *(getattr(self, name).shape for name in parameters)
        )
        object.__setattr__(self, "law", broadcast(law, shape))

    def valid(self) -> Bool[AnyArray, ""]:
        return self.law.valid() & super().valid() if self._rules else self.law.valid()


class Truncated(_Derived):
    """A law, given that it lies between two bounds.

    The interval may be far out in a tail. A strength that has survived a proof load is an example.

    Args:
        law: A law from `rarejax.dist`, or a frozen one from `scipy.stats`.
        low: The lower bound.
        high: The upper bound. Some of the law must lie between the two.

    Examples:
        >>> import rarejax as rj
        >>> proved = rj.dist.Truncated(rj.dist.Normal(10.0, 2.0), low=10.0)
        >>> print(f"{proved.cdf(9.0):.1f} {proved.sf(22.0):.2e}")
        0.0 1.97e-09
    """

    low: Real
    high: Real
    _rules = {"low": NUMBER, "high": NUMBER}
    _support_parameters = ("low", "high")

    def __init__(self, law: Any, low: Numbers = -np.inf, high: Numbers = np.inf) -> None:
        self._derive(law, low=low, high=high)
        if is_concrete(self):
            least, most = self.support
            if not np.all(least < most):
                raise ModelError(
                    "Truncated's low must be below its high, with some of the law between them."
                )

    def valid(self) -> Bool[AnyArray, ""]:
        least, most = self.support
        return super().valid() & namespace(self).all(least < most)

    @property
    def support(self) -> Support:
        xp = namespace(self)
        least, most = self.law.support
        return xp.maximum(self.low, least), xp.minimum(self.high, most)

    @property
    def _typical(self) -> Real:
        return self._from_tail(jnp.asarray(-LOG_2), False)

    def _tails(self, *points: Real) -> tuple[Real, Real]:
        """The whole law's log tails at `low`, each of `points` and `high`, along a first axis."""
        x = jnp.stack(jnp.broadcast_arrays(self.low, *points, self.high))
        return self.law.logcdf(x), self.law.logsf(x)

    def _logpdf(self, x: Real) -> Real:
        return self.law.logpdf(x) - _log_masses(*self._tails())[0]

    def _log_fraction(self, x: Real, side: int) -> Real:
        """The log probability below `x` (side 0) or above it (side 1), from the smaller of them."""
        masses = _log_masses(*self._tails(x))
        small = masses[side] < masses[1 - side]
        lesser = jnp.where(small, masses[side], masses[1 - side]) - log_sum_exp(masses, axis=0)
        return jnp.where(small, lesser, log1mexp(lesser))

    def _logcdf(self, x: Real) -> Real:
        return self._log_fraction(x, 0)

    def _logsf(self, x: Real) -> Real:
        return self._log_fraction(x, 1)

    def _from_tail(self, log_tail: Real, upper: Upper) -> Real:
        below, above = self._tails()
        total = _log_masses(below, above)[0]
        rest = log1mexp(log_tail)

        def beyond(end: Real, log_fraction: Real) -> Real:
            return log_sum_exp(jnp.stack(jnp.broadcast_arrays(end, log_fraction + total), axis=-1))

        # The point's tails under the whole law. It is found from the smaller of them.
        log_p = beyond(below[0], jnp.where(upper, rest, log_tail))
        log_q = beyond(above[1], jnp.where(upper, log_tail, rest))
        x = self.law._from_tail(jnp.where(log_q < log_p, log_q, log_p), log_q < log_p)
        # Rounding may carry it just past an end.
        return with_gradient_of(jnp.clip(x, *self.support), x)

    def _ilogcdf(self, log_p: Real) -> Real:
        return self._from_tail(log_p, False)

    def _ilogsf(self, log_q: Real) -> Real:
        return self._from_tail(log_q, True)

    def _expect(self, f: Callable[[Real], Real], whole_law: Real) -> Real:
        """`E f(X)` by tanh-sinh quadrature over the quantiles.

        It is `whole_law`, the same moment before truncation, if that is infinite and a tail is
        kept.
        """
        nodes = jnp.arange(-_NODES_EACH_SIDE, _NODES_EACH_SIDE + 1)
        t = nodes.reshape((-1,) + (1,) * len(self.batch_shape)) / _NODES_PER_UNIT
        # The quantile level is sigmoid(y), so its smaller tail is sigmoid(-|y|).
        y = np.pi * jnp.sinh(t)
        log_tail = -jnp.logaddexp(0.0, jnp.abs(y))
        weight = jnp.exp(2 * log_tail + jnp.abs(y)) * jnp.cosh(t) * (np.pi / _NODES_PER_UNIT)
        total = jnp.sum(weight * f(self._from_tail(log_tail, t > 0)), axis=0)

        least, most = self.support
        whole_least, whole_most = self.law.support
        keeps_upper_tail = jnp.isinf(most) & jnp.isfinite(whole_least)
        keeps_lower_tail = jnp.isinf(least) & jnp.isfinite(whole_most)
        is_infinite = (keeps_upper_tail | keeps_lower_tail) & jnp.isinf(whole_law)
        return jnp.where(is_infinite, stop_gradient(whole_law), total)

    @property
    def mean(self) -> Real:
        return self._expect(lambda x: x, self.law.mean)

    @property
    def std(self) -> Real:
        mean = self.mean
        return jnp.sqrt(self._expect(lambda x: (x - mean) ** 2, self.law.std))


def _log_masses(log_cdf: Real, log_sf: Real) -> Real:
    """The log probabilities between successive points, each from the tail in which less cancels."""
    left = log_cdf[1:] < log_sf[:-1]
    outer = jnp.where(left, log_cdf[1:], log_sf[:-1])
    inner = jnp.where(left, log_cdf[:-1], log_sf[1:])
    return outer + log1mexp(jnp.minimum(inner - outer, 0.0))


class Shifted(_Derived):
    """The law of `X + by`.

    `Shifted(Weibull(shape, scale), start)` is the three-parameter Weibull law.

    Args:
        law: The law of X, from `rarejax.dist` or a frozen one from `scipy.stats`.
        by: The amount that is added.

    Examples:
        >>> import rarejax as rj
        >>> repair = rj.dist.Shifted(rj.dist.Exponential(0.5), by=4.0)
        >>> print(repair.mean)
        6.0
    """

    by: Real
    _rules = {"by": FINITE}
    _support_parameters = ("by",)

    def __init__(self, law: Any, by: Numbers) -> None:
        self._derive(law, by=by)

    @property
    def support(self) -> Support:
        least, most = self.law.support
        return least + self.by, most + self.by

    @property
    def mean(self) -> Real:
        return self.law.mean + self.by

    @property
    def std(self) -> Real:
        return self.law.std

    @property
    def _typical(self) -> Real:
        return self.law._typical + self.by

    def _logpdf(self, x: Real) -> Real:
        return self.law.logpdf(x - self.by)

    def _logcdf(self, x: Real) -> Real:
        return self.law.logcdf(x - self.by)

    def _logsf(self, x: Real) -> Real:
        return self.law.logsf(x - self.by)

    def _ilogcdf(self, log_p: Real) -> Real:
        return self.law._ilogcdf(log_p) + self.by

    def _ilogsf(self, log_q: Real) -> Real:
        return self.law._ilogsf(log_q) + self.by

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Real:
        return self.law._sample(key, shape) + self.by


class Negated(_Derived):
    """The law of `-X`. It turns a law of maxima into one of minima.

    Args:
        law: The continuous law of X, from `rarejax.dist` or a frozen one from `scipy.stats`.

    Examples:
        >>> import rarejax as rj
        >>> weakest = rj.dist.Negated(rj.dist.Gumbel(loc=-100.0, scale=5.0))
        >>> print(f"{weakest.cdf(50.0):.2e}")
        4.54e-05
    """

    def __init__(self, law: Any) -> None:
        self._derive(law)

    @property
    def support(self) -> Support:
        least, most = self.law.support
        return -most, -least

    @property
    def mean(self) -> Real:
        return -self.law.mean

    @property
    def std(self) -> Real:
        return self.law.std

    @property
    def _typical(self) -> Real:
        return -self.law._typical

    def _logpdf(self, x: Real) -> Real:
        return self.law._logpdf(-x)

    def _logcdf(self, x: Real) -> Real:
        return self.law._logsf(-x)

    def _logsf(self, x: Real) -> Real:
        return self.law._logcdf(-x)

    def _ilogcdf(self, log_p: Real) -> Real:
        return -self.law._ilogsf(log_p)

    def _ilogsf(self, log_q: Real) -> Real:
        return -self.law._ilogcdf(log_q)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Real:
        return -self.law._sample(key, shape)
