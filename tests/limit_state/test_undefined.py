"""Models whose `g` is NaN in part of the failure set."""

import jax.numpy as jnp
import pytest

import rarejax as rj
from rarejax.dist import Normal
from tests.checks import assert_agrees
from tests.limit_state.models import normal_tail, standard_model


def undefined_beyond(index, edge):
    return standard_model(lambda x: jnp.where(x[1] > edge, jnp.nan, index - x[0]))


def test_a_power_of_an_input_that_is_hardly_ever_negative(key):
    def g(x):
        return x["z"] - x["a"] ** 1.5 * jnp.exp(-((1.5 * x["b"] / x["c"]) ** 1.3))

    inputs = {"a": Normal(5, 0.8), "b": Normal(3, 0.5), "c": Normal(5, 0.5), "z": Normal(12, 1)}
    result = rj.estimate(key, rj.LimitState(g, inputs))
    assert_agrees(result, 5.8e-4, rtol=0.01)
    assert "NaN" in result.reason


@pytest.mark.parametrize("method", ["auto", "importance_sampling", "subset", "directional"])
def test_a_negligible_share_is_ok(method, key):
    result = rj.estimate(key, undefined_beyond(3.5, 6.0), method=method, rtol=0.05)
    assert_agrees(result, normal_tail(3.5))


@pytest.mark.parametrize("method", ["auto", "crude", "cross_entropy", "directional"])
def test_a_large_share_has_a_status_and_an_interval_that_holds_either_reading(method, key):
    result = rj.estimate(key, undefined_beyond(2.5, 2.5), method=method, rtol=0.02)
    low, high = result.interval(0.999)
    assert result.status == rj.Status.MODEL_NAN
    assert low < normal_tail(2.5) * (1 - normal_tail(2.5))
    assert high > 1 - (1 - normal_tail(2.5)) ** 2
