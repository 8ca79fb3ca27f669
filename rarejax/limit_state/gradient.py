"""Derivatives of a failure probability, from the flow of probability through its boundary.

In standard normal space the density phi is fixed, and a parameter theta acts only by moving the
surface G = 0. So

    dP/dtheta = -integral over the surface of phi(u) (dG/dtheta) / |grad G| dS.

Every estimator that has a gradient turns this into a sum over points u_j of the surface,

    dP/dtheta = sum_j c_j dG(u_j)/dtheta,

and `through_boundary` gives JAX that rule. The samplers have weighted failure points and no surface
points. A line through a failure point meets the surface at the two ends of its failing segment, and
weighting each end by its density over the segment's mass turns the one sample into the other. The
lines have random directions, so the cosine between a line and the surface's normal can be replaced
by its mean, and a line that is nearly tangent gets no huge weight.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from rarejax.core import keys, loops, normal, portable, random
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.compiled import Layout, arrays_in
from rarejax.core.gradients import nan_gradient
from rarejax.core.keys import AnyKey
from rarejax.core.resampling import systematic_resample
from rarejax.core.types import AnyArray, Array, PyTree, UInt
from rarejax.limit_state.log_space import largest_log, log_normal_mass
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.roots import find_crossings, resolution
from rarejax.limit_state.shapes import Margin, Mask, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import (
    AnyModel,
    differentiable_margin,
    evaluate,
    failed,
    linearise,
    value_and_gradient,
)

# Tuned: the distances at which a line looks for the end of its failing segment. Each costs a call,
# and a safe gap between two of them is missed. They are finest near the start, since rare failures
# lie close to the boundary. Checked on the gradients of tests/contract/cases/limit_state.py.
_MARCH_DISTANCES = np.concatenate(
    [0.25 * 2.0 ** np.arange(-8, 0), np.arange(0.25, 3, 0.25), np.arange(3, 8, 0.5), [9, 12, 16]]
).tolist()
# Tuned: a line costs dozens of calls, so fewer lines are quicker but noisier. Checked as above.
_POINTS_PER_LINE = 8
_MIN_LINES = 32
# Tuned: a margin that is this many resolutions from 0 beside its crossing is taken to jump there.
# A smaller number would refuse smooth but strongly curved margins. Checked as above.
_JUMP_RESOLUTIONS = 100


class SurfaceSample(NamedTuple):
    """The points u_j of the boundary, and their coefficients c_j. A coefficient of 0 is padding."""

    points: Points
    coefficients: PerPoint


def through_boundary(model: AnyModel, rule: Callable[..., SurfaceSample], *data: PyTree) -> Scalar:
    """Return zero, with the gradient of `sum_j c_j G(u_j)` in every parameter of the model.

    `rule(G, *data)` gives the surface sample, and runs only if a gradient is asked for. Numbers
    that `g` closes over get their derivatives too.
    """
    if isinstance(model, HostModel):
        return np.zeros(())
    layout = Layout(model)

    def margin(leaves: list[Array], u: Points) -> PerPoint:
        return differentiable_margin(layout.filled(leaves), u)

    @jax.custom_jvp
    def zero(leaves: list[Array], data: PyTree) -> Scalar:
        return loops.varying(jnp.zeros(()))

    def tangent_of_zero(leaves: list[Array], data: PyTree, leaf_tangents: list[Array]) -> Scalar:
        fixed_margin = functools.partial(margin, stop_gradient(leaves))
        surface = stop_gradient(rule(fixed_margin, *stop_gradient(data)))
        points, coefficients = _with_safe_padding(surface)

        # Most of the numbers lifted out of `g` are not being differentiated, and are left alone.
        tangents = {
            place: tangent
            for place, tangent in enumerate(leaf_tangents)
            if not isinstance(tangent, SymbolicZero)
        }

        def margin_at_surface(varied: dict[int, Array]) -> PerPoint:
            return margin([varied.get(place, leaf) for place, leaf in enumerate(leaves)], points)

        varied = {place: leaves[place] for place in tangents}
        _, change_of_margin = jax.jvp(margin_at_surface, (varied,), (tangents,))
        # The coefficients are held fixed, so a second derivative would be wrong and is made NaN.
        return nan_gradient(coefficients, leaves) @ change_of_margin

    def jvp_of_zero(primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
        leaves, data = primals
        leaf_tangents, _ = tangents
        with loops.varying_like(primals):
            return zero(leaves, data), tangent_of_zero(leaves, data, leaf_tangents)

    zero.defjvp(jvp_of_zero, symbolic_zeros=True)
    return zero(arrays_in(model), stop_gradient(data))


def log_gradient_term(key: AnyKey, model: AnyModel, u: Points, log_weights: PerPoint) -> Scalar:
    """Return zero, with the gradient of log P that these weighted failure points estimate.

    An estimator adds it to its log weights. A safe point has a log weight of minus infinity.
    """
    if isinstance(model, HostModel):
        if model.recorded_failures is not None:
            model.recorded_failures.append((u, log_weights))
        return np.zeros(())

    def rule(
        margin: Margin, key_words: UInt[Array, " words"], u: Points, log_weights: PerPoint
    ) -> SurfaceSample:
        with_gradient = functools.partial(value_and_gradient, margin)
        line_key = keys.from_words(key_words)
        return _along_random_lines(line_key, margin, with_gradient, u, log_weights)

    return through_boundary(model, rule, jax.random.key_data(key), u, log_weights)


def surface_sample(
    key: AnyKey, model: HostModel, u: Points, log_weights: PerPoint
) -> SurfaceSample:
    """Find on the host the surface sample that `log_gradient_term` would use."""

    def with_gradient(points: Points) -> tuple[PerPoint, Points]:
        g, gradient, _ = linearise(model, points, np.ones(points.shape[1], bool))
        return g, gradient

    margin = functools.partial(evaluate, model)
    return _with_safe_padding(_along_random_lines(key, margin, with_gradient, u, log_weights))


def nan_gradient_term(model: AnyModel) -> Scalar:
    """Return zero, with a gradient of NaN in every parameter, for a method that has no gradient."""
    if isinstance(model, HostModel):
        return np.zeros(())

    def rule(_: Margin) -> SurfaceSample:
        return SurfaceSample(jnp.zeros((model.dimension, 1)), jnp.full(1, np.nan))

    return nan_gradient(through_boundary(model, rule), model)


def nan_at_jumps(g: PerPoint, gradient: Points) -> PerPoint:
    """Return NaN where the margin jumps across 0, and 0 where it passes through.

    `g` and `gradient` are taken just on the safe side. The formula for dP/dtheta does not hold at a
    jump, so this is added to the coefficients.
    """
    xp = namespace(g)
    is_continuous = g <= _JUMP_RESOLUTIONS * resolution() * xp.linalg.norm(gradient, axis=0)
    return xp.where(is_continuous, 0.0, np.nan)


def _with_safe_padding(surface: SurfaceSample) -> SurfaceSample:
    """Move unused points onto a used one, so that no NaN derivative is multiplied by their 0."""
    points, coefficients = surface
    xp = namespace(points)
    unused = coefficients == 0
    a_used_point = points[:, xp.argmax(coefficients != 0), None]
    return SurfaceSample(xp.where(unused, a_used_point, points), coefficients)


def _along_random_lines(
    key: AnyKey,
    margin: Margin,
    with_gradient: Callable[[Points], tuple[PerPoint, Points]],
    u: Points,
    log_weights: PerPoint,
) -> SurfaceSample:
    """Turn weighted failure points into a surface sample for the gradient of log P."""
    xp = namespace(u)
    d, n = u.shape
    start_key, direction_key = keys.split(key)
    lines = max(n // _POINTS_PER_LINE, _MIN_LINES)
    weights = xp.exp(log_weights - largest_log(log_weights))
    starts = u[:, systematic_resample(start_key, weights, lines)]
    directions = random.normal(direction_key, (d, lines))
    directions /= xp.linalg.norm(directions, axis=0)

    # Each line is followed as two rays: first all the forward ones, and then all the backward.
    starts = xp.tile(starts, 2)
    directions = xp.concatenate([directions, -directions], 1)

    def along(distance: PerPoint, mask: Mask | None = None) -> PerPoint:
        return margin(starts + distance * directions)

    march = _march_to_safety(along, xp.zeros(2 * lines))
    has_end = xp.isfinite(march.outside) & (xp.max(log_weights) > -np.inf)
    outside = xp.where(has_end, march.outside, march.inside)
    root, safe_end, _ = find_crossings(
        along, march.inside, march.g_inside, outside, march.g_outside, has_end
    )

    # Along a line the density is standard normal in the position from its point nearest the origin.
    position = (starts * directions).sum(0) + xp.maximum(root, safe_end / 2)
    position = xp.where(has_end, position, np.inf)
    log_segment_mass = xp.tile(log_normal_mass(-position[lines:], position[:lines]), 2)

    points = starts + safe_end * directions
    g, gradient = with_gradient(points)
    # This is the mean of |cos| between a fixed direction and a uniformly random one.
    mean_cosine = math.exp(math.lgamma(d / 2) - math.lgamma((d + 1) / 2)) / math.sqrt(math.pi)
    density_over_mass = xp.exp(normal.logpdf(position) - log_segment_mass)
    coefficients = -density_over_mass / (mean_cosine * lines * xp.linalg.norm(gradient, axis=0))
    return SurfaceSample(points, xp.where(has_end, coefficients + nan_at_jumps(g, gradient), 0.0))


class _March(NamedTuple):
    """On each ray, the last failing distance and the first safe one, which may be infinite."""

    inside: PerPoint
    g_inside: PerPoint
    outside: PerPoint
    g_outside: PerPoint


def _march_to_safety(along: Callable[[AnyArray], PerPoint], zeros: PerPoint) -> _March:
    """Step outwards on each ray, from its failing start, until it first meets a safe point."""
    xp = namespace(zeros)

    def step(march: _March, distance: Scalar) -> tuple[_March, None]:
        g = along(distance)
        searching = xp.isinf(march.outside)
        stays = searching & failed(g)
        leaves = searching & ~failed(g)
        advanced = _March(
            inside=xp.where(stays, distance, march.inside),
            g_inside=xp.where(stays, g, march.g_inside),
            outside=xp.where(leaves, distance, march.outside),
            g_outside=xp.where(leaves, g, march.g_outside),
        )
        return advanced, None

    # The starts are known to fail, so only the sign of their margin is filled in.
    first = _March(zeros, -xp.ones(len(zeros)), zeros + np.inf, zeros + 1)
    last, _ = portable.scan(step, first, xp.asarray(_MARCH_DISTANCES, zeros.dtype))
    return last
