import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.moments import Moments
from rarejax.lifetime._mlmc import TelescopingSum
from rarejax.lifetime.quantiles import SampledQuantiles
from tests.checks import assert_agrees
from tests.lifetime.models import long_list


def read_from_uniform_lifetimes(q):
    """From 10,000 evenly spread lifetimes in (0, 1), on a grid that covers only a part of that."""
    lifetimes = (np.arange(10_000) + 0.5) / 10_000
    grid = np.linspace(0.1, 0.9, 81)
    indicators = (lifetimes <= grid[:, None]).astype(float)
    curve = TelescopingSum(Moments.of(indicators[None]), floor=0.0, ceiling=1.0)
    return SampledQuantiles(curve, grid, np.array(q)).read()


def test_the_error_is_that_of_the_curve_over_the_density():
    error_model, status = read_from_uniform_lifetimes(0.255)
    assert status == rj.Status.OK
    assert error_model.centre == pytest.approx(0.255)
    assert error_model.error == pytest.approx(np.sqrt(0.255 * 0.745 / 10_000), rel=0.02)


def test_a_quantile_beyond_the_grid_is_a_status():
    _, status = read_from_uniform_lifetimes(0.95)
    assert status == rj.Status.COLLAPSED


@pytest.mark.slow
def test_quantiles_by_mlmc(key):
    levels = [0.02, 0.5, 0.9]
    result = rj.sensitivity(
        key, long_list(), method="mlmc", quantiles=levels, rtol=0.01, max_seconds=None
    )
    assert_agrees(result.estimate, rj.estimate(key, long_list(), quantiles=levels).value)
    # Scaling every lifetime scales the quantiles.
    _, in_scales = jax.tree.leaves(result.elasticity)
    np.testing.assert_allclose(in_scales.sum(-1), 1.0, atol=0.2)
