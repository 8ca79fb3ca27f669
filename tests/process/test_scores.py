"""The score of a step, against the derivative of its log density written out by hand."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import rarejax as rj
from rarejax.core.staged import run_staged
from rarejax.dist import Exponential, Normal, Uniform
from rarejax.process.roles import numbered, roles_of
from rarejax.process.scores import step_scores


def role_of_args(step, noise, g=lambda x, a: 5 - x, stop=None):
    traced = rj.Process(step, 0.0, noise, g, steps=3, stop=stop, args=0.5).traced()
    roles = roles_of(traced, regenerates=False)
    (place,) = numbered(traced).operands
    return [
        name for name in ("absorbed", "of_thresholds", "refused") if place in getattr(roles, name)
    ]


@pytest.mark.parametrize(
    ("step", "noise", "role"),
    [
        (lambda x, z, a: jnp.sin(a * x) + a * z, Normal(), ["absorbed"]),
        (lambda x, z, a: a * x + z[0] + jnp.exp(z[1]), [Normal(), Normal()], ["absorbed"]),
        (lambda x, z, a: x + (z * (1 + x) < a), Uniform(), ["of_thresholds"]),
        (lambda x, z, a: x + (z[0] < a) * z[1], [Uniform(), Exponential(1)], ["of_thresholds"]),
        (lambda x, z, a: x + z, Normal(), []),
        (lambda x, z, a: x + z - a, Exponential(1), ["refused"]),
        (lambda x, z, a: jnp.maximum(x + z - a, 0), Normal(), ["refused"]),
        (lambda x, z, a: x + z + (x > a), Normal(), ["refused"]),
        (lambda x, z, a: x + z + jnp.floor(a), Normal(), ["refused"]),
        (lambda x, z, a: x + (z < a) + z, Uniform(), ["refused"]),
        (lambda x, z, a: x + (z < a) * a, Uniform(), ["refused"]),
        (lambda x, z, a: x + (z**2 < a), Uniform(), ["refused"]),
    ],
)
def test_a_score_is_used_only_where_it_holds(step, noise, role):
    assert role_of_args(step, noise) == role


def test_a_barrier_moves_only_if_nothing_else_bounds_the_state():
    def walk(x, z, a):
        return x + z

    assert role_of_args(walk, Normal(), lambda x, a: a - x) == ["absorbed"]
    assert role_of_args(walk, Normal(), lambda x, a: a - x**2) == ["refused"]
    assert role_of_args(walk, Normal(), lambda x, a: a - x, lambda x, a: x < -1) == ["refused"]
    assert role_of_args(walk, Normal(), stop=lambda x, a: x < -a) == ["refused"]


def _scores(traced, x, z):
    roles = roles_of(traced, regenerates=True)
    return step_scores(traced, roles, x[:, None], z[:, None], np.zeros(1, bool))[:, 0]


def scores_in_args(model, x, z):
    return run_staged(_scores, model.traced(), np.array(x), np.array(z))[-model.args.size :]


def test_a_shift_of_correlated_noise_has_the_score_of_the_transition_density():
    def mean_and_factor(x, a):
        return jnp.tanh(a[0] * x), jnp.array([[a[1], 0.0], [a[2] * x[0], a[1] ** 2]])

    def step(x, z, a):
        mean, factor = mean_and_factor(x, a)
        return mean + factor @ z

    def log_density(a, x, after):
        mean, factor = mean_and_factor(x, a)
        first = (after - mean)[0] / factor[0, 0]
        second = ((after - mean)[1] - factor[1, 0] * first) / factor[1, 1]
        return norm.logpdf(first) + norm.logpdf(second) - jnp.log(factor[0, 0] * factor[1, 1])

    a, x, z = np.array([0.7, 1.3, -0.4]), np.array([0.5, -1.0]), np.array([0.9, -0.2])
    model = rj.Process(step, np.zeros(2), [Normal()] * 2, lambda x, _: 5 - x[0], args=a)
    expected = run_staged(lambda a: jax.grad(log_density)(a, x, step(x, z, a)), a)
    np.testing.assert_allclose(scores_in_args(model, x, z), expected, rtol=1e-10)


def test_a_change_that_the_noise_cannot_undo_has_no_score():
    def oscillator(x, z, a):
        return jnp.array([x[0] + a[0] * x[1], x[1] - a[1] * x[0] + z])

    model = rj.Process(oscillator, np.zeros(2), Normal(), lambda x, _: 5 - x[0], args=np.ones(2))
    np.testing.assert_allclose(scores_in_args(model, [2.0, 1.0], [0.5]), [np.nan, -1.0])


@pytest.mark.parametrize(
    ("z", "rates", "expected"),
    [
        (0.1, [1.0, 2.0], [1 - 1 / 4, -1 / 4]),
        (0.5, [1.0, 2.0], [-1 / 4, 1 / 2 - 1 / 4]),
        (0.9, [1.0, 2.0], [-1 / 4, -1 / 4]),
        # An event whose rate is 0 is never drawn, so the derivative in that rate cannot be seen.
        (0.1, [1.0, 0.0], [1 - 1 / 2, np.nan]),
    ],
)
def test_a_choice_among_rates_has_the_score_of_its_probability(z, rates, expected):
    def step(n, z, rates):
        return n + jnp.sum(z * (rates.sum() + 1) > jnp.cumsum(rates))

    model = rj.Process(step, 0, Uniform(), lambda n, _: 5 - n, args=np.array(rates))
    np.testing.assert_allclose(scores_in_args(model, [0.0], [z]), expected, rtol=1e-10)


class Linear(eqx.Module):
    slope: jax.Array

    def __call__(self, x, z):
        return self.slope * x + z


@pytest.mark.slow
def test_a_module_and_a_closure_are_differentiated_like_args(key):
    def probability(slope, limit):
        model = rj.Process(Linear(slope), 1.0, Normal(), lambda x: limit - x, steps=1)
        return rj.process.crude(key, model, 200_000).value

    slopes = jax.grad(probability, (0, 1))(jnp.array(0.5), 1.5)
    np.testing.assert_allclose(slopes, [norm.pdf(1.0), -norm.pdf(1.0)], rtol=0.03)
