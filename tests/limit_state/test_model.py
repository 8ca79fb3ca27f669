import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarejax as rj
from rarejax.dist import Exponential, Gumbel, Weibull
from rarejax.limit_state import union
from rarejax.limit_state.model import as_margin
from tests.limit_state.models import STANDARD

TWO = [STANDARD] * 2


def first(x):
    return x[0]


@given(st.lists(st.floats(-20, 20), min_size=3, max_size=3), st.floats(-0.45, 0.9))
def test_the_map_to_normal_space_keeps_both_tails(u, rho):
    inputs = [Gumbel(1.0, 2.0), Weibull(1.5, 3.0), Exponential(2.0)]
    model = rj.LimitState(first, inputs, np.where(np.eye(3), 1.0, rho))
    np.testing.assert_allclose(model.to_normal(model.from_normal(u)), u, atol=1e-7)


def test_an_output_that_equals_its_threshold_is_safe():
    below, equal, above = as_margin(np.array([1.0, 2.0, 3.0]), np.array(2.0))
    assert below > equal > 0 > above


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: rj.LimitState(3.0, TWO), "must be a function"),
        (lambda: rj.LimitState(first, []), "one or more laws"),
        (lambda: rj.LimitState(first, TWO, np.eye(3)), r"shape \(2, 2\)"),
        (lambda: rj.LimitState(first, TWO, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: rj.LimitState(first, TWO, 1.0), "positive definite"),
        (lambda: rj.LimitState.exceedance(first, TWO, np.nan), "threshold"),
        (
            lambda: union(rj.LimitState(first, TWO), rj.LimitState(first, TWO, 0.5)),
            "different inputs",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(rj.ModelError, match=message):
        mistake()
