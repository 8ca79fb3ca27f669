import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Constant, Exponential
from tests.checks import assert_agrees, assert_covers, keys
from tests.problems.repairable import one_crew
from tests.repairable.systems import FAILURE_RATES, groups, plant


def test_policies_agree_with_a_dense_generator(key):
    model, expected = plant(Exponential(FAILURE_RATES), priority=None, crews=1)
    result = rj.estimate(key, model, method="importance_sampling", rtol=0.02)
    assert_agrees(result, expected["unavailability"])


@pytest.mark.slow
def test_constant_repair_at_1e_18(key):
    result = rj.estimate(key, groups(6, 1, Exponential(1e-3), Constant(1.0), crews=1), rtol=0.02)
    assert result.method == "importance_sampling"
    assert_agrees(result, one_crew(6, 1e-3, Constant(1.0)))


@pytest.mark.slow
def test_gradients_at_1e_24_cover():
    model = groups(10, 1, Exponential(1e-3), Exponential(1.0), crews=1)
    exact = jax.grad(lambda model: rj.repairable.exact(model).value)(model).repair.rate
    runs = [
        rj.sensitivity(key, model, method="sampling", max_evals=200_000, rtol=None)
        for key in keys(30)
    ]
    gradients = np.array([run.gradient.repair.rate for run in runs])
    errors = np.array([run.std_error.repair.rate for run in runs])
    assert np.all(errors < 0.1 * abs(exact))
    assert_covers(gradients - 1.96 * errors, gradients + 1.96 * errors, exact)
