"""The learned importance function: the log of an approximate chance of going on to fail."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import fusion_barrier, look_up, namespace
from rarejax.core.types import AnyArray, Float, Int
from rarejax.process.grid import Coordinates, Grid, Points

# Tuned: the log chance is concave in the steps left, so interpolation sags between knots, as the
# square of their spacing. Splitting drops the paths in a sag of several nats. Checked on the
# problems with a horizon in tests/problems/process.py.
KNOTS = 61
# Tuned: a proposal's table is far larger, and it needs only one knot in so many.
KNOTS_APART_IN_PROPOSAL = 4


def steps_at_knots(horizon: int) -> Int[np.ndarray, " knots"]:
    """The steps left at each knot. They crowd towards the end, where the chance changes fastest."""
    steps = np.round(horizon * np.linspace(0, 1, KNOTS) ** 2).astype(int)
    return np.append(0, np.maximum(steps[1:], 1))


class Chance(eqx.Module):
    """A table of the log chance of failure, by the steps left and the coordinates of the state.

    Attributes:
        coordinates: Those of a state.
        grid: The nodes of the table.
        horizon: The steps left at the last knot, or `None` if time plays no part.
        table: A row for each knot, or a single row. It is padded to a fixed length.
        others: Tables on other coordinates, for the ways to fail that this one may not know. The
            greatest chance counts, since one that is too high only costs work.
    """

    coordinates: Coordinates
    grid: Grid
    horizon: Float[AnyArray, ""] | None
    table: Float[AnyArray, "knots nodes"]
    others: tuple["Chance", ...] = ()

    def __call__(
        self,
        x: Float[AnyArray, "state lanes"],
        margin: Float[AnyArray, " lanes"],
        steps_left: Float[AnyArray, " lanes"],
    ) -> Float[AnyArray, " lanes"]:
        chances = [each._own(x, margin, steps_left) for each in (self, *self.others)]
        return functools.reduce(namespace(chances).maximum, chances)

    def _own(
        self,
        x: Float[AnyArray, "state lanes"],
        margin: Float[AnyArray, " lanes"],
        steps_left: Float[AnyArray, " lanes"],
    ) -> Float[AnyArray, " lanes"]:
        position = self.grid.position(self.coordinates(x, margin))
        if self.horizon is None:
            return self._interpolated(0, position)
        # The first knot is for no steps left, and so says nothing of a path that goes on.
        last = len(self.table) - 1
        knot = self._knot(steps_left).clip(1, last)
        earlier = knot.astype("int32").clip(1, last - 1)
        fraction = knot - earlier
        below = self._interpolated(earlier, position)
        return below + fraction * (self._interpolated(earlier + 1, position) - below)

    def for_proposal(self) -> "Chance":
        """This table alone, at the knots that a proposal has."""
        table = self.table[::KNOTS_APART_IN_PROPOSAL]
        return Chance(self.coordinates, self.grid, self.horizon, table)

    def nearest_entry(
        self,
        x: Float[AnyArray, "state lanes"],
        margin: Float[AnyArray, " lanes"],
        steps_left: Float[AnyArray, " lanes"],
    ) -> Int[AnyArray, " lanes"]:
        """The place in the flattened table that is nearest to each state."""
        node = self.grid.nearest(self.grid.position(self.coordinates(x, margin)))
        if self.horizon is None:
            return node
        knot = (self._knot(steps_left) + 0.5).astype("int32").clip(1, len(self.table) - 1)
        return jnp.where(steps_left > 0, knot, 0) * self.table.shape[1] + node

    def _knot(self, steps_left: Float[AnyArray, " lanes"]) -> Float[AnyArray, " lanes"]:
        xp = namespace(steps_left, self.horizon)
        share_left = xp.maximum(steps_left, 0) / xp.maximum(self.horizon, 1)
        return (len(self.table) - 1) * xp.sqrt(share_left)

    def _interpolated(self, knot: AnyArray, position: Points) -> Float[AnyArray, " lanes"]:
        corners = list(self.grid.corners(position))
        entries = [knot * self.table.shape[1] + node for node, _ in corners]
        flat = self.table.ravel()
        if namespace(entries, flat) is np:
            values = [flat[entry] for entry in entries]
        else:
            values = fusion_barrier([look_up(flat, entry) for entry in fusion_barrier(entries)])
        return sum(value * weight for value, (_, weight) in zip(values, corners, strict=True))
