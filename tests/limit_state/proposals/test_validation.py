import math

import numpy as np
import pytest

from rarejax.core.keys import HostKey
from rarejax.limit_state._subset import pilot_run
from rarejax.limit_state.proposals.mixture import Mixture
from rarejax.limit_state.proposals.validation import Coverage, coverage_of_run
from tests.limit_state.models import normal_tail, on_host

LOG_P = math.log(2 * normal_tail(3))


def proposal_at(*depths):
    ones = np.ones(len(depths))
    return Mixture(ones, np.outer(depths, [1.0, 0.0]), ones, ones)


@pytest.fixture
def run(as_on_host):
    return pilot_run(HostKey(0), on_host(lambda x: 3 - abs(x[0])), 2048)


def test_a_proposal_with_both_modes_has_its_true_variance(run):
    coverage = coverage_of_run(proposal_at(3.0, -3.0), run, LOG_P)
    assert not coverage.misses_a_region
    exact = math.exp(9) * normal_tail(6) / normal_tail(3) ** 2 - 1
    assert coverage.variance == pytest.approx(exact, rel=0.3)


def test_a_missed_mode_is_seen(run):
    assert coverage_of_run(proposal_at(3.0), run, LOG_P).misses_a_region


def test_a_run_that_has_found_little_of_the_probability_condemns_nothing(run):
    astray = run._replace(log_p=run.log_p - math.log(1000))
    assert not coverage_of_run(proposal_at(3.0), astray, LOG_P).misses_a_region


def test_the_weight_that_a_share_exceeds():
    coverage = Coverage(np.array([5.0, 500.0, 50.0]), np.array([0.5, 0.01, 0.1]))
    assert [coverage.weight_exceeded_by(share) for share in (0, 0.05, 0.2, 0.9)] == [500, 50, 5, 1]
