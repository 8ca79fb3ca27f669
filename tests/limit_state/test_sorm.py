import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.limit_state import sorm
from rarejax.limit_state._sorm import principal_curvatures
from tests.limit_state.models import (
    normal_tail,
    paraboloid_in_odd_units,
    polynomial,
    standard_model,
)


@pytest.mark.slow
def test_units_do_not_matter():
    result = sorm(paraboloid_in_odd_units())
    assert result.ok
    assert result.approximate
    assert result.details.index == pytest.approx(3)
    assert result.value == pytest.approx(1.067188e-3, rel=1e-5)


@pytest.mark.slow
def test_a_search_that_did_not_converge():
    assert sorm(polynomial(1, 0, 1)).status == rj.Status.NOT_CONVERGED


@pytest.mark.parametrize("box_options", [{}, {"vectorized": True}], ids=["traced", "black box"])
@pytest.mark.parametrize(
    ("formula", "psi"),
    [("breitung", 3.0), ("hohenbichler", scipy.stats.norm.pdf(3) / normal_tail(3))],
)
def test_each_formula_on_a_paraboloid(formula, psi, box_options, key):
    model = paraboloid_in_odd_units()
    result = rj.estimate(key, model, method="sorm", formula=formula, **box_options)
    assert result.details.curvatures == pytest.approx([0.2], rel=1e-3)
    assert result.value == pytest.approx(normal_tail(3) / np.sqrt(1 + psi * 0.2), rel=1e-3)


def test_a_curvature_near_the_pole_is_out_of_range(key):
    model = standard_model(lambda x: 3 - x[0] - 0.165 * x[1] ** 2)
    assert rj.estimate(key, model, method="sorm", starts=1).status == rj.Status.OUT_OF_RANGE


def test_curvatures_leave_out_the_normal_direction():
    rotation = scipy.stats.ortho_group.rvs(3, random_state=0)
    hessian = rotation @ np.diag([7.0, -0.1, 0.3]) @ rotation.T
    np.testing.assert_allclose(principal_curvatures(hessian, rotation[:, 0]), [-0.1, 0.3])
