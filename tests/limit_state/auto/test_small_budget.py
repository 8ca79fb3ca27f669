"""`method="auto"` for costly black boxes."""

import numpy as np
import pytest

import rarejax as rj
from rarejax.core.keys import HostKey
from rarejax.limit_state import BlackBox
from rarejax.limit_state.auto import frugal_search
from rarejax.limit_state.planning import open_on_host
from rarejax.limit_state.proposals.mixture import Mixture
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.limit_state.models import Counted, normal_tail, standard_model

INDICES = np.array([4.5, 4.6, 4.7])
EXACT = 1 - np.prod(1 - normal_tail(INDICES))


def three_planes(x):
    return np.min([[1.0], [30.0], [0.1]] * (INDICES[:, None] - x[:3]), axis=0)


def boxed(function, d):
    return standard_model(BlackBox(function, vectorized=True), d)


def test_one_search_is_made_for_each_mode(as_on_host):
    model = open_on_host(boxed(three_planes, 6))
    model.budget.max_calls = 2000
    rough = Mixture(np.ones(1), 4.5 * np.eye(1, 6), np.ones(1), np.ones(1))
    found = frugal_search.search(HostKey(0), model, rough, np.zeros((6, 0)))
    assert found.is_sound
    np.testing.assert_allclose(np.sort(found.on_design_points.mean.argmax(1)), [0, 1, 2])
    assert model.budget.calls < 700


def test_a_budget_too_small_for_subset_simulation_still_reaches_the_goal():
    runs = []
    for key in keys(20):
        counted = Counted(three_planes)
        runs.append(rj.estimate(key, boxed(counted, 15), rtol=0.05, max_evals=8000))
        assert runs[-1].n_evals == counted.calls <= 8000
        assert_agrees(runs[-1], EXACT)
    assert_unbiased([run.value for run in runs], EXACT)
    assert_covers(*np.transpose([run.interval() for run in runs]), EXACT)


@pytest.mark.slow
def test_a_goal_out_of_reach_takes_the_whole_budget(key):
    counted = Counted(three_planes)
    result = rj.estimate(key, boxed(counted, 3), rtol=0.001, max_evals=1500, max_seconds=None)
    assert result.status == rj.Status.BUDGET_SPENT
    assert 1450 < result.n_evals == counted.calls <= 1500
    assert abs(result.value - EXACT) < 4 * result.std_error
