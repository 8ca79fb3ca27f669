import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from tests.process.models import ar1, queue


def test_the_paths_have_the_law_of_those_that_fail(key):
    """Given that it fails, the queue steps up with the probability p h(n + 1) / h(n)."""
    p = 0.3
    level = 20
    paths = rj.process.failure_paths(key, queue(p, level), 400)
    for index in range(len(paths)):
        path = paths[index]
        assert path[0] == 1 and path[-1] == level and np.all(np.abs(np.diff(path)) == 1)
        assert path.min() > 0 and path[:-1].max() < level

    h = ((1 - p) / p) ** np.arange(level + 1) - 1
    n = np.arange(1, level)
    up = p * h[n + 1] / h[n]
    moves = np.diag(up[:-1], 1) + np.diag(1 - up[1:], -1)
    mean_length = np.linalg.solve(np.eye(len(n)) - moves, np.ones(len(n)))[0]
    assert paths.lengths.mean() == pytest.approx(mean_length, rel=0.15)


def test_one_great_claim_is_seen_as_one(key):
    def step(state, z):
        return {"total": state["total"] + z, "largest": jnp.maximum(state["largest"], z)}

    start = {"total": 0.0, "largest": 0.0}
    model = rj.Process(step, start, rj.dist.Lomax(1.5, 1.0), lambda s: 1e6 - s["total"], steps=20)
    paths = rj.process.failure_paths(key, model, 30)
    assert paths.states["largest"][:, -1].min() > 0.9e6
    assert len(set(paths.lengths)) > 8


def test_a_process_with_no_end_has_paths_too(key):
    paths = rj.process.failure_paths(key, ar1(5.0), 5)
    np.testing.assert_allclose(paths.margins, 5 - paths.states)
    assert np.all(paths.margins[:, -1] <= 0)


def test_a_start_that_is_stopped_has_none(key):
    with pytest.raises(rj.ModelError, match="No path to failure"):
        rj.process.failure_paths(key, queue(start=0))
