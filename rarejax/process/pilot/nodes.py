"""The states that a search has found, sorted to the nodes of a grid."""

import numpy as np
import scipy.ndimage
import scipy.sparse

from rarejax.process.grid import Coordinates, Points
from rarejax.process.pilot.coordinates import grid_over
from rarejax.process.pilot.ensemble import Anchors, Bins, Indices
from rarejax.process.pilot.host import Arrival, HostProcess
from rarejax.process.pilot.strata import MOST_STRATA, Strata

# Tuned: a hole is seldom more than a few steps from a state that the search has found.
_MOST_FILLING_ROUNDS = 32


class Nodes:
    """The anchors, sorted to the nodes of a grid that spans them.

    Attributes:
        grid: The grid.
        is_exact: Which coordinates have a node at their every value.
        occupied: The numbers of the nodes that have any anchor.
        stand_in: For each node of the grid, the place in `occupied` of the nearest that has.
        start: The place in `occupied` of the start's node.
    """

    def __init__(self, anchors: Anchors, coordinates: Coordinates) -> None:
        self.anchors = anchors
        self.coordinates = coordinates
        self._points = coordinates(anchors.x, anchors.margin)
        self.grid, self.is_exact = grid_over(self._points)
        numbers = self.grid.nearest(self.grid.position(self._points))
        self._bins = Bins(numbers, anchors.log_weight)
        self.occupied = self._bins.numbers

        places = np.full(self.grid.size, -1)
        places[self.occupied] = np.arange(len(self.occupied))
        places = places.reshape(self.grid.counts)
        nearest = scipy.ndimage.distance_transform_edt(
            places < 0, return_distances=False, return_indices=True
        )
        self.stand_in = places[tuple(nearest)].ravel()
        self.start = int(self.stand_in[numbers[0]])

    def __len__(self) -> int:
        return len(self.occupied)

    def draw(self, generator: np.random.Generator, each: int) -> Indices:
        """So many anchors of the first node, then of the second, and so on."""
        return self._bins.draw(generator, each).ravel()

    def displacement(self, sources: Indices, arrival: Arrival) -> Points:
        """From the anchors `sources`, in units of the grid's spacing."""
        change = self.coordinates(arrival.x, arrival.margin) - self._points[:, sources]
        return change / self.grid.width[:, None]

    def landing(self, sources: Indices, arrival: Arrival) -> Points:
        """The positions to which the same moves lead from the nodes of those anchors."""
        origin = np.floor(self.grid.position(self._points[:, sources]) + 0.5)
        return self.grid.within(origin + self.displacement(sources, arrival))

    def interpolation(self, position: Points) -> scipy.sparse.csr_array:
        """The matrix that takes values at the occupied nodes to those at the positions."""
        nodes, weights = (
            np.array(each).T for each in zip(*self.grid.corners(position), strict=True)
        )
        ends = np.arange(0, nodes.size + 1, nodes.shape[1])
        entries = weights.ravel(), self.stand_in[nodes.ravel()], ends
        return scipy.sparse.csr_array(entries, shape=(len(nodes), len(self)))


def with_holes_filled(
    host: HostProcess, generator: np.random.Generator, strata: Strata, nodes: Nodes
) -> Nodes:
    """The nodes, with anchors added at the empty ones that single steps lead to.

    A search in long strides passes over some states. A hole at one that every failing path must
    visit would cut the chain in two.
    """
    grid = nodes.grid
    is_empty = np.ones(grid.size, bool)
    is_empty[nodes.occupied] = False
    components, own_strata = np.nonzero(strata.mass > 0)
    midpoints = strata.midpoints(host)
    each = min(len(components), MOST_STRATA)

    anchors = nodes.anchors
    parts = [(anchors.x, anchors.margin, anchors.log_weight)]
    sources = nodes.draw(generator, 1)
    x = anchors.x[:, sources]
    log_weight = anchors.log_weight[sources]
    for _ in range(_MOST_FILLING_ROUNDS):
        if not is_empty.any() or not len(log_weight):
            break
        # Each state is tried with one stratum of one component after another.
        turns = np.arange(len(log_weight) * each) % len(components)
        choices = strata.natural(generator.random((host.components, len(turns))))
        choices[components[turns], np.arange(len(turns))] = own_strata[turns]
        arrival = host.step(np.repeat(x, each, axis=1), strata.of(midpoints, choices))
        log_weight = (
            np.repeat(log_weight, each) + np.log(strata.mass[components, own_strata])[turns]
        )

        points = nodes.coordinates(arrival.x, arrival.margin)
        position = grid.position(points)
        is_inside = np.isclose(position, (points - grid.low[:, None]) / grid.width[:, None]).all(0)
        numbers = grid.nearest(position)
        is_new = is_empty[numbers] & is_inside & ~arrival.is_failed & ~arrival.has_ended
        if not is_new.any():
            break
        chosen = np.flatnonzero(is_new)[
            Bins(numbers[is_new], log_weight[is_new]).draw(generator, 1)
        ]
        chosen = chosen.ravel()
        is_empty[numbers[chosen]] = False
        x = arrival.x[:, chosen]
        log_weight = log_weight[chosen]
        parts.append((x, arrival.margin[chosen], log_weight))
    if len(parts) == 1:
        return nodes
    joined = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    return Nodes(Anchors(*joined), nodes.coordinates)
