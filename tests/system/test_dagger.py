"""Dagger sampling."""

import rarejax as rj
from tests.system.bridge import BRIDGE, bridge, runs


def test_dagger_beats_crude():
    crude = bridge(0.2) * (1 - bridge(0.2)) / 5000
    assert runs(rj.system.dagger, rj.System(BRIDGE, 0.2), 5000, 1000).value.var() < 0.9 * crude
