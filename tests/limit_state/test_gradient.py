import jax
import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.core.keys import HostKey
from rarejax.limit_state.gradient import nan_at_jumps, surface_sample
from tests.checks import assert_covers, assert_unbiased, keys
from tests.contract.cases import limit_state as contract
from tests.limit_state.models import LOG_RATIO_STD, normal_tail, on_host, resistance_and_load


def assert_calibrated(runs, leaf, exact):
    """Check one leaf's derivative over many runs, and return its standard errors."""
    gradients = np.array([leaf(run.gradient) for run in runs])
    errors = np.array([leaf(run.std_error) for run in runs])
    assert_unbiased(gradients, exact)
    assert_covers(gradients - 1.96 * errors, gradients + 1.96 * errors, exact, 0.92)
    return errors


def test_the_surface_sample_of_a_half_space_gives_its_hazard_rate(as_on_host):
    # For G = beta - u_0, the derivative of log P in beta is the sum of the coefficients.
    rng = np.random.default_rng(0)
    depths = scipy.stats.truncnorm(3, np.inf).rvs(32_000, random_state=rng)
    u = np.stack([depths, rng.normal(size=32_000)])
    points, coefficients = surface_sample(HostKey(0), on_host(lambda x: 3 - x[0]), u, 0 * depths)
    np.testing.assert_allclose(points[0], 3, atol=1e-6)
    hazard_rate = scipy.stats.norm.pdf(3) / normal_tail(3)
    assert coefficients.sum() == pytest.approx(-hazard_rate, rel=0.05)


def test_a_margin_that_jumps_has_no_gradient():
    smooth, jumping = nan_at_jumps(np.array([1e-8, 0.5]), np.ones((2, 2)))
    assert smooth == 0
    assert np.isnan(jumping)


@pytest.mark.parametrize(
    "method", ["auto", pytest.param("subset", marks=pytest.mark.slow), "crude"]
)
def test_gradients_are_unbiased_and_their_errors_cover(method):
    beta = 2.0 if method == "crude" else 4.0
    options = {"method": method, "rtol": 0.1, "max_evals": None if method == "subset" else 60_000}
    runs = [rj.sensitivity(key, resistance_and_load(beta), **options) for key in keys(10)]
    density = scipy.stats.norm.pdf(beta)
    assert_calibrated(runs, lambda m: m.args, -density / LOG_RATIO_STD)
    by_correlation = -0.5 * density * beta * 0.3 * 0.4 / LOG_RATIO_STD**2
    assert_calibrated(runs, lambda m: m.correlation[0, 1], by_correlation)


@pytest.mark.slow
def test_gradients_in_args_and_laws_below_one_in_a_billion():
    model = contract.model(0.32)()
    assert contract.exact(model) < 1e-9
    truth = jax.grad(contract.exact)(model)
    options = {"rtol": 0.05, "max_evals": 60_000, "max_seconds": None}
    runs = [rj.sensitivity(key, model, **options) for key in keys(20)]
    for leaf in (
        lambda m: m.args["factor"],
        lambda m: m.inputs["S"].sigma,
        lambda m: m.correlation[0, 1],
    ):
        errors = assert_calibrated(runs, leaf, leaf(truth))
        assert np.all(errors < 0.1 * abs(leaf(truth)))
