"""Problems on which a method could look precise and be wrong."""

import jax
import jax.numpy as jnp
import pytest
import scipy.stats

import rarejax as rj
from rarejax.dist import Exponential, Normal
from rarejax.limit_state import directional
from rarejax.limit_state.gaussian_process import condition
from rarejax.limit_state.importance import doubt, find_design_points
from rarejax.limit_state.kriging import _Blank, _candidates
from tests.checks import assert_agrees


def test_a_ridge_is_no_design_point(key):
    model = rj.LimitState(lambda x: 73.4 - x[0] - x[1], [Exponential(1.0)] * 2)
    assert doubt(find_design_points(key, model, 8)) == rj.Status.OUT_OF_RANGE


def test_a_safe_gap_narrower_than_the_grid(key):
    model = rj.LimitState(lambda x: 0.1 - jnp.abs(jnp.hypot(x[0], x[1]) - 1.2), [Normal(0, 1)] * 2)
    result = directional(key, model, 20_000)
    assert_agrees(result, 1 - (jnp.exp(-(1.1**2) / 2) - jnp.exp(-(1.3**2) / 2)))
    assert result.rel_error == pytest.approx(0, abs=0.005)


def test_kriging_samples_a_minor_mode_that_its_calls_have_met(key):
    # The mode on the left is so steep that subset simulation has lost it before its values are the
    # lowest.
    u = jnp.stack(jnp.meshgrid(jnp.linspace(-3.6, 3.6, 13), jnp.linspace(-2, 2, 3))).reshape(2, -1)
    process = condition(u, jnp.minimum(3 - u[0], 6 * (3.3 + u[0])), jnp.int32(39), jnp.ones(2))
    for each in jax.random.split(key, 8):
        _, _, points, log_weights = _candidates(each, process, _Blank(2))
        on_the_left = jnp.mean(jnp.exp(log_weights) * (points[0] < -3.3))
        assert on_the_left == pytest.approx(scipy.stats.norm.sf(3.3), rel=0.5)
