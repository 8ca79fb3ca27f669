import numpy as np

from rarejax.core.keys import HostKey
from rarejax.limit_state.sampling import Failures, stream
from tests.limit_state.models import on_host


def test_failures_keep_their_margins_and_count_undefined_points():
    x = np.arange(4.0)[None]
    first = Failures.of(x, np.array([1.0, -2.0, np.nan, 3.0]))
    second = Failures.of(x + 10, np.array([-5.0, -6.0, np.nan, 3.0]))
    merged = first.merge(second)
    assert merged.points.tolist() == [[10], [1]]
    assert merged.g.tolist() == [-5, -2]
    assert merged.undefined == 2


def test_a_stream_counts_exactly_n_samples():
    model = on_host(lambda x: x[0])
    for n in (1, 256, 1001):
        assert stream(model, lambda key, mask: mask.sum(), HostKey(0), n, 128) == n
