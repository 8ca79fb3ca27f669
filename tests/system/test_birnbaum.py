"""Sampled derivatives."""

import jax
import numpy as np
import pytest

import rarejax as rj
from tests.system.bridge import exact_gradient


@pytest.mark.slow
def test_a_component_that_cannot_fail_still_has_a_gradient(key):
    model = rj.System(rj.any_of("A", "B"), {"A": 0, "B": 0.1})
    np.testing.assert_allclose(
        [rj.system.exact(model).value, *exact_gradient(model)], [0.1, 0.9, 1]
    )
    for estimator in (rj.system.crude, rj.system.coverage):
        gradient = jax.grad(lambda m, f=estimator: f(key, m, 100_000).value)(model)
        np.testing.assert_allclose(list(gradient.components.values()), [0.9, 1], atol=0.01)
