"""Gaussian mixtures in standard normal space, whose cost grows only linearly with the dimension.

A component has a mean m, a standard deviation a along that mean, and a standard deviation c in all
the directions across it. It thus has d + 2 parameters, like a component of the mixtures of
Papaioannou, Geyer and Straub (2019), and can be fitted where a full covariance could not. With t
the coordinate of u along m, its density q over the standard normal density phi is

    log(q / phi) = |u|^2 / 2 - (t - |m|)^2 / (2 a^2) - (|u|^2 - t^2) / (2 c^2)
                   - log a - (d - 1) log c.

A component that is narrower than phi would give weights without bound. So each has a wide twin,
with the same mean and no standard deviation below 1, which draws a fixed share of its points. This
is defensive importance sampling (Hesterberg, 1995).

A component may instead be phi itself, cut off to the half-space t >= |m|, for which q / phi is
1 / Phi(-|m|) there and 0 elsewhere. Its twin is the Gaussian at m, as for any other.

The constants marked "Tuned" are checked on the `importance_sampling`, `cross_entropy` and `auto`
cells of tests/problems/limit_state.py.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, normal, portable, random
from rarejax.core.arrays import fusion_barrier, namespace
from rarejax.core.keys import AnyKey
from rarejax.core.record import Record
from rarejax.core.types import AnyArray, Bool, Float
from rarejax.limit_state.proposals.design_points import DesignPoints
from rarejax.limit_state.shapes import PerPoint, Points, Scalar

# Tuned: the twins' share of the points. More bounds the weights better, and wastes more points.
_WIDE_SHARE = 0.3
# Tuned: modes are sampled in proportion to this power of their probability. A power below 1 costs
# the main mode a little, and keeps a minor mode that was underrated from getting huge weights.
MODE_SHARE_POWER = 0.7
# Tuned: a half-space's failures have an exponential tail along the normal, which a Gaussian of the
# same variance covers poorly, so the Gaussian is wider by this factor.
_HALF_SPACE_INFLATION = 1.3
# Tuned: with more components than this, products of matrices are most of the work. NumPy does those
# as fast as XLA, so such a mixture is not compiled, and needs no padding.
MANY_COMPONENTS = 128
# Derived: exp(-80) is far below the rounding of a sum whose largest term is 1.
_LOG_NEGLIGIBLE = -80.0


class Mixture(Record):
    """A Gaussian mixture in standard normal space, for use as a proposal.

    Each component also has a wide twin, with no standard deviation below 1, that draws 30% of its
    points and bounds the importance weights.

    Attributes:
        weight: The weight of each component. They need not sum to 1, and a weight of 0 is padding.
        mean: The mean of each component, in a row.
        along: Its standard deviation in the direction of its mean.
        across: Its standard deviation in every direction at right angles to its mean.
        is_half_space: Which components are the standard normal law beyond the plane through their
            `mean`, at right angles to it. It is `None` if none is.
    """

    weight: Float[AnyArray, " components"]
    mean: Float[AnyArray, "components inputs"]
    along: Float[AnyArray, " components"]
    across: Float[AnyArray, " components"]
    is_half_space: Bool[AnyArray, " components"] | None = None

    @classmethod
    def standard(cls, d: int, size: int = 1) -> Self:
        """Return the standard normal law in `d` dimensions, padded to `size` components."""
        return cls(**vars(standard_mixture(d, size, jnp)))

    @classmethod
    def over(cls, found: DesignPoints) -> Self:
        """Return a component for each design point's half-space, or the standard law if none."""
        xp = namespace(found.u)
        beta = found.beta
        # Beyond a plane at beta, the normal coordinate has the mean phi(beta) / Phi(-beta), and the
        # variance 1 - mean (mean - beta).
        log_p = xp.where(found.mask, portable.normal_logcdf(-beta), -np.inf)
        depth = xp.where(found.mask, xp.exp(normal.logpdf(beta) - log_p), 0.0)
        variance = xp.maximum(1 - depth * (depth - beta), 1e-4)
        along = xp.minimum(_HALF_SPACE_INFLATION * xp.sqrt(variance), 1.0)

        has_points = found.mask[0]
        shares = xp.exp(MODE_SHARE_POWER * (log_p - xp.max(log_p)))
        weight = xp.where(has_points, shares, xp.eye(1, len(log_p))[0])
        return cls(
            weight=weight / weight.sum(),
            mean=depth[:, None] * found.alpha,
            along=along,
            across=found.spread + 0 * along,
        )

    def take(self, which: Any) -> Self:
        """Return the components that an index array, a slice or a mask selects."""
        return jax.tree.map(lambda leaf: leaf[which], self)

    def log_ratios(self, u: Points, wide: bool = False) -> Float[AnyArray, "components points"]:
        """Return the log of each component's density over the standard normal one.

        Args:
            u: Points of standard normal space, in columns.
            wide: Whether to give the density of each component's twin in its place.

        Returns:
            A row for each component, whatever its weight.
        """
        unweighted = namespace(self.weight).zeros_like(self.weight)
        narrow_logs, wide_logs = weighted_log_ratios(self, u, unweighted)
        return wide_logs if wide else narrow_logs

    def twinned_log_ratios(self, u: Points) -> Float[AnyArray, "components points"]:
        """Return `log_ratios` for each component mixed with its twin, as it is sampled."""
        narrow = self.log_ratios(u) + np.log1p(-_WIDE_SHARE)
        wide = self.log_ratios(u, wide=True) + np.log(_WIDE_SHARE)
        return namespace(narrow).logaddexp(narrow, wide)

    def log_weights(self, u: Points) -> PerPoint:
        """Return the log importance weight, log(phi / q), of each column of `u`."""
        log_shares = namespace(u).log(self.weight / self.weight.sum())
        ratios, log_unit = scaled_ratios(self, u, log_shares)
        return -log_unit - portable.log(ratios.sum(0))


def weighted_log_ratios(
    q: Mixture, u: Points, log_shares: Float[AnyArray, " components"]
) -> Float[AnyArray, "2 components points"]:
    """Return log(share * q / phi), first for the components and then for their twins."""
    xp = namespace(u)
    direction, length = mean_axes(q.mean)
    along = _with_twins(q.along, xp)
    across = _with_twins(q.across, xp)
    t, u_squared = fusion_barrier((portable.matmul(direction, u), portable.column_dots(u, u)))
    constant = log_shares[:, None] - xp.log(along) - (len(u) - 1) * xp.log(across)
    # This is the module's formula, summed in place because it is most of NumPy's time.
    logs = (t - length[:, None]) ** 2 * (-0.5 / along**2)
    logs += t * t * (0.5 / across**2)
    logs += u_squared * (0.5 - 0.5 / across**2)
    logs += constant
    if q.is_half_space is None:
        return logs
    log_inside = log_shares - portable.normal_logcdf(-length)
    cut_off = xp.where(t >= length[:, None], log_inside[:, None], -np.inf)
    return xp.stack([xp.where(q.is_half_space[:, None], cut_off, logs[0]), logs[1]])


def _with_twins(std: Float[AnyArray, " components"], xp: Any) -> Float[AnyArray, "2 components 1"]:
    """Stack the components' standard deviations on their twins', which are at least 1."""
    return xp.maximum(std, np.array([[0.0], [1.0]], std.dtype))[..., None]


def scaled_ratios(
    q: Mixture, u: Points, log_shares: Float[AnyArray, " components"]
) -> tuple[Float[AnyArray, "components points"], PerPoint]:
    """Return share * q / phi for each component and its twin, and each column's log unit."""
    xp = namespace(u)
    logs = weighted_log_ratios(q, u, log_shares)
    log_unit = fusion_barrier(xp.maximum(*logs).max(0))
    # NumPy's exponential is many times slower where it underflows, and such terms add nothing.
    narrow, wide = xp.exp(xp.maximum(logs - log_unit, _LOG_NEGLIGIBLE))
    return (1 - _WIDE_SHARE) * narrow + _WIDE_SHARE * wide, log_unit


def draw(key: AnyKey, q: Mixture, n: int) -> tuple[Points, PerPoint]:
    """Draw `n` independent points of `q`, and return them with their log importance weights."""
    xp = namespace(q.mean)
    q = unpadded(q)
    choice_key, noise_key = keys.split(key)
    uniforms = random.uniform(choice_key, (2, n))
    cumulative = xp.cumsum(q.weight) / q.weight.sum()
    if xp is np:
        passed = np.searchsorted(cumulative, uniforms[0])
    else:
        passed = (uniforms[0] > cumulative[:, None]).sum(0, dtype=int)
    # Rounding must not carry the choice past the last component that has any weight.
    component = fusion_barrier(xp.minimum(passed, xp.argmax(cumulative)))

    direction, length = mean_axes(q.mean)
    # A point that comes from a twin has no standard deviation below 1.
    is_wide = uniforms[1] < _WIDE_SHARE
    min_std = is_wide.astype(uniforms.dtype)
    along = xp.maximum(q.along[component], min_std)
    across = xp.maximum(q.across[component], min_std)

    def shift_for(z_along: PerPoint) -> PerPoint:
        """With e the direction of the mean, u = c z + (t - c (e . z)) e. This is the bracket."""
        depth = length[component]
        t = depth + along * z_along
        if q.is_half_space is not None:
            # Phi(-t) is uniform below Phi(-|m|), and Phi(e . z) is a uniform number.
            log_tail = portable.normal_logcdf(-depth) + portable.normal_logcdf(z_along)
            is_cut_off = q.is_half_space[component] & ~is_wide
            t = xp.where(is_cut_off, -portable.normal_ilogcdf(log_tail), t)
        return t - across * z_along

    z = random.normal(noise_key, (q.mean.shape[1], n))
    if xp is np and len(length) <= MANY_COMPONENTS:
        # Gathering a direction for each point would cost NumPy more than two matrix products do.
        is_own = component == np.arange(len(length))[:, None]
        shift = shift_for(portable.column_dots(portable.matmul(direction, z), is_own))
        u = across * z + portable.matmul(direction.T, is_own * shift)
    else:
        e = direction.T[:, component]
        shift, scale = fusion_barrier((shift_for(portable.column_dots(e, z)), across))
        u = fusion_barrier(scale * z + shift * e)
    return u, q.log_weights(u)


def mean_axes(
    mean: Float[AnyArray, "components inputs"],
) -> tuple[Float[AnyArray, "components inputs"], Float[AnyArray, " components"]]:
    """Return the direction and the length of each mean. A mean of 0 points along the first axis."""
    xp = namespace(mean)
    length = xp.sqrt(portable.column_dots(mean.T, mean.T))
    direction = mean / xp.where(length > 0, length, 1.0)[:, None]
    if xp is np and length.all():
        return direction, length
    return xp.where(length[:, None] > 0, direction, xp.arange(mean.shape[1]) == 0), length


def standard_mixture(d: int, size: int, xp: Any) -> Mixture:
    """Return the standard normal law, padded to `size` components, in the namespace `xp`."""
    return Mixture(xp.eye(1, size)[0], xp.zeros((size, d)), xp.ones(size), xp.ones(size))


def joined(*mixtures: Mixture) -> Mixture:
    """Return the mixture that has the components of all of these, with their present weights."""
    if any(q.is_half_space is not None for q in mixtures):
        mixtures = tuple(map(_with_kinds, mixtures))
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *mixtures)


def _with_kinds(q: Mixture) -> Mixture:
    """Return `q` with `is_half_space` written out."""
    if q.is_half_space is not None:
        return q
    return replace(q, is_half_space=namespace(q.weight).zeros(len(q.weight), bool))


def scaled(q: Mixture, factor: Scalar | Float[AnyArray, " components"]) -> Mixture:
    """Return `q` with its weights multiplied by `factor`, which sets its share when joined."""
    return replace(q, weight=q.weight * factor)


def normalised(q: Mixture) -> Mixture:
    """Return `q` with weights that sum to 1."""
    return scaled(q, 1 / q.weight.sum())


def unpadded(q: Mixture) -> Mixture:
    """Drop the padding on the host, where shapes are free and every component costs time."""
    if namespace(q.weight) is np and q.weight.any() and not q.weight.all():
        return q.take(q.weight > 0)
    return q


def padded_for_compiling(q: Mixture) -> Mixture:
    """Sort a mixture on the host by weight, and pad it to a power of 4, so few shapes compile."""
    components = int(np.count_nonzero(q.weight))
    if components > MANY_COMPONENTS:
        return unpadded(q)
    size = 4
    while size < components:
        size *= 4
    return padded_to(size, q)


def padded_to(size: int, q: Mixture) -> Mixture:
    """Sort a mixture on the host by weight, and pad it to `size` components."""
    order = np.argsort(-q.weight, kind="stable")
    # `resize` repeats components to fill the rows, and the repeats get a weight of 0.
    return scaled(q.take(np.resize(order, size)), np.arange(size) < len(order))
