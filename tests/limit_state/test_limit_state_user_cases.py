"""Small inputs of the kinds that trip other tools."""

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Constant, LogNormal, Normal
from rarejax.limit_state import crude, form, from_pearson, sorm, subset
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys

STANDARD = Normal(0.0, 1.0)


def _polynomial(x, c):
    return c[0] + c[1] * x[0] + c[2] * x[0] ** 2


def polynomial(*coefficients):
    return rj.LimitState(_polynomial, [STANDARD], args=coefficients)


def test_certain_failure(key):
    result = rj.estimate(key, polynomial(-5000, 1, 0))
    assert result.ok and result.value == 1


def test_impossible_failure(key):
    assert rj.estimate(key, polynomial(1, 0, 1)).status == rj.Status.NOT_REACHED


def test_nine_standard_deviations(key):
    assert_agrees(rj.estimate(key, polynomial(9, -1, 0)), 1.128588e-19)
    result = crude(key, polynomial(9, -1, 0), 10_000)
    assert result.status == rj.Status.NO_HITS
    assert result.interval()[1] == pytest.approx(3.0e-4, rel=0.01)


def test_a_thin_band(key):
    def g(u):
        return abs((u[:4] ** 2).sum() - u[4] + 3.51) - 0.01

    assert_agrees(rj.estimate(key, rj.LimitState(g, [STANDARD] * 5), rtol=0.03), 2.240255e-7)


def test_units_do_not_matter(key):
    def g(x):
        return 3 - (x[0] / 1e9 - 10) + 0.1 * (x[1] / 1e-6) ** 2

    model = rj.LimitState(g, [Normal(1e10, 1e9), Normal(0, 1e-6)])
    result = sorm(model)
    assert result.ok and result.approximate and result.details.index == pytest.approx(3)
    assert result.value == pytest.approx(1.067188e-3, rel=1e-5)
    assert_agrees(rj.limit_state.importance_sampling(key, model, 50_000), 1.043599e-3)


def test_unused_and_constant_inputs():
    result = form(rj.LimitState(lambda x: 3 - x[0], [STANDARD] * 8 + [Constant(2.0)]))
    assert result.value == pytest.approx(1.349898e-3, rel=1e-6)
    np.testing.assert_allclose(result.details.importance, np.eye(9)[0], atol=1e-12)


def test_sorm_after_a_search_that_did_not_converge():
    assert sorm(polynomial(1, 0, 1)).status == rj.Status.NOT_CONVERGED


def test_subset_simulation_with_137_samples():
    model = rj.LimitState(lambda x: 4 - x[0] - x[1], [STANDARD] * 2)
    results = jax.jit(jax.vmap(lambda key: subset(key, model, 137)))(keys(400))
    assert_unbiased(results.value, 2.338867e-3, 0.03)
    assert np.all(np.isfinite(results.std_error) & (results.std_error > 0))
    assert_covers(*(end[results.ok] for end in results.interval()), 2.338867e-3, 0.92)


def test_an_impossible_pearson_correlation():
    with pytest.raises(rj.ModelError, match=r"No joint law.*-0\.36788"):
        from_pearson(-0.37, [LogNormal(0, 1)] * 2)
    assert from_pearson(-0.36, [LogNormal(0, 1)] * 2)[0, 1] < -0.9
