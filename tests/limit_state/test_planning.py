"""The samplers as the driver runs them, in NumPy."""

import numpy as np
import pytest

import rarejax as rj
from rarejax.core.estimate import from_error_model
from rarejax.core.interval import ErrorModel
from rarejax.core.registry import Goal
from rarejax.limit_state.planning import first_to_meet
from tests.checks import assert_agrees, assert_covers, assert_unbiased, keys
from tests.compiles import compilations
from tests.contract.cases import limit_state as contract
from tests.limit_state.models import normal_tail, resistance_and_load

COUNTING = ("crude", "qmc", "stratified")
FOR_RARE_EVENTS = (
    "importance_sampling",
    "cross_entropy",
    "nais",
    "subset",
    "line_sampling",
    "directional",
)


@pytest.mark.slow
@pytest.mark.parametrize("method", COUNTING + FOR_RARE_EVENTS)
def test_values_are_unbiased_and_intervals_cover(method):
    beta = 2.5 if method in COUNTING else 3.5
    run_keys = list(keys(24 if method == "subset" else 60))
    with compilations() as programs:
        runs = [
            rj.estimate(key, resistance_and_load(beta), method=method, rtol=0.1) for key in run_keys
        ]
    assert not programs
    assert all(run.ok for run in runs)
    assert_unbiased([run.value for run in runs], normal_tail(beta))
    assert_covers(*np.transpose([run.interval() for run in runs]), normal_tail(beta))


@pytest.mark.parametrize("method", COUNTING + FOR_RARE_EVENTS)
def test_a_short_run_agrees_and_compiles_nothing(method, key):
    beta = 2.5 if method in COUNTING else 3.5
    with compilations() as programs:
        result = rj.estimate(key, resistance_and_load(beta), method=method, rtol=0.1)
    assert not programs
    assert result.method == method
    assert_agrees(result, normal_tail(beta))


def test_sweep_checkpoint_and_storage(key, tmp_path):
    def model(factor):
        return contract.model(factor)()

    factors = [0.32, 0.5]
    curve = rj.estimate(key, rj.sweep(model, {"factor": factors}), rtol=0.02)
    assert_agrees(curve, np.array([contract.exact(model(factor)) for factor in factors]))

    first = rj.estimate(key, model(0.32), checkpoint=tmp_path / "run")
    again = rj.estimate(key, model(0.32), checkpoint=tmp_path / "run")
    rj.save(first, tmp_path / "result")
    loaded = rj.load(tmp_path / "result")
    assert first.value == again.value == loaded.value
    np.testing.assert_array_equal(loaded.details.points, first.details.points)


@pytest.mark.parametrize(
    ("rtol", "error", "status"), [(0.06, 0.05, rj.Status.OK), (0.001, 0.01, rj.Status.BUDGET_SPENT)]
)
def test_attempts_end_at_the_first_that_meets_the_goal(rtol, error, status):
    attempts = (from_error_model("test", ErrorModel(-3.0, 1.0, e), 1) for e in (0.2, 0.05, 0.01))
    result = first_to_meet(Goal("probability", rtol), attempts, is_hopeless=lambda result: False)
    assert result.rel_error == pytest.approx(error)
    assert result.status == status
