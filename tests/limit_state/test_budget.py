"""Every stage of planning keeps to the calls and the time that were allowed."""

import math

import jax.numpy as jnp
import pytest

import rarejax as rj
from rarejax.core import clock
from rarejax.limit_state.budget import Budget, BudgetSpent
from tests.limit_state.models import normal_tail, standard_model

MODEL = standard_model(lambda x: jnp.min(7 - x), 12)
METHODS = ["auto", "importance_sampling", "cross_entropy", "subset", "line_sampling", "form"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_evals", [30, 5000, 45_000])
def test_planning_keeps_to_max_evals(method, max_evals, key):
    result = rj.estimate(key, MODEL, method=method, max_evals=max_evals)
    assert result.n_evals <= max_evals
    if not result.ok:
        low, high = result.interval(0.999)
        assert low <= 12 * normal_tail(7) <= high


@pytest.mark.parametrize("method", METHODS)
def test_planning_ends_at_the_deadline(method, key, monkeypatch):
    monkeypatch.setattr(clock, "_SECONDS_OF_GRACE", -math.inf)
    result = rj.estimate(key, MODEL, method=method, max_seconds=1e-9)
    assert result.status == rj.Status.BUDGET_SPENT
    assert result.n_evals == 0
    assert result.interval() == (0, 1)


def test_the_limits_are_lifted_for_the_run_itself():
    budget = Budget(max_calls=5, deadline=clock.now() - 1)
    with pytest.raises(BudgetSpent):
        budget.spend(1)
    budget.lift_limits()
    budget.spend(9)
    assert budget.calls == 9


def test_a_single_subset_run_of_few_ancestors_claims_no_upper_end(key):
    corner = standard_model(lambda x: jnp.max(3 - x), 6)
    result = rj.estimate(key, corner, method="subset", max_evals=8000)
    assert not result.ok
    assert result.interval()[1] == 1
