import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.keys import HostKey
from rarejax.limit_state import kriging
from rarejax.limit_state.active_learning import find_candidates
from rarejax.limit_state.planning import run_in_numpy
from rarejax.limit_state.proposals.gaussian_process import condition
from tests.checks import assert_agrees
from tests.limit_state.models import normal_tail, on_host, standard_model


def test_the_correction_removes_the_bias_of_a_wrong_surrogate():
    learned = run_in_numpy(kriging, HostKey(0), on_host(lambda x: 3 - x[0]), 8192, max_calls=24)
    assert learned.approximate
    assert_agrees(learned, normal_tail(3), rtol=0.01)

    moved = on_host(lambda x: 3.2 - x[0])
    surrogate = learned.details.surrogate
    corrected = run_in_numpy(kriging, HostKey(1), moved, 8192, surrogate=surrogate, correction=4096)
    assert not corrected.approximate
    assert_agrees(corrected, normal_tail(3.2))
    assert corrected.interval()[1] < normal_tail(3)


@pytest.mark.slow
def test_the_candidates_cover_a_minor_mode_that_the_calls_have_met(key):
    # The mode on the left is so steep that subset simulation has lost it before its values are the
    # lowest.
    u = jnp.stack(jnp.meshgrid(jnp.linspace(-3.6, 3.6, 13), jnp.linspace(-2, 2, 3))).reshape(2, -1)
    process = condition(u, jnp.minimum(3 - u[0], 6 * (3.3 + u[0])), jnp.int32(39), jnp.ones(2))
    for each in jax.random.split(key, 8):
        candidates = find_candidates(each, process)
        on_the_left = jnp.mean(jnp.exp(candidates.log_weights) * (candidates.u[0] < -3.3))
        assert on_the_left == pytest.approx(normal_tail(3.3), rel=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 2.0}, "tolerance"),
        ({"tolerance": np.array(2.0)}, "tolerance"),
        ({"max_calls": 16}, "at least 17"),
    ],
)
def test_mistakes_are_named(options, message, key):
    with pytest.raises(rj.ModelError, match=message):
        rj.estimate(key, standard_model(lambda x: 3 - x[0]), method="kriging", **options)
