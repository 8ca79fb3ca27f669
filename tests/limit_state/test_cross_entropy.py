import numpy as np

import rarejax as rj
from rarejax.core.keys import HostKey
from rarejax.limit_state._cross_entropy import prepare_proposal
from tests.limit_state.models import on_host


def test_the_levels_end_with_a_component_on_each_mode(as_on_host):
    model = on_host(lambda x: 4 - abs(x[0]))
    q, calls, status = prepare_proposal(HostKey(0), model, 4096, 60, components=4)
    assert status == rj.Status.OK
    assert calls % 4096 == 0
    depths = q.mean[q.weight > 0, 0]
    assert set(np.sign(depths)) == {-1, 1}
    # The mean of a normal variable beyond 4 is 4.23.
    np.testing.assert_allclose(np.abs(depths), 4.23, atol=0.2)


def test_too_few_levels_do_not_reach_failure(as_on_host):
    prepared = prepare_proposal(HostKey(0), on_host(lambda x: 8 - x[0]), 1024, 2, components=4)
    assert prepared.status == rj.Status.NOT_REACHED
