"""Streaming moments that merge exactly and survive values of 1e-200.

Sums are kept in units of `exp(log_scale)`, so squares and cubes do not underflow. The merge is that
of Chan, Golub and LeVeque (1979), extended to third moments by Pébay (2008). Only the mean carries
a gradient.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from rarejax.core import tail_index
from rarejax.core.arrays import fusion_barrier, namespace, stop_gradient
from rarejax.core.record import Record
from rarejax.core.types import AnyArray, Bool, Float, Shaped

LARGEST_LOG_RATIO = 80.0
"""Derived: changes of unit are capped here, since exp(88.7) overflows float32."""

Mask = Bool[AnyArray, "... samples"]
"""Which observations count. A block has a fixed size, so its last ones may be padding."""


class Moments(Record):
    """Moments of independent observations, element by element. All zeros is the empty sample."""

    count: Float[AnyArray, "*value"]
    hits: Float[AnyArray, "*value"]
    """How many observations were not zero."""
    log_scale: Float[AnyArray, "*value"]
    mean: Float[AnyArray, "*value"]
    m2: Float[AnyArray, "*value"]
    """The sum of squared deviations."""
    m3: Float[AnyArray, "*value"]
    """The sum of cubed deviations."""
    maxima: tail_index.Maxima | None = None
    """The largest observations, by group. They are kept only for weights."""

    @classmethod
    def of(
        cls,
        values: Shaped[AnyArray, "*value samples"],
        mask: Mask | None = None,
        *,
        weighted: bool = False,
    ) -> Self:
        """From observations along the last axis. If they are `weighted`, their tail is watched."""
        xp = namespace(values, mask)
        values = xp.asarray(values).astype(float)
        if mask is not None:
            values = xp.where(mask, values, 0.0)
        values = fusion_barrier(values)
        largest = stop_gradient(xp.max(xp.abs(values), axis=-1))
        scale = xp.where(largest > 0, largest, 1.0)
        return cls._of_scaled(values / scale[..., None], xp.log(scale), mask, weighted)

    @classmethod
    def of_logs(cls, logs: Float[AnyArray, "*value samples"], mask: Mask | None = None) -> Self:
        """From the logarithms of weights along the last axis, a miss being `-inf`."""
        xp = namespace(logs, mask)
        if mask is not None:
            logs = xp.where(mask, logs, -np.inf)
        logs = fusion_barrier(logs)
        largest = stop_gradient(xp.max(logs, axis=-1))
        log_scale = xp.where(largest == -np.inf, 0.0, largest)
        return cls._of_scaled(xp.exp(logs - log_scale[..., None]), log_scale, mask, True)

    @classmethod
    def of_hits(cls, hits: Shaped[AnyArray, "*value"], count: Shaped[AnyArray, "*#value"]) -> Self:
        """From `hits` ones among `count` zeros and ones. A gradient of `hits` reaches the mean."""
        xp = namespace(hits, count)
        hits = xp.asarray(hits).astype(float)
        count = xp.broadcast_to(xp.asarray(count, float), hits.shape)
        mean = hits / xp.maximum(count, 1.0)
        hits, p = stop_gradient((hits, mean))
        m2 = hits * (1 - p)
        return cls(count, hits, log_scale=xp.zeros_like(p), mean=mean, m2=m2, m3=m2 * (1 - 2 * p))

    @classmethod
    def _of_scaled(
        cls,
        values: Float[AnyArray, "*value samples"],
        log_scale: Float[AnyArray, "*value"],
        mask: Mask | None,
        weighted: bool,
    ) -> Self:
        xp = namespace(values, mask)
        if mask is None:
            counted = xp.ones(values.shape[-1], values.dtype)
        else:
            counted = mask.astype(values.dtype)
        count = xp.broadcast_to(counted.sum(-1), log_scale.shape)
        mean = values.sum(-1) / xp.maximum(count, 1.0)
        deviation = stop_gradient(values - mean[..., None]) * counted
        square = deviation * deviation
        hits = (values != 0).astype(values.dtype).sum(-1)
        maxima = tail_index.group_maxima(xp.abs(stop_gradient(values))) if weighted else None
        return cls(
            count, hits, log_scale, mean, square.sum(-1), (square * deviation).sum(-1), maxima
        )

    def merge(self, other: Self) -> Self:
        """The moments of both samples together."""
        xp = namespace(self, other)
        # The unit of an all-zero sample is arbitrary, so it must not decide the common one.
        log_scale = xp.maximum(
            xp.where(self.hits > 0, self.log_scale, other.log_scale),
            xp.where(other.hits > 0, other.log_scale, self.log_scale),
        )
        a = self.in_units(log_scale)
        b = other.in_units(log_scale)

        count = a.count + b.count
        fraction_a = a.count / xp.maximum(count, 1.0)
        fraction_b = b.count / xp.maximum(count, 1.0)
        delta = stop_gradient(b.mean - a.mean)
        between = delta * delta * a.count * fraction_b
        cross = between * (fraction_a - fraction_b) + 3 * (fraction_a * b.m2 - fraction_b * a.m2)
        # A sample from an older checkpoint has no maxima, and then the other's stand for both.
        maxima = b.maxima if a.maxima is None else a.maxima
        if a.maxima is not None and b.maxima is not None:
            maxima = tail_index.merged(a.maxima, a.count, b.maxima)
        return type(self)(
            count=count,
            hits=a.hits + b.hits,
            log_scale=log_scale,
            mean=a.mean + fraction_b * (b.mean - a.mean),
            m2=a.m2 + b.m2 + between,
            m3=a.m3 + b.m3 + delta * cross,
            maxima=maxima,
        )

    def scaled(self, log_factor: Float[AnyArray, "*#value"]) -> Self:
        """The moments of the observations times `exp(log_factor)`."""
        return replace(self, log_scale=self.log_scale + log_factor)

    def in_units(self, log_scale: Float[AnyArray, "*value"]) -> Self:
        """The same moments in units of `exp(log_scale)`, which is not far below the present one."""
        xp = namespace(self, log_scale)
        # An all-zero sample can have any unit. Its mean still carries a gradient, so it is
        # converted, and the cap keeps 0 * inf from making it NaN.
        ratio = xp.exp(xp.minimum(self.log_scale - log_scale, LARGEST_LOG_RATIO))
        m2 = self.m2 * ratio * ratio
        m3 = self.m3 * xp.where(self.hits > 0, ratio, 0.0) ** 3
        maxima = None if self.maxima is None else self.maxima * stop_gradient(ratio)[..., None]
        return type(self)(self.count, self.hits, log_scale, self.mean * ratio, m2, m3, maxima)

    @property
    def value(self) -> Float[AnyArray, "*value"]:
        """The sample mean, in natural units."""
        return self.mean * namespace(self).exp(self.log_scale)

    @property
    def error(self) -> Float[AnyArray, "*value"]:
        """The standard error of the mean, in units of the scale."""
        xp = namespace(self)
        standard_deviation = xp.sqrt(self.m2 / xp.maximum(self.count - 1, 1.0))
        return standard_deviation / xp.sqrt(xp.maximum(self.count, 1.0))

    @property
    def skew(self) -> Float[AnyArray, "*value"]:
        """The skewness of the mean, in [-1, 1]. For k equal hits among many it is 1 / sqrt(k)."""
        xp = namespace(self)
        m2 = xp.where(self.m2 > 0, self.m2, 1.0)
        return xp.clip(self.m3 / m2 / xp.sqrt(m2), -1.0, 1.0)

    @property
    def is_heavy_tailed(self) -> Bool[AnyArray, "*#value"]:
        """Whether these are weights whose tail is too heavy for `error` to be trusted."""
        if self.maxima is None:
            return np.False_
        return tail_index.is_heavy_tailed(self.maxima, self.skew)
