"""Integrating exactly along lines: line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004)
and directional sampling (Deák, 1980; Bjerager, 1988).

Each line is scanned on a grid with a random offset, and every crossing is refined. A stretch
narrower than the grid, failing or safe, is found only with probability width / spacing, and is
weighted up by as much.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, normal, portable, random
from rarejax.core.arrays import Array, Key, namespace, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey
from rarejax.core.moments import Moments
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.core.validation import as_count, as_float
from rarejax.dist.gamma import Gamma
from rarejax.limit_state.boundary import jump, log_normal_mass, through_boundary
from rarejax.limit_state.design_points import DesignPoints
from rarejax.limit_state.importance import doubt, find_design_points
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.roots import refine
from rarejax.limit_state.space import (
    AnyModel,
    failed,
    namespace_of,
    observe,
    value_and_slope,
)
from rarejax.limit_state.tally import Failures, Sampled, block_size, stream

_CROSSINGS = 8
_REACH = 5.0  # Beyond this distance past the design point, a line keeps its last state.


@estimator(LimitState)
def line_sampling(
    key: Key, model: LimitState, n: int, *, direction: Any = None, nodes: int = 16, starts: int = 64
) -> Estimate:
    """`n` lines along `direction`, a vector in normal space, each scanned at `nodes` points.

    By default they follow every design point that `starts` searches find, and each line counts the
    part of space that is nearest its own design point.
    """
    xp = namespace_of(model)
    search_key, key = keys.split(key)
    calls = 0
    status = Status.OK
    if direction is None:
        direction = find_design_points(search_key, model, starts)
        calls = direction.calls
        status = doubt(direction)
    axes, index, log_share, reach = stop_gradient(_guides(model, direction))
    spread = stop_gradient(direction.spread) if isinstance(direction, DesignPoints) else 1.0

    def draw(key: AnyKey, live: Array) -> Any:
        pick, push, scan_key = keys.split(key, 3)
        which = random.categorical(pick, log_share, live.shape)
        z = random.normal(push, (model.dimension, len(live)))
        e = axes.T[:, which]
        base = spread * (z - (z * e).sum(0) * e)
        log_ratio = (model.dimension - 1) * xp.log(spread) - 0.5 * (1 - spread**-2) * (
            base * base
        ).sum(0)
        log_weight = log_ratio - log_share[which]
        low, high = _cell(axes * xp.abs(index)[:, None], log_share > -np.inf, which, base, e)

        def log_mass(a: Array, b: Array) -> Array:
            a = xp.maximum(a, low)
            b = xp.minimum(b, high)
            return xp.where(a < b, log_normal_mass(a, b) + log_weight, -np.inf)

        def log_density(t: Array) -> Array:
            return xp.where((low < t) & (t < high), normal.logpdf(t) + log_weight, -np.inf)

        span = xp.maximum(low, -_REACH - xp.maximum(-index[which], 0.0)), reach[which]
        return _integrate(scan_key, model, base, e, span, nodes, log_mass, log_density, live)

    return _estimate("line_sampling", stream(model, draw, key, n, _lines(model)), calls, status)


@estimator(LimitState)
def directional(
    key: Key, model: LimitState, n: int, *, nodes: int = 24, reach: float = 13.0
) -> Estimate:
    """`n` random rays from the origin, each scanned at `nodes` points to `reach` beyond the usual
    radius.
    """
    xp = namespace_of(model)
    if isinstance(reach, int | float) and not 0 < reach < np.inf:
        raise ModelError(f"reach must be a positive number of standard deviations, not {reach!r}.")
    d = model.dimension
    half_square = Gamma(d / 2)

    def log_mass(a: Array, b: Array) -> Array:
        inner, outer = _logsf(half_square, xp.stack([xp.maximum(a, 0.0), b]) ** 2 / 2)
        return inner + portable.log1mexp(xp.minimum(outer - inner, 0.0))

    def log_density(r: Array) -> Array:
        return _logpdf(half_square, r * r / 2) + xp.log(r)

    def draw(key: AnyKey, live: Array) -> Any:
        push, scan_key = keys.split(key)
        e = random.normal(push, (d, len(live)))
        e /= xp.linalg.norm(e, axis=0)
        span = xp.full(len(live), max(math.sqrt(d) - 8, 1e-4)), math.sqrt(d - 1) + reach
        return _integrate(
            scan_key, model, 0 * e, e, span, nodes, log_mass, log_density, live, central=True
        )

    return _estimate("directional", stream(model, draw, key, n, _lines(model)), 0, Status.OK)


_logsf = staged(Gamma.logsf)
_logpdf = staged(Gamma.logpdf)


def _lines(model: AnyModel) -> int:
    return block_size(model.dimension) // 2


def _guides(model: AnyModel, direction: Any) -> tuple[Array, Array, Array, Array]:
    """The directions in rows, and for each its index, its log share of the lines and where they
    end.
    """
    xp = namespace_of(model)
    if isinstance(direction, DesignPoints):
        index = direction.index
        first = xp.arange(len(direction.index)) == 0
        used = first | (direction.live & (index > 0) & (index[0] > 0))
        log_share = xp.where(used, 0.7 * portable.normal_logcdf(-index), -np.inf)
        log_share -= portable.log_sum_exp(log_share)
        return direction.direction, index, log_share, xp.maximum(index, 0.0) + _REACH
    e = xp.asarray(as_float("direction", direction))
    if e.shape != (model.dimension,):
        raise ModelError(
            f"direction must be a vector of {model.dimension} numbers, not of shape {e.shape}."
        )
    return (e / xp.linalg.norm(e))[None], xp.zeros(1), xp.zeros(1), xp.full(1, 13.0)


def _cell(centres: Array, used: Array, which: Array, base: Array, e: Array) -> tuple[Array, Array]:
    """The stretch of each line that is nearer its own centre than any other."""
    xp = namespace(base)
    level = centres @ base - 0.5 * (centres**2).sum(1)[:, None]
    rate = centres @ e
    own = xp.arange(len(centres))[:, None] == which
    lead, gain = ((x * own).sum(0) - x for x in (level, rate))
    rival = used[:, None] & ~own
    t = -lead / xp.where(gain == 0, 1e-30, gain)
    return xp.where(rival & (gain >= 0), t, -np.inf).max(0), xp.where(
        rival & (gain < 0), t, np.inf
    ).min(0)


def _integrate(
    key: AnyKey,
    model: AnyModel,
    base: Array,
    e: Array,
    span: tuple[Array, Array],
    nodes: int,
    log_mass: Callable[[Array, Array], Array],
    log_density: Callable[[Array], Array],
    live: Array,
    central: bool = False,
) -> tuple[Moments, Failures, Array, Array]:
    """The tallies of the lines `base + t * e`: their masses, some failures, the calls and any
    overflow.
    """
    xp = namespace(base)
    nodes = as_count("nodes", nodes, 4)
    lanes = xp.arange(len(live))
    start = xp.minimum(span[0], span[1] - 1)
    spacing = (span[1] - start) / (nodes - 1)
    offsets = xp.arange(nodes)[:, None] - random.uniform(key, live.shape)
    grid = start + spacing * xp.maximum(offsets, 0.0)

    def along(t: Array, live: Array) -> Array:
        return observe(model, base + t * e, live)[1]

    def visit(kept: Failures, t: Array) -> tuple[Failures, Array]:
        x, g = observe(model, base + t * e, live)
        return kept.merge(Failures.of(x, g)), g

    failures, g = portable.scan(visit, Failures.of(base, xp.ones(len(live))), grid)
    count = xp.cumsum(failed(g[1:]) != failed(g[:-1]), 0)

    def cross(state: Any) -> Any:
        k, roots, safe, calls = state
        i = xp.argmax(count > k, 0)
        exists = count[-1] > k
        bracket = grid[i, lanes], g[i, lanes], grid[i + 1, lanes], g[i + 1, lanes]
        root, end, spent = refine(along, *bracket, exists)
        roots = portable.with_set(roots, k, xp.where(exists, root, np.inf))
        return k + 1, roots, portable.with_set(safe, k, end), calls + spent

    none = xp.full((_CROSSINGS, len(live)), np.inf, e.dtype)
    state = 0, none, xp.zeros_like(none), live.sum(dtype=e.dtype) * nodes
    most = xp.minimum(count[-1].max(), _CROSSINGS)
    _, roots, safe, calls = portable.while_loop(lambda s: s[0] < most, cross, state)

    # The failing stretches, after a first crossing at minus infinity for lines that start in
    # failure.
    inside = failed(g[0])
    ends = xp.where(
        inside, xp.concatenate([-none[:1], roots, none[:1]]), xp.concatenate([roots, none[:2]])
    )
    boost = xp.log(xp.maximum(xp.nan_to_num(spacing / xp.diff(ends, axis=0), posinf=1.0), 1.0))

    def add(state: Any) -> Any:
        k, totals = state
        a = ends[k]
        b = ends[k + 1]
        safe = k % 2
        # A safe gap counts as failure whenever it is missed, so what it is weighted up by comes
        # off.
        weight = xp.where(safe, xp.log(xp.expm1(boost[k])), boost[k])
        total = xp.logaddexp(totals[safe], xp.where(a < b, log_mass(a, b) + weight, -np.inf))
        return k + 1, portable.with_set(totals, safe, total)

    logs, excess = portable.while_loop(lambda s: s[0] <= most, add, (0, -none[:2]))[1]
    beside = xp.maximum(boost, xp.concatenate([0 * boost[:1], boost[:-1]]))
    log_rates = (
        log_density(roots) + xp.where(inside, beside[1:], beside[:-1]) - portable.log_sum_exp(logs)
    )
    rates = xp.where(xp.isfinite(roots) & (log_rates > -np.inf), xp.exp(log_rates), 0.0)
    rule = functools.partial(_crossing_rule, central)
    zero = through_boundary(model, rule, base, e, safe, rates)
    top = xp.nan_to_num(xp.max(logs), neginf=0.0)
    moments = Moments.of(xp.exp(logs + zero - top) - xp.exp(excess - top), live)
    return moments.scaled(top), failures, calls, count[-1].max() > _CROSSINGS


def _crossing_rule(
    central: bool, margin: Any, base: Array, e: Array, t: Array, rates: Array
) -> tuple[Array, Array]:
    """Each crossing moves by -dG over the slope along its line."""
    points = (base[:, None] + t * e[:, None]).reshape(len(e), -1)
    g, slope = value_and_slope(margin, points)
    c = -rates.ravel() / jnp.abs((slope * jnp.tile(e, len(t))).sum(0))
    c = jnp.where(rates.ravel() > 0, c + jump(g, slope), 0.0)
    if central:  # Rays cannot see a boundary that passes through the origin.
        g, slope = value_and_slope(margin, jnp.zeros((len(e), 1)))
        c += jnp.where(jnp.abs(g[0]) < 0.02 * jnp.linalg.norm(slope), np.nan, 0.0)
    return points, c


def _estimate(method: str, tallies: Any, spent: Array, status: Array) -> Estimate:
    moments, failures, calls, overflow = tallies
    status = worst(
        status, when(overflow, Status.OUT_OF_RANGE), when(failures.undefined > 0, Status.MODEL_NAN)
    )
    summary = Mean(moments, low=0.0)
    return from_summary(method, summary, spent + calls, status=status, details=Sampled(failures))
