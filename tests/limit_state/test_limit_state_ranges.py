"""Problems on which a method could look precise and be wrong."""

import jax.numpy as jnp
import pytest

import rarejax as rj
from rarejax.dist import Exponential, Normal
from rarejax.limit_state import directional
from rarejax.limit_state.importance import doubt, find_design_points
from tests.checks import assert_agrees


def test_a_ridge_is_no_design_point(key):
    model = rj.LimitState(lambda x: 73.4 - x[0] - x[1], [Exponential(1.0)] * 2)
    assert doubt(find_design_points(key, model, 8)) == rj.Status.OUT_OF_RANGE


def test_a_safe_gap_narrower_than_the_grid(key):
    model = rj.LimitState(lambda x: 0.1 - jnp.abs(jnp.hypot(x[0], x[1]) - 1.2), [Normal(0, 1)] * 2)
    result = directional(key, model, 20_000)
    assert_agrees(result, 1 - (jnp.exp(-(1.1**2) / 2) - jnp.exp(-(1.3**2) / 2)))
    assert result.rel_error == pytest.approx(0, abs=0.005)
