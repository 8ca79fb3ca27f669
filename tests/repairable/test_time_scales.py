"""Systems in which one slow repair spans many quick ones."""

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.repairable import importance_sampling
from tests.checks import assert_agrees, assert_unbiased, keys
from tests.problems.hard.repairable import PROBLEMS
from tests.problems.stress import repairable as stress

HARD = {problem.name: problem for problem in PROBLEMS}
# The events that are ample for 5%.
STIFF = {
    "slow_spare": 20_000,
    "slow_spare_mild": 10_000,
    "substations": 25_000,
    "stiff_mission": 50_000,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_a_hard_problem_is_sampled_to_five_percent(key, name):
    problem = HARD[name]
    options = problem.options | {"method": "sampling"}
    result = rj.estimate(key, problem.model(), **options)
    assert result.method == "importance_sampling"
    assert 0 < result.rel_error <= 0.05
    assert_agrees(result, problem.exact, sigmas=4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "events"), STIFF.items())
def test_the_intervals_of_a_stiff_problem_cover(name, events):
    problem = HARD[name]
    model = problem.model()
    # One short block for each key is quicker than the driver's two, and harder to get right.
    measure = problem.options.get("measure", "unavailability")
    prepared = importance_sampling.prepare(model, measure=measure)
    options = {"method": "sampling", "measure": measure, "prepared": prepared}
    results = [rj.estimate(key, model, rtol=None, max_evals=events, **options) for key in keys(100)]

    assert np.median([result.rel_error for result in results]) < 0.05
    assert all(result.ok for result in results)
    assert_unbiased([result.value for result in results], problem.exact, rtol=1e-5)
    low, high = np.transpose([result.interval() for result in results])
    assert np.sum((low <= problem.exact) & (problem.exact <= high)) >= 92


@pytest.mark.slow
@pytest.mark.parametrize("kind", [stress.standby, stress.large_votes, stress.general_slow_repair])
def test_crews_standby_and_general_laws(key, kind):
    problem = kind(np.random.default_rng(0))
    model = problem.model()
    result = rj.estimate(key, model, method="sampling", rtol=0.05, **problem.options)
    assert_agrees(result, problem.exact(model))


@pytest.mark.slow
def test_a_slow_repair_that_only_holds_the_crew_is_found(key):
    """Most outages of the pair come while the crew works on a unit that cannot cause one."""
    structure = rj.any_of(rj.all_of(0, 1), rj.all_of(0, 1, 2))
    model = rj.Repairable(structure, Exponential([1e-4, 1e-4, 1e-8]), Exponential([1, 1, 1e-3]), 1)
    exact = rj.estimate(key, model, method="exact").value
    assert exact > 5 * 2e-8
    assert_agrees(rj.estimate(key, model, method="sampling"), exact)


@pytest.mark.slow
def test_the_time_in_rare_slow_repairs_is_counted(key):
    """Two percent of the time is in repairs that begin in one cycle out of fifty thousand."""
    life, repair = Exponential([0.5, 0.5, 2e-5]), Exponential([1e3, 1e3, 1e-3])
    model = rj.Repairable(rj.any_of(rj.all_of(0, 1), rj.all_of(0, 1, 2)), life, repair)
    result = rj.estimate(key, model, method="sampling", rtol=0.1)
    assert_agrees(result, (0.5 / 1000.5) ** 2)


@pytest.mark.slow
def test_crude_allows_for_a_long_outage_that_it_has_not_seen(key):
    """The pair gives half the answer in many short outages, and the rest is too rare to be seen."""
    life, repair = Exponential([1e-9, 1e-2, 1e-2]), Exponential([1e-5, 1.0, 1.0])
    model = rj.Repairable(rj.any_of(0, rj.all_of(1, 2)), life, repair)
    result = rj.repairable.crude(key, model, 20_000)
    assert result.status == rj.Status.COLLAPSED
    assert result.interval()[1] > 2e-4


@pytest.mark.slow
def test_a_traced_stiff_model_with_no_preparation_is_flagged(key):
    run = jax.jit(lambda model: importance_sampling(key, model, 256))
    assert run(HARD["slow_spare"].model()).status == rj.Status.OUT_OF_RANGE
