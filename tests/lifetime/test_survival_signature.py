import itertools

import networkx as nx
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.lifetime import exact, survival_signature
from tests.checks import assert_agrees
from tests.contract.cases.system import CUTS


@pytest.mark.parametrize("names", ["abcde", "ecadb"])
def test_the_bridges_signature_under_any_renaming(key, names):
    new_name = dict(zip("abcde", names, strict=True))
    cut_sets = sorted([new_name[name] for name in cut] for cut in CUTS)
    result = survival_signature(key, rj.System(rj.Structure.from_cut_sets(cut_sets), 1e-9), 2)
    np.testing.assert_allclose(result.details.signature, [0, 0, 0.2, 0.8, 1, 1], atol=1e-15)
    assert result.ok
    assert result.value == pytest.approx(2.000000002e-18, rel=1e-12, abs=0)


def test_the_counted_table_is_that_of_listing_every_state():
    type_of = {"a": 0, "b": 0, "c": 1, "d": 1, "e": 0}
    failing = np.zeros((4, 3))
    states = np.zeros((4, 3))
    for size in range(6):
        for failed in itertools.combinations("abcde", size):
            cell = tuple(sum(type_of[name] == k for name in failed) for k in (0, 1))
            failing[cell] += any(set(cut) <= set(failed) for cut in CUTS)
            states[cell] += 1

    model = rj.System(rj.Structure.from_cut_sets(CUTS), 0.1)
    table = survival_signature.prepare(model, types=type_of).table
    np.testing.assert_allclose(table, failing / states)


@pytest.mark.slow
def test_signatures_of_several_types(key):
    grid = rj.Structure.from_graph(nx.grid_2d_graph(3, 3), [(0, 0), (2, 2)])
    model = rj.System(grid, Exponential([1.0, 2.0, 2.0] * 4))
    counted = survival_signature(key, model, 4000)
    sampled = survival_signature(key, model, 4000, sampled=True)
    assert counted.details.exact
    assert counted.details.signature.shape == (5, 9)
    np.testing.assert_allclose(sampled.details.signature, counted.details.signature, atol=0.04)
    assert_agrees(sampled, counted.value)
    assert float(counted.value) == pytest.approx(float(exact(model).value), rel=1e-9)
