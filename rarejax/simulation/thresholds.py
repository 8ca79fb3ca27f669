"""Thresholds on an importance function, and the numbers of retrials that suit their probabilities.

The range of the importance function Phi is cut into cells. Each cell has a cumulative number of
retrials r, the product R_1 R_2 ... R_i over the thresholds at or below it. An edge is a threshold
T_i if r rises there, by the factor R_i. A fine grid of cells thus lets the choice of r settle both
where the thresholds lie and how many retrials they get.

Let P_i be the probability that `Phi >= T_i`. RESTART's cost for a given error is least when

    r_i is proportional to 1 / sqrt(P_i P_{i+1})

(Villén-Altamirano and Villén-Altamirano, 2002). The functions here take the P_i as `tails`: the
frequencies of events in each cell or above it, and lastly that of failure, in any common unit.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import fusion_barrier
from rarejax.core.types import AnyArray, Array, Bool, Float, Int
from rarejax.simulation.lanes import safe_divide, sum_rows

# Tuned: more cells place the thresholds more finely, and leave a pilot run fewer events in each.
# Checked on the tables of RESTART in bench/, whose f_R is within 2% of its ideal of 1.
GRID_CELLS = 512
# Derived: the fractional part of the golden ratio is far from all simple fractions, so that an
# importance function with such values never falls on an edge, where rounding would pick its cell.
_GRID_OFFSET = 0.618
# Tuned: splitting a cell that is reached this often costs more than it gains, and a lower value
# would leave the first level too rare. Checked on the same tables.
_COMMON_PROBABILITY = 0.3
# Derived: tails that differ by less than this are equal but for the rounding of float32 sums.
_EMPTY_CELL_TOLERANCE = 1e-5


class Thresholds(eqx.Module):
    """The cells of an importance function, with their retrials.

    Attributes:
        edges: The increasing values of the importance function between each cell and the next.
        cumulative_retrials: The r of each cell. It is 1 in the first, in which the process must
            start, and each is a whole multiple of the one before.
        evenly_spaced: Whether the edges are, so that a cell can be found without a search.
    """

    edges: Float[AnyArray, " cells-1"]
    cumulative_retrials: Float[AnyArray, " cells"]
    evenly_spaced: bool = eqx.field(static=True, default=False)

    def cell_of(self, importance: Float[Array, " lanes"]) -> Int[Array, " lanes"]:
        """The number of edges at or below each value."""
        importance = fusion_barrier(importance)
        if not self.evenly_spaced:
            return sum_rows(importance >= self.edges[:, None])
        edges_per_unit = (len(self.edges) - 1) / (self.edges[-1] - self.edges[0])
        position = 1 + (importance - self.edges[0]) * edges_per_unit
        return jnp.clip(fusion_barrier(position).astype(jnp.int32), 0, len(self.edges))


def grid_edges(low: Float[AnyArray, ""], high: Float[AnyArray, ""]) -> Float[Array, " cells-1"]:
    """The edges of an even grid from the importance of the start to that of failure."""
    return low + (high - low) * (np.arange(GRID_CELLS - 1) + _GRID_OFFSET) / (GRID_CELLS - 1)


def accumulate_retrials(retrials: Float[AnyArray, " cells-1"]) -> Float[Array, " cells"]:
    """The r of each cell, from the R_i of each edge."""
    return jnp.cumprod(jnp.append(1.0, retrials))


def optimal_retrials(tails: Float[Array, " cells+1"]) -> Float[Array, " cells"]:
    """The r of each cell that comes nearest to `1 / sqrt(P_i P_{i+1})`."""
    log_P = _log_probabilities(tails)
    log_r = -(log_P[:-1] + log_P[1:]) / 2
    return _whole_retrials(log_r, log_P, tails)


def retrials_for_log_importance(
    edges: Float[AnyArray, " cells-1"], tails: Float[Array, " cells+1"], levels: int
) -> Float[Array, " cells"]:
    """The r of each cell, where Phi is the log of an approximate probability of going on to fail.

    The cells of such a function are uneven in probability, so the formula for the optimum would
    follow their accidents. Here r is proportional to `exp(Phi)` instead, which gives all trials
    about the same expected reward. The tails correct its trend, over the width of one of the
    `levels` steps that it takes to fail.
    """
    log_P = _log_probabilities(tails)
    Phi = jnp.concatenate([edges[:1], edges])
    cells = np.arange(len(Phi))
    is_near = np.abs(np.subtract.outer(cells, cells)) <= len(Phi) // max(levels, 2)
    # P exp(Phi) would be the same at every level if the approximation were exact.
    trend = jnp.max(jnp.where(is_near, log_P[:-1] + Phi, -np.inf), axis=1)
    # No cell is to be simulated more often than the first, so r is at most 1 / P.
    log_r = jnp.minimum(Phi - trend, -log_P[:-1])
    return _whole_retrials(log_r, log_P, tails)


def cost_of_retrials(
    cumulative_retrials: Float[AnyArray, " cells"], tails: Float[Array, " cells+1"]
) -> Float[Array, ""]:
    """The factor by which the retrials multiply the number of events of a replication."""
    events_in_cell = tails[:-1] - tails[1:]
    return jnp.maximum(safe_divide(cumulative_retrials @ events_in_cell, tails[0]), 1.0)


def _log_probabilities(tails: Float[Array, " cells+1"]) -> Float[Array, " cells+1"]:
    """The log of each P_i. A cell that was never reached gets that of the last one that was."""
    lowest = jnp.min(jnp.where(tails > 0, tails, np.inf))
    return jnp.log(jnp.maximum(tails, lowest) / tails[0])


def _whole_retrials(
    log_r: Float[Array, " cells"], log_P: Float[Array, " cells+1"], tails: Float[Array, " cells+1"]
) -> Float[Array, " cells"]:
    """Products of whole numbers that follow `exp(log_r)`, scaled to 1 in the common cells."""
    last_common = jnp.maximum((log_P[:-1] > np.log(_COMMON_PROBABILITY)).sum() - 1, 0)
    log_r = jnp.where(np.arange(len(log_r)) > last_common, log_r - log_r[last_common], 0.0)
    is_visited = tails[:-1] > tails[1:] * (1 + _EMPTY_CELL_TOLERANCE)

    def next_cell(
        r_below: Float[Array, ""], cell: tuple[Float[Array, ""], Bool[Array, ""]]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        log_target, visited = cell
        # Rounding against the product so far keeps the errors of rounding from adding up.
        R = jnp.maximum(jnp.round(jnp.exp(log_target - jnp.log(r_below))), 1.0)
        r = r_below * jnp.where(visited, R, 1.0)
        return r, r

    _, cumulative_retrials = loops.scan(next_cell, jnp.ones(()), (log_r, is_visited))
    return cumulative_retrials
