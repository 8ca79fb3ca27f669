"""E[f(T)] and quantiles from the distribution function of T.

The integral of f dF is taken in log time, on panels where polynomials through Chebyshev points
stand in for f and F. The worst panels are halved until a coarser rule agrees, which also closes in
on jumps in either. In the upper tail the survival function replaces F, to keep its digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from rarejax.core import loops
from rarejax.core.arrays import Array, ceil_div, next_power_of_two, stop_gradient
from rarejax.core.gradients import with_gradient_of
from rarejax.core.status import Status, when, worst
from rarejax.lifetime.laws import each
from rarejax.lifetime.target import Target
from rarejax.structure.components import Components

Curve = Callable[[Array], tuple[Array, Array]]
"""P(T <= t) and P(T > t) for a vector of times."""

_PANELS = 48
_ROUNDS = 48


def in_batches(curve: Curve, cost: int) -> Curve:
    """`curve`, on as many times at once as fit in memory when each takes `cost` numbers."""

    def batched(times: Array) -> tuple[Array, Array]:
        size = min(max(2**21 // cost, 2), len(times))
        if size == len(times):
            return curve(times)
        rows = jnp.resize(times, (ceil_div(len(times), size), size))
        return jax.tree.map(
            lambda x: x.ravel()[: len(times)], jax.lax.map(jax.checkpoint(curve), rows)
        )

    return batched


def _nodes(count: int) -> np.ndarray:
    """Made anew for each trace, since JAX remembers a NumPy array in the precision it first saw."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def _integral(f: Array, cdf: Array) -> Array:
    """Of f dF, from their values at the nodes along the last axis."""
    count = cdf.shape[-1]
    x, weights = legendre.leggauss(17)
    basis = np.linalg.inv(chebyshev.chebvander(2 * _nodes(count) - 1, count - 1))
    rule = (
        chebyshev.chebval(x, chebyshev.chebder(basis)) @ (chebyshev.chebval(x, basis) * weights).T
    )
    return (f * jnp.matmul(cdf, rule, precision="highest")).sum(-1)


class Answer(NamedTuple):
    value: Array
    error: Array
    status: Array


def _edges(laws: Components) -> Array:
    """In log time: equal panels where the components fail, and widening ones out to the floats'
    limits.
    """
    info = jnp.finfo(jnp.result_type(float))
    far = np.array([np.log(info.tiny), -7.0])
    limit = np.log(info.max) / 2
    early, late = each(laws, lambda law, _: (law.ilogcdf(far), law.ilogsf(far)))
    (first, low), (last, high) = (
        jnp.clip(jnp.log(jnp.maximum(t, 0.0)), -limit, limit) for t in (early.min(0), late.max(0))
    )
    low = low - 0.1
    high = high + 0.1
    widening = np.linspace(0, 1, _PANELS // 4 + 1)[1:] ** 3
    middle = jnp.linspace(low, high, _PANELS // 2 + 1)
    return jnp.concatenate(
        [low + (first - 0.2 - low) * widening[::-1], middle, high + (last + 0.2 - high) * widening]
    )


def _panels(curve: Curve, target: Target, left: Array, width: Array) -> tuple[Array, Array, Array]:
    """Each panel's integral, its error, and the largest of its terms that lie far out in a tail."""
    times = jnp.exp(left[:, None] + width[:, None] * _nodes(17))
    cdf, sf = (x.reshape(times.shape) for x in curve(times.ravel()))
    f = target(times.ravel())
    f = f.reshape(*f.shape[:-1], *times.shape)
    tail = stop_gradient(jnp.minimum(cdf, sf))
    f = jnp.where((tail > 0) | jnp.isfinite(f), f, 0.0)
    rising = jnp.where(cdf[:, :1] < 0.5, cdf - cdf[:, :1], sf[:, -1:] - sf)
    fine = _integral(f, rising)
    coarse = _integral(f[..., ::2], rising[:, ::2])
    remote = jnp.where(tail < jnp.finfo(tail.dtype).tiny ** 0.4, jnp.abs(f) * tail, 0.0).max(-1)
    return fine, jnp.abs(fine - coarse), remote


def _expectation(curve: Curve, fixed: Curve, target: Target, laws: Components) -> Answer:
    edges = _edges(laws)
    first = _panels(fixed, target, edges[:-1], jnp.diff(edges))
    single = edges.dtype == np.float32
    tolerance = 1e-5 if single else 1e-11
    split = int(np.clip(next_power_of_two(2 * first[0][..., 0].size), 4, 32))

    def relative(state: tuple[Array, ...]) -> Array:
        total = jnp.abs(state[2]).sum(-1, keepdims=True)
        return jnp.where(total > 0, state[3] / total, 0.0).reshape(-1, len(state[0])).max(0)

    def refine(carry: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        used, state = carry
        chosen = jax.lax.top_k(relative(state), split)[1]
        half = state[1][chosen] / 2
        panels = jnp.concatenate([state[0][chosen], state[0][chosen] + half]), jnp.tile(half, 2)
        places = jnp.concatenate([chosen, used + jnp.arange(split, dtype=jnp.int32)])
        new = *panels, *_panels(fixed, target, *panels)
        return used + split, tuple(
            old.at[..., places].set(part) for old, part in zip(state, new, strict=True)
        )

    def padded(x: Array) -> Array:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, _ROUNDS * split)])

    start = jnp.int32(_PANELS), tuple(map(padded, (edges[:-1], jnp.diff(edges), *first)))
    _, state = loops.while_loop(
        lambda carry: (carry[0] < len(carry[1][0])) & (relative(carry[1]).sum() > tolerance),
        refine,
        start,
    )
    # What lies beyond the ends, such as failure at time 0, counts as if it were at them.
    ends = jnp.exp(edges[np.array([0, -1])])
    f = target(ends)

    def beyond(curve: Curve) -> Array:
        cdf, sf = curve(ends)
        mass = jnp.stack([cdf[0], sf[1]])
        return jnp.where(mass > 0, f, 0.0) * mass

    outer = beyond(fixed)
    value = state[2].sum(-1) + outer.sum(-1)
    size = jnp.abs(state[2]).sum(-1) + jnp.abs(outer).sum(-1)
    remote = jnp.maximum(state[4].max(-1), jnp.abs(outer[..., 1]))
    infinite = (remote > 1e-4 * size) | jnp.isinf(size)
    error = state[3].sum(-1) + remote + 100 * jnp.finfo(size.dtype).eps * size
    status = worst(
        when(
            error > 1e3 * tolerance * size if single else error > 1e-6 * size, Status.NOT_CONVERGED
        ),
        when(infinite, Status.PRECISION if single else Status.INFINITE),
    )
    # Only a gradient needs this.
    live = _panels(curve, target, *state[:2])[0].sum(-1) + beyond(curve).sum(-1)
    return Answer(
        with_gradient_of(jnp.where(infinite & (not single), jnp.sign(value) * np.inf, value), live),
        error,
        status,
    )


def _quantiles(curve: Curve, fixed: Curve, levels: Array, laws: Components) -> Answer:
    def excess(curve: Curve, log_time: Array) -> Array:
        cdf, sf = (x.reshape(levels.shape) for x in curve(jnp.exp(log_time).ravel()))
        return jnp.where(levels < 0.5, cdf - levels, (1 - levels) - sf)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = excess(fixed, middle) >= 0
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    edges = _edges(laws)
    low, high = loops.fori_loop(
        0, 64, halve, tuple(jnp.full(levels.shape, edges[i]) for i in (0, -1))
    )
    high = stop_gradient(high)
    density = stop_gradient(jax.jvp(lambda s: excess(fixed, s), (high,), (jnp.ones_like(high),))[1])
    time = jnp.where(low == edges[0], 0.0, jnp.exp(high))
    value = with_gradient_of(time, -time * excess(curve, high) / density)
    return Answer(
        value, 1e3 * jnp.finfo(time.dtype).eps * time, when(high == edges[-1], Status.PRECISION)
    )


def solve(curve: Curve, fixed: Curve, target: Target, laws: Components) -> Answer:
    """`fixed` is `curve` without its gradient. `laws` say where to look."""
    if target.quantiles is not None:
        return _quantiles(curve, fixed, jnp.asarray(target.quantiles), stop_gradient(laws))
    if target.times is None:
        return _expectation(curve, fixed, target, stop_gradient(laws))
    times = jnp.asarray(target.times)
    value = curve(times.ravel())[0].reshape(times.shape)
    info = jnp.finfo(value.dtype)
    lost = (value < 100 * info.tiny / info.eps) & (times > 0) & ((value > 0) | (info.bits == 32))
    return Answer(value, 64 * info.eps * stop_gradient(value), when(lost, Status.PRECISION))
