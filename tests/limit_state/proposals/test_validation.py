import numpy as np
import pytest

import rarejax as rj
from rarejax.core.keys import HostKey
from rarejax.core.registry import Goal
from rarejax.limit_state import importance_sampling
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.proposals.validation import validated_plan
from tests.limit_state.models import on_host


@pytest.mark.parametrize(("depths", "is_refused"), [([3.0, -3.0], False), ([3.0], True)])
def test_a_proposal_is_refused_if_it_misses_a_mode(depths, is_refused, as_on_host):
    ones = np.ones(len(depths))
    proposal = Mixture(ones, np.outer(depths, [1.0, 0.0]), ones, ones)
    model = on_host(lambda x: 3 - abs(x[0]))
    plan = validated_plan(
        importance_sampling, HostKey(0), model, Goal("probability"), {}, proposal=proposal, calls=0
    )
    if is_refused:
        assert plan.result.status == rj.Status.OUT_OF_RANGE
    else:
        assert plan.result is None
