import numpy as np
import scipy.stats

from rarejax.limit_state.log_space import largest_log, log_normal_mass


def test_normal_mass_keeps_its_digits_in_both_tails(as_on_host):
    found = log_normal_mass(np.array([30.0, -np.inf, -1.0]), np.array([np.inf, -30.0, 1.0]))
    tail = scipy.stats.norm.logsf(30)
    np.testing.assert_allclose(found, [tail, tail, np.log(1 - 2 * scipy.stats.norm.sf(1))])


def test_the_largest_log_can_always_be_subtracted():
    assert largest_log(np.array([-np.inf, -900.0])) == -900
    assert largest_log(np.array([-np.inf, -np.inf])) == 0
