"""Gaussian mixtures in normal space whose cost and number of parameters grow only linearly with
dimension.

A component has one spread along its mean and another across it, as in the mixtures of Papaioannou,
Geyer and Straub (2019). Each has a wide twin, with no spread below 1, that bounds the weights.
"""

from typing import Any, Self

import jax
import numpy as np

from rarejax.core import keys, normal, portable, random
from rarejax.core.arrays import Array, fusion_barrier, namespace
from rarejax.core.keys import AnyKey
from rarejax.core.record import Record
from rarejax.core.resampling import systematic_resample
from rarejax.limit_state.design_points import DesignPoints

_WIDE = 0.3
_NEGLIGIBLE = -80.0
_PRIOR_POINTS = 4.0  # A fitted spread starts from this many imagined points of spread 1.


class Mixture(Record):
    """A proposal in standard normal space, with a component in each row. A weight of 0 is padding."""

    weight: Array
    mean: Array
    along: Array
    across: Array

    @classmethod
    def standard(cls, d: int, size: int, xp: Any) -> Self:
        """The standard normal law itself."""
        return cls(xp.eye(1, size)[0], xp.zeros((size, d)), xp.ones(size), xp.ones(size))

    @classmethod
    def over(cls, found: DesignPoints) -> Self:
        """A component for the half-space of each design point, or the standard law if there is
        none.
        """
        xp = namespace(found.u)
        log_p = xp.where(found.live, portable.normal_logcdf(-found.index), -np.inf)
        depth = xp.where(found.live, xp.exp(normal.logpdf(found.index) - log_p), 0.0)
        along = xp.minimum(1.3 * xp.sqrt(xp.maximum(1 - depth * (depth - found.index), 1e-4)), 1.0)
        weight = xp.where(
            found.live[0], xp.exp(0.7 * (log_p - xp.max(log_p))), xp.eye(1, len(log_p))[0]
        )
        return cls(
            weight / weight.sum(), depth[:, None] * found.direction, along, found.spread + 0 * along
        )

    def take(self, which: Any) -> Self:
        return jax.tree.map(lambda leaf: leaf[which], self)

    def unpadded(self) -> Self:
        """Without its padding if it is on the host, where shapes are free and every component costs
        time.
        """
        return (
            self.take(self.weight > 0)
            if namespace(self.weight) is np and self.weight.any()
            else self
        )

    def log_ratios(self, u: Array, log_shares: Array) -> Array:
        """`(2, components, points)`: each component and then its twin, times its share, over the
        standard law.

        In the distance `t` along a component's mean, the log of that is a quadratic in `t` and in
        `|u|`.
        """
        xp = namespace(u)
        direction, length = _axes(self.mean)
        along, across = (
            xp.maximum(s, np.array([[0.0], [1.0]], s.dtype))[..., None]
            for s in (self.along, self.across)
        )
        t, square = fusion_barrier((portable.matmul(direction, u), portable.column_dots(u, u)))
        constant = log_shares[:, None] - xp.log(along) - (len(u) - 1) * xp.log(across)
        logs = (t - length[:, None]) ** 2 * (-0.5 / along**2)
        logs += t * t * (0.5 / across**2)
        logs += square * (0.5 - 0.5 / across**2)
        logs += constant
        return logs

    def twinned_ratios(self, u: Array, log_shares: Array) -> tuple[Array, Array]:
        """`(ratios, log_unit)`: each component with its twin, times its share, in units that suit
        each column.
        """
        xp = namespace(u)
        logs = self.log_ratios(u, log_shares)
        log_unit = fusion_barrier(xp.maximum(*logs).max(0))
        # NumPy's exponential is many times slower where it underflows, and such terms count for
        # nothing.
        narrow, wide = xp.exp(xp.maximum(logs - log_unit, _NEGLIGIBLE))
        return (1 - _WIDE) * narrow + _WIDE * wide, log_unit

    def log_weights(self, u: Array) -> Array:
        """The importance weights of the columns `u`."""
        ratios, log_unit = self.twinned_ratios(u, namespace(u).log(self.weight / self.weight.sum()))
        return -log_unit - portable.log(ratios.sum(0))


def joined(*mixtures: Mixture) -> Mixture:
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *mixtures)


def draw(key: AnyKey, q: Mixture, n: int) -> tuple[Array, Array]:
    """`n` independent columns, and their log weights."""
    xp = namespace(q.mean)
    q = q.unpadded()
    pick, push = keys.split(key)
    marks = random.uniform(pick, (2, n))
    ends = xp.cumsum(q.weight) / q.weight.sum()
    which = fusion_barrier(
        xp.minimum((marks[0] > ends[:, None]).sum(0, dtype=int), xp.argmax(ends))
    )
    direction, length = _axes(q.mean)
    least = (marks[1] < _WIDE).astype(marks.dtype)  # A twin has no spread below 1.
    along, across = (xp.maximum(spread[which], least) for spread in (q.along, q.across))
    z = random.normal(push, (q.mean.shape[1], n))
    if (
        xp is np
    ):  # Gathering a direction for each point would cost NumPy more than two matrix products do.
        own = which == np.arange(len(length))[:, None]
        shift = length[which] + (along - across) * portable.column_dots(
            portable.matmul(direction, z), own
        )
        u = across * z + portable.matmul(direction.T, own * shift)
    else:
        e = direction.T[:, which]
        shift, across = fusion_barrier((length[which] + (along - across) * (e * z).sum(0), across))
        u = fusion_barrier(across * z + shift * e)
    return u, q.log_weights(u)


def fit(key: AnyKey, u: Array, log_weights: Array, size: int, independent: Array = 1.0) -> Mixture:
    """At most `size` components fitted to weighted columns by expectation-maximisation.

    Components that differ by no more than their sampling noise are merged, which matters in many
    dimensions. `independent` is how many independent points each is worth. The weights returned are
    flattened, so that a minor mode stays well sampled.
    """
    xp = namespace(u)
    w = _normalised(log_weights)

    def maximise(shares: Array) -> tuple[Mixture, Array]:
        return _moments(u, shares * w, independent)

    def improve(shares: Array, _: None) -> tuple[Array, None]:
        q, count = maximise(shares)
        logs = q.log_ratios(u, xp.log(_merged(q, count)))[1]
        return portable.softmax(logs, 0), None

    shares = portable.scan(improve, _partition(key, u, w, size), length=5)[0]
    q, _ = maximise(shares)
    weight = q.weight**0.6
    return Mixture(weight / weight.sum(), q.mean, 1.15 * q.along, q.across)


def refit(q: Mixture, u: Array, log_weights: Array) -> Mixture:
    """`q` after a step of expectation-maximisation. A component with too few points to better it
    stays.
    """
    xp = namespace(u)
    shares = portable.softmax(q.log_ratios(u, xp.log(q.weight))[1], 0)
    new, count = _moments(u, shares * _normalised(log_weights), 1.0)
    trust = count / (count + 10)
    weight = xp.where(q.weight > 0, 0.3 * q.weight + 0.7 * new.weight, 0.0)
    return Mixture(
        weight / weight.sum(),
        q.mean + trust[:, None] * (new.mean - q.mean),
        q.along + trust * (1.15 * new.along - q.along),
        q.across + trust * (new.across - q.across),
    )


def fit_simply(
    u: Array, log_weights: Array, found: DesignPoints, independent: Array = 1.0
) -> Mixture:
    """Two components with almost no sampling noise: one at the origin, one towards the first design
    point.
    """
    xp = namespace(u)
    w = _normalised(log_weights)
    first = xp.argmax(
        xp.where(found.live[:, None], portable.matmul(found.direction, u), -np.inf), 0
    )
    axes = xp.stack([xp.zeros(len(u)), found.direction[0]])
    q, _ = _moments(u, xp.stack([w, w * (first == 0)]), independent, axes)
    return Mixture(xp.where(q.weight > 0, 0.5, 0.0), q.mean, 1.15 * q.along, q.across)


def _normalised(log_weights: Array) -> Array:
    xp = namespace(log_weights)
    top = xp.max(log_weights)
    w = xp.where(top > -np.inf, xp.exp(log_weights - top), 1.0)
    return w / w.sum()


def _moments(
    u: Array, weights: Array, independent: Array, axes: Array | None = None
) -> tuple[Mixture, Array]:
    """A component for each row of `weights`, its mean along the row of `axes` if given, and its
    sample size.
    """
    xp = namespace(u)
    d = len(u)
    mass = weights.sum(1)
    r = weights / xp.maximum(mass, 1e-30)[:, None]
    count = independent / xp.maximum((r * r).sum(1), 1e-30) * (mass > 1e-30)
    mean = portable.matmul(r, u.T)
    if axes is not None:
        mean = (mean * axes).sum(1, keepdims=True) * axes
    direction, length = _axes(mean)
    lengthwise = (r * portable.matmul(direction, u) ** 2).sum(1)
    along = (count * xp.maximum(lengthwise - length**2, 0.0) + _PRIOR_POINTS) / (
        count + _PRIOR_POINTS
    )
    across = (count * (r @ portable.column_dots(u, u) - lengthwise) + _PRIOR_POINTS) / (
        count * (d - 1) + _PRIOR_POINTS
    )
    return Mixture(
        xp.where(mass > 1e-30, mass, 0.0), mean, xp.sqrt(along), xp.sqrt(xp.maximum(across, 0.05))
    ), count


def _axes(mean: Array) -> tuple[Array, Array]:
    """The direction and length of each row."""
    xp = namespace(mean)
    length = xp.sqrt((mean * mean).sum(1))
    direction = mean / xp.where(length > 0, length, 1.0)[:, None]
    return xp.where(length[:, None] > 0, direction, xp.arange(mean.shape[1]) == 0), length


def _partition(key: AnyKey, u: Array, w: Array, size: int) -> Array:
    """Membership of the nearest of `size` seeds, each as far as can be from those before it."""
    xp = namespace(u)
    pool = u[:, systematic_resample(key, xp.sqrt(w), 256)]

    def take(distance: Array, _: None) -> tuple[Array, Array]:
        seed = pool[:, distance.argmax()]
        return xp.minimum(distance, ((pool - seed[:, None]) ** 2).sum(0)), seed

    seeds = portable.scan(take, xp.full(256, np.inf, u.dtype), length=size)[1]
    nearest = xp.argmax(portable.matmul(seeds, u) - 0.5 * (seeds * seeds).sum(1)[:, None], 0)
    return (nearest == xp.arange(size)[:, None]).astype(u.dtype)


def _merged(q: Mixture, count: Array) -> Array:
    """The weights once each component has joined a better founded one that it cannot be told from."""
    xp = namespace(count)
    size, d = q.mean.shape
    gram = q.mean @ q.mean.T
    live = q.weight > 0
    distance = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    noise = xp.maximum(q.across, 1.0) ** 2 / xp.maximum(count, 1.0)
    pair = noise[:, None] + noise
    # Splitting one cloud of points separates the halves by more the more dimensions there are to
    # choose from.
    near = distance < 1.2 * (1 + xp.sqrt(d * pair)) ** 2

    def keep_best(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, left = state
        best = xp.where(left, count, -1.0).argmax()
        chosen = xp.arange(size) == best
        return kept | chosen, left & ~near[best] & ~chosen

    kept, _ = portable.while_loop(
        lambda state: state[1].any(), keep_best, (xp.zeros(size, bool), live)
    )
    return portable.totals_by(xp.argmin(xp.where(kept, distance, np.inf), 1), q.weight, size)
