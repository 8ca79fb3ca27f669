import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.limit_state import crude
from tests.checks import assert_agrees
from tests.limit_state.models import STANDARD, normal_tail, standard_model


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda x: x[0] < 0, "not True or False"),
        (lambda x: x, "one real number"),
        (lambda x: x[2], r"reads x\[2\]"),
        (lambda x: float(x[0]), "rarejax.estimate"),
    ],
)
def test_mistakes_in_g_are_named(g, message, key):
    with pytest.raises(rj.ModelError, match=message):
        crude(key, standard_model(g), 10)


def test_only_the_integers_that_g_needs_stay_integers():
    def g(x, args):
        return args["limit"] - sum(x[i] for i in range(args["terms"]))

    traced = rj.LimitState(g, [STANDARD] * 3, args={"limit": 4, "terms": 2}).traced()
    assert list(traced.counts) == [None, 2]


@pytest.mark.slow
@pytest.mark.parametrize("order", [("pure", "driver"), ("driver", "pure")], ids="-".join)
def test_a_closed_over_numpy_array_serves_both_precisions(order, key):
    weights = np.array([0.6, 0.8])
    model = standard_model(lambda x: 1 - jnp.dot(weights, x))
    runs = {
        "pure": lambda: crude(key, model, 4000),
        "driver": lambda: rj.estimate(key, model, method="crude"),
    }
    with jax.enable_x64(False):
        results = {name: runs[name]() for name in order}
    assert results["pure"].value.dtype == np.float32
    assert results["driver"].value.dtype == np.float64
    for result in results.values():
        assert_agrees(result, normal_tail(1))
