"""The summaries of a sum over levels, and of quantiles read from such a sum."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import Array, namespace, stop_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean, Summary


class Telescope(Summary):
    """The sum of the means along the first axis: a coarse estimate, and then its corrections.

    Corrections are rarely nonzero, so a level can show no variance merely by chance. Each level is
    therefore charged for one more nonzero correction than it saw.
    """

    levels: Moments
    floor: float = eqx.field(static=True)
    ceiling: float = eqx.field(static=True)

    def merge(self, other: Self) -> Self:
        return replace(self, levels=self.levels.merge(other.levels))

    def variances(self, log_scale: Array) -> Array:
        """Of one observation at each level, in units of `exp(2 log_scale)`."""
        xp = namespace(self)
        m = stop_gradient(self.levels.in_units(log_scale))
        plain = m.m2 / xp.maximum(m.count - 1, 1.0)
        if self.ceiling == 1:
            typical = xp.exp(-2 * log_scale)
        else:
            typical = (plain[0] + (m.m2 + m.count * m.mean**2)[1:].sum(0)) / (1 + m.hits[1:].sum(0))
        charged = xp.concatenate(
            [xp.zeros_like(plain[:1]), (typical / xp.maximum(m.count, 1.0))[1:]]
        )
        return xp.where(m.count > 0, plain + charged, 0.0)

    def read(self) -> tuple[ErrorModel, Array]:
        xp = namespace(self)
        first = jax.tree.map(lambda x: x[0], self.levels)
        known = {"low": 0.0, "high": 1.0} if self.ceiling == 1 else {}
        spread, status = Mean(first, floor=self.floor, ceiling=self.ceiling, **known).read()
        if len(self.levels.mean) == 1:
            return spread, status
        m = self.levels.in_units(spread.log_scale)
        count = xp.maximum(m.count, 1.0)
        centre = m.mean.sum(0)
        error = xp.hypot(
            spread.error, xp.sqrt((self.variances(spread.log_scale) / count)[1:].sum(0))
        )
        skew = xp.clip((m.m3 / count**3).sum(0) / xp.maximum(error, 1e-10) ** 3, -1.0, 1.0)
        lost = (m.hits.sum(0) > 0) & (3 * error > abs(centre)) & (self.floor == 0)
        status = worst(status, when(lost, Status.COLLAPSED))
        return replace(spread, centre=centre, error=error, skew=skew), status


class Quantiles(Summary):
    """Where a sampled distribution function crosses each of `levels`, with its band turned
    sideways.
    """

    curve: Telescope
    grid: Array
    levels: Array

    def merge(self, other: Self) -> Self:
        return replace(self, curve=self.curve.merge(other.curve))

    def read(self) -> tuple[ErrorModel, Array]:
        xp = namespace(self)
        spread, _ = self.curve.read()
        q = self.levels
        live = spread.centre * xp.exp(spread.log_scale)
        cdf, grid = stop_gradient((live, self.grid))

        def cell(p: Array) -> tuple[Array, Array, Array]:
            """The cell in which the curve crosses `p`, how far along it, and the time there."""
            j = xp.clip((cdf < p[..., None]).sum(-1), 1, len(grid) - 1)
            along = xp.clip((p - cdf[j - 1]) / xp.maximum(cdf[j] - cdf[j - 1], 1e-30), 0.0, 1.0)
            return j, along, grid[j - 1] + along * (grid[j] - grid[j - 1])

        j, along, time = cell(q)
        errors = stop_gradient(spread).sampling_error * xp.exp(stop_gradient(spread.log_scale))
        doubt = xp.maximum(errors[j - 1], errors[j])
        low = cell(q - 2 * doubt)[2]
        high = cell(q + 2 * doubt)[2]
        error = xp.maximum(time - low, high - time) / 2
        # Straight lines between grid points are a little off, and wholly so where the curve jumps.
        jumps = cdf[j] - cdf[j - 1] > 0.5 * xp.minimum(q, 1 - q) + 8 * doubt
        bias = (grid[j] - grid[j - 1]) * xp.where(jumps, 1.0, 0.01)
        # The density, over enough cells to be steady.
        before = xp.maximum(j - 3, 0)
        after = xp.minimum(j + 2, len(grid) - 1)
        density = (cdf[after] - cdf[before]) / (grid[after] - grid[before])
        moved = (1 - along) * (live - cdf)[j - 1] + along * (live - cdf)[j]
        centre = time - moved / xp.maximum(density, 1e-30)
        beyond = (q - 3 * doubt <= cdf[0]) | (q + 3 * doubt >= cdf[-1])
        spread = ErrorModel(0.0, centre, error, bias_down=bias, bias_up=bias, ceiling=np.inf)
        return spread, when(beyond, Status.COLLAPSED)
