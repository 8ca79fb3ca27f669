"""Every estimator on one compiled model, `(a & b) | c`, whose numbers make it a part, a union or an
intersection.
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

INPUTS, RHO, LOAD = [Uniform(0, 1), Gumbel(1.0, 0.4)], -0.4, scipy.stats.gumbel_r(1.0, 0.4)
ALWAYS, NEVER = -1e3, 1e3
OPTIONS = {"kriging": {"max_calls": 48, "correction": 64}, "tail_fit": {"fraction": 0.02}}

every_method = pytest.mark.parametrize("method", FAMILY.methods, ids=lambda method: method.name)


def _below(x, t):
    return x[0] - t


def _load(x):
    return x[1]


def system(t, with_it, alone):
    b, c = (rj.LimitState.exceedance(_load, INPUTS, limit, RHO) for limit in (with_it, alone))
    return (rj.LimitState(_below, INPUTS, RHO, t) & b) | c


def both(t, q):
    """The chance that the uniform input is below `t` and the load is in its top `q`."""
    norm, spread = scipy.stats.norm, math.sqrt(1 - RHO**2)
    return scipy.integrate.quad(
        lambda z: norm.pdf(z) * norm.sf((norm.isf(q) - RHO * z) / spread), -9, norm.ppf(t)
    )[0]


def run(method, key, model):
    return method.estimator(
        *((key, model, 4096) if method.samples else (model,)), **OPTIONS.get(method.name, {})
    )


@every_method
def test_a_uniform_input_below_any_level(method, key):
    for t in (0.01, 0.3, 0.5, 0.7, 0.99):
        result = run(method, key, system(t, ALWAYS, NEVER))
        assert_agrees(result, t, rtol=1e-4)
        if not method.samples:
            assert result.details.index == pytest.approx(scipy.stats.norm.isf(t), abs=1e-4)


@every_method
def test_a_union(method, key):
    # A union has a kink, on which kriging rightly says `not_converged` for about one key in five.
    keys = jax.random.split(key, 6) if method.name == "kriging" else [key]
    results = [run(method, each, system(0.01, ALWAYS, LOAD.isf(0.005))) for each in keys]
    settled = [result for result in results if result.status != rj.Status.NOT_CONVERGED]
    assert len(settled) >= len(keys) / 2
    for result in settled:
        assert_agrees(result, 0.015 - both(0.01, 0.005), rtol=0.03 * result.approximate)


@every_method
def test_an_intersection(method, key):
    result = run(method, key, system(0.06, LOAD.isf(0.04), NEVER))
    if method.samples:
        assert_agrees(result, both(0.06, 0.04), rtol=0.03 * result.approximate)
    else:  # The nearest failure is a corner.
        assert result.status == rj.Status.NOT_CONVERGED


@pytest.mark.parametrize(
    "method",
    [m for m in FAMILY.methods if m.samples and m.name != "tail_fit"],
    ids=lambda m: m.name,
)
def test_kept_failures_are_physical_points_with_their_margins(method, key):
    details = run(method, key, system(0.01, ALWAYS, 3.0)).details
    x = details.points.T
    assert len(details.g) and np.all(details.g <= 0)
    np.testing.assert_allclose(np.minimum(x[0] - 0.01, 3 - x[1]), details.g, atol=1e-12)


def test_a_surrogate_learned_in_float64_is_not_trusted_in_float32(key):
    model = system(0.01, ALWAYS, NEVER)
    surrogate = to_host(
        rj.limit_state.kriging(key, model, 4096, **OPTIONS["kriging"]).details.surrogate
    )
    with jax.enable_x64(False):
        result = rj.limit_state.kriging(jax.random.key(1), to_host(model), 256, surrogate=surrogate)
    assert result.status == rj.Status.PRECISION
