"""Drawing a number of samples at each level, in batches, and keeping only their moments.

The numbers are traced, so that one compiled program serves every allocation of samples.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from rarejax.core import loops
from rarejax.core.gradients import nan_gradient, with_custom_jacobian, with_gradient_of
from rarejax.core.moments import Moments
from rarejax.core.types import Array, Bool, Float, Int, Key
from rarejax.dist.base import support_leaves
from rarejax.lifetime.gradient import pathwise_jacobian, score_jacobian
from rarejax.lifetime.hierarchy import Hierarchy
from rarejax.lifetime.laws import draw_lifetimes
from rarejax.lifetime.target import Target
from rarejax.structure.components import Components, groups_of

LevelTerm: TypeAlias = Callable[
    [Target, Int[Array, ""], Float[Array, " samples"], Float[Array, " samples"]],
    Float[Array, "*value samples"],
]
"""A level's observations, from the target, the level l, and the lifetimes T_l and T_{l-1}."""


class Sampling(NamedTuple):
    """All that defines a run but the laws, in which it is differentiated."""

    key: Key
    hierarchy: Hierarchy
    target: Target
    counts: Float[Array, " levels"]
    term: LevelTerm
    largest_count: float
    """A bound on `counts` that is not traced. It may be infinite."""


class _Totals(NamedTuple):
    moments: Moments
    jacobian: Components | None
    """The derivatives in the laws' parameters, if they were asked for."""


def level_moments(laws: Components, sampling: Sampling, *, wanted: Target) -> Moments:
    """The moments of each level's observations, along a first axis, with differentiable means.

    `wanted` is what the user asked for, which for quantiles is not the target that is sampled.
    """
    means, moments = with_custom_jacobian(_means, _means_and_jacobian, laws, sampling)
    if not wanted.is_mean:
        # Scores see neither the target's own numbers nor a support that moves.
        supports = [support_leaves(group.data) for group in groups_of(laws)]
        means = nan_gradient(means, (wanted, supports))
    return replace(
        moments, mean=with_gradient_of(moments.mean, means * jnp.exp(-moments.log_scale))
    )


def _means(laws: Components, sampling: Sampling) -> tuple[Float[Array, " levels *value"], Moments]:
    moments, _ = _sample_levels(laws, sampling, with_jacobian=False)
    return moments.value, moments


def _means_and_jacobian(
    laws: Components, sampling: Sampling
) -> tuple[tuple[Float[Array, " levels *value"], Moments], Components | None]:
    moments, jacobian = _sample_levels(laws, sampling, with_jacobian=True)
    return (moments.value, moments), jacobian


def _sample_levels(laws: Components, sampling: Sampling, *, with_jacobian: bool) -> _Totals:
    key, hierarchy, target, counts, term, largest_count = sampling
    laws = jax.tree.map(jnp.asarray, laws)
    size = hierarchy.batch_size(len(laws), largest_count)
    levels = jnp.arange(len(counts), dtype=jnp.int32)
    last_level = jnp.max(jnp.where(counts > 0, levels, 0))

    def sample_batch(
        key: Key, level: Int[Array, ""], is_last: Bool[Array, ""], remaining: Float[Array, ""]
    ) -> _Totals:
        # Both lifetimes come from the same components, which is what makes their difference small.
        times = draw_lifetimes(key, laws, size)
        mask = jnp.arange(size) < remaining
        coarse, fine = hierarchy.coarse_and_fine(times, level, is_last)
        values = jnp.where(mask, term(target, level, fine, coarse), 0.0)
        moments = Moments.of(values, mask)
        if not with_jacobian:
            return _Totals(moments, None)
        if not target.is_mean:
            return _Totals(moments, score_jacobian(laws, times, mask, values))
        jacobian = pathwise_jacobian(
            key, laws, times, mask, fine=fine, coarse=coarse, has_coarse=level > 0
        )
        return _Totals(moments, jacobian)

    def sample_level(level: Int[Array, ""], key: Key, count: Float[Array, ""]) -> _Totals:
        @jax.jit  # So that it is traced once, for both its shapes and the loop.
        def batch(index: Int[Array, ""]) -> _Totals:
            batch_key = jax.random.fold_in(key, index)
            return sample_batch(batch_key, level, level == last_level, count - index * float(size))

        def add_batch(index: Int[Array, ""], totals: _Totals) -> _Totals:
            new = batch(index)
            moments = totals.moments.merge(new.moments)
            return _Totals(moments, jax.tree.map(jnp.add, totals.jacobian, new.jacobian))

        shapes = batch.eval_shape(jnp.int32(0))
        empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        batches = jnp.ceil(count / size).astype(jnp.int32)
        totals = loops.fori_loop(jnp.int32(0), batches, add_batch, empty)
        of_mean = jax.tree.map(lambda total: total / jnp.maximum(count, 1.0), totals.jacobian)
        return _Totals(totals.moments, of_mean)

    keys = jax.random.split(key, len(counts))
    return jax.lax.map(lambda row: sample_level(*row), (levels, keys, counts))
