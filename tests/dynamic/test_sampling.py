"""The samplers against exact answers. Each tree has a program of its own to compile."""

import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rarejax as rj
from rarejax.core.graph.tracing import graph_of
from rarejax.dist import Exponential, LogNormal, Weibull
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.problems.stress import generate, kinds


def test_a_short_mission_with_an_impossible_cut_set(key):
    """The dependent comes after its trigger, so the likeliest cut set never spoils the order."""
    top = rj.any_of(rj.priority_and("switch", "a"), rj.all_of("a", "b"))
    rules = [rj.dependency("a", "switch", probability=0.2)]
    model = rj.DynamicTree(top, Exponential(1e-15), 1.0, rules=rules)
    assert_agrees(rj.estimate(key, model, method="sampling", rtol=0.05), 1.5e-30)


def test_the_program_does_not_grow_with_the_tree(key):
    def operations(trains):
        pairs = [rj.priority_and(f"s{i}", rj.spare(f"a{i}", f"b{i}")) for i in range(trains)]
        rules = [rj.dependency(f"t{i}", f"a{i}") for i in range(trains)]
        unit = rj.BasicEvent(Exponential(1e-3), dormancy=0)
        model = rj.DynamicTree(rj.any_of(pairs), unit, 1.0, rules=rules)
        graph = graph_of(lambda: rj.dynamic.importance_sampling(key, model, 128).value, [])
        return sum(1 for _ in graph.walk())

    assert operations(200) < 1.05 * operations(20)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(kinds("dynamic"))))
def test_generated_trees_over_many_keys(seed):
    problem = generate("dynamic", seed)
    model = problem.model()
    results = [
        rj.estimate(key, model, method="sampling", rtol=0.1, **problem.options) for key in keys(10)
    ]
    assert all(result.ok for result in results)
    assert_unbiased([result.value for result in results], problem.exact, rtol=1e-3)
    assert_covers(*np.transpose([result.interval() for result in results]), problem.exact)


@pytest.mark.slow
def test_derivatives_with_repair_and_inspection_agree_with_the_exact_ones(key):
    components = {
        "main": rj.BasicEvent(Exponential(1e-4), repair=Exponential(0.5)),
        "reserve": rj.BasicEvent(Exponential(1e-3), dormancy=0.3),
    }
    rounds = rj.inspection("reserve", every=Exponential(1.0), phases=2)
    model = rj.DynamicTree(rj.spare("main", "reserve"), components, 4.0, rules=[rounds])
    exact = rj.sensitivity(key, model)
    sampled = rj.sensitivity(key, model, method="sampling", rtol=0.02)
    assert np.isnan(sampled.gradient.time)
    found, error, truth = (
        ravel_pytree((each.components, each.inspections))[0]
        for each in (sampled.elasticity, sampled.std_error, exact.elasticity)
    )
    numbers, _ = ravel_pytree((model.components, model.inspections))
    error = error * numbers / exact.estimate.value
    assert np.all(error < 0.1) and np.all(abs(found - truth) < 4.5 * error)


@pytest.mark.slow
def test_a_curve_of_ageing_events_resumes_from_its_checkpoint(key, tmp_path):
    lives = {"a": LogNormal(5.0, 0.5), "b": Weibull(0.5, 1e12)}
    model = rj.DynamicTree(rj.all_of("a", "b"), lives)
    options = {"times": [1.0, 100.0], "method": "sampling", "checkpoint": tmp_path / "run"}
    result = rj.estimate(key, model, **options)
    assert_agrees(result, rj.estimate(key, model, times=options["times"]).value)
    np.testing.assert_array_equal(rj.estimate(key, model, **options).value, result.value)


@pytest.mark.slow
def test_a_sampled_mttf_is_not_trusted_if_the_top_may_last(key):
    def mttf(rate_of_second):
        lives = {"a": Weibull(1.0, 1.0), "b": Exponential(rate_of_second)}
        return rj.estimate(key, rj.DynamicTree(rj.priority_and("a", "b"), lives), measure="mttf")

    seen = mttf(1.0)
    assert seen.status == rj.Status.INFINITE and seen.value == np.inf
    assert mttf(1e-9).status == rj.Status.OUT_OF_RANGE
