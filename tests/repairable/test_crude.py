import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential, Weibull
from tests.checks import assert_agrees
from tests.repairable.systems import FAILURE_RATES, groups, plant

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


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["mtbf", "mttf"])
def test_a_mean_time_with_no_failure_seen_has_a_lower_bound(key, measure):
    model = groups(3, 1, Exponential(1e-5), Exponential(1.0), crews=1)
    short, long = (
        rj.estimate(key, model, method="crude", measure=measure, max_evals=events)
        for events in (300_000, 3_000_000)
    )
    assert short.status == rj.Status.NO_HITS
    low, high = short.interval()
    # Each cycle has two events, and lasts for about the wait for the first failure.
    time_simulated = short.n_evals / 2 / 3e-5
    assert time_simulated / 6 < low < time_simulated / 3
    assert high == np.inf
    assert long.interval()[0] == pytest.approx(10 * low, rel=0.2)
