"""Intervals that hold for few hits and skewed weights."""

import jax
import numpy as np
import pytest
import scipy.stats as st

import rarejax as rj
from rarejax.core.estimate import from_error_model, from_summary
from rarejax.core.interval import ErrorModel
from rarejax.core.moments import Moments
from rarejax.core.summary import Mean
from tests.checks import assert_covers


def binomial(hits, n):
    return from_summary("crude", Mean(Moments.of_hits(hits, n), low=0.0, high=1.0), n)


def test_no_hits_is_a_one_sided_bound():
    result = binomial(0, 10_000)
    assert result.status == rj.Status.NO_HITS and not result.ok and result.std_error > 0
    np.testing.assert_allclose(result.interval(), [0, 3.0e-4], rtol=2e-3)


@pytest.mark.parametrize("expected_hits", [0.5, 2, 5, 20, 300])
def test_few_hits_are_covered(expected_hits):
    n, hits = 10**6, np.arange(600.0)
    low, high = binomial(hits, n).interval()
    covered = (low <= expected_hits / n) & (expected_hits / n <= high)
    assert 0.945 <= st.poisson(expected_hits).pmf(hits) @ covered <= 0.995


def test_a_constant_sample_gets_its_interval_from_its_range():
    result = binomial(1000, 1000)
    assert result.ok and result.std_error > 0
    np.testing.assert_allclose(result.interval(), [1 - 3.69e-3, 1], atol=3e-5)


@pytest.mark.parametrize(("law", "n"), [(st.norm(9), 4), (st.expon(), 24), (st.lognorm(1.5), 2000)])
def test_skewed_and_small_samples_are_covered(law, n):
    draws = law.rvs((2000, n), random_state=1)
    error_model, _ = Mean(Moments.of(draws), ceiling=np.inf).read()
    low, high = error_model.interval(0.95)
    assert_covers(low, high, law.mean(), 0.945)
    assert np.mean((low <= law.mean()) & (law.mean() <= high)) < 0.99


def with_status(status, ceiling=1.0):
    return from_error_model("", ErrorModel(0.0, 1e-6, 1e-8, ceiling=ceiling), 1, status=status)


@pytest.mark.parametrize("status", ["NOT_CONVERGED", "OUT_OF_RANGE", "STEP_CAP", "PRECISION"])
def test_a_run_that_went_wrong_excludes_nothing(status):
    assert with_status(rj.Status[status]).interval() == (0.0, 1.0)


def test_a_collapsed_probability_keeps_only_the_bound_of_markov():
    assert with_status(rj.Status.COLLAPSED).interval() == pytest.approx((0.025e-6, 1.0))
    assert with_status(rj.Status.COLLAPSED, ceiling=np.inf).interval() == (0.0, np.inf)


def test_a_curve_keeps_the_intervals_of_the_points_that_did_not_collapse():
    weights = np.stack([np.arange(1000) < 2, np.arange(1000) < 500]) * 1e-6
    result = from_summary("", Mean(Moments.of(weights)), 1000)
    _, high = result.interval()
    assert result.status == rj.Status.COLLAPSED and high[0] == 1 and high[1] < 0.6e-6


def test_each_member_of_a_stack_is_widened_by_its_own_status():
    statuses = np.array([rj.Status.OK, rj.Status.LEVEL_CAP])
    low, high = jax.vmap(with_status)(statuses).interval()
    assert low[0] > 0.9e-6 and low[1] == 0 and high[0] == high[1] < 1.1e-6
