import numpy as np
import pytest

from rarejax.core.moments import Moments
from rarejax.core.status import Status
from rarejax.core.summary import Mean
from rarejax.simulation.unseen_failures import UnseenFailureSummary

SAMPLE = Mean(Moments.of(np.linspace(0.09, 0.11, 100)))


def summary(seen, shares):
    return UnseenFailureSummary(SAMPLE, np.array(seen, float), np.array(shares))


def relative_allowance(summary):
    error_model, _ = summary.read()
    return error_model.step_up / error_model.centre


def test_a_cause_never_seen_adds_its_expected_share():
    missing_a_fifth = summary([1e9, 0], [0.8, 0.2])
    assert relative_allowance(missing_a_fifth) == pytest.approx(0.2 / 0.8)
    assert missing_a_fifth.read()[1] == Status.OK


def test_a_large_unseen_share_is_a_collapse():
    assert summary([1e9, 0], [0.5, 0.5]).read()[1] == Status.COLLAPSED


def test_the_allowance_falls_as_runs_are_merged():
    run = summary([1e9, 50], [0.5, 0.5])
    assert relative_allowance(run.merge(run)) == pytest.approx(0.5 / 100.5, rel=1e-6)
