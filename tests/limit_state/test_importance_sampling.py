import pytest

import rarejax as rj
from rarejax.dist import LogNormal, Normal, Uniform
from rarejax.limit_state import importance_sampling
from tests.checks import assert_agrees
from tests.contract.cases import limit_state as contract
from tests.limit_state.models import normal_tail, paraboloid_in_odd_units, standard_model

PLANE = standard_model(lambda x: 4 - x[0])


@pytest.mark.slow
def test_a_proposal_in_physical_units(key):
    model = contract.model(0.32)()
    proposal = {"R": LogNormal(0.5, 0.25), "S": LogNormal(1.45, 0.35)}
    assert_agrees(importance_sampling(key, model, 20_000, proposal=proposal), contract.exact(model))


@pytest.mark.slow
def test_units_do_not_matter(key):
    assert_agrees(importance_sampling(key, paraboloid_in_odd_units(), 50_000), 1.043599e-3)


@pytest.mark.parametrize(
    "proposal", [[[4.0, 0.0]], [Normal(4.0, 1.0), Normal(0.0, 1.0)]], ids=["centres", "laws"]
)
def test_each_form_of_proposal(proposal, key):
    assert_agrees(rj.estimate(key, PLANE, proposal=proposal, rtol=0.05), normal_tail(4))


def test_a_proposal_that_does_not_cover_the_inputs_is_out_of_range(key):
    proposal = [Uniform(4.0, 5.0), Normal(0.0, 1.0)]
    assert rj.estimate(key, PLANE, proposal=proposal, rtol=0.05).status == rj.Status.OUT_OF_RANGE


def test_a_proposal_must_have_the_dimension_of_the_model(key):
    with pytest.raises(rj.ModelError, match="for 3 inputs, but the model has 2"):
        rj.estimate(key, PLANE, proposal=[[4.0, 0.0, 0.0]])
