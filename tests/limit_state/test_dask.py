"""A black box on a Dask cluster, whose workers are processes on this machine."""

import os

import jax
import pytest
import scipy.stats

import rarejax as rj
from rarejax.dist import Normal
from tests.checks import assert_agrees

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

INPUTS = {"strength": Normal(10.0, 1.0), "load": Normal(5.0, 1.0)}
OPTIONS = {"max_evals": 6000, "rtol": 0.05, "max_seconds": None}


@pytest.fixture(scope="module")
def executor():
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        yield client.get_executor(pure=False)


def test_the_answer_is_that_of_one_process(executor):
    parent = os.getpid()

    def solver(x):
        return float(x["strength"]) - float(x["load"])

    def on_a_worker(x):
        assert os.getpid() != parent
        return solver(x)

    box = rj.limit_state.BlackBox(on_a_worker, executor, chunk=64)
    spread = rj.estimate(jax.random.key(0), rj.LimitState(box, INPUTS), **OPTIONS)
    alone = rj.estimate(
        jax.random.key(0), rj.LimitState(rj.limit_state.BlackBox(solver), INPUTS), **OPTIONS
    )
    assert not box.errors
    assert (spread.value, spread.n_evals) == (alone.value, alone.n_evals)
    assert_agrees(spread, scipy.stats.norm.sf(5 / 2**0.5))


def test_an_error_on_a_worker_is_kept_with_its_point(executor):
    def solver(x):
        if x["load"] > 7:
            raise RuntimeError("no convergence")
        return float(x["strength"]) - float(x["load"])

    box = rj.limit_state.BlackBox(solver, executor, chunk=128)
    options = {"method": "crude", "rtol": None, "max_evals": 1024}
    result = rj.estimate(jax.random.key(0), rj.LimitState(box, INPUTS), **options)
    text, point = box.errors[0]
    assert result.status == rj.Status.MODEL_NAN
    assert "no convergence" in text and point[1] > 7
