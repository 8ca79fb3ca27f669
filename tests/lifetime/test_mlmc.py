import jax
import networkx as nx
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.moments import Moments
from rarejax.dist import Exponential
from rarejax.lifetime import exact, mlmc
from rarejax.lifetime._mlmc import TelescopingSum, level_term, optimal_counts
from rarejax.lifetime.target import Target
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.lifetime.models import long_list

RING = rj.Structure.from_graph(nx.cycle_graph(4), [0, 2])
RING_BY_PATHS = rj.Structure.from_path_sets([[0, 1], [2, 3]])


@pytest.mark.parametrize(("level", "expected"), [(0, [1.0, 2.0]), (1, [0.0, -3.0])])
def test_only_level_0_has_nothing_subtracted(level, expected):
    term = level_term(Target(), level, T_l=np.array([1.0, 2.0]), T_below=np.array([1.0, 5.0]))
    np.testing.assert_array_equal(term, expected)


def test_the_optimal_counts_just_reach_the_tolerance_at_the_sources_cost():
    variance = np.array([900.0, 100.0, 4.0])
    cost = np.array([1.0, 4.0, 16.0])
    counts = optimal_counts(variance[:, None], cost)
    assert (variance / counts).sum() == pytest.approx(1)
    assert counts @ cost == pytest.approx(np.sqrt(variance * cost).sum() ** 2)


def test_a_correction_that_was_never_seen_still_adds_to_the_error():
    coarse = np.tile([1.0, 3.0], 50)
    levels = Moments.of(np.stack([coarse, np.zeros(100)]))
    error_model, _ = TelescopingSum(levels, floor=0.0, ceiling=np.inf).read()
    unit = np.exp(error_model.log_scale)
    assert error_model.centre * unit == pytest.approx(2.0)
    # The unseen correction is taken to be as large as a standard deviation of level 0.
    variance = coarse.var(ddof=1)
    assert (error_model.error * unit) ** 2 == pytest.approx(variance / 100 + variance / 100**2)


@pytest.mark.parametrize("structure", [RING, RING_BY_PATHS], ids=["graph", "path sets"])
def test_graphs_and_path_sets(key, structure):
    assert_agrees(mlmc(key, rj.System(structure, Exponential(1.0)), 20_000), 0.75)


def test_more_counts_than_levels_are_refused(key):
    with pytest.raises(rj.ModelError, match="There are 2 levels"):
        mlmc(key, rj.System(RING_BY_PATHS, Exponential(1.0)), [10, 10, 10])


@pytest.mark.slow
def test_the_adaptive_driver_covers():
    truth = exact(long_list()).value
    runs = [
        rj.estimate(key, long_list(), method="mlmc", rtol=0.01, max_seconds=None)
        for key in keys(100)
    ]
    assert all(run.ok for run in runs)
    assert_unbiased([run.value for run in runs], truth)
    assert_covers(*np.transpose([run.interval() for run in runs]), truth)

    details = runs[0].details
    assert details.mean.sum() == pytest.approx(runs[0].value)
    assert details.size.max() == 3000
    assert np.all(details.mean[1:] <= 0)
    assert details.cost.sum() < 3000 * details.samples.sum() / 2
    rj.plot.mlmc_levels(runs[0], ax=pytest.importorskip("matplotlib.figure").Figure().subplots())


@pytest.mark.slow
def test_a_level_that_shows_no_variance_still_counts():
    model = long_list()

    def run(key):
        return mlmc(key, model, [20_000, 8, 2])

    runs = jax.jit(lambda keys: jax.lax.map(run, keys))(keys(60))
    assert np.mean(runs.details.variance[:, -1] == 0) > 0.3
    assert_covers(*runs.interval(), exact(model).value)
