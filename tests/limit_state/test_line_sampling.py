import jax.numpy as jnp
import pytest

import rarejax as rj
from rarejax.core.keys import HostKey
from rarejax.limit_state import line_sampling
from rarejax.limit_state.planning import run_in_numpy
from tests.checks import assert_agrees
from tests.limit_state.models import normal_tail, on_host


def test_lines_normal_to_a_plane_are_exact():
    model = on_host(lambda x: 6 - 0.6 * x[0] - 0.8 * x[1])
    result = run_in_numpy(line_sampling, HostKey(0), model, 8, direction=[3.0, 4.0])
    assert result.value == pytest.approx(normal_tail(6), rel=1e-6)


def test_overlapping_modes_are_counted_once():
    model = on_host(lambda x: jnp.minimum(1 - x[0], 1 - x[1]))
    result = run_in_numpy(line_sampling, HostKey(0), model, 8000)
    assert_agrees(result, 1 - normal_tail(-1) ** 2)
    assert result.std_error < 0.1 * normal_tail(1) ** 2


def test_a_direction_must_have_the_dimension_of_the_model():
    with pytest.raises(rj.ModelError, match="vector of 2 numbers"):
        run_in_numpy(line_sampling, HostKey(0), on_host(lambda x: x[0]), 8, direction=[1.0])
