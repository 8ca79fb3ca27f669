import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.degradation import compare_repair_stages, crude, importance_sampling
from rarejax.dist import Constant, Exponential, Lomax
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys


def process(shock_rate, count=5, renewal=Constant(10.0)):  # noqa: B008
    laws = Exponential(1.5), Exponential(shock_rate)
    return rj.Degradation.from_process(*laws, 2, 1, Exponential(2.0), renewal, count=count)


def closed_forms(m):
    rate, shock, k = m.stages.rate, m.shock.rate, m.count - m.exposed
    p = -jnp.expm1(-k * jnp.log1p(shock / rate))
    new, restored = m.exposed / rate, (m.exposed - m.restored) / rate
    without = k / (rate + shock) + m.repair.mean + restored
    length = p / shock + p * (m.renewal.mean + new) + (1 - p) * (m.repair.mean + restored)
    down = (p * m.renewal.mean + (1 - p) * m.repair.mean) / length
    failing = (length - (1 - p) * without) / p
    return {
        "probability": p,
        "cycle_length": length,
        "failure_cycle_length": failing,
        "repair_cycle_length": without,
        "mttf": (1 - p) / p * without + failing - m.renewal.mean,
        "availability": 1 - down,
        "unavailability": down,
    }


@pytest.mark.parametrize("shock_rate", [0.3, 1e-6])
def test_one_run_gives_every_measure(shock_rate, key):
    model = process(shock_rate)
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


@pytest.mark.parametrize("estimator", [crude, importance_sampling])
def test_errors_cover_and_gradients_are_true(estimator):
    model = process(0.3)
    options = {} if estimator is crude else {"prepared": estimator.prepare(model)}

    def run(model, key):
        result = estimator(key, model, 2000, measure="unavailability", **options)
        return result.value, result

    slopes, results = jax.jit(
        lambda ks: jax.lax.map(lambda k: jax.grad(run, has_aux=True)(model, k), ks)
    )(keys(100))
    assert_covers(*results.interval(), closed_forms(model)["unavailability"])
    assert 0.75 < np.std(results.value) / np.mean(results.std_error) < 1.3
    truths = jax.grad(lambda m: closed_forms(m)["unavailability"])(model)
    for slope, truth in zip(jax.tree.leaves(slopes), jax.tree.leaves(truths), strict=True):
        assert_unbiased(slope, truth, 1e-3)


def test_an_infinite_mean_is_named(key):
    assert (
        crude(key, process(0.3, renewal=Lomax(0.5)), 500, measure="cycle_length").status
        == rj.Status.INFINITE
    )


def test_repair_stages_are_compared_by_cost(key):
    costs = {"repair_cost": 1.0, "failure_cost": 300.0, "downtime_cost": 2.0}
    comparison = compare_repair_stages(key, process(0.3), stages=[3, 5], n=20_000, **costs)
    exact = {}
    for stage, cost in comparison.cost_rates.items():
        m = closed_forms(process(0.3, stage))
        exact[stage] = (1 + 299 * m["probability"]) / m["cycle_length"] + 2 * m["unavailability"]
        assert_agrees(cost, exact[stage])
    assert comparison.contenders == (comparison.best,) == (min(exact, key=exact.get),)
    assert "best" in repr(comparison)
