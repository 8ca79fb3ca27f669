import pytest

from rarejax.repairable import splitting
from tests.repairable import systems
from tests.repairable.systems import assert_calibrated


@pytest.mark.parametrize(
    ("system", "n", "runs"),
    [
        (systems.queued_weibull_repairs, 4096, 60),
        pytest.param(systems.weibull_lives, 1024, 60, marks=pytest.mark.slow),
        pytest.param(systems.weibull_lives_and_erlang_repairs, 1024, 60, marks=pytest.mark.slow),
    ],
)
def test_laws_that_are_not_exponential(system, n, runs):
    assert_calibrated(splitting, system, n, runs)
