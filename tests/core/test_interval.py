"""Intervals that hold for few hits and skewed weights."""

import numpy as np
import pytest
import scipy.stats as st

import rarejax as rj
from rarejax.core.estimate import from_summary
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
    low, high = from_summary("", Mean(Moments.of(draws), ceiling=np.inf), n).interval()
    assert_covers(low, high, law.mean(), 0.945)
    assert np.mean((low <= law.mean()) & (law.mean() <= high)) < 0.99
