"""Systems in which one slow repair spans many quick ones."""

import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.repairable import importance_sampling
from tests.checks import assert_agrees, assert_unbiased, keys
from tests.problems.hard.repairable import PROBLEMS
from tests.problems.stress import repairable as stress

HARD = {problem.name: problem for problem in PROBLEMS}
STIFF = ["slow_spare", "slow_spare_mild", "substations", "stiff_mission"]


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_a_hard_problem_is_sampled_to_five_percent(key, name):
    problem = HARD[name]
    result = rj.estimate(key, problem.model(), **problem.options)
    assert result.method == "importance_sampling"
    assert 0 < result.rel_error <= 0.05
    assert_agrees(result, problem.exact, sigmas=4)


@pytest.mark.slow
@pytest.mark.parametrize("name", STIFF)
def test_the_intervals_of_a_stiff_problem_cover(name):
    problem = HARD[name]
    model = problem.model()
    # Preparing once spares each run the search for an exact method, and changes no sample.
    measure = problem.options.get("measure", "unavailability")
    prepared = importance_sampling.prepare(model, measure=measure)
    options = problem.options | {"method": "importance_sampling", "prepared": prepared}
    results = [rj.estimate(key, model, **options) for key in keys(100)]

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
