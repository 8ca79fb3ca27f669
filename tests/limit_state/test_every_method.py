"""Every pure estimator on one model, `(a & b) | c`, which therefore compiles once for each.

The model's numbers make it a single part, a union or an intersection.
"""

import math

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import rarejax as rj
from rarejax.core.arrays import to_host
from rarejax.dist import Gumbel, Uniform
from rarejax.limit_state.methods import FAMILY
from tests.checks import assert_agrees

INPUTS = [Uniform(0, 1), Gumbel(1.0, 0.4)]
CORRELATION = -0.4
LOAD = scipy.stats.gumbel_r(1.0, 0.4)
# The load is always above the first of these limits, and never above the second.
ALWAYS = -1e3
NEVER = 1e3
OPTIONS = {"kriging": {"max_calls": 48, "correction": 64}, "tail_fit": {"fraction": 0.02}}
# The default tier compiles only these. It runs the others in NumPy, in their own files.
QUICK = ("crude", "subset", "form")


def each_of(methods):
    cases = [
        pytest.param(method, id=method.name, marks=() if method.name in QUICK else pytest.mark.slow)
        for method in methods
    ]
    return pytest.mark.parametrize("method", cases)


def _below(x, level):
    return x[0] - level


def _load(x):
    return x[1]


def system(level, joint_limit, lone_limit):
    """The load fails it above `lone_limit`, or above `joint_limit` if also `x[0] < level`."""
    a = rj.LimitState(_below, INPUTS, CORRELATION, level)
    b = rj.LimitState.exceedance(_load, INPUTS, joint_limit, CORRELATION)
    c = rj.LimitState.exceedance(_load, INPUTS, lone_limit, CORRELATION)
    return (a & b) | c


def probability_of_both(level, top_share):
    """The probability that the uniform input is below `level` and the load is in its top share."""
    norm = scipy.stats.norm
    spread = math.sqrt(1 - CORRELATION**2)

    def density(z):
        return norm.pdf(z) * norm.sf((norm.isf(top_share) - CORRELATION * z) / spread)

    return scipy.integrate.quad(density, -9, norm.ppf(level))[0]


def run(method, key, model):
    arguments = (key, model, 4096) if method.samples else (model,)
    return method.estimator(*arguments, **OPTIONS.get(method.name, {}))


@each_of(FAMILY.methods)
def test_a_uniform_input_below_any_level(method, key):
    for level in (0.01, 0.3, 0.5, 0.7, 0.99):
        result = run(method, key, system(level, ALWAYS, NEVER))
        assert_agrees(result, level, rtol=1e-4)
        if not method.samples:
            assert result.details.index == pytest.approx(scipy.stats.norm.isf(level), abs=1e-4)


@each_of(FAMILY.methods)
def test_a_union(method, key):
    # A union has a kink, on which kriging rightly says `not_converged` for about one key in five.
    keys = jax.random.split(key, 6) if method.name == "kriging" else [key]
    results = [run(method, each, system(0.01, ALWAYS, LOAD.isf(0.005))) for each in keys]
    settled = [result for result in results if result.status != rj.Status.NOT_CONVERGED]
    assert len(settled) >= len(keys) / 2
    exact = 0.015 - probability_of_both(0.01, 0.005)
    for result in settled:
        assert_agrees(result, exact, rtol=0.03 * result.approximate)


@each_of(FAMILY.methods)
def test_an_intersection(method, key):
    result = run(method, key, system(0.06, LOAD.isf(0.04), NEVER))
    if method.samples:
        assert_agrees(result, probability_of_both(0.06, 0.04), rtol=0.03 * result.approximate)
    else:
        # The nearest failure is a corner.
        assert result.status == rj.Status.NOT_CONVERGED


@each_of(method for method in FAMILY.methods if method.samples and method.name != "tail_fit")
def test_kept_failures_are_physical_points_with_their_margins(method, key):
    details = run(method, key, system(0.01, ALWAYS, 3.0)).details
    x = details.points.T
    assert len(details.g)
    assert np.all(details.g <= 0)
    np.testing.assert_allclose(np.minimum(x[0] - 0.01, 3 - x[1]), details.g, atol=1e-12)


@pytest.mark.slow
def test_a_surrogate_learned_in_float64_is_not_trusted_in_float32(key):
    model = system(0.01, ALWAYS, NEVER)
    surrogate = to_host(run(FAMILY["kriging"], key, model).details.surrogate)
    with jax.enable_x64(False):
        result = rj.limit_state.kriging(jax.random.key(1), to_host(model), 256, surrogate=surrogate)
    assert result.status == rj.Status.PRECISION
