"""The integral over the mission, panel by panel between the instants at which something jumps.

Within a panel the integrand is smooth. But it may change very fast just after a test, while a
repair is under way, and a density may be infinite at time 0. The double exponential rule of
Takahasi and Mori (1974) crowds its nodes at the ends, and so takes both in its stride. A step whose
error is still too large is tried again shorter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import float_type
from rarejax.core.types import Array, Bool, Float, Int, PyTree
from rarejax.safety.histories import Time
from rarejax.safety.integrand import AtTimes, Integrand
from rarejax.safety.mission import MOST_PANELS, Mission

# The tuned constants below are checked on the closed forms in tests/safety/test_exact.py.

# Tuned: with this spacing of the nodes, one step resolves a repair that is a hundred times shorter
# than the panel. Every second node gives a coarser rule, whose difference is the error.
_SPACING = 1 / 16
# Derived: the nodes come within 1e-101 of the left end, or 1e-23 in float32, since a density like
# t ** -0.8 still has weight there. At the right end they stop at 1e-17.
_LEFT_REACH = {64: 5.0, 32: 3.5}
_RIGHT_REACH = 3.25

# Tuned: the relative error that a step may have, by the bits of a float.
_TOLERANCE = {64: 1e-10, 32: 1e-5}
_ROUNDING_IN_ULPS = 64
# Tuned: the factor by which a step shrinks after a failure, and grows after a success.
_STEP_RATIO = 8
# Derived: closing in on a kink to the mission's resolution takes under a hundred steps.
_MOST_STEPS_PER_PANEL = 1000

# Derived: each round narrows the peak's bracket 32 times, and its error a thousand times.
_PEAK_ROUNDS = 4
_PEAK_POINTS = 65

Evaluate = Callable[[AtTimes, AtTimes], tuple[Integrand, PyTree]]
"""From nodes and their weights, gives the integrand and any further integrals over that step."""


class Peak(NamedTuple):
    """The greatest unavailability so far, and the nodes on either side of it."""

    value: Float[Array, ""]
    time: Time
    bracket: Float[Array, "2"]


class Integral(NamedTuple):
    value: Float[Array, ""]
    error: Float[Array, ""]
    further: PyTree
    peak: Peak


class _March(NamedTuple):
    time: Time
    panel_start: Time
    longest_step: Time
    panels: Int[Array, ""]
    steps_in_panel: Int[Array, ""]
    rough_total: Float[Array, ""]
    """The integral so far, with the first try at the present panel."""
    so_far: Integral


def _rule() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """The nodes x = 1 / (1 + exp(-π sinh u)) of [0, 1] for evenly spaced u, and their weights."""
    u = np.arange(-_LEFT_REACH[np.finfo(float_type()).bits], _RIGHT_REACH + _SPACING / 2, _SPACING)
    x = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    one_minus_x = 1 / (1 + np.exp(np.pi * np.sinh(u)))
    return x, _SPACING * np.pi * np.cosh(u) * x * one_minus_x


def _peak_among(times: AtTimes, values: AtTimes) -> Peak:
    best = jnp.argmax(values)
    neighbours = jnp.clip(best + jnp.array([-1, 1]), 0, len(times) - 1)
    return Peak(values[best], times[best], times[neighbours])


def _chosen(condition: Bool[Array, ""], if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def integrate(evaluate: Evaluate, mission: Mission, further: PyTree) -> Integral:
    """The integral, with an infinite error if it was given up. `further` is zeros, to add to."""
    x, unit_weights = _rule()
    floats = np.finfo(float_type())

    def step(march: _March) -> _March:
        panel_end = jnp.minimum(mission.next_instant(march.panel_start), mission.end)
        end = jnp.minimum(march.time + march.longest_step, panel_end)
        width = end - march.time

        # Rounding must not put a node on the wrong side of a test.
        _, after_test = mission.either_side(march.panel_start)
        earliest = jnp.where(march.panel_start > 0, after_test, 0.0)
        times = jnp.clip(march.time + width * x, earliest, panel_end - mission.rounding)
        weights = width * unit_weights
        integrand, further = evaluate(times, weights)

        terms = weights * integrand.value
        fine = terms.sum()
        coarse = 2 * terms[::2].sum()
        # The first term stands for all that lies nearer to the end than any node.
        error = jnp.abs(fine - coarse) + jnp.abs(terms[0])
        rounding = _ROUNDING_IN_ULPS * floats.eps * (weights * integrand.magnitude).sum()

        so_far = march.so_far
        rough_total = jnp.where(march.steps_in_panel == 0, so_far.value + fine, march.rough_total)
        typical = jnp.maximum(fine, rough_total / (march.panels + march.steps_in_panel + 1))
        is_too_long = error > _TOLERANCE[floats.bits] * typical + rounding
        is_too_long &= width > _STEP_RATIO * mission.resolution

        peak = _peak_among(times, integrand.unavailability)
        total = Integral(
            value=so_far.value + fine,
            error=so_far.error + error + rounding,
            further=jax.tree.map(jnp.add, so_far.further, further),
            peak=_chosen(peak.value > so_far.peak.value, peak, so_far.peak),
        )
        tried = march._replace(steps_in_panel=march.steps_in_panel + 1, rough_total=rough_total)
        shorter = tried._replace(longest_step=width / _STEP_RATIO)
        onwards = tried._replace(time=end, longest_step=width * _STEP_RATIO, so_far=total)
        next_panel = _March(
            end, end, mission.end, march.panels + 1, jnp.int32(0), rough_total, total
        )
        return _chosen(is_too_long, shorter, _chosen(end == panel_end, next_panel, onwards))

    def goes_on(march: _March) -> Bool[Array, ""]:
        has_steps = (march.panels < MOST_PANELS) & (march.steps_in_panel < _MOST_STEPS_PER_PANEL)
        return has_steps & ~mission.is_over(march.time)

    zero = jnp.zeros((), float)
    start = mission.start + zero
    nothing = Integral(zero, zero, further, Peak(zero, start, jnp.stack([start, start])))
    first = _March(start, start, mission.end + zero, jnp.int32(0), jnp.int32(0), zero, nothing)
    last = loops.while_loop(goes_on, step, first)
    error = jnp.where(mission.is_over(last.time), last.so_far.error, np.inf)
    return last.so_far._replace(error=error)


def refined(peak: Peak, unavailability: Callable[[AtTimes], AtTimes]) -> Peak:
    """The peak, found more closely in case it lies between two nodes and not before a test."""

    def zoom(peak: Peak, _: None) -> tuple[Peak, None]:
        times = jnp.linspace(peak.bracket[0], peak.bracket[1], _PEAK_POINTS)
        return _peak_among(times, unavailability(times)), None

    closer, _ = loops.scan(zoom, peak, length=_PEAK_ROUNDS)
    return closer
