import numpy as np
import pytest

import rarejax as rj
from rarejax.core.keys import HostKey
from rarejax.limit_state._nais import kernel_density
from tests.limit_state.models import standard_model


def test_a_minor_mode_keeps_more_kernels_than_its_share_but_only_its_weight():
    u = np.repeat([[-3.0, 3.0]], 500, axis=1)
    q = kernel_density(HostKey(0), u, np.log(np.repeat([1.0, 99.0], 500)), 128)
    is_minor = q.mean[:, 0] < 0
    assert is_minor.sum() >= 11
    assert q.weight[is_minor].sum() == pytest.approx(0.01, rel=0.1)


def test_more_than_eight_inputs_are_out_of_range(key):
    result = rj.estimate(key, standard_model(lambda x: 2 - x[0], 9), method="nais")
    assert result.status == rj.Status.OUT_OF_RANGE
