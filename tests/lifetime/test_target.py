import jax.numpy as jnp
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from tests.lifetime.models import PAIR

LAW = Exponential(1.0)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (rj.System(rj.series("a", "b"), 0.1), {}, "law from rarejax.dist for 'a'"),
        (rj.System(rj.xor("a", "b"), LAW), {}, "coherent"),
        (rj.System(rj.all_of("a", False), LAW), {}, "never fails"),
        (PAIR, {"f": jnp.sqrt, "times": [1.0]}, "only one of"),
        (PAIR, {"quantiles": 50}, "between 0 and 1"),
        (PAIR, {"f": lambda t: 1 if t > 1 else 0}, "jnp.where"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "mlmc"])
def test_mistakes_are_named(key, model, options, message, method):
    with pytest.raises(rj.ModelError, match=message):
        rj.estimate(key, model, measure="mttf", method=method, **options)


def test_a_probability_needs_a_time():
    with pytest.raises(rj.ModelError, match="needs a time"):
        rj.lifetime.exact(PAIR, measure="probability")
