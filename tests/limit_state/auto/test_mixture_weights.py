import numpy as np
import pytest

from rarejax.core.keys import HostKey
from rarejax.limit_state.auto.mixture_weights import optimise_weights
from rarejax.limit_state.proposals import mixture
from rarejax.limit_state.proposals.mixture import Mixture
from tests.limit_state.models import normal_tail


def test_weight_moves_to_the_component_that_meets_failures(as_on_host):
    q = Mixture(np.ones(2), np.array([[-4.0], [4.0]]), np.ones(2), np.ones(2))
    u, log_weights = mixture.draw(HostKey(0), q, 50_000)
    proposal, log_p, variance = optimise_weights(q, u, np.where(u[0] > 4, log_weights, -np.inf))
    assert proposal.weight[1] > 0.9
    assert log_p == pytest.approx(np.log(normal_tail(4)), abs=0.07)
    # A unit normal at beta has the second moment exp(beta^2) Phi(-2 beta).
    second_moment = np.exp(16) * normal_tail(8) / normal_tail(4) ** 2 / proposal.weight[1]
    assert variance == pytest.approx(second_moment - 1, rel=0.1)
