import jax
import numpy as np
import pytest

from rarejax.simulation import thresholds
from rarejax.simulation.thresholds import Thresholds


def test_equal_levels_get_the_reciprocal_of_their_probability():
    tails = 0.1 ** np.arange(5.0)
    r = jax.jit(thresholds.optimal_retrials)(tails)
    assert r.tolist() == [1, 10, 100, 1000]
    # Every level then takes as many events as the first.
    assert thresholds.cost_of_retrials(r, tails) == pytest.approx(4 * 0.9)


def test_unequal_levels_follow_the_geometric_mean():
    """R_i is 1 / sqrt(P_{i|i-1} P_{i+1|i}), and a cell that is never visited gets no threshold."""
    tails = np.cumprod([1.0, 0.25, 1.0, 0.01, 0.04])
    assert jax.jit(thresholds.optimal_retrials)(tails).tolist() == [1, 1, 20, 1000]


def test_a_grid_finds_the_cells_that_a_search_does():
    edges = thresholds.grid_edges(0.0, 10.0)
    r = np.ones(len(edges) + 1)
    values = np.arange(-1.0, 12.0)
    cell_of = jax.jit(Thresholds.cell_of)
    np.testing.assert_array_equal(
        cell_of(Thresholds(edges, r, evenly_spaced=True), values),
        np.searchsorted(edges, values, side="right"),
    )
    assert cell_of(Thresholds(np.array([1.0, 2.0]), r[:3]), values[1:5]).tolist() == [0, 1, 2, 2]
