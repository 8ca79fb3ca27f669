"""Less-information Monte Carlo."""

import numpy as np
import pytest
import scipy.stats as st

import rarejax as rj
from rarejax.dist import Exponential
from tests.system.bridge import BRIDGE, bridge, runs


def test_less_information_beats_crude():
    model = rj.System(BRIDGE, Exponential(-np.log(0.8)), time=1)
    crude = bridge(0.2) * (1 - bridge(0.2)) / 5000
    assert runs(rj.system.less_information, model, 5000, 60).value.var() < 0.5 * crude


@pytest.mark.slow
def test_less_information_gives_a_curve_with_hundreds_of_components(key):
    times = np.array([0.0, 1e-3, 0.2, 0.5, 0.7, 50.0])
    model = rj.System(rj.at_least(120, range(300)), Exponential(1.0))
    result = rj.system.less_information(key, model, 32, times=times)
    np.testing.assert_allclose(result.value, st.binom.sf(119, 300, -np.expm1(-times)), rtol=1e-6)
