import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.core.keys import HostKey
from rarejax.limit_state._subset import pilot_run
from rarejax.limit_state.auto.mode_search import find_modes
from tests.limit_state.models import normal_tail, on_host


def test_probes_find_a_mode_behind_a_cliff(as_on_host):
    model = on_host(lambda x: jnp.where(x[0] < -5, -1.0, 5 - x[0]))
    pilot = pilot_run(HostKey(0), model, 512)
    assert np.all(pilot.u[0] > 0)
    modes = find_modes(HostKey(1), model, pilot, rtol=0.01, max_calls=np.inf)
    assert np.exp(modes.log_p) == pytest.approx(2 * normal_tail(5), rel=0.25)
