"""Direct Monte Carlo."""

import jax
import pytest

import rarejax as rj
from tests.system.bridge import BRIDGE


def test_float32_neither_invents_hits_nor_hides_underflow(key):
    with jax.enable_x64(False):
        result = rj.system.crude(key, rj.System(rj.series("A"), 1e-10), 10**8)
        small, tiny = (rj.system.exact(rj.System(BRIDGE, p)) for p in (1e-25, 1e-50))
    assert result.value * 1e8 < 2.5 and small.status == tiny.status == rj.Status.PRECISION
    assert rj.estimate(key, rj.System(BRIDGE, 1e-50)).value == pytest.approx(
        2e-100, rel=1e-12, abs=0
    )
