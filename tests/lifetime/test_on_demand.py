import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from tests.checks import assert_agrees

DATA = {"pump": Exponential(1e-4), "backup": 0.02}
EITHER = rj.System(rj.series("pump", "backup"), DATA)
BOTH = rj.System(rj.parallel("pump", "backup"), DATA)
# The standby pump starts only if its switch works.
SWITCHED = rj.System(
    rj.parallel("main", rj.series("switch", "standby")),
    {"main": Exponential(1.0), "standby": Exponential(2.0), "switch": 0.1},
)
SWITCHED_LIFE = 1 + 0.9 * (1 / 2 - 1 / 3)


@pytest.mark.slow
def test_the_mean_life_and_its_derivative(key):
    result = rj.sensitivity(key, EITHER, measure="mttf")
    assert result.estimate.value == pytest.approx(9800, rel=1e-9)
    assert result.gradient.components["backup"] == pytest.approx(-1e4, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "crude", "mlmc", "survival_signature"])
def test_every_method(method, key):
    assert_agrees(
        rj.estimate(key, SWITCHED, measure="mttf", method=method), SWITCHED_LIFE, rtol=1e-9
    )


@pytest.mark.slow
def test_a_sampled_derivative_in_the_probability_is_right_or_nan(key):
    mean = rj.sensitivity(key, SWITCHED, measure="mttf", method="crude")
    assert np.isnan(mean.gradient.components["switch"])
    of_f = rj.sensitivity(key, SWITCHED, f=lambda t: t, method="crude")
    slope, error = of_f.gradient.components["switch"], of_f.std_error.components["switch"]
    assert abs(slope + 1 / 6) < 4 * error < 0.1


def test_a_system_that_may_never_fail_has_no_mean_life(key):
    with pytest.raises(rj.ModelError, match="mean life is infinite.*backup"):
        rj.estimate(key, BOTH, measure="mttf")


@pytest.mark.slow
def test_it_still_has_early_quantiles_and_bounded_expectations(key):
    assert rj.estimate(key, BOTH, quantiles=[0.01]).value == pytest.approx(np.log(2) * 1e4)
    assert not rj.estimate(key, BOTH, quantiles=[0.5]).ok
    assert rj.estimate(key, BOTH, f=lambda t: t).status == rj.Status.INFINITE
    assert rj.estimate(key, BOTH, f=lambda t: 1.0 * (t > 1e9)).value == pytest.approx(0.98)
