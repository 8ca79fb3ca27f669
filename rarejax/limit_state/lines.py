"""Integrating the failure probability along lines, which line and directional sampling share.

On a line u = base + t e, the failing set is a union of segments, and the mass of each is known in
closed form once its ends are. The margin is scanned on a grid of spacing h, and each change of sign
is refined to a crossing.

A grid can step over a segment of width w < h. Ours has a random offset, so it finds that segment
with probability w / h, and weighting it up by h / w keeps the estimate unbiased. A narrow safe gap
is the mirror image: it counts as failure whenever it is missed, so when it is found its mass is
taken off a further h / w - 1 times. Beyond the ends of the grid, a line keeps its last state.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core import portable, random
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.keys import AnyKey
from rarejax.core.moments import Moments
from rarejax.core.registry import Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Float, Int, StatusCode
from rarejax.core.validation import as_count
from rarejax.limit_state.gradient import SurfaceSample, nan_at_jumps, through_boundary
from rarejax.limit_state.log_space import largest_log
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import Estimator, block_plan, points_per_block
from rarejax.limit_state.roots import find_crossings
from rarejax.limit_state.sampling import (
    Failures,
    SampleDetails,
    block_size,
    stream,
)
from rarejax.limit_state.shapes import Flag, Margin, Mask, PerPoint, Points, Scalar
from rarejax.limit_state.standard_normal import (
    AnyModel,
    evaluate,
    failed,
    is_black_box,
    physical_and_margin,
    value_and_gradient,
)
from rarejax.limit_state.undefined import MeanWithUndefined

# Tuned: room for more crossings on a line costs memory, and a line that has more gives a status.
# Checked on the `line_sampling` and `directional` cells of tests/problems/limit_state.py.
_MAX_CROSSINGS = 8
# Derived: about what bisection needs for one crossing. It only fits the blocks to a budget.
_CALLS_TO_REFINE = 24.0
# Tuned: a boundary within this distance of the origin is taken to pass through it. A smaller
# distance would let through gradients that few rays carry. Checked in test_directional.py.
_THROUGH_ORIGIN = 0.02


class Lines(NamedTuple):
    """The lines `base + t * direction`, and the measure on each.

    Attributes:
        base: The point of each line at which t is 0.
        direction: Its unit vector.
        start: The least t that is scanned.
        end: The greatest t that is scanned.
        log_mass: `log_mass(a, b)` is the log of what the segment from a to b adds to the estimate.
        log_density: `log_density(t)` is the log of the derivative of that mass.
    """

    base: Points
    direction: Points
    start: PerPoint
    end: PerPoint | float
    log_mass: Callable[[PerPoint, PerPoint], PerPoint]
    log_density: Callable[[AnyArray], AnyArray]


class LineStatistics(NamedTuple):
    """What is kept of some lines.

    Attributes:
        moments: Those of their failing masses.
        undefined: Those of a bound on the mass in which `g` has no value.
        failures: A few of the points that failed.
        calls: The calls of `g`.
        too_many_crossings: Whether any line had more crossings than there is room for.
    """

    moments: Moments
    undefined: Moments
    failures: Failures
    calls: Scalar
    too_many_crossings: Flag


class _Scan(NamedTuple):
    """The margins on the grid, its spacing on each line, and some of the points that failed."""

    t: Float[AnyArray, "nodes lines"]
    g: Float[AnyArray, "nodes lines"]
    spacing: PerPoint
    failures: Failures


class _Crossings(NamedTuple):
    """The first `done` crossings of each line, then infinity, with a safe t beside each."""

    done: int
    roots: Float[AnyArray, "crossings lines"]
    safe_ends: Float[AnyArray, "crossings lines"]
    calls: Scalar


class _Totals(NamedTuple):
    """The log mass to add, and the log mass to take off, from the first `done` segments."""

    done: int
    logs: Float[AnyArray, "2 lines"]


def integrate_lines(
    key: AnyKey, model: AnyModel, lines: Lines, mask: Mask, *, nodes: int, from_origin: bool
) -> LineStatistics:
    """Find the failing mass of each line in `mask`. Lines that are rays are `from_origin`."""
    xp = namespace(lines.base)
    nodes = as_count("nodes", nodes, 4)
    scan = _scan(key, model, lines, mask, nodes)
    crossings_so_far = xp.cumsum(failed(scan.g[1:]) != failed(scan.g[:-1]), 0)

    infinities = xp.full((_MAX_CROSSINGS, len(mask)), np.inf, lines.direction.dtype)
    scan_calls = mask.sum(dtype=lines.direction.dtype) * nodes
    none_found = _Crossings(0, infinities, xp.zeros_like(infinities), scan_calls)
    most_crossings = crossings_so_far[-1].max()
    rounds = xp.minimum(most_crossings, _MAX_CROSSINGS)
    refine_next = functools.partial(_refine_next_crossing, model, lines, scan, crossings_so_far)
    found = portable.while_loop(lambda state: state.done < rounds, refine_next, none_found)

    # Segment k runs from `ends[k]` to `ends[k + 1]`, and the even ones fail. To keep that so, a
    # line that starts in failure gets a first crossing at minus infinity.
    starts_failed = failed(scan.g[0])
    ends = xp.where(
        starts_failed,
        xp.concatenate([-infinities[:1], found.roots, infinities[:1]]),
        xp.concatenate([found.roots, infinities[:2]]),
    )
    # This is log(h / w) for a segment that is narrower than the grid, and 0 for any other.
    narrowness = xp.nan_to_num(scan.spacing / xp.diff(ends, axis=0), posinf=1.0)
    log_boost = xp.log(xp.maximum(narrowness, 1.0))

    def add_segment(totals: _Totals) -> _Totals:
        k = totals.done
        a = ends[k]
        b = ends[k + 1]
        is_gap = k % 2
        log_weight = xp.where(is_gap, xp.log(xp.expm1(log_boost[k])), log_boost[k])
        log_total = xp.logaddexp(
            totals.logs[is_gap], xp.where(a < b, lines.log_mass(a, b) + log_weight, -np.inf)
        )
        return _Totals(k + 1, portable.with_set(totals.logs, is_gap, log_total))

    empty = _Totals(0, -infinities[:2])
    totals = portable.while_loop(lambda state: state.done <= rounds, add_segment, empty)
    log_masses, log_excesses = totals.logs

    rates = _crossing_rates(lines, found.roots, log_boost, starts_failed, log_masses)
    rule = functools.partial(_surface_at_crossings, from_origin=from_origin)
    zero = through_boundary(model, rule, lines.base, lines.direction, found.safe_ends, rates)

    log_unit = largest_log(log_masses)
    masses = xp.exp(log_masses + zero - log_unit) - xp.exp(log_excesses - log_unit)
    moments = Moments.of(masses, mask).scaled(log_unit)
    log_undefined = stop_gradient(xp.minimum(_log_undefined_mass(lines, scan), log_masses))
    return LineStatistics(
        moments=moments,
        undefined=Moments.of_logs(log_undefined, mask),
        failures=scan.failures,
        calls=found.calls,
        too_many_crossings=most_crossings > _MAX_CROSSINGS,
    )


def _log_undefined_mass(lines: Lines, scan: _Scan) -> PerPoint:
    """Return the log mass of each line between the nodes that enclose all of its NaN."""
    xp = namespace(scan.t)
    is_nan = xp.isnan(scan.g)
    first = xp.where(is_nan, scan.t, scan.t[-1]).min(0) - scan.spacing
    last = xp.where(is_nan, scan.t, first).max(0) + scan.spacing
    return xp.where(is_nan.any(0), lines.log_mass(first, last), -np.inf)


def _scan(key: AnyKey, model: AnyModel, lines: Lines, mask: Mask, nodes: int) -> _Scan:
    """Evaluate each line at its start, and then on a grid with a random offset."""
    xp = namespace(lines.base)
    start = xp.minimum(lines.start, lines.end - 1)
    spacing = (lines.end - start) / (nodes - 1)
    offsets = xp.arange(nodes)[:, None] - random.uniform(key, mask.shape)
    t = start + spacing * xp.maximum(offsets, 0.0)

    def visit(failures: Failures, t: PerPoint) -> tuple[Failures, PerPoint]:
        x, g = physical_and_margin(model, lines.base + t * lines.direction, mask)
        return failures.merge(Failures.of(x, g)), g

    no_failures = Failures.of(lines.base, xp.ones(len(mask)))
    failures, g = portable.scan(visit, no_failures, t)
    return _Scan(t, g, spacing, failures)


def _refine_next_crossing(
    model: AnyModel,
    lines: Lines,
    scan: _Scan,
    crossings_so_far: Int[AnyArray, "nodes-1 lines"],
    found: _Crossings,
) -> _Crossings:
    """Refine one more crossing on every line that has one."""
    xp = namespace(lines.base)
    k = found.done
    line = xp.arange(len(scan.spacing))
    node = xp.argmax(crossings_so_far > k, 0)
    exists = crossings_so_far[-1] > k

    def along(t: PerPoint, mask: Mask) -> PerPoint:
        return evaluate(model, lines.base + t * lines.direction, mask)

    root, safe_end, calls = find_crossings(
        along,
        a=scan.t[node, line],
        g_a=scan.g[node, line],
        b=scan.t[node + 1, line],
        g_b=scan.g[node + 1, line],
        mask=exists,
    )
    return _Crossings(
        done=k + 1,
        roots=portable.with_set(found.roots, k, xp.where(exists, root, np.inf)),
        safe_ends=portable.with_set(found.safe_ends, k, safe_end),
        calls=found.calls + calls,
    )


def _crossing_rates(
    lines: Lines,
    roots: Float[AnyArray, "crossings lines"],
    log_boost: Float[AnyArray, "crossings+1 lines"],
    starts_failed: Mask,
    log_masses: PerPoint,
) -> Float[AnyArray, "crossings lines"]:
    """Return how fast the log of the total mass changes as each crossing moves along its line."""
    xp = namespace(roots)
    # A crossing is found only as often as the narrower of the two segments that meet there.
    boost_before = xp.concatenate([0 * log_boost[:1], log_boost[:-1]])
    boost_at_end = xp.maximum(log_boost, boost_before)
    log_density = lines.log_density(roots)
    boost_at_root = xp.where(starts_failed, boost_at_end[1:], boost_at_end[:-1])
    log_rates = log_density + boost_at_root - portable.log_sum_exp(log_masses)
    return xp.where(xp.isfinite(roots) & (log_rates > -np.inf), xp.exp(log_rates), 0.0)


def _surface_at_crossings(
    margin: Margin,
    base: Points,
    direction: Points,
    t: Float[AnyArray, "crossings lines"],
    rates: Float[AnyArray, "crossings lines"],
    *,
    from_origin: bool,
) -> SurfaceSample:
    """Make the surface sample for the gradient. A crossing moves by -dG over |dG/dt|."""
    d = len(direction)
    points = (base[:, None] + t * direction[:, None]).reshape(d, -1)
    g, gradient = value_and_gradient(margin, points)
    coefficients = -rates.ravel() / jnp.abs((gradient * jnp.tile(direction, len(t))).sum(0))
    coefficients = jnp.where(rates.ravel() > 0, coefficients + nan_at_jumps(g, gradient), 0.0)
    if from_origin:
        # Rays do not cross a boundary that passes through the origin, and so cannot see it move.
        g, gradient = value_and_gradient(margin, jnp.zeros((d, 1)))
        passes_through = jnp.abs(g[0]) < _THROUGH_ORIGIN * jnp.linalg.norm(gradient)
        coefficients += jnp.where(passes_through, np.nan, 0.0)
    return SurfaceSample(points, coefficients)


def mean_over_lines(
    method: str,
    draw: Callable[[AnyKey, Mask], LineStatistics],
    key: AnyKey,
    model: AnyModel,
    n: int,
    *,
    earlier_calls: Scalar = 0,
    status: StatusCode = Status.OK,
) -> Estimate:
    """Make the estimate from `n` lines, which `draw(key, mask)` integrates a block at a time."""
    lines = stream(model, draw, key, n, block_size(model.dimension) // 2)
    status = worst(status, when(lines.too_many_crossings, Status.OUT_OF_RANGE))
    return from_summary(
        method,
        MeanWithUndefined(lines.moments, low=0.0, undefined=lines.undefined),
        earlier_calls + lines.calls,
        status=status,
        details=SampleDetails(lines.failures),
    )


def lines_plan(estimator: Estimator, model: HostModel, options: Options, *, nodes: int) -> Plan:
    """Plan blocks of lines that are each scanned at `nodes` points."""
    n = 64 if is_black_box(model) else max(points_per_block(model) // 16, 256)
    return block_plan(
        estimator,
        model,
        options,
        n,
        evals_per_n=nodes + _CALLS_TO_REFINE,
        gradient_from_failures=False,
    )
