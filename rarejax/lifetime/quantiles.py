"""Quantiles of the lifetime, read from its distribution function F sampled on a grid of times.

Order statistics cannot be summed over levels or pooled over blocks, but values of F can. The
quantile at q is where F crosses q, and its error is the width of F's band there, measured along the
time axis (Woodruff, 1952).
"""

from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.status import Status, when
from rarejax.core.summary import Summary
from rarejax.core.types import AnyArray, Array, Float, Int, StatusCode
from rarejax.lifetime.hierarchy import Hierarchy
from rarejax.lifetime.laws import draw_lifetimes
from rarejax.structure.components import Components

if TYPE_CHECKING:
    from rarejax.lifetime._mlmc import TelescopingSum

# The tuned constants below are checked on "grown-20-b10" in tests/problems/lifetime.py, and in
# tests/lifetime/test_quantiles.py.

# Tuned: the pilot only places the grid. It is run in every block, and so is short. Its 1,024
# samples have six beyond the outermost of the normal scores at which it is read.
_PILOT_SAMPLES = 1024
_LAST_PILOT_SCORE = 2.5
_PILOT_KNOTS = 11

# Tuned: the grid runs from the normal score -8 to 6 in steps of 1/16, which makes 225 times. Finer
# steps lower the bias of interpolation, and cost a comparison each in every sample.
_LOWEST_SCORE = -8
_HIGHEST_SCORE = 6
_STEPS_PER_SCORE = 16

# Tuned: the band of F is read at two standard errors, near the usual 95%. A quantile within three
# of an end of the grid may lie beyond it.
_ERRORS_IN_BAND = 2
_ERRORS_FROM_END = 3

# Tuned: a straight line across a cell is taken to be off by 1% of its width. F counts as jumping,
# and the whole width is allowed, if it rises there by half the tail and eight standard errors.
_INTERPOLATION_BIAS = 0.01
_JUMP_SHARE_OF_TAIL = 0.5
_JUMP_ERRORS = 8

_TINY = 1e-30  # It keeps logarithms and quotients finite, even in float32.


def quantile_grid(laws: Components, hierarchy: Hierarchy) -> Float[Array, " grid"]:
    """Times at about equal steps in the normal score of F, from a pilot with a fixed key."""
    # The key is fixed so that every block has the same grid, and can be pooled.
    with profile.same_draws_everywhere():
        size = hierarchy.batch_size(len(laws))
        keys = jax.random.split(jax.random.key(0), max(_PILOT_SAMPLES // size, 1))
        pilot = jax.lax.map(lambda key: hierarchy.lifetime(draw_lifetimes(key, laws, size)), keys)

    knot_scores = np.linspace(-_LAST_PILOT_SCORE, _LAST_PILOT_SCORE, _PILOT_KNOTS)
    knot_probabilities = np.array([NormalDist().cdf(z) for z in knot_scores])
    log_knots = jnp.log(jnp.maximum(jnp.quantile(pilot.ravel(), knot_probabilities), _TINY))
    steps = np.arange(_LOWEST_SCORE * _STEPS_PER_SCORE, _HIGHEST_SCORE * _STEPS_PER_SCORE + 1)
    scores = steps / _STEPS_PER_SCORE

    # Beyond the pilot's reach, the grid goes on at the rate of its last unit of score, which is two
    # knots. Tails bend, so the steps also widen.
    below = np.minimum(scores - knot_scores[0], 0)
    above = np.maximum(scores - knot_scores[-1], 0)
    extension_down = below * (1 - below / 4) * (log_knots[2] - log_knots[0])
    extension_up = above * (1 + above / 4) * (log_knots[-1] - log_knots[-3])
    extension = extension_down + extension_up
    # The last term keeps the times distinct where the lifetime is a constant.
    return jnp.exp(jnp.interp(scores, knot_scores, log_knots) + extension + 1e-5 * scores)


class _Crossing(NamedTuple):
    """Where F crosses a probability."""

    cell: Int[AnyArray, "*quantiles"]
    """The index of the grid time that ends the cell."""
    along: Float[AnyArray, "*quantiles"]
    """How far across the cell, from 0 to 1."""
    time: Float[AnyArray, "*quantiles"]


def _crossing(
    grid: Float[AnyArray, " grid"], cdf: Float[AnyArray, " grid"], q: Float[AnyArray, "*quantiles"]
) -> _Crossing:
    xp = namespace(grid, cdf, q)
    # A sum over levels need not be monotone, so the values below q are counted and not searched.
    j = xp.clip((cdf < q[..., None]).sum(-1), 1, len(grid) - 1)
    along = xp.clip((q - cdf[j - 1]) / xp.maximum(cdf[j] - cdf[j - 1], _TINY), 0.0, 1.0)
    return _Crossing(j, along, grid[j - 1] + along * (grid[j] - grid[j - 1]))


class SampledQuantiles(Summary):
    """The times at which a sampled distribution function crosses given probabilities.

    Attributes:
        curve: The estimate of F at the times of the grid.
        grid: Those times.
        levels: The probabilities whose quantiles are wanted.
    """

    curve: "TelescopingSum"
    grid: Float[AnyArray, " grid"]
    levels: Float[AnyArray, "*quantiles"]

    def merge(self, other: Self) -> Self:
        return replace(self, curve=self.curve.merge(other.curve))

    def read(self) -> tuple[ErrorModel, StatusCode]:
        xp = namespace(self)
        q = self.levels
        of_curve, _ = self.curve.read()
        differentiable_cdf = of_curve.centre * xp.exp(of_curve.log_scale)
        cdf, grid = stop_gradient((differentiable_cdf, self.grid))
        j, along, time = _crossing(grid, cdf, q)

        of_curve = stop_gradient(of_curve)
        cdf_errors = of_curve.sampling_error * xp.exp(of_curve.log_scale)
        cdf_error = xp.maximum(cdf_errors[j - 1], cdf_errors[j])
        low = _crossing(grid, cdf, q - _ERRORS_IN_BAND * cdf_error).time
        high = _crossing(grid, cdf, q + _ERRORS_IN_BAND * cdf_error).time
        error = xp.maximum(time - low, high - time) / _ERRORS_IN_BAND

        least_jump = _JUMP_SHARE_OF_TAIL * xp.minimum(q, 1 - q) + _JUMP_ERRORS * cdf_error
        jumps = cdf[j] - cdf[j - 1] > least_jump
        bias = (grid[j] - grid[j - 1]) * xp.where(jumps, 1.0, _INTERPOLATION_BIAS)

        # Differentiating F(t) = q gives dt = -dF / density. The density is taken over five cells,
        # so that it is steady. `change` is a zero that has the gradient of F.
        before = xp.maximum(j - 3, 0)
        after = xp.minimum(j + 2, len(grid) - 1)
        density = (cdf[after] - cdf[before]) / (grid[after] - grid[before])
        changes = differentiable_cdf - cdf
        change = (1 - along) * changes[j - 1] + along * changes[j]
        centre = time - change / xp.maximum(density, _TINY)

        margin = _ERRORS_FROM_END * cdf_error
        is_beyond_grid = (q - margin <= cdf[0]) | (q + margin >= cdf[-1])
        error_model = ErrorModel(0.0, centre, error, bias_down=bias, bias_up=bias, ceiling=np.inf)
        return error_model, when(is_beyond_grid, Status.COLLAPSED)
