import numpy as np
import pytest

from rarejax.simulation.fixed_effort import ancestor_groups
from rarejax.simulation.replication import ReplicationScheme
from tests.simulation import mm1


@pytest.mark.parametrize(
    "measure", ["unavailability", pytest.param("unreliability", marks=pytest.mark.slow)]
)
def test_splitting_of_a_queue_at_1e_7(measure):
    rates = mm1.rates(0.25)
    scheme = ReplicationScheme.from_start(measure, regenerative=True)
    mm1.assert_calibrated(mm1.fixed_effort, rates, scheme, 2048, mm1.exact(measure, rates))


def test_ancestors_are_dealt_evenly():
    assert np.bincount(ancestor_groups(1024)).tolist() == [4] * 256
    assert ancestor_groups(3).tolist() == [0, 1, 2]
