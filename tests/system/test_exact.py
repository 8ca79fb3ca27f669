"""The exact probability from a decision diagram."""

import numpy as np

import rarejax as rj
from rarejax.dist import Exponential
from tests.system.bridge import BRIDGE, exact_gradient


def test_a_tautology_is_one_with_no_gradient():
    model = rj.System(rj.any_of(rj.all_of("A", "B"), rj.not_("A"), rj.not_("B")), 0.3)
    assert rj.system.exact(model).value == 1 and exact_gradient(model) == [0, 0]


def test_tails_keep_their_digits():
    np.testing.assert_allclose(
        rj.system.exact(rj.System(rj.series("A"), Exponential(1e-17), 1)).value, 1e-17
    )
    np.testing.assert_allclose(
        rj.system.exact(rj.System(BRIDGE, 1e-9)).value, 2.000000002e-18, rtol=1e-12
    )
    survives = rj.System(rj.not_(rj.any_of("A", "B")), Exponential(1.0), time=50)
    np.testing.assert_allclose(rj.system.exact(survives).value, np.exp(-100), rtol=1e-12)
