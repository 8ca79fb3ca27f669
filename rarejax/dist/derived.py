"""Laws made from another law: truncated, shifted and negated."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, is_concrete, namespace, stop_gradient
from rarejax.core.elementary import LOG_2, log1mexp, log_sum_exp
from rarejax.core.errors import ModelError
from rarejax.core.gradients import with_gradient_of
from rarejax.core.validation import as_float
from rarejax.dist.base import FINITE, NUMBER, Distribution, as_distribution, broadcast


class _Derived(Distribution):
    law: Distribution

    def _derive(self, law: Any, **parameters: Any) -> None:
        law = as_distribution(f"{type(self).__name__}'s law", law)
        zeros = np.zeros(law.batch_shape)
        self._set(**{name: as_float(name, value) + zeros for name, value in parameters.items()})
        shape = np.broadcast_shapes(
            law.batch_shape, *(getattr(self, name).shape for name in parameters)
        )
        object.__setattr__(self, "law", broadcast(law, shape))

    def valid(self) -> Array:
        return self.law.valid() & super().valid() if self._rules else self.law.valid()


class Truncated(_Derived):
    """`law`, given that it lies between `low` and `high`. The interval may be far out in a tail."""

    low: Array
    high: Array
    _rules = {"low": NUMBER, "high": NUMBER}
    _support_parameters = ("low", "high")

    def __init__(self, law: Any, low: Any = -np.inf, high: Any = np.inf) -> None:
        self._derive(law, low=low, high=high)
        if is_concrete(self):
            least, most = self.support
            if not np.all(least < most):
                raise ModelError(
                    "Truncated's low must be below its high, with some of the law between them."
                )

    def valid(self) -> Array:
        least, most = self.support
        return super().valid() & namespace(self).all(least < most)

    @property
    def support(self) -> tuple[Array, Array]:
        xp = namespace(self)
        least, most = self.law.support
        return xp.maximum(self.low, least), xp.minimum(self.high, most)

    @property
    def _typical(self) -> Array:
        return self._from_tail(jnp.asarray(-LOG_2), False)

    def _tails(self, *points: Array) -> tuple[Array, Array]:
        """The whole law's log tails at `low`, at each of `points` and at `high`, along the first
        axis.
        """
        x = jnp.stack(jnp.broadcast_arrays(self.low, *points, self.high))
        return self.law.logcdf(x), self.law.logsf(x)

    def _logpdf(self, x: Array) -> Array:
        return self.law.logpdf(x) - _log_masses(*self._tails())[0]

    def _log_share(self, x: Array, side: int) -> Array:
        masses = _log_masses(*self._tails(x))
        small = masses[side] < masses[1 - side]
        lesser = jnp.where(small, masses[side], masses[1 - side]) - log_sum_exp(masses, axis=0)
        return jnp.where(small, lesser, log1mexp(lesser))

    def _logcdf(self, x: Array) -> Array:
        return self._log_share(x, 0)

    def _logsf(self, x: Array) -> Array:
        return self._log_share(x, 1)

    def _from_tail(self, log_tail: Array, upper: Array) -> Array:
        below, above = self._tails()
        total = _log_masses(below, above)[0]
        rest = log1mexp(log_tail)

        def beyond(end: Array, log_share: Array) -> Array:
            return log_sum_exp(jnp.stack(jnp.broadcast_arrays(end, log_share + total), axis=-1))

        log_p = beyond(below[0], jnp.where(upper, rest, log_tail))
        log_q = beyond(above[1], jnp.where(upper, log_tail, rest))
        x = self.law._from_tail(jnp.where(log_q < log_p, log_q, log_p), log_q < log_p)
        return with_gradient_of(jnp.clip(x, *self.support), x)

    def _ilogcdf(self, log_p: Array) -> Array:
        return self._from_tail(log_p, False)

    def _ilogsf(self, log_q: Array) -> Array:
        return self._from_tail(log_q, True)

    def _expect(self, f: Callable[[Array], Array], whole_law: Array) -> Array:
        """`E f(X)` by tanh-sinh quadrature over the quantiles, or infinity if a tail that is kept
        makes it so.
        """
        t = jnp.arange(-80, 81).reshape((-1,) + (1,) * len(self.batch_shape)) / 20.0
        y = np.pi * jnp.sinh(t)
        log_tail = -jnp.logaddexp(0.0, jnp.abs(y))
        weight = jnp.exp(2 * log_tail + jnp.abs(y)) * jnp.cosh(t) * (np.pi / 20)
        total = jnp.sum(weight * f(self._from_tail(log_tail, t > 0)), axis=0)
        least, most = self.support
        unbounded = (jnp.isinf(most) & jnp.isfinite(self.law.support[0])) | (
            jnp.isinf(least) & jnp.isfinite(self.law.support[1])
        )
        return jnp.where(unbounded & jnp.isinf(whole_law), stop_gradient(whole_law), total)

    @property
    def mean(self) -> Array:
        return self._expect(lambda x: x, self.law.mean)

    @property
    def std(self) -> Array:
        mean = self.mean
        return jnp.sqrt(self._expect(lambda x: (x - mean) ** 2, self.law.std))


def _log_masses(log_cdf: Array, log_sf: Array) -> Array:
    """The log probabilities between successive points, each from the tail in which less cancels."""
    left = log_cdf[1:] < log_sf[:-1]
    outer = jnp.where(left, log_cdf[1:], log_sf[:-1])
    inner = jnp.where(left, log_cdf[:-1], log_sf[1:])
    return outer + log1mexp(jnp.minimum(inner - outer, 0.0))


class Shifted(_Derived):
    """`X + by`, where X follows `law`. `Shifted(Weibull(...), t0)` is the three-parameter Weibull
    law.
    """

    by: Array
    _rules = {"by": FINITE}
    _support_parameters = ("by",)

    def __init__(self, law: Any, by: Any) -> None:
        self._derive(law, by=by)

    @property
    def support(self) -> tuple[Array, Array]:
        least, most = self.law.support
        return least + self.by, most + self.by

    @property
    def mean(self) -> Array:
        return self.law.mean + self.by

    @property
    def std(self) -> Array:
        return self.law.std

    @property
    def _typical(self) -> Array:
        return self.law._typical + self.by

    def _logpdf(self, x: Array) -> Array:
        return self.law.logpdf(x - self.by)

    def _logcdf(self, x: Array) -> Array:
        return self.law.logcdf(x - self.by)

    def _logsf(self, x: Array) -> Array:
        return self.law.logsf(x - self.by)

    def _ilogcdf(self, log_p: Array) -> Array:
        return self.law._ilogcdf(log_p) + self.by

    def _ilogsf(self, log_q: Array) -> Array:
        return self.law._ilogsf(log_q) + self.by

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Array:
        return self.law._sample(key, shape) + self.by


class Negated(_Derived):
    """`-X`, where X follows the continuous `law`. It turns a law of maxima into one of minima."""

    def __init__(self, law: Any) -> None:
        self._derive(law)

    @property
    def support(self) -> tuple[Array, Array]:
        least, most = self.law.support
        return -most, -least

    @property
    def mean(self) -> Array:
        return -self.law.mean

    @property
    def std(self) -> Array:
        return self.law.std

    @property
    def _typical(self) -> Array:
        return -self.law._typical

    def _logpdf(self, x: Array) -> Array:
        return self.law._logpdf(-x)

    def _logcdf(self, x: Array) -> Array:
        return self.law._logsf(-x)

    def _logsf(self, x: Array) -> Array:
        return self.law._logcdf(-x)

    def _ilogcdf(self, log_p: Array) -> Array:
        return -self.law._ilogsf(log_p)

    def _ilogsf(self, log_q: Array) -> Array:
        return -self.law._ilogcdf(log_q)

    def _sample(self, key: Key, shape: tuple[int, ...]) -> Array:
        return -self.law._sample(key, shape)
