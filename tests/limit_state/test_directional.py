import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from rarejax.core.keys import HostKey
from rarejax.limit_state import directional
from rarejax.limit_state.planning import run_in_numpy
from tests.checks import assert_agrees
from tests.limit_state.models import on_host, polynomial, standard_model


def test_rays_are_exact_for_a_sphere():
    result = run_in_numpy(directional, HostKey(0), on_host(lambda x: 50 - x @ x, 5), 8)
    assert result.value == pytest.approx(scipy.stats.chi2(5).sf(50), rel=1e-5)


@pytest.mark.slow
def test_a_safe_gap_narrower_than_the_grid(key):
    model = standard_model(lambda x: 0.1 - jnp.abs(jnp.hypot(x[0], x[1]) - 1.2))
    result = directional(key, model, 20_000)
    assert_agrees(result, 1 - (np.exp(-(1.1**2) / 2) - np.exp(-(1.3**2) / 2)))
    assert result.rel_error == pytest.approx(0, abs=0.005)


@pytest.mark.slow
def test_a_boundary_through_the_origin_has_no_gradient(key):
    gradient = jax.grad(lambda model: directional(key, model, 64).value)(polynomial(0.0, 1.0, 0.0))
    assert np.isnan(gradient.args[0])
