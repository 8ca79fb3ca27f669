"""Turning to another method when the one chosen does not hold."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import rarejax as rj
from rarejax.core.estimate import from_summary
from rarejax.core.moments import Moments
from rarejax.core.pooling import PooledRuns
from rarejax.core.registry import Plan
from rarejax.core.summary import Mean
from rarejax.driver import fallback
from rarejax.system import methods
from tests.checks import assert_agrees
from tests.driver.stored_runs import interrupt_after
from tests.driver.voter import VOTE, vote

RARE = 1e-8
GOAL = {"rtol": 0.05, "max_seconds": None}


@pytest.fixture(autouse=True)
def a_planner_that_errs(monkeypatch):
    """It takes crude sampling for every model, and keeps coverage in reserve."""
    family = methods.FAMILY

    def choose(key, model, goal, options):
        def by_coverage(goal):
            return replace(family["coverage"].plan(key, model, goal, {}), reason="It is safe.")

        return Plan("crude", n=4096, evals_per_n=1, fallback=by_coverage)

    monkeypatch.setattr(methods, "FAMILY", replace(family, choose=choose))


def test_a_run_with_no_hits_is_set_aside_and_its_cost_is_counted(key):
    result = rj.estimate(key, rj.System(VOTE, RARE), **GOAL)
    assert_agrees(result, vote(RARE))
    assert result.method == "coverage" and result.n_evals > 16 * 4096
    assert result.reason == "A run of crude ended as no_hits, and was set aside. It is safe."


def test_a_method_that_holds_is_kept(key):
    assert rj.estimate(key, rj.System(VOTE, 0.1), **GOAL).method == "crude"


def test_the_fallback_has_only_what_is_left_of_the_budget(key):
    result = rj.estimate(key, rj.System(VOTE, RARE), rtol=None, max_evals=100_000)
    assert result.method == "coverage" and 90_000 < result.n_evals <= 100_000


@pytest.mark.parametrize("blocks", [5, 16, 17])
def test_a_resumed_run_turns_as_one_that_never_stopped(blocks, key, tmp_path):
    model = rj.System(VOTE, RARE)
    options = GOAL | {"checkpoint": tmp_path / "run"}
    rj.estimate(key, model, progress=interrupt_after(blocks), **options)
    resumed = rj.estimate(key, model, **options)
    whole = rj.estimate(key, model, **GOAL)
    assert (resumed.value, resumed.n_evals) == (whole.value, whole.n_evals)
    assert resumed.reason == whole.reason


@pytest.mark.slow
def test_only_the_members_of_a_stack_that_need_it_turn(key):
    p = np.array([0.1, RARE])
    stack = rj.stack([rj.System(VOTE, each) for each in p])
    result = rj.estimate(key, stack, method="sampling", **GOAL)
    assert_agrees(result, vote(p))
    assert result.method == "crude+coverage"


@pytest.mark.slow
def test_derivatives_come_from_the_method_that_gave_the_value(key):
    result = rj.sensitivity(key, rj.System(VOTE, [RARE] * 3), **GOAL)
    assert result.estimate.method == "coverage"
    assert result.gradient.components["a"] == pytest.approx(2 * RARE, rel=0.05)


@pytest.mark.parametrize(("pilot_hits", "is_abandoned"), [(0, True), (500, False)])
def test_a_run_is_not_abandoned_for_a_fault_that_its_answer_would_not_show(
    pilot_hits, is_abandoned
):
    """It would end short of its goal, with budget left and no other method to turn to."""

    def pool(hits):
        logs = np.where(np.arange(1000) < hits, -20.0, -np.inf)
        block = from_summary("crude", Mean(Moments.of_logs(logs)), 1000)
        return replace(PooledRuns.of(block), runs=np.array(16))

    schedule = SimpleNamespace(done=32, pilot=pool(pilot_hits), pool=pool(0))
    job = SimpleNamespace(plan=Plan("crude", fallback=print))
    assert fallback.should_abandon(job, schedule) == is_abandoned
