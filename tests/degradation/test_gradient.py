import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.degradation import importance_sampling
from rarejax.degradation.gradient import quantile_derivative
from rarejax.dist import Constant, Exponential, Lomax, Uniform


@pytest.mark.parametrize("upper", [True, False])
def test_an_exponential_quantile_falls_in_proportion_to_the_rate(upper):
    def shift(rate):
        return quantile_derivative(Exponential(rate), np.array(3.0), upper=upper).shift

    value, derivative = jax.jit(jax.value_and_grad(shift))(2.0)
    assert value == 0
    assert derivative == pytest.approx(-3.0 / 2.0)


@pytest.mark.slow
def test_gradient_under_a_jump_counts_a_constant_shock(key):
    model = rj.Degradation([Lomax(2.5), Uniform(0, 1)], Constant(1e8))

    def log_exact(model):
        # With the shock so far beyond the other stage, this is the heavy stage's own tail.
        heavy, light = model.stages
        return heavy.logsf(model.shock.value - light.mean)

    found = jax.jit(jax.grad(lambda m: importance_sampling(key, m, 50_000).log_value))(model)
    exact = jax.grad(log_exact)(model)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=0.05)
