import numpy as np

from rarejax.degradation.pilot import is_undersampled, penalised_variances
from rarejax.degradation.preparation import Preparation

# The first integrand is steady. The second is a million times p on a tenth of the failures.
PILOT = Preparation(
    weights=np.array([0.9, 0.1]), ratios=np.array([[2.0, 2.0], [1.0, 1e6]]), near_step=True
)


def test_a_run_is_refused_until_it_would_meet_the_large_values():
    np.testing.assert_array_equal(is_undersampled(PILOT, 10**5), [False, True])
    np.testing.assert_array_equal(is_undersampled(PILOT, 10**8), [False, False])


def test_only_the_longest_stage_is_penalised_for_a_step():
    np.testing.assert_allclose(PILOT.variances, [1.0, 0.9 + 1e5 - 1])
    penalties = penalised_variances(PILOT) - PILOT.variances
    assert penalties[0] > 0
    assert penalties[1] == 0
