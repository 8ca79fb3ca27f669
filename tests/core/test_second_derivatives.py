"""Second derivatives are right or NaN. The contract tests try every estimator too."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.gradients import first_order_only
from rarejax.dist import Beta, Constant, Exponential, Gamma, Weibull


def by_differences(function, x, step=1e-5):
    """The Hessian, from central differences of the gradient."""
    slope = jax.jit(jax.grad(function))
    return np.array([(slope(x + h) - slope(x - h)) / (2 * step) for h in step * np.eye(len(x))])


@pytest.mark.parametrize(
    "twice", [jax.hessian, lambda f: jax.jacrev(jax.jacrev(f)), lambda f: jax.jacfwd(jax.jacfwd(f))]
)
def test_first_order_only_keeps_the_gradient_and_no_second_derivative(twice):
    def product(x):
        a, b = first_order_only((x[0], x[1]))
        return a * b

    x = jnp.array([2.0, 3.0])
    assert jax.grad(product)(x).tolist() == [3.0, 2.0]
    assert np.isnan(twice(product)(x)).all()


@pytest.mark.slow
def test_a_surrogate_gradient_is_not_differentiated_again(key):
    def log_value(rate):
        model = rj.Degradation(Exponential(rate), Constant(10.0), count=2)
        return rj.degradation.importance_sampling(key, model, 20_000).log_value

    assert np.isnan(jax.hessian(log_value)(1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: Gamma(x[0], 2.0).isf(1e-6 * x[1]),
        lambda x: Gamma(x[0], x[1]).logcdf(0.2),
        lambda x: Beta(x[0], x[1]).isf(1e-4),
    ],
)
def test_laws_with_numerical_tails(function):
    x = jnp.array([3.0, 1.5])  # At a whole shape, a continued fraction ends early.
    np.testing.assert_allclose(jax.hessian(function)(x), by_differences(function, x), rtol=1e-5)


@pytest.mark.slow
def test_draws_of_a_gamma_law(key):
    """E[X ** 2] is a (a + 1), whose second derivative is 2."""
    second = jax.hessian(lambda a: jnp.mean(Gamma(a, 1.0).sample(key, (2000,)) ** 2))(2.5)
    assert second == pytest.approx(2.0, rel=0.05)


@pytest.mark.slow
def test_exact_lifetimes():
    def exact(x, **options):
        model = rj.System(rj.parallel("a", "b"), Weibull(x[0], x[1]))
        return rj.lifetime.exact(model, **options).value.sum()

    x = jnp.array([2.0, 3.0])
    by_a_time = partial(exact, times=[1.0])
    np.testing.assert_allclose(jax.hessian(by_a_time)(x), by_differences(by_a_time, x), rtol=1e-6)
    assert np.isnan(jax.hessian(partial(exact, quantiles=0.5))(x)).all()
