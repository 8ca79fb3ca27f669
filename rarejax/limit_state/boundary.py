"""Derivatives of a failure probability, by implicit differentiation of its boundary.

In normal space every parameter acts by moving the surface G = 0, so the derivative is the integral
over that surface of -dG / |grad G| against the normal density. A line through a failure point meets
the surface at the ends of its failing stretch. Weighting each end by its density over the stretch's
mass turns a weighted sample of failures into one of the surface. The lines have random directions,
so that the projection factor can be replaced by its mean and no line is ever nearly tangent.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from rarejax.core import keys, loops, normal, portable, random
from rarejax.core.arrays import Array, namespace, stop_gradient
from rarejax.core.compiled import Layout, arrays_in
from rarejax.core.gradients import nan_gradient
from rarejax.core.keys import AnyKey
from rarejax.core.resampling import systematic_resample
from rarejax.limit_state.roots import refine, resolution
from rarejax.limit_state.space import (
    AnyModel,
    differentiable,
    evaluate,
    failed,
    on_host,
    value_and_slope,
    with_slope,
)

Margin = Callable[[Array], Array]
_STEPS = np.concatenate(
    [0.25 * 2.0 ** np.arange(-8, 0), np.arange(0.25, 3, 0.25), np.arange(3, 8, 0.5), [9, 12, 16]]
).tolist()


def through_boundary(
    model: AnyModel, rule: Callable[..., tuple[Array, Array]], *data: Any
) -> Array:
    """Zero, with the gradient of `sum(c * G(points))` for `(points, c) = rule(G, *data)`.

    The rule runs only if a gradient is asked for. Numbers that `g` closes over get theirs too.
    """
    if on_host(model):
        return np.zeros(())
    layout = Layout(model)

    def margins(leaves: Any, u: Array) -> Array:
        return differentiable(layout.filled(leaves), u)

    @jax.custom_jvp
    def zero(leaves: Any, data: Any) -> Array:
        return loops.varying(jnp.zeros(()))

    def rule_of_zero(primals: Any, tangents: Any) -> tuple[Array, Array]:
        with loops.varying_like(primals):
            return zero(*primals), change_of_zero(primals, tangents)

    def change_of_zero(primals: Any, tangents: Any) -> Array:
        leaves, data = primals
        points, c = stop_gradient(
            rule(functools.partial(margins, stop_gradient(leaves)), *stop_gradient(data))
        )
        points = _where_used(points, c)
        # Most of a function's lifted numbers are not being differentiated, and need no derivative.
        moving = {
            place: t for place, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)
        }

        def moved(values: dict[int, Array]) -> Array:
            return margins([values.get(place, leaf) for place, leaf in enumerate(leaves)], points)

        change = jax.jvp(moved, ({place: leaves[place] for place in moving},), (moving,))[1]
        return nan_gradient(c, leaves) @ change

    zero.defjvp(rule_of_zero, symbolic_zeros=True)
    return zero(arrays_in(model), stop_gradient(data))


def _where_used(points: Array, c: Array) -> Array:
    """An unused point takes the place of a used one, where G is known to be differentiable."""
    xp = namespace(points)
    return xp.where(c == 0, points[:, xp.argmax(c != 0), None], points)


def log_slope(key: AnyKey, model: AnyModel, u: Array, log_weights: Array) -> Array:
    """Zero, with the gradient of the log of the probability that these weighted failure points
    estimate.
    """
    if on_host(model):
        if model.failures is not None:
            model.failures.append((u, log_weights))
        return np.zeros(())

    def rule(margin: Margin, words: Array, *failures: Array) -> tuple[Array, Array]:
        with_gradient = functools.partial(value_and_slope, margin)
        return _along_random_lines(keys.from_words(words), margin, with_gradient, *failures)

    return through_boundary(model, rule, jax.random.key_data(key), u, log_weights)


def boundary_points(
    key: AnyKey, model: AnyModel, u: Array, log_weights: Array
) -> tuple[Array, Array]:
    """On the host, the `(points, c)` for which the gradient of `sum(c * G(points))` is that of
    `log_slope`.
    """

    def with_gradient(points: Array) -> tuple[Array, Array]:
        return with_slope(model, points, np.ones(points.shape[1], bool))[:2]

    points, c = _along_random_lines(
        key, functools.partial(evaluate, model), with_gradient, u, log_weights
    )
    return _where_used(points, c), c


def no_slope(model: AnyModel) -> Array:
    """Zero, whose gradient is NaN in every parameter."""
    if on_host(model):
        return np.zeros(())
    unknown = through_boundary(
        model, lambda _: (jnp.zeros((model.dimension, 1)), jnp.full(1, np.nan))
    )
    return nan_gradient(unknown, model)


def log_normal_mass(low: Array, high: Array) -> Array:
    """`log P(low < Z < high)`, from the nearer tail."""
    xp = namespace(low, high)
    low, high = xp.where(low > 0, -high, low), xp.where(low > 0, -low, high)
    upper = portable.normal_logcdf(high)
    return upper + portable.log1mexp(xp.minimum(portable.normal_logcdf(low) - upper, 0.0))


def jump(g: Array, slope: Array) -> Array:
    """From the margin and its gradient just outside the boundary: NaN to add where `g` jumps
    instead of crossing 0.
    """
    xp = namespace(g)
    return xp.where(g <= 100 * resolution() * xp.linalg.norm(slope, axis=0), 0.0, np.nan)


def _along_random_lines(
    key: AnyKey,
    margin: Margin,
    with_gradient: Callable[[Array], tuple[Array, Array]],
    u: Array,
    log_weights: Array,
) -> tuple[Array, Array]:
    xp = namespace(u)
    d, n = u.shape
    pick, aim = keys.split(key)
    lines = max(n // 8, 32)
    top = xp.max(log_weights)
    starts = u[
        :, systematic_resample(pick, xp.exp(log_weights - xp.where(top > -np.inf, top, 0.0)), lines)
    ]
    e = random.normal(aim, (d, lines))
    e /= xp.linalg.norm(e, axis=0)
    starts = xp.tile(starts, 2)
    e = xp.concatenate([e, -e], 1)

    def along(t: Array, live: Array | None = None) -> Array:
        return margin(starts + t * e)

    def march(state: Any, t: Array) -> tuple[Any, None]:
        inside, g_inside, outside, g_outside = state
        g = along(t)
        open_ended = xp.isinf(outside)
        stays = open_ended & failed(g)
        leaves = open_ended & ~failed(g)
        new = xp.where(stays, t, inside), xp.where(stays, g, g_inside)
        return (*new, xp.where(leaves, t, outside), xp.where(leaves, g, g_outside)), None

    zeros = xp.zeros(2 * lines)
    inside, g_inside, outside, g_outside = portable.scan(
        march, (zeros, -xp.ones(2 * lines), zeros + np.inf, zeros + 1), xp.asarray(_STEPS, u.dtype)
    )[0]
    ends = xp.isfinite(outside) & (top > -np.inf)
    bracket = inside, g_inside, xp.where(ends, outside, inside), g_outside
    root, safe, _ = refine(along, *bracket, ends)
    position = xp.where(ends, (starts * e).sum(0) + xp.maximum(root, safe / 2), np.inf)
    log_mass = xp.tile(log_normal_mass(-position[lines:], position[:lines]), 2)
    points = starts + safe * e
    g, slope = with_gradient(points)
    mean_cosine = math.exp(math.lgamma(d / 2) - math.lgamma((d + 1) / 2)) / math.sqrt(math.pi)
    c = -xp.exp(normal.logpdf(position) - log_mass) / (
        mean_cosine * lines * xp.linalg.norm(slope, axis=0)
    )
    return points, xp.where(ends, c + jump(g, slope), 0.0)
