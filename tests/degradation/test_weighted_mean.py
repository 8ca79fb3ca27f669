import numpy as np
import pytest

from rarejax.core.moments import Moments
from rarejax.degradation.weighted_mean import WeightedMean


def test_equal_weights_still_have_an_error():
    error_model, _ = WeightedMean(Moments.of(np.full(100, 1e-6))).read()
    assert error_model.step_down / error_model.centre == pytest.approx(0.01)
    assert error_model.step_up / error_model.centre == pytest.approx(0.02)
