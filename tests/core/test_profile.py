"""The device profile: what it makes of programs, and that it leaves their answers alone."""

import jax
import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.core import profile, random
from rarejax.core.graph import cost
from rarejax.core.graph.tracing import graph_of
from tests import census
from tests.checks import assert_agrees
from tests.driver.voter import VOTE, vote

# The one choice in these blocks that spares real work: whether many components fail often.
CONDITIONALS = {"system crude": 1, "system coverage": 1}


@pytest.mark.slow
@pytest.mark.parametrize("name", census.MAIN_SAMPLERS)
def test_a_gpu_gets_wide_blocks_and_no_conditional_for_the_sake_of_a_cpu(name):
    model, method, options = census.MAIN_SAMPLERS[name]
    with rj.device_profile("gpu"):
        _, graph, _ = census.default_block(model(), method, rtol=1e-4, **options)
    assert census.foreseen(graph).width >= 100_000
    assert census.conditionals_written(graph) == CONDITIONALS.get(name, 0)


def test_a_users_jit_is_traced_again_under_another_profile(key):
    draw = jax.jit(lambda key: random.normal(key, (8,)))

    def conditionals():
        return census.conditionals_written(graph_of(lambda: [draw(key)], []))

    with rj.device_profile("cpu"):
        on_cpu = conditionals()
        with rj.device_profile("gpu"):
            assert conditionals() == 0
        assert conditionals() == on_cpu > 0


def test_a_pure_estimator_is_sized_by_the_memory(key):
    def working_bytes(memory):
        with rj.device_profile("gpu", memory=memory):
            run = jax.jit(lambda: [rj.limit_state.crude(key, census.frame(), 10**9).value])
            return cost.working_bytes(graph_of(run, []))

    assert 8 * working_bytes(2e9) <= working_bytes(64e9) < 64e9 / 100


def test_the_words_of_a_gpu_are_uniform_in_both_halves(key):
    with rj.device_profile("gpu"):
        words = np.asarray(jax.jit(lambda key: random.bits(key, (2**16,)))(key))
    high, low = words >> np.uint64(32), words & np.uint64(2**32 - 1)
    assert min(scipy.stats.kstest(half / 2**32, "uniform").pvalue for half in (high, low)) > 1e-4
    assert abs(np.corrcoef(high, low)[0, 1]) < 4.5 / 2**8


@pytest.mark.slow
def test_a_population_grows_only_as_far_as_the_memory_allows():
    model = rj.System(rj.at_least(4, range(200)), 1e-6)
    with rj.device_profile("gpu", memory=2**30):
        _, graph, _ = census.default_block(model, "splitting")
    assert cost.working_bytes(graph) <= 2**30 / 8


@pytest.mark.slow
def test_wider_blocks_keep_within_max_evals(key):
    with rj.device_profile("gpu"):
        result = rj.estimate(key, rj.System(VOTE, 0.01), method="crude", rtol=None, max_evals=10**7)
    assert result.n_evals == 10**7
    assert_agrees(result, vote(0.01))


@pytest.mark.parametrize(
    "kind, memory, message",
    [("cuda", None, "Choose from 'cpu', 'gpu'"), ("gpu", 8, "For 8 GB"), ("cpu", 8e9, "cache")],
)
def test_a_mistake_is_named(kind, memory, message):
    with pytest.raises(rj.ModelError, match=message), rj.device_profile(kind, memory=memory):
        pass


def test_the_default_follows_the_device():
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 6 * 10**9}

    assert profile.for_device(jax.devices("cpu")[0]) == profile.CPU
    assert profile.for_device(Card()) == profile.for_gpu(6 * 10**9)
