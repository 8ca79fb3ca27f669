import numpy as np

from rarejax.core.staged import run_staged
from rarejax.limit_state._stratified import grid, latin_hypercube


def unit_points(design, d, size):
    rng = np.random.default_rng(0)
    seeds = rng.integers(2**32, size=(4, d, 1, 1), dtype=np.uint32)
    noise = rng.integers(2**32, size=(d, 1, size), dtype=np.uint32)
    return run_staged(design, seeds, noise)[:, 0] / 2**32


def test_a_latin_hypercube_has_one_point_in_each_interval_of_each_input():
    for coordinate in unit_points(latin_hypercube, 5, 64):
        assert sorted(np.floor(coordinate * 64)) == list(range(64))


def test_a_grid_has_one_point_in_each_cell():
    x, y = unit_points(grid, 2, 32)
    assert len(set(zip(np.floor(x * 8), np.floor(y * 4), strict=True))) == 32
