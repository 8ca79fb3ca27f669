"""The few coordinates of a state on which a pilot learns, and an even grid over them.

All of it runs in NumPy for the pilot, and in JAX for the estimators.
"""

import itertools
from collections.abc import Iterator

import equinox as eqx
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Float, Int

Points = Float[AnyArray, "coordinates points"]

# Derived: interpolation reads 2^k nodes. More coordinates are taken only on a lattice, whose points
# need none.
MOST_INTERPOLATED = 2


class Coordinates(eqx.Module):
    """Some numbers of the state itself, or else `g` and at most one linear function beside it.

    Attributes:
        rows: The positions of those numbers, or `None`.
        weights: The linear function's weight for each number of the state, and lastly for `g`.
    """

    rows: tuple[int, ...] | None = eqx.field(static=True)
    weights: Float[AnyArray, " state+1"] | None = None

    def __call__(
        self, x: Float[AnyArray, "state points"], margin: Float[AnyArray, " points"]
    ) -> Points:
        xp = namespace(x, margin)
        if self.rows is not None:
            return xp.stack([x[row] for row in self.rows])
        if self.weights is None:
            return margin[None]
        # A number that has no weight may be infinite.
        terms = xp.where(self.weights[:-1, None] == 0, 0.0, self.weights[:-1, None] * x)
        return xp.stack([margin, terms.sum(0) + self.weights[-1] * margin])


class Grid(eqx.Module):
    """Evenly spaced nodes along each coordinate. The nodes are numbered with the last one fastest.

    Attributes:
        low: The first node of each coordinate.
        width: The distance between its nodes.
        counts: The number of its nodes. They are arrays so that all grids share compiled code.
    """

    low: Float[AnyArray, " coordinates"]
    width: Float[AnyArray, " coordinates"]
    counts: Int[AnyArray, " coordinates"]

    def position(self, points: Points) -> Points:
        """In units of the nodes' spacing. Points beyond the grid are moved to its edge."""
        return self.within((points - self.low[:, None]) / self.width[:, None])

    def within(self, position: Points) -> Points:
        # These two take NaN to the first node.
        xp = namespace(position, self.counts)
        return xp.fmin(xp.fmax(position, 0.0), (self.counts - 1)[:, None].astype(position.dtype))

    def nearest(self, position: Points) -> Int[AnyArray, " points"]:
        return self._number((position + 0.5).astype("int32"))

    def corners(
        self, position: Points
    ) -> Iterator[tuple[Int[AnyArray, " points"], Float[AnyArray, " points"]]]:
        """The nodes around each position, with their weights in linear interpolation."""
        xp = namespace(position, self.counts)
        if len(position) > MOST_INTERPOLATED:
            yield self.nearest(position), xp.ones_like(position[0])
            return
        lower = position.astype("int32")
        upper = xp.minimum(lower + 1, (self.counts - 1)[:, None])
        fraction = position - lower
        sides = [
            ((lower[axis], 1 - fraction[axis]), (upper[axis], fraction[axis]))
            for axis in range(len(position))
        ]
        for corner in itertools.product(*sides):
            indices, weights = zip(*corner, strict=True)
            yield (
                self._number(indices),
                weights[0] if len(weights) == 1 else weights[0] * weights[1],
            )

    def _number(self, indices: AnyArray) -> Int[AnyArray, " points"]:
        number = indices[0]
        for axis in range(1, len(indices)):
            number = number * self.counts[axis] + indices[axis]
        return number

    @property
    def size(self) -> int:
        """The number of nodes of a concrete grid."""
        return int(np.prod(self.counts))
