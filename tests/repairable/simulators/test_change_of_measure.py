import jax
import numpy as np
import pytest

from rarejax.repairable.simulators.change_of_measure import defensive_mixture

NATURAL = np.array([[0.01], [0.99], [0.0]])


def mixture(target):
    return jax.jit(defensive_mixture)(target, NATURAL, NATURAL > 0, np.array([0.2]))[:, 0]


def test_no_possible_event_is_left_out():
    probabilities = mixture(np.array([[5.0], [0.0], [0.0]]))
    assert probabilities.sum() == pytest.approx(1)
    assert probabilities[0] > 0.8
    assert probabilities[1] > 0.05
    assert probabilities[2] == 0


def test_a_step_that_needs_no_bias_stays_natural():
    np.testing.assert_allclose(mixture(3 * NATURAL), NATURAL[:, 0])
