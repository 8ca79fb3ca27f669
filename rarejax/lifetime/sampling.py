"""The sampling that `crude` and `mlmc` share: counts of samples at each of one or more levels.

The mean is differentiated along the paths, which is right for every parameter. Any other `f` may
jump, so it is differentiated by scores, which refuse the parameters that move a support.
"""

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, Key, next_power_of_two, stop_gradient
from rarejax.core.gradients import nan_gradient, with_custom_jacobian, with_gradient_of
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.dist import Distribution
from rarejax.dist.base import support_leaves, typical_value
from rarejax.lifetime import tails
from rarejax.lifetime.laws import draw, group_draw, laws_of, upright
from rarejax.lifetime.target import Target
from rarejax.lifetime.telescope import Quantiles, Telescope
from rarejax.structure.circuit import Kernel
from rarejax.structure.components import Components
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.set_kernel import SetKernel
from rarejax.system.model import System

_GRID_PILOT = 1024


class Hierarchy(eqx.Module):
    """Ever finer lifetimes of one structure, the last being its own. A circuit or network has only
    that.
    """

    kernel: Kernel | SetKernel
    sizes: Array
    """The number of sets at each level, or 0 where none are listed."""
    survival: CompiledDiagram | None

    def pair(self, times: Array, level: Array, last: Array) -> tuple[Array, Array]:
        """The lifetimes at the level below and at `level`. The `last` level in use is the whole
        structure.
        """
        if not isinstance(self.kernel, SetKernel):
            return (self.kernel.lifetime(times),) * 2
        return self.kernel.lifetimes(times, level, jnp.where(last, len(self.sizes), level + 1))

    def lifetime(self, times: Array, coarsest: bool = False) -> Array:
        return self.pair(times, jnp.int32(0), not coarsest)[1]

    def chunk(self, components: int) -> int:
        """How many samples to take at once."""
        if isinstance(self.kernel, SetKernel):
            # Longer rows are quicker, but would force too many samples on the finest of several
            # levels.
            if self.kernel.size > 2**16 and components <= 128 and len(self.sizes) == 1:
                return 512
            return 256 if self.kernel.size > 4096 or components > 32 else 1024
        return int(np.clip(next_power_of_two(2**16 / self.kernel.size), 64, 2048))


def _slopes_by_leaf(function: Callable[[Distribution], Array], law: Distribution) -> Any:
    """Each element's derivative in its own member's parameter, for each parameter of `law`."""
    leaves, tree = jax.tree.flatten(law)

    def along(j: int) -> Array:
        def changed(leaf: Array) -> Array:
            return function(
                upright(jax.tree.unflatten(tree, [*leaves[:j], leaf, *leaves[j + 1 :]]))
            )

        return jax.jvp(changed, (leaves[j],), (jnp.ones_like(leaves[j]),))[1]

    return jax.tree.unflatten(tree, [along(j) for j in range(len(leaves))])


def _chunk_slopes(
    key: Key, laws: Components, times: Array, weights: Array, pathwise: bool
) -> Components:
    """The derivative of a chunk's sum. `weights` are by component for paths, and by observation for
    scores.
    """

    def group(law: Distribution, at: np.ndarray) -> Distribution:
        if pathwise:
            moves = _slopes_by_leaf(lambda law: group_draw(key, law, at, times.shape[1]), law)
            return jax.tree.map(
                lambda move: jnp.where(weights[at] != 0, move * weights[at], 0.0).sum(-1), moves
            )
        own = times[at]

        def log_chance(law: Distribution) -> Array:  # Negative draws were moved to 0.
            return jnp.where(
                own > 0, law.logpdf(jnp.where(own > 0, own, typical_value(law))), law.logcdf(0.0)
            )

        return jax.tree.map(
            lambda score: weights @ jnp.nan_to_num(score).T, _slopes_by_leaf(log_chance, law)
        )

    layout = laws._layout
    return Components(
        layout,
        [group(law, np.array(at)) for law, at in zip(laws._groups, layout.members, strict=True)],
    )


def _levels(
    laws: Components, key: Key, hierarchy: Hierarchy, target: Target, counts: Array, slopes: bool
) -> Any:
    """The moments of each level, and if asked the derivatives of their means."""
    laws, size = jax.tree.map(jnp.asarray, laws), hierarchy.chunk(len(laws))

    def tally(key: Key, level: Array, last: Array, count: Array) -> tuple[Moments, Any]:
        times = draw(key, laws, size)
        live = jnp.arange(size) < count
        coarse, fine = hierarchy.pair(times, level, last)
        values = jnp.where(live, target(fine) - jnp.where(level > 0, target(coarse), 0.0), 0.0)
        if not slopes:
            return Moments.of(values, live), None
        if target.is_mean:
            first, second = (
                jnp.arange(len(times))[:, None] == jnp.argmax(times == t, 0) for t in (fine, coarse)
            )
            weights = (first.astype(float) - (second & (level > 0))) * live
        else:  # Less the mean of the other samples, which leaves the score unbiased.
            others = (values.sum(-1, keepdims=True) - values) / jnp.maximum(live.sum() - 1, 1)
            weights = (values - others) * live
        return Moments.of(values, live), _chunk_slopes(key, laws, times, weights, target.is_mean)

    def one_level(item: tuple[Array, Key, Array]) -> tuple[Moments, Any]:
        level, key, count = item
        once = jax.jit(
            lambda i: tally(
                jax.random.fold_in(key, i), level, level == top, count - i * float(size)
            )
        )

        def add(i: Array, total: tuple[Moments, Any]) -> tuple[Moments, Any]:
            moments, slope = once(i)
            return total[0].merge(moments), jax.tree.map(jnp.add, total[1], slope)

        empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), once.eval_shape(jnp.int32(0)))
        moments, slope = loops.fori_loop(
            jnp.int32(0), jnp.ceil(count / size).astype(jnp.int32), add, empty
        )
        return moments, jax.tree.map(lambda x: x / jnp.maximum(count, 1.0), slope)

    levels = jnp.arange(len(counts), dtype=jnp.int32)
    top = jnp.max(jnp.where(counts > 0, levels, 0))
    return jax.lax.map(one_level, (levels, jax.random.split(key, len(counts)), counts))


def _value(laws: Components, *rest: Any) -> tuple[Array, Moments]:
    moments, _ = _levels(laws, *rest, slopes=False)  # type: ignore[misc]
    return moments.value, moments


def _value_and_slope(laws: Components, *rest: Any) -> tuple[tuple[Array, Moments], Components]:
    moments, slope = _levels(laws, *rest, slopes=True)  # type: ignore[misc]
    return (moments.value, moments), slope


def grid_for(laws: Components, hierarchy: Hierarchy) -> Array:
    """Times at about equal steps in the normal score of P(T <= t), from a pilot with a fixed key."""
    size = hierarchy.chunk(len(laws))
    keys = jax.random.split(jax.random.key(0), max(_GRID_PILOT // size, 1))
    pilot = jax.lax.map(lambda key: hierarchy.lifetime(draw(key, laws, size)), keys).ravel()
    pinned = np.linspace(-2.5, 2.5, 11)
    scores = np.arange(-128, 97) / 16
    knots = jnp.log(
        jnp.maximum(jnp.quantile(pilot, np.array([NormalDist().cdf(z) for z in pinned])), 1e-30)
    )
    below = np.minimum(scores - pinned[0], 0)
    above = np.maximum(scores - pinned[-1], 0)
    # Tails bend, so the grid widens beyond the pilot's reach.
    beyond = below * (1 - below / 4) * (knots[2] - knots[0]) + above * (1 + above / 4) * (
        knots[-1] - knots[-3]
    )
    return jnp.exp(jnp.interp(scores, pinned, knots) + beyond + 1e-5 * scores)


def sample(
    key: Key, model: System, hierarchy: Hierarchy, target: Target, counts: Array
) -> tuple[Telescope | Quantiles, Array]:
    """The summary of `counts[l]` samples at each level `l`, and the code of a status."""
    laws = laws_of(model)
    quantiles = target.quantiles
    fixed = stop_gradient(laws)
    observed = target
    if quantiles is not None:
        observed = Target(times=grid_for(fixed, hierarchy))
    value, moments = with_custom_jacobian(
        _value, _value_and_slope, laws, key, hierarchy, observed, jnp.asarray(counts, float)
    )
    if not target.is_mean:
        value = nan_gradient(value, (target, [support_leaves(law) for law in laws._groups]))
    moments = replace(
        moments, mean=with_gradient_of(moments.mean, value * jnp.exp(-moments.log_scale))
    )
    summary = Telescope(moments, **observed.limits)

    status = when(
        tails.too_heavy(fixed, target, hierarchy.lifetime, hierarchy.survival), Status.INFINITE
    )
    if len(hierarchy.sizes) > 1:  # Fewer cut sets live longer, and may have a heavier tail.
        coarse = tails.too_heavy(
            fixed, target, lambda times: hierarchy.lifetime(times, coarsest=True), None
        )
        status = worst(status, when(coarse, Status.OUT_OF_RANGE))
    if quantiles is None:
        return summary, status
    return Quantiles(summary, observed.times, jnp.asarray(quantiles)), status
