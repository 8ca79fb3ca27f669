"""Derivatives of a failure probability, by implicit differentiation of its boundary.

In normal space every parameter acts by moving the surface G = 0, so the derivative is the integral over
that surface of -dG / |grad G| against the normal density. A line through a failure point meets the
surface at the ends of its failing stretch. Weighting each end by its density over the stretch's mass turns
a weighted sample of failures into one of the surface. The lines have random directions, so that the
projection factor can be replaced by its mean and no line is ever nearly tangent.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import normal, random
from rarejax.core.arrays import Array, Key, frozen
from rarejax.core.elementary import log1mexp
from rarejax.core.gradients import refuse
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.roots import refine, resolution
from rarejax.limit_state.space import differentiable, failed, on_host, value_and_slope

Margin = Callable[[Array], Array]
_STEPS = np.concatenate(
    [0.25 * 2.0 ** np.arange(-8, 0), np.arange(0.25, 3, 0.25), np.arange(3, 8, 0.5), [9, 12, 16]]
).tolist()


def through_boundary(model: LimitState, rule: Callable[..., tuple[Array, Array]], *data: Any) -> Array:
    """Zero, with the gradient of `sum(c * G(points))` for `(points, c) = rule(G, *data)`.

    The rule runs only if a gradient is asked for. Numbers that `g` closes over get theirs too.
    """
    if on_host(model):
        return jnp.zeros(())
    example = jnp.zeros(model.dimension)
    at, leaves = jax.closure_convert(lambda u: differentiable(model, u[:, None])[0], example)

    def margins(leaves: Any, u: Array) -> Array:
        return jax.vmap(lambda point: at(point, *leaves), 1)(u)

    @jax.custom_jvp
    def zero(leaves: Any, data: Any) -> Array:
        return jnp.zeros(())

    @zero.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        leaves, data = primals
        points, c = frozen(rule(functools.partial(margins, frozen(leaves)), *frozen(data)))
        # An unused point takes the place of a used one, where G is known to be differentiable.
        points = jnp.where(c == 0, points[:, jnp.argmax(c != 0), None], points)
        change = jax.jvp(lambda leaves: margins(leaves, points), (leaves,), (tangents[0],))[1]
        return zero(leaves, data), refuse(c, leaves) @ change

    return zero(leaves, frozen(data))


def log_slope(key: Key, model: LimitState, u: Array, log_weights: Array) -> Array:
    """Zero, with the gradient of the log of the probability that these weighted failure points estimate."""
    return through_boundary(model, _along_random_lines, jax.random.key_data(key), u, log_weights)


def no_slope(model: LimitState) -> Array:
    """Zero, whose gradient is NaN in every parameter."""
    unknown = through_boundary(model, lambda _: (jnp.zeros((model.dimension, 1)), jnp.full(1, np.nan)))
    return refuse(unknown, model)


def log_normal_mass(low: Array, high: Array) -> Array:
    """`log P(low < Z < high)`, from the nearer tail."""
    low, high = jnp.where(low > 0, -high, low), jnp.where(low > 0, -low, high)
    upper = normal.logcdf(high)
    return upper + log1mexp(jnp.minimum(normal.logcdf(low) - upper, 0.0))


def steepness(margin: Margin, safe_points: Array) -> tuple[Array, Array]:
    """The gradient just outside the boundary, and NaN to add where `g` jumps there instead of crossing 0."""
    g, slope = value_and_slope(margin, safe_points)
    size = jnp.linalg.norm(slope, axis=0)
    return slope, jnp.where(g <= 100 * resolution() * size, 0.0, np.nan)


def resample(key: Key, weights: Array, count: int) -> Array:
    """Systematic resampling: `count` indices, each expected in proportion to its weight."""
    total = jnp.cumsum(weights)
    marks = (jnp.arange(count) + random.uniform(key, ())) / count * total[-1]
    return jnp.minimum(jnp.searchsorted(total, marks), jnp.argmax(total))


def _along_random_lines(margin: Margin, key_data: Array, u: Array, log_weights: Array) -> tuple[Array, Array]:
    (d, n), (pick, aim) = u.shape, jax.random.split(jax.random.wrap_key_data(key_data))
    lines, top = max(n // 8, 32), jnp.max(log_weights)
    starts = u[:, resample(pick, jnp.exp(log_weights - jnp.where(top > -np.inf, top, 0.0)), lines)]
    e = random.normal(aim, (d, lines))
    e /= jnp.linalg.norm(e, axis=0)
    starts, e = jnp.tile(starts, 2), jnp.concatenate([e, -e], 1)

    def along(t: Array, live: Array | None = None) -> Array:
        return margin(starts + t * e)

    def march(state: Any, t: Array) -> tuple[Any, None]:
        inside, g_inside, outside, g_outside = state
        g, open_ended = along(t), jnp.isinf(outside)
        stays, leaves = open_ended & failed(g), open_ended & ~failed(g)
        new = jnp.where(stays, t, inside), jnp.where(stays, g, g_inside)
        return (*new, jnp.where(leaves, t, outside), jnp.where(leaves, g, g_outside)), None

    zeros = jnp.zeros(2 * lines)
    inside, g_inside, outside, g_outside = jax.lax.scan(
        march, (zeros, -jnp.ones(2 * lines), zeros + np.inf, zeros + 1), jnp.asarray(_STEPS, u.dtype)
    )[0]
    ends = jnp.isfinite(outside) & (top > -np.inf)
    bracket = inside, g_inside, jnp.where(ends, outside, inside), g_outside
    root, safe, _ = refine(jax.lax.while_loop, along, *bracket, ends)
    position = jnp.where(ends, (starts * e).sum(0) + jnp.maximum(root, safe / 2), np.inf)
    log_mass = jnp.tile(log_normal_mass(-position[lines:], position[:lines]), 2)
    points = starts + safe * e
    slope, jump = steepness(margin, points)
    mean_cosine = math.exp(math.lgamma(d / 2) - math.lgamma((d + 1) / 2)) / math.sqrt(math.pi)
    c = -jnp.exp(normal.logpdf(position) - log_mass) / (mean_cosine * lines * jnp.linalg.norm(slope, axis=0))
    return points, jnp.where(ends, c + jump, 0.0)
