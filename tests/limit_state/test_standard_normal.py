import numpy as np
import scipy.stats

from rarejax.core import random
from rarejax.core.keys import HostKey, fold_in, split
from rarejax.limit_state.standard_normal import evaluate, failed, nan_as_lowest
from tests.limit_state.models import normal_tail, on_host


def test_zero_and_nan_are_failures():
    g = np.array([1.0, 0.0, -1.0, np.nan])
    assert failed(g).tolist() == [False, True, True, True]
    assert nan_as_lowest(g).argmin() == 3


def test_masked_points_are_safe():
    g = evaluate(
        on_host(lambda x: x[0] - x[1]), np.array([[1.0, 1], [3, 3]]), np.array([True, False])
    )
    assert g.tolist() == [-2, np.inf]


def test_normal_draws_are_normal_in_their_tails_and_independent_between_keys():
    keys = *split(HostKey(1)), fold_in(HostKey(1), 0)
    z = np.stack([random.normal(key, (2**21,)) for key in keys])
    assert scipy.stats.kstest(z[0], "norm").pvalue > 1e-4
    assert abs(np.sum(np.abs(z) > 4) - 2 * normal_tail(4) * z.size) < 4 * 20
    # Box and Muller's pairs lie half the array apart.
    halves = z.reshape(6, -1)
    for values in (halves, halves**2):
        assert np.abs(np.corrcoef(values) - np.eye(6)).max() < 4.5 / 2**10
