import numpy as np
import pytest

import rarejax as rj
from rarejax.core import clock
from rarejax.dist import Exponential
from tests.repairable.systems import groups


@pytest.mark.parametrize(("measure", "ceiling"), [("unavailability", 1.0), ("mttf", np.inf)])
def test_a_preparation_gives_up_when_the_time_is_spent(key, monkeypatch, measure, ceiling):
    monkeypatch.setattr(clock, "_SECONDS_OF_GRACE", 0.0)
    model = groups(7, 2, Exponential(1.234e-3), Exponential(1.0))
    result = rj.estimate(key, model, method="sampling", measure=measure, max_seconds=1e-9)
    assert (result.status, result.n_evals) == (rj.Status.BUDGET_SPENT, 0)
    assert result.interval() == (0.0, ceiling)
    assert "max_seconds" in result.reason


def test_a_mission_longer_than_max_evals_is_not_begun(key):
    model = groups(3, 1, Exponential(1e-2), Exponential(1.0), time=1e6)
    result = rj.estimate(key, model, method="crude", measure="unreliability", max_evals=1000)
    assert (result.status, result.n_evals) == (rj.Status.BUDGET_SPENT, 0)
    assert result.interval() == (0.0, 1.0)
