import numpy as np
import pytest

import rarejax as rj
from rarejax.core.keys import HostKey
from rarejax.dist import Exponential
from rarejax.limit_state.planning import open_on_host
from rarejax.limit_state.proposals.design_points import design_point_status, find_design_points
from tests.limit_state.models import on_host

pytestmark = pytest.mark.usefixtures("as_on_host")


def test_every_mode_is_found_once():
    found = find_design_points(HostKey(0), on_host(lambda x: 8 - abs(x[0] * x[1])), 64)
    assert design_point_status(found) == rj.Status.OK
    points = found.u[found.mask]
    assert len(points) == len(np.unique(np.sign(points), axis=0)) == 4
    np.testing.assert_allclose(np.abs(points), np.sqrt(8), atol=1e-3)
    np.testing.assert_allclose(found.beta[found.mask], 4, atol=1e-4)


@pytest.mark.parametrize(("bend", "is_widened"), [(0.05, False), (-0.05, True)])
def test_a_boundary_that_bends_inwards_is_sampled_more_widely(bend, is_widened):
    found = find_design_points(HostKey(0), on_host(lambda x: 5 - x[0] + bend * x[1] ** 2), 8)
    assert design_point_status(found) == rj.Status.OK
    assert (found.spread > 1) == is_widened


def test_a_ridge_is_no_design_point():
    model = rj.LimitState(lambda x: 73.4 - x[0] - x[1], [Exponential(1.0)] * 2)
    found = find_design_points(HostKey(0), open_on_host(model), 8)
    assert design_point_status(found) == rj.Status.OUT_OF_RANGE
