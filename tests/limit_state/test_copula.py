import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import rarejax as rj
from rarejax.dist import Constant, LogNormal, Normal, Uniform
from rarejax.limit_state import from_kendall, from_pearson, from_spearman


@settings(max_examples=10)
@given(st.floats(-0.9, 0.95), st.floats(0.1, 1.0))
def test_pearson_correlation_of_lognormals(rho, sigma):
    pearson = np.expm1(rho * sigma) / np.sqrt(np.expm1(1) * np.expm1(sigma**2))
    converted = from_pearson(pearson, [LogNormal(0, 1), LogNormal(2, sigma)])
    assert converted[0, 1] == pytest.approx(rho, abs=1e-8)


def test_an_impossible_pearson_correlation():
    with pytest.raises(rj.ModelError, match=r"No joint law.*-0\.36788"):
        from_pearson(-0.37, [LogNormal(0, 1)] * 2)
    assert from_pearson(-0.36, [LogNormal(0, 1)] * 2)[0, 1] < -0.9


def test_a_constant_has_no_pearson_correlation():
    with pytest.raises(rj.ModelError, match="variance is 0"):
        from_pearson(0.5, [Normal(0, 1), Constant(1)])


def test_spearman_correlation_is_that_of_uniform_inputs():
    of_uniforms = from_pearson(0.6, [Uniform(0, 1)] * 2)
    np.testing.assert_allclose(from_spearman(0.6), of_uniforms, atol=1e-6)


def test_kendall_correlation_is_that_of_a_sample():
    z = np.random.default_rng(0).multivariate_normal([0, 0], from_kendall(-0.4), 20_000)
    assert scipy.stats.kendalltau(*z.T).statistic == pytest.approx(-0.4, abs=0.02)
