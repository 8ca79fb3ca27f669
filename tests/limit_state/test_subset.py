import jax
import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.core.genealogy import ancestry_error
from rarejax.core.keys import HostKey
from rarejax.driver.planning import make_job, make_request
from rarejax.limit_state import subset
from rarejax.limit_state._subset import run_levels
from rarejax.limit_state.planning import run_in_numpy
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.limit_state.models import on_host, standard_model


def test_the_estimate_is_the_product_of_the_level_probabilities():
    result = run_in_numpy(subset, HostKey(0), on_host(lambda x: 4 - x[0]), 2000)
    levels = result.details.levels
    factors = result.details.level_probabilities[:levels]
    assert result.value == pytest.approx(np.prod(factors))
    assert np.all(np.diff(result.details.thresholds[: levels - 1]) < 0)


def test_the_last_level_follows_the_law_given_its_event():
    last = run_levels(HostKey(0), lambda u: 4 - u[0], 2, 20_000, p0=0.1, max_levels=100)
    edge = 4 - last.thresholds[last.i - 1]
    assert np.all(last.u[0] > edge)
    assert last.log_p == pytest.approx(scipy.stats.norm.logsf(edge), abs=0.4)
    assert last.u[0].mean() == pytest.approx(scipy.stats.truncnorm(edge, np.inf).mean(), abs=0.05)


def test_the_error_of_one_level_is_binomial():
    error = ancestry_error(np.arange(10_000), np.arange(10_000) < 2500, is_first_level=True)
    assert error.ancestors == pytest.approx(2500)
    assert error.relative_error == pytest.approx(np.sqrt(0.75 / 2500), rel=1e-3)


def test_the_descendants_of_a_point_count_as_one():
    error = ancestry_error(np.arange(1000) % 10, np.ones(1000, bool), is_first_level=False)
    v = 1 / 10 - 1 / 1000
    assert error.ancestors == pytest.approx(10)
    assert error.relative_error == pytest.approx(np.sqrt(v / (1 - v)))


@pytest.mark.parametrize(
    ("g", "status"),
    [(lambda x: 9 - x[0], rj.Status.LEVEL_CAP), (lambda x: 1 + x[0] ** 2, rj.Status.NOT_REACHED)],
)
def test_levels_that_end_early_say_why(g, status):
    assert run_in_numpy(subset, HostKey(0), on_host(g), 1000, max_levels=5).status == status


@pytest.mark.slow
def test_137_samples_are_unbiased_and_their_intervals_cover():
    model = standard_model(lambda x: 4 - x[0] - x[1])
    exact = 2.338867e-3
    results = jax.jit(jax.vmap(lambda key: subset(key, model, 137)))(keys(400))
    assert_unbiased(results.value, exact, 0.03)
    assert np.all(np.isfinite(results.std_error) & (results.std_error > 0))
    assert_covers(*(end[results.ok] for end in results.interval()), exact, 0.92)


def test_p0_is_a_fraction(key):
    model = standard_model(lambda x: x[0])
    with pytest.raises(rj.ModelError, match="p0"):
        subset(key, model, 100, p0=2.0)
    with pytest.raises(rj.ModelError, match="p0"):
        rj.estimate(key, model, method="subset", p0=2.0)


@pytest.mark.slow
def test_a_guide_of_parts_that_was_made_in_float64_serves_in_float32(key):
    def g(x):
        return jax.numpy.minimum(1e3 * (3 - x[0]), 1e-3 * (3 - jax.numpy.abs(x[1])))

    model = rj.LimitState(g, [rj.dist.Normal(0.0, 1.0)] * 2)
    job = make_job(key, model, make_request(model, method="subset"))
    with jax.enable_x64(False):
        result = rj.limit_state.subset(key, model, 20_000, guide=job.plan.options["guide"])
    assert_agrees(result, 1 - (1 - 1.349898e-3) * (1 - 2 * 1.349898e-3))
