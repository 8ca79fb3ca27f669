import jax
import jax.numpy as jnp

import rarejax as rj
from rarejax.degradation import crude
from rarejax.dist import Constant, Uniform
from tests.checks import assert_agrees


def uniform_stages(threshold, low=0.0):
    return rj.Degradation(Uniform(low, 1), Constant(threshold), count=3)


def test_the_corner_of_a_cube(key):
    assert_agrees(crude(key, uniform_stages(2.0), 1000), 1 / 6)


def test_an_impossible_failure_has_a_probability_of_exactly_zero(key):
    result = crude(key, uniform_stages(3.0), 1000)
    assert result.ok
    assert result.value == 0
    assert result.interval()[1] == 0


def test_a_traced_negative_time_is_flagged(key):
    run = jax.jit(lambda low: crude(key, uniform_stages(1.0, low), 100))
    assert run(jnp.array(-1.0)).status == rj.Status.INVALID_PARAMETER
