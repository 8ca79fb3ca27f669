"""Splitting on the creation process."""

import numpy as np
import pytest
import scipy.stats as st

import rarejax as rj
from tests.checks import assert_agrees, assert_covers, assert_unbiased
from tests.problems.hard import system as hard
from tests.problems.stress import system as stress
from tests.system.bridge import runs


def test_splitting_finds_a_dominant_cut_set_that_its_population_loses(key):
    model = rj.System(rj.any_of(rj.at_least(20, range(40)), 40), [1e-3] * 40 + [1e-40])
    assert_agrees(rj.system.splitting(key, model, 65536), 1e-40 + st.binom.sf(19, 40, 1e-3))


@pytest.mark.slow
def test_splitting_is_calibrated_with_many_competing_modes():
    groups = [rj.at_least(k, range(30 * i, 30 * i + 30)) for i, k in enumerate([3, 6, 12])]
    p = np.repeat([1e-8, 2.5e-5, 1e-3], 30)
    exact = sum(st.binom.sf(k - 1, 30, p[30 * i]) for i, k in enumerate([3, 6, 12]))
    result = runs(rj.system.splitting, rj.System(rj.any_of(groups), p), 16384, 60)
    assert np.all(result.ok) and np.all(result.details.known < 0.2 * exact)
    assert_unbiased(result.value, exact)
    assert_covers(*result.interval(), exact)


@pytest.mark.slow
@pytest.mark.parametrize("problem", hard.PROBLEMS, ids=lambda problem: problem.name)
def test_hard_votes_are_answered(problem, key):
    result = rj.estimate(key, problem.model(), method="sampling", rtol=0.05, max_seconds=None)
    assert_agrees(result, problem.exact, sigmas=4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [stress.majority, stress.negated_vote])
def test_splitting_is_calibrated_on_votes_of_unequal_components(kind):
    problem = kind(np.random.default_rng(1))
    result = runs(rj.system.splitting, problem.model(), 8192, 40)
    assert np.mean(result.ok) > 0.9
    assert_unbiased(result.value, problem.exact)
    assert_covers(*result.interval(), problem.exact)
