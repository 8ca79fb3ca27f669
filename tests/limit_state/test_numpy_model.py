import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax import dist
from rarejax.limit_state.planning import open_on_host
from rarejax.limit_state.standard_normal import linearise, physical
from tests.limit_state.models import BOX_CORRELATION, BOX_INPUTS

pytestmark = pytest.mark.usefixtures("as_on_host")

LAWS = [
    dist.Normal(1.0, 2.0),
    dist.LogNormal(0.5, 2.0),
    dist.Uniform(-1.0, 3.0),
    dist.Constant(2.0),
    dist.Exponential(3.0),
    dist.Weibull(0.7, 2.0),
    dist.Gumbel(1.0, 2.0),
    dist.Frechet(3.0),
    dist.Lomax(9.0),
    dist.Gamma(4.5, 2.0),
    dist.Beta(2.0, 30.0),
    dist.Truncated(dist.Normal(0.0, 1.0), 2.0),
    dist.Negated(dist.Shifted(dist.Weibull(2.0), 1.0)),
]


def points_margins_and_gradients(model, u, mask):
    g, gradient, _ = linearise(model, u, mask)
    return physical(model, u), g, gradient


@pytest.mark.slow
@pytest.mark.parametrize("reach", [8.0, 37.0])
def test_the_host_maps_and_differentiates_every_law_as_jax_does(reach):
    # The far points are beyond SciPy's functions, so the laws fall back on their own iterations.
    model = rj.LimitState(lambda x: jnp.arcsinh(x).sum(), LAWS * 2)
    u = np.random.default_rng(0).uniform(-reach, reach, (2 * len(LAWS), 26))
    mask = np.ones(26, bool)
    in_numpy = points_margins_and_gradients(open_on_host(model), u, mask)
    traced = model.traced()
    in_jax = jax.jit(lambda u: points_margins_and_gradients(traced, u, mask))(u)
    for found, expected in zip(in_numpy, in_jax, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


def test_the_differences_of_a_black_box_match_the_gradient_of_its_graph():
    model = rj.LimitState.exceedance(lambda x: x[0] * x[1], BOX_INPUTS, 3.0, BOX_CORRELATION)
    u = np.random.default_rng(0).normal(size=(2, 5))
    mask = np.ones(5, bool)
    exact = linearise(open_on_host(model), u, mask)
    differenced = linearise(open_on_host(model, vectorized=True), u, mask)
    np.testing.assert_allclose(differenced.g, exact.g)
    np.testing.assert_allclose(differenced.gradient, exact.gradient, rtol=1e-4)
    assert (exact.calls, differenced.calls) == (5, 15)


def test_graphs_that_differ_only_in_the_place_of_the_point_are_not_confused(as_on_host):
    offsets = np.array([1.0, 2.0])
    inputs = [rj.dist.Normal(0.0, 1.0)] * 2
    closed_over = rj.LimitState(lambda x: (offsets - x).sum(), inputs)
    passed_in = rj.LimitState(lambda x, offsets: (x - offsets).sum(), inputs, args=offsets)
    origin = np.zeros((2, 1))
    assert open_on_host(closed_over).margins(origin, None) == 3
    assert open_on_host(passed_in).margins(origin, None) == -3
