"""Coverage Monte Carlo."""

import jax
import numpy as np
import pytest

import rarejax as rj
from tests.checks import assert_covers
from tests.system.bridge import BRIDGE, bridge, runs


@pytest.mark.slow
@pytest.mark.parametrize("terms", [1, 2])
def test_coverage_improves_as_components_do(terms):
    spreads = []
    for p in (0.3, 0.03, 0.003):
        result = runs(rj.system.coverage, rj.System(BRIDGE, p), 2000, 60, terms=terms)
        assert_covers(*result.interval(), bridge(p))
        spreads.append(result.value.std() / bridge(p))
    assert spreads[0] > 2 * spreads[1] > 4 * spreads[2]


def test_a_truncated_list_says_so_and_bounds_what_is_missing(key):
    model = rj.System(BRIDGE, 0.01)
    result = rj.estimate(key, model, method="coverage", max_order=2, rtol=0.05)
    assert result.ok and result.details.truncated and result.details.missing == pytest.approx(2e-6)
    assert result.value < bridge(0.01) < result.interval()[1]
    assert (
        rj.estimate(key, model, method="coverage", max_order=2, rtol=1e-3).status
        == rj.Status.TRUNCATED
    )
    gradient = jax.grad(lambda m: rj.system.coverage(key, m, 100, max_order=2).value)(model)
    assert np.isnan(gradient.components["c"])
