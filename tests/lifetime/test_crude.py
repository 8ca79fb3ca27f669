import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.lifetime import crude
from tests.checks import assert_agrees, assert_covers, keys
from tests.lifetime.models import CLIPPED, CLIPPED_MEAN, PAIR


def test_constant_and_negative_lifetimes(key):
    assert_agrees(crude(key, CLIPPED, 10_000), CLIPPED_MEAN)


@pytest.mark.slow
def test_gradient_errors_cover():
    # The mean is 1 / a + 1 / b - 1 / (a + b), for the rates a and b.
    truth = -1 / np.array([1.0, 4.0]) + 1 / 9
    runs = [
        rj.sensitivity(key, PAIR, method="crude", measure="mttf", rtol=None, max_evals=5000)
        for key in keys(60)
    ]
    gradients = np.array([jax.tree.leaves(run.gradient)[0] for run in runs])
    errors = np.array([jax.tree.leaves(run.std_error)[0] for run in runs])
    assert_covers(gradients - 1.96 * errors, gradients + 1.96 * errors, truth)
