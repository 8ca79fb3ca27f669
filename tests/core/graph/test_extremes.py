"""The pieces of a function, and its terms, must give that function back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.core.graph.extremes import Extreme, pieces_of
from rarejax.core.graph.on_numpy import NumPyFunction
from rarejax.core.graph.signs import terms_of, with_scaled_terms
from rarejax.core.graph.tracing import graph_of

POINTS = np.random.default_rng(0).normal(size=(20, 6))


def graph(function):
    return graph_of(lambda x: [function(x)], [POINTS[0]])


def running_peak(x, keep=jnp.maximum):
    def step(state, z):
        y, peak = state
        y = 0.5 * y + z
        return (y, keep(peak, abs(y))), None

    return jax.lax.scan(step, (0.0, 0.0), x)[0][1]


def peak_of_each_storey(x):
    def step(peaks, z):
        return jnp.maximum(peaks, z * jnp.array([1.0, -2.0])), None

    return jnp.max(jax.lax.scan(step, jnp.full(2, -9.0), x)[0] / jnp.array([3.0, 4.0]))


def in_a_python_loop(x):
    highest = x[0]
    for k in range(1, 100):
        highest = jnp.maximum(highest, x[k % 6] * k)
    return highest


# Each is the greatest of this many distinct pieces.
MAXIMA = {
    "reduction": (jnp.max, 6),
    "absolute": (lambda x: jnp.abs(x).max(), 12),
    "norm": (lambda x: jnp.linalg.norm(x, np.inf), 13),
    "negated": (lambda x: 3 - jnp.min(x), 6),
    "two axes": (lambda x: (x.reshape(2, 3).max(1) + jnp.array([1.0, 2.0])).max(), 6),
    "stacked": (lambda x: jnp.stack([x[:4].max(), x[4], 2 * x[5]]).max(), 6),
    "pairs": (lambda x: x[:3].max() - x[3:].min(), 9),
    "wrapped": (lambda x: jnp.tanh(jnp.exp(x.max()) / 9) ** 3, 6),
    "root": (lambda x: jnp.sqrt(jnp.max(jnp.exp(x))), 6),
    "divisor": (lambda x: 2 / jnp.exp(x).min(), 6),
    "negative factor": (lambda x: -2 * x.min(), 6),
    "masked": (lambda x: jnp.where(np.arange(6) < 4, abs(x), -np.inf).max(), 9),
    "parallel groups": (lambda x: x.reshape(3, 2).min(1).max(), 3),
    "path": (lambda x: jax.lax.scan(lambda y, z: (y + z, abs(y + z)), 0.0, x)[1].max(), 12),
    "carried": (running_peak, 13),
    "carried by where": (lambda x: running_peak(x, lambda a, b: jnp.where(b > a, b, a)), 13),
    "carried vector": (peak_of_each_storey, 14),
    "counted loop": (lambda x: jax.lax.fori_loop(0, 6, lambda i, m: jnp.maximum(m, x[i]), -9.0), 7),
    "python loop": (in_a_python_loop, 100),
}


@pytest.mark.parametrize("name", MAXIMA)
def test_the_greatest_piece_is_the_whole(name):
    function, count = MAXIMA[name]
    whole = graph(function)
    opened = NumPyFunction(pieces_of(whole, Extreme.GREATEST))
    pieces = np.array([opened(x)[0] for x in POINTS])
    np.testing.assert_allclose(pieces.max(1), [NumPyFunction(whole)(x)[0] for x in POINTS])
    assert np.unique(pieces, axis=1).shape[1] == count


def test_a_factor_of_the_wrong_sign_leaves_every_piece_equal_to_the_whole():
    opened = NumPyFunction(pieces_of(graph(lambda x: -2 * x.max()), Extreme.GREATEST))
    np.testing.assert_allclose(opened(POINTS[0])[0], -2 * POINTS[0].max())


@pytest.mark.parametrize("function", [jnp.sum, jnp.min, lambda x: jnp.sin(x.max())])
def test_a_function_that_is_no_maximum_has_no_pieces(function):
    assert pieces_of(graph(function), Extreme.GREATEST) is None


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x.reshape(3, 2) + 1).max(1).min(),
        lambda x: jnp.minimum(-2 * jnp.max(x[:3] - 1), x[3] + x[4]),
        lambda x: jnp.sort(x - 0.1)[2],
    ],
)
def test_scaling_the_terms_keeps_the_sign(function):
    whole = graph(function)
    count = terms_of(whole).outputs[0].size
    scales = 10 ** np.random.default_rng(1).uniform(-5, 5, count)
    scaled = np.array([NumPyFunction(with_scaled_terms(whole))(scales, x)[0] for x in POINTS])
    plain = np.array([NumPyFunction(whole)(x)[0] for x in POINTS])
    np.testing.assert_array_equal(np.sign(scaled), np.sign(plain))
    assert not np.allclose(scaled, plain)


@pytest.mark.parametrize("function", [lambda x: x[0], lambda x: 1 - x.max(), lambda x: x[0] * x[1]])
def test_a_function_that_joins_no_margins_has_no_terms(function):
    assert terms_of(graph(function)) is None
