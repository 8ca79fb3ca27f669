"""`method="auto"` on generated problems, and on small ones of the kinds that trip other tools."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.limit_state.models import normal_tail, polynomial, standard_model
from tests.problems.limit_state import ROWS, hidden_mode, model, wedges


@pytest.mark.parametrize(
    ("beta", "max_evals", "method"),
    [
        (1.0, None, "crude"),
        (5.0, None, "importance_sampling"),
        (1.0, 20_000, "crude"),
        (4.0, 30_000, "subset"),
    ],
)
def test_the_choice_follows_the_rarity_and_the_budget(beta, max_evals, method, key):
    result = rj.estimate(
        key, polynomial(beta, -1, 0), rtol=0.3 if max_evals else 0.02, max_evals=max_evals
    )
    assert result.method == method
    assert_agrees(result, normal_tail(beta))


def test_certain_failure(key):
    result = rj.estimate(key, polynomial(-5000, 1, 0))
    assert result.ok
    assert result.value == 1


def test_impossible_failure(key):
    assert rj.estimate(key, polynomial(1, 0, 1)).status == rj.Status.NOT_REACHED


def test_a_remote_failure_that_only_the_sign_of_g_shows(key):
    model = standard_model(lambda x: jnp.where(x[0] > 10, -1.0, 1.0), 4)
    assert_agrees(rj.estimate(key, model, rtol=0.05), normal_tail(10))


def test_a_series_system_needs_only_a_small_budget(key):
    result = rj.estimate(
        key, standard_model(lambda x: jnp.min(5 - x), 50), max_evals=10_000, rtol=0.02
    )
    assert_agrees(result, 1 - (1 - normal_tail(5)) ** 50)


def test_nine_standard_deviations(key):
    assert_agrees(rj.estimate(key, polynomial(9, -1, 0)), 1.128588e-19)


def test_a_thin_band(key):
    def g(u):
        return abs((u[:4] ** 2).sum() - u[4] + 3.51) - 0.01

    assert_agrees(rj.estimate(key, standard_model(g, 5), rtol=0.03), 2.240255e-7)


def test_a_reference_problem(key):
    # bench/limit_state/coverage.py runs all the others.
    assert_agrees(rj.estimate(key, model("RP55")), ROWS["RP55"]["exact"])


@pytest.mark.slow
def test_auto_finds_hidden_modes():
    ratios = []
    intervals = []
    for seed, key in enumerate(keys(16)):
        problem = hidden_mode(seed, 4)
        result = rj.estimate(key, problem.model(), rtol=0.02, max_seconds=None)
        assert_agrees(result, problem.exact)
        ratios.append(result.value / problem.exact)
        intervals.append(np.divide(result.interval(), problem.exact))
    assert_unbiased(ratios, 1.0)
    assert_covers(*np.transpose(intervals), 1.0)


@pytest.mark.slow
def test_auto_locates_a_corner_among_forty_inputs():
    # A mean fitted to the pilot's few points alone would put these keys 4 to 10 errors low.
    problem = hidden_mode(2, 40)
    for seed in (37, 96, 24):
        result = rj.estimate(jax.random.key(seed), problem.model(), rtol=0.1, max_seconds=None)
        assert_agrees(result, problem.exact, sigmas=3.5)


@pytest.mark.slow
def test_auto_finds_twelve_corners_in_unlike_units(key):
    problem = wedges(3, 24)
    result = rj.estimate(key, problem.model(), rtol=0.03, max_seconds=None)
    assert_agrees(result, problem.exact)
    assert result.method == "importance_sampling"
