"""The guard against heavy-tailed weights."""

import functools

import numpy as np
import pytest

from rarejax.core.moments import Moments
from rarejax.core.summary import Mean
from rarejax.core.tail_index import tail_index

RUNS = 200


def log_pareto(xi, n):
    return xi * np.random.default_rng(0).exponential(size=(RUNS, n))


@pytest.mark.parametrize("xi", [0.2, 0.5, 1.0])
def test_the_index_of_a_pareto_tail_is_found(xi):
    found = tail_index(Moments.of_logs(log_pareto(xi, 4000) - 300).maxima)
    assert found.mean() == pytest.approx(xi, rel=0.05) and found.std() < 0.3 * xi


def test_weights_with_no_finite_variance_are_caught():
    assert Moments.of_logs(log_pareto(1.0, 4000)).is_heavy_tailed.mean() > 0.8


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.lognormal(0.0, 1.0, shape),
        lambda rng, shape: rng.pareto(3.0, shape),
        lambda rng, shape: 1.0 * (rng.random(shape) < 0.005),
        lambda rng, shape: rng.exponential(size=shape) * (rng.random(shape) < 0.008),
        lambda rng, shape: np.where(rng.random(shape) < 0.01, 1e4, 1.0),
        lambda rng, shape: np.where(rng.random(shape) < 1e-4, 3.0, 1.0),
    ],
    ids=[
        "lognormal",
        "third power",
        "few hits",
        "few unequal hits",
        "two sizes",
        "nearly constant",
    ],
)
def test_sound_weights_are_let_through(draw):
    weights = draw(np.random.default_rng(0), (RUNS, 8000))
    assert Moments.of(weights, weighted=True).is_heavy_tailed.mean() <= 0.01


def test_maxima_pool_as_those_of_one_longer_run():
    logs = log_pareto(0.8, 1000)[0]
    parts = [Moments.of_logs(part) for part in np.split(logs, [1, 2, 100, 777])]
    pooled = functools.reduce(Moments.merge, parts)
    np.testing.assert_allclose(pooled.maxima, Moments.of_logs(logs).maxima)


def test_a_heavy_tail_that_looks_precise_is_not_ok():
    """Half of the weight is steady, so the error is small beside the estimate."""
    statuses = []
    for logs in log_pareto(0.95, 20_000)[:40]:
        error_model, status = Mean(Moments.of_logs(logs - 30), log_offset=-26.0).read()
        if error_model.error < 0.1 * error_model.centre:
            statuses.append(status)
    assert len(statuses) > 20 and np.mean(np.array(statuses) != 0) > 0.7
