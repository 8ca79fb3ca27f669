"""Bound Monte Carlo."""

import networkx as nx
import numpy as np

import rarejax as rj
from tests.checks import assert_agrees
from tests.system.bridge import BRIDGE, bridge, runs


def test_bound_has_the_papers_variance():
    result = runs(
        rj.system.bound,
        rj.System(BRIDGE, 0.2),
        200,
        1000,
        cut_sets=[["a", "b"]],
        path_sets=[["a", "d"]],
    )
    lower, upper = 0.04, 0.36
    np.testing.assert_allclose([result.details.lower[0], result.details.upper[0]], [lower, upper])
    np.testing.assert_allclose(
        result.value.var(), (upper - bridge(0.2)) * (bridge(0.2) - lower) / 200, rtol=0.2
    )


def test_automatic_bounds_on_a_network(key):
    model = rj.System(rj.Structure.from_graph(nx.grid_2d_graph(5, 5), [(0, 0), (4, 4)]), 1e-3)
    result = rj.system.bound(key, model, 2000)
    assert_agrees(result, 2.0040030120260434e-06)
    assert result.rel_error < 0.01
