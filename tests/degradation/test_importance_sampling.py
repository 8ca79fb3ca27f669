import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import rarejax as rj
from rarejax.degradation import importance_sampling
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.degradation.models import THREE_STAGES, hundred_stages
from tests.problems.degradation import by_convolution

N = 4000


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(-40, -0.3))
def test_twisting_holds_from_even_odds_to_the_far_tail(exponent):
    model = hundred_stages(1.0, scipy.stats.gamma(100).isf(10**exponent))
    result = importance_sampling(jax.random.key(1), model, N)
    assert_agrees(result, 10**exponent)
    assert result.rel_error < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "threshold"), [(3.0, 125.0), (0.7, 500.0), (0.5, 1500.0)])
def test_twisting_holds_for_light_and_moderately_heavy_tails(shape, threshold):
    exact = by_convolution([scipy.stats.weibull_min(shape)] * 100, threshold, 2048)
    results = [importance_sampling(key, hundred_stages(shape, threshold), N) for key in keys(10)]
    assert_unbiased([result.value for result in results], exact, 5e-3)
    assert_covers(*np.transpose([result.interval() for result in results]), exact)


def test_the_exponential_twist_suits_only_light_tails(key):
    light = importance_sampling(key, hundred_stages(1.0, 220.0), N, twist="exponential")
    assert_agrees(light, scipy.stats.gamma(100).sf(220))
    heavy = importance_sampling(key, hundred_stages(0.3, 1e6), N, twist="exponential")
    assert heavy.status == rj.Status.OUT_OF_RANGE


def test_a_misspelt_twist_is_named(key):
    with pytest.raises(rj.ModelError, match="Did you mean 'exponential'"):
        rj.estimate(key, THREE_STAGES, twist="exponentiel")


def test_the_preparation_of_another_twist_is_refused(key):
    adaptive = importance_sampling.prepare(THREE_STAGES)
    with pytest.raises(rj.ModelError, match="another twist"):
        importance_sampling(key, THREE_STAGES, 10, twist="exponential", prepared=adaptive)
