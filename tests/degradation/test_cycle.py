import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.degradation import crude, importance_sampling
from rarejax.degradation.cycle import Durations, Means
from rarejax.dist import Lomax
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.degradation.models import closed_forms, exponential_process


def test_the_two_kinds_of_cycle_make_up_the_whole():
    means = Means(p=0.2, a=0.3, w=2.0, d=Durations(new=5.0, restored=1.0, repair=0.5, renewal=7.0))
    by_kind = 0.2 * means.failure_cycle_length() + 0.8 * means.repair_cycle_length()
    assert means.cycle_length() == pytest.approx(by_kind)
    assert means.availability() + means.unavailability() == pytest.approx(1)


@pytest.mark.parametrize("shock_rate", [0.3, 1e-6])
def test_one_run_gives_every_measure(shock_rate, key):
    model = exponential_process(shock_rate)
    exact = closed_forms(model)
    result = rj.estimate(
        key, model, measure="mttf", method="importance_sampling", rtol=2e-3, max_seconds=None
    )
    assert_agrees(result, exact["mttf"])
    for name, value in exact.items():
        assert_agrees(getattr(result.details, name), value)

    times = np.array([0.1, 1.0, 3.0]) * exact["mttf"].item()
    reliability = result.details.reliability(times)
    assert reliability.approximate
    assert_agrees(reliability, np.exp(-times * exact["probability"] / exact["repair_cycle_length"]))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [crude, importance_sampling])
def test_errors_cover_and_gradients_are_true(estimator):
    model = exponential_process(0.3)
    options = {} if estimator is crude else {"prepared": estimator.prepare(model)}

    def unavailability(model, key):
        result = estimator(key, model, 2000, measure="unavailability", **options)
        return result.value, result

    def run(key):
        return jax.grad(unavailability, has_aux=True)(model, key)

    gradients, results = jax.jit(lambda keys: jax.lax.map(run, keys))(keys(100))
    assert_covers(*results.interval(), closed_forms(model)["unavailability"])
    assert 0.75 < np.std(results.value) / np.mean(results.std_error) < 1.3
    exact = jax.grad(lambda model: closed_forms(model)["unavailability"])(model)
    for found, truth in zip(jax.tree.leaves(gradients), jax.tree.leaves(exact), strict=True):
        assert_unbiased(found, truth, 1e-3)


def test_an_infinite_mean_is_named(key):
    model = exponential_process(0.3, renewal=Lomax(0.5))
    assert crude(key, model, 500, measure="cycle_length").status == rj.Status.INFINITE
