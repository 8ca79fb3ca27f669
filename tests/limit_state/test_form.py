import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Constant
from rarejax.limit_state import form
from tests.limit_state.models import STANDARD, normal_tail, standard_model


@pytest.mark.slow
def test_unused_and_constant_inputs():
    result = form(rj.LimitState(lambda x: 3 - x[0], [STANDARD] * 8 + [Constant(2.0)]))
    assert result.value == pytest.approx(1.349898e-3, rel=1e-6)
    np.testing.assert_allclose(result.details.importance, np.eye(9)[0], atol=1e-12)


def test_two_half_spaces_are_joined_exactly(key):
    model = standard_model(lambda x: jnp.minimum(1 - x[0], 1.5 - x[1]))
    result = rj.estimate(key, model, method="form")
    assert result.details.count == 2
    assert result.value == pytest.approx(1 - normal_tail(-1) * normal_tail(-1.5), rel=1e-6)


def test_a_failing_origin_has_a_negative_index(key):
    result = rj.estimate(key, standard_model(lambda x: -2 - x[0]), method="form")
    assert result.details.index == pytest.approx(-2)
    assert result.value == pytest.approx(normal_tail(-2))


@pytest.mark.parametrize("method", ["form", "sorm"])
def test_a_search_that_has_not_converged_knows_nothing(method, key):
    corner = standard_model(lambda x: (np.array([2.0, 2.5]) - x * np.array([1.0, 1.1])).max())
    result = rj.estimate(key, corner, method=method)
    assert result.status == rj.Status.NOT_CONVERGED
    assert result.interval() == (0, 1)
