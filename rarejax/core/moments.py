"""Streaming moments that merge exactly and survive values of 1e-200.

Sums are kept in units of `exp(log_scale)`, so squares and cubes do not underflow. The merge is that
of Chan, Golub and LeVeque, extended to third moments by Pébay. Only the mean carries a gradient.
"""

from typing import Self

import numpy as np

from rarejax.core.arrays import Array, fusion_barrier, namespace, stop_gradient
from rarejax.core.record import Record


class Moments(Record):
    """Moments of independent observations, element by element. All zeros is the empty sample."""

    count: Array
    hits: Array
    """How many observations were not zero."""
    log_scale: Array
    mean: Array
    m2: Array
    """The sum of squared deviations."""
    m3: Array

    @classmethod
    def of(cls, values: Array, live: Array | None = None) -> Self:
        """From observations along the last axis, leaving out those where `live` is false."""
        xp = namespace(values, live)
        values = xp.asarray(values).astype(float)
        if live is not None:
            values = xp.where(live, values, 0.0)
        values = fusion_barrier(values)
        largest = stop_gradient(xp.max(xp.abs(values), axis=-1))
        scale = xp.where(largest > 0, largest, 1.0)
        return cls._of_scaled(values / scale[..., None], xp.log(scale), live)

    @classmethod
    def of_logs(cls, logs: Array, live: Array | None = None) -> Self:
        """From the logarithms of observations along the last axis, a miss being `-inf`."""
        xp = namespace(logs, live)
        if live is not None:
            logs = xp.where(live, logs, -np.inf)
        logs = fusion_barrier(logs)
        largest = stop_gradient(xp.max(logs, axis=-1))
        log_scale = xp.where(largest == -np.inf, 0.0, largest)
        return cls._of_scaled(xp.exp(logs - log_scale[..., None]), log_scale, live)

    @classmethod
    def of_hits(cls, hits: Array, count: Array) -> Self:
        """From `hits` ones among `count` zeros and ones. A gradient attached to `hits` reaches the
        mean.
        """
        xp = namespace(hits, count)
        hits = xp.asarray(hits).astype(float)
        count = xp.broadcast_to(xp.asarray(count, float), hits.shape)
        mean = hits / xp.maximum(count, 1.0)
        hits, p = stop_gradient((hits, mean))
        m2 = hits * (1 - p)
        return cls(count, hits, xp.zeros_like(p), mean, m2, m2 * (1 - 2 * p))

    @classmethod
    def _of_scaled(cls, values: Array, log_scale: Array, live: Array | None) -> Self:
        xp = namespace(values, live)
        weight = (
            xp.ones(values.shape[-1], values.dtype) if live is None else live.astype(values.dtype)
        )
        count = xp.broadcast_to(weight.sum(-1), log_scale.shape)
        mean = values.sum(-1) / xp.maximum(count, 1.0)
        deviation = stop_gradient(values - mean[..., None]) * weight
        square = deviation * deviation
        hits = (values != 0).astype(values.dtype).sum(-1)
        return cls(count, hits, log_scale, mean, square.sum(-1), (square * deviation).sum(-1))

    def merge(self, other: Self) -> Self:
        """The moments of both samples together."""
        xp = namespace(self, other)
        log_scale = xp.maximum(
            xp.where(self.hits > 0, self.log_scale, other.log_scale),
            xp.where(other.hits > 0, other.log_scale, self.log_scale),
        )
        a = self.in_units(log_scale)
        b = other.in_units(log_scale)
        count = a.count + b.count
        share_a = a.count / xp.maximum(count, 1.0)
        share_b = b.count / xp.maximum(count, 1.0)
        delta = stop_gradient(b.mean - a.mean)
        between = delta * delta * a.count * share_b
        m3 = (
            a.m3
            + b.m3
            + delta * (between * (share_a - share_b) + 3 * (share_a * b.m2 - share_b * a.m2))
        )
        mean = a.mean + share_b * (b.mean - a.mean)
        return type(self)(count, a.hits + b.hits, log_scale, mean, a.m2 + b.m2 + between, m3)

    def scaled(self, log_factor: Array) -> Self:
        """The moments of the observations times `exp(log_factor)`."""
        return type(self)(
            self.count, self.hits, self.log_scale + log_factor, self.mean, self.m2, self.m3
        )

    def in_units(self, log_scale: Array) -> Self:
        """The same moments in units of `exp(log_scale)`, which is not far below the present unit."""
        xp = namespace(self, log_scale)
        # An all-zero sample can have any unit. Its mean still carries a gradient, so it is
        # converted.
        ratio = xp.exp(xp.minimum(self.log_scale - log_scale, 80.0))
        m2 = self.m2 * ratio * ratio
        m3 = self.m3 * xp.where(self.hits > 0, ratio, 0.0) ** 3
        return type(self)(self.count, self.hits, log_scale, self.mean * ratio, m2, m3)

    @property
    def value(self) -> Array:
        """The sample mean, in natural units."""
        return self.mean * namespace(self).exp(self.log_scale)

    @property
    def error(self) -> Array:
        """The standard error of the mean, in units of the scale."""
        xp = namespace(self)
        return xp.sqrt(self.m2 / xp.maximum(self.count - 1, 1.0)) / xp.sqrt(
            xp.maximum(self.count, 1.0)
        )

    @property
    def skew(self) -> Array:
        """The skewness of the mean, in [-1, 1]. It is 1 / sqrt(k) for k equal hits among many
        misses.
        """
        xp = namespace(self)
        m2 = xp.where(self.m2 > 0, self.m2, 1.0)
        return xp.clip(self.m3 / m2 / xp.sqrt(m2), -1.0, 1.0)
