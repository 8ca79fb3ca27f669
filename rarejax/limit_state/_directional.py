"""Directional sampling (Deák, 1980; Bjerager, 1988).

A standard normal point in d dimensions is R A, where the direction A is uniform on the sphere and
R^2 is chi-squared with d degrees of freedom. If the ray in a random direction A_i enters the
failure set at the radius r_i, then

    P = (1 / N) sum_i (1 - chi2_d(r_i^2)),

where chi2_d is the distribution function. The radius is integrated exactly.

We do not assume that a ray stays in the failure set once it has entered. Its mass is that of all
its failing segments (see `lines.py`).
"""

from __future__ import annotations

import math

import numpy as np

from rarejax.core import keys, portable, random
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey, HostKey
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.staged import staged
from rarejax.core.types import AnyArray, Key
from rarejax.dist.gamma import Gamma
from rarejax.limit_state.lines import (
    Lines,
    LineStatistics,
    integrate_lines,
    lines_plan,
    mean_over_lines,
)
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.numpy_model import HostModel
from rarejax.limit_state.planning import BLACK_BOX_OPTIONS, host_planner
from rarejax.limit_state.shapes import Mask, PerPoint
from rarejax.limit_state.standard_normal import namespace_of

# Tuned: each node costs a call on every ray, and fewer leave more to chance in narrow segments.
# Checked on the `directional` cells of tests/problems/limit_state.py.
NODES = 24
# Derived: R exceeds its usual value by 13 with a probability below exp(-13^2 / 2), or 2e-37.
REACH = 13.0
# Derived: likewise, R falls this far short of sqrt(d) with a probability of about 1e-14 or less.
_INNER_REACH = 8
# The scan starts just off the origin, where the density of R has a logarithm.
_MIN_RADIUS = 1e-4

_gamma_logsf = staged(Gamma.logsf)
_gamma_logpdf = staged(Gamma.logpdf)


@estimator(LimitState)
def directional(
    key: Key, model: LimitState, n: int, *, nodes: int = NODES, reach: float = REACH
) -> Estimate:
    """Estimate `P(g(X) <= 0)` by integrating exactly along random rays from the origin.

    The rays point in every direction of standard normal space, so the method needs no design points
    and cannot be misled by the values of `g`. It suits failure modes that lie all around the
    origin. With more than about 8 inputs, too few rays point at a rare failure.

    Args:
        key: A JAX random key.
        model: The limit state.
        n: The number of rays. Each costs `nodes` calls, and a few more for each crossing.
        nodes: The number of points at which each ray is scanned for crossings, at least 4.
        reach: How far the scan goes beyond the most likely radius, in standard deviations. Beyond
            that a ray keeps its last state.

    Returns:
        An `Estimate` whose `details` holds up to 16 failure `points`, their margins `g`, and the
        number of `undefined` points. Its status is `NO_HITS` or `COLLAPSED` if no ray or only a few
        carry the estimate, `OUT_OF_RANGE` if a ray has more than 8 crossings, and `MODEL_NAN` if
        `g` gave NaN. Its gradient is NaN if the boundary passes through the origin.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> ring = rj.LimitState(lambda x: 25.0 - x @ x, [rj.dist.Normal(0.0, 1.0)] * 2)
        >>> result = rj.limit_state.directional(jax.random.key(0), ring, 100)
        >>> print(f"{result.value:.1e}")
        3.7e-06

    References:
        I. Deák (1980), "Three digit accurate multiple normal probabilities", Numerische Mathematik.

        P. Bjerager (1988), "Probability integration by directional simulation", Journal of
        Engineering Mechanics.
    """
    xp = namespace_of(model)
    if isinstance(reach, int | float) and not 0 < reach < np.inf:
        raise ModelError(f"reach must be a positive number of standard deviations, not {reach!r}.")
    d = model.dimension
    # R^2 / 2 has a gamma law of shape d / 2.
    half_square = Gamma(d / 2)

    def log_mass(a: PerPoint, b: PerPoint) -> PerPoint:
        # For a ray that fails from r onwards, this is 1 - chi2_d(r^2).
        radii = xp.stack([xp.maximum(a, 0.0), b])
        log_beyond_a, log_beyond_b = _gamma_logsf(half_square, radii**2 / 2)
        return log_beyond_a + portable.log1mexp(xp.minimum(log_beyond_b - log_beyond_a, 0.0))

    def log_density(r: AnyArray) -> AnyArray:
        return _gamma_logpdf(half_square, r * r / 2) + xp.log(r)

    def draw(key: AnyKey, mask: Mask) -> LineStatistics:
        direction_key, scan_key = keys.split(key)
        directions = random.normal(direction_key, (d, len(mask)))
        directions /= xp.linalg.norm(directions, axis=0)
        start = xp.full(len(mask), max(math.sqrt(d) - _INNER_REACH, _MIN_RADIUS))
        end = math.sqrt(d - 1) + reach
        rays = Lines(0 * directions, directions, start, end, log_mass, log_density)
        return integrate_lines(scan_key, model, rays, mask, nodes=nodes, from_origin=True)

    return mean_over_lines("directional", draw, key, model, n)


def plan(key: HostKey, model: HostModel, goal: Goal, options: Options) -> Plan:
    """Plan blocks of rays. There is nothing to prepare."""
    return lines_plan(directional, model, options, nodes=options.get("nodes", NODES))


METHOD = Method(directional, host_planner("directional", plan), BLACK_BOX_OPTIONS)
