import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.lifetime import exact
from rarejax.lifetime.quadrature import stieltjes_rule
from tests.checks import assert_agrees
from tests.lifetime.models import CLIPPED, CLIPPED_MEAN, PAIR


def jacobian_and_result(model, **options):
    def run(model):
        result = exact(model, **options)
        return result.value, result

    return jax.jit(jax.jacrev(run, has_aux=True))(model)


def test_the_rule_is_exact_for_polynomials():
    x = (1 - np.cos(np.linspace(0, np.pi, 9)))[None] / 2
    assert jax.jit(stieltjes_rule)(x**8, x**3)[0] == pytest.approx(3 / 11, rel=1e-12)


def test_expectations_with_jumps_and_tails():
    def f(t):
        return jnp.array([t**2, t < 1e-9, t > 100, -jnp.cos(t)])

    truths = [
        2 + 2 / 4 - 2 / 9,
        np.expm1(-1e-9) * np.expm1(-2e-9),
        np.exp(-100) + np.exp(-200),
        -(1 / 2 + 4 / 5 - 9 / 10),
    ]
    assert_agrees(exact(PAIR, f=f), np.array(truths), rtol=1e-9)


def test_quantiles_and_their_gradient():
    model = rj.System(rj.series("a", "b"), Exponential([1.0, 3.0]))
    levels = np.array([1e-20, 0.5, 1 - 1e-12])
    jacobian, result = jacobian_and_result(model, quantiles=levels)
    np.testing.assert_allclose(result.value, -np.log1p(-levels) / 4, rtol=1e-10)
    np.testing.assert_allclose(jacobian.components["a"].rate, -result.value / 4, rtol=1e-8)


@pytest.mark.slow
def test_constant_and_negative_lifetimes():
    gradient, result = jacobian_and_result(CLIPPED)
    assert_agrees(result, CLIPPED_MEAN, rtol=1e-9)
    assert np.isnan(gradient.components["a"].value)
    assert gradient.components["b"].mean == pytest.approx(math.erf(0.5**0.5) / 2, rel=1e-6)
