import pytest

import rarejax as rj
from rarejax.dist import Exponential, Weibull
from tests.checks import assert_agrees
from tests.repairable.systems import FAILURE_RATES, plant

EXPONENTIAL = Exponential(FAILURE_RATES)
# A Weibull law of shape 1 sends an exponential model through the simulator for general laws.
DISGUISED_EXPONENTIAL = Weibull(1.0, 1 / FAILURE_RATES)


@pytest.mark.parametrize(
    ("life", "priority", "crews", "measure"),
    [
        (EXPONENTIAL, "critical", 1, "unreliability"),
        pytest.param(DISGUISED_EXPONENTIAL, (1, 0), 1, "mtbf", marks=pytest.mark.slow),
        pytest.param(DISGUISED_EXPONENTIAL, None, 2, "mttf", marks=pytest.mark.slow),
    ],
)
def test_policies_agree_with_a_dense_generator(key, life, priority, crews, measure):
    model, expected = plant(life, priority, crews)
    result = rj.estimate(key, model, method="crude", measure=measure, rtol=0.02)
    assert_agrees(result, expected[measure])
