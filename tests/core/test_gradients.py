"""Gradient rules."""

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import elementary, gradients


def test_gradient_rules():
    assert np.isnan(jax.grad(lambda a, b: gradients.nan_gradient(2 * a, b), 1)(1.0, 1.0))
    assert jax.grad(lambda a, b: gradients.nan_gradient(2 * a, b), (0, 1))(1.0, 1.0)[0] == 2

    def square(x):
        return gradients.with_custom_jacobian(
            lambda x: (x * x, 1), lambda x: ((x * x, 1), 2 * x), x
        )[0]

    assert jax.jit(jax.grad(square))(3.0) == 6 and np.isnan(jax.grad(jax.grad(square))(3.0))
    assert jax.grad(lambda x: elementary.log_sum_exp(x - jnp.full(2, np.inf)))(0.0) == 0
