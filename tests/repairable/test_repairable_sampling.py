from dataclasses import replace

import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Constant, Exponential, Weibull
from tests.checks import assert_agrees, assert_covers, keys
from tests.repairable.answers import by_matrix, one_crew

groups = rj.Repairable.from_groups
FAIL, MEND = np.array([0.05, 0.03]), np.array([0.4, 2.0])
LINKS = {(0, 0): 0.1, (0, 1): 0.2}


def plant(life, priority, crews):
    options = {"dormancy": 0.3, "priority": priority, "propagation": LINKS}
    model = groups([3, 2], 1, life, Exponential(MEND), crews, "warm", 20.0, **options)
    return model, by_matrix([3, 2], [1, 1], FAIL, MEND, crews, 20.0, 0.3, priority, LINKS)


@pytest.mark.parametrize(
    ("life", "priority", "crews", "method", "measure"),
    [
        (Exponential(FAIL), None, 1, "importance_sampling", "unavailability"),
        (Exponential(FAIL), "critical", 1, "crude", "unreliability"),
        (Weibull(1.0, 1 / FAIL), (1, 0), 1, "crude", "mtbf"),
        (Weibull(1.0, 1 / FAIL), None, 2, "crude", "mttf"),
    ],
)
def test_policies_agree_with_a_dense_generator(key, life, priority, crews, method, measure):
    """A Weibull law of shape 1 sends an exponential model through the simulator for general laws."""
    model, expected = plant(life, priority, crews)
    assert_agrees(
        rj.estimate(key, model, method=method, measure=measure, rtol=0.02), expected[measure]
    )


def test_constant_repair_at_1e_18(key):
    result = rj.estimate(key, groups(6, 1, Exponential(1e-3), Constant(1.0), 1), rtol=0.02)
    assert result.method == "importance_sampling"
    assert_agrees(result, one_crew(6, 1e-3, Constant(1.0)))


def test_gradients_at_1e_24_cover():
    model = groups(10, 1, Exponential(1e-3), Exponential(1.0), 1)
    truth = jax.grad(lambda m: rj.repairable.exact(m).value)(model).repair.rate
    runs = [
        rj.sensitivity(key, model, method="sampling", max_evals=200_000, rtol=None)
        for key in keys(30)
    ]
    slopes, errors = (
        np.array([getattr(run, name).repair.rate for run in runs])
        for name in ("gradient", "std_error")
    )
    assert np.all(errors < 0.1 * abs(truth))
    assert_covers(slopes - 1.96 * errors, slopes + 1.96 * errors, truth)


@pytest.fixture(scope="module")
def deep():
    model = groups(20, 1, Exponential(1e-3), Exponential(1.0), 1)
    return model, rj.repairable.restart.prepare(model, importance="fraction")


def test_restart_at_1e_42(key, deep, tmp_path):
    model, prepared = deep
    options = {
        "method": "restart",
        "prepared": prepared,
        "rtol": 0.1,
        "checkpoint": tmp_path / "run.json",
    }
    result = rj.estimate(key, model, **options)
    assert_agrees(result, 2.384293516e-42)
    assert rj.estimate(key, model, **options).value == result.value
    rj.save(result, tmp_path / "result.json")
    details = rj.load(tmp_path / "result.json").details
    np.testing.assert_allclose(
        details.level_probabilities[1:], np.arange(18, 0, -1) * 1e-3, rtol=0.2
    )
    assert len(details.thresholds) == len(details.retrials) == 18
    assert (
        details.f_T == pytest.approx(6.2, rel=0.1)
        and 1 <= details.f_R < 1.1
        and 0.5 < details.f_V_f_O < 3
    )
    assert 1e35 < details.gain < 1e39


def test_caps_are_statuses_and_a_user_function_sets_levels(key):
    model = groups(4, 1, Exponential(0.02), Exponential(1.0), 1)
    options = {"importance": lambda failed: failed[0] ** 2, "thresholds": [3, 8], "retrials": 20}
    prepared = rj.repairable.restart.prepare(model, **options)

    def run(prepared, model=model):
        return rj.repairable.restart(key, model, 20_000, prepared=prepared)

    assert run(prepared).details.retrials.tolist() == [20, 20]
    assert_agrees(run(prepared), one_crew(4, 0.02, Exponential(1.0)))
    crowded = replace(prepared, levels=replace(prepared.levels, copies=prepared.levels.copies**10))
    assert run(crowded).status == rj.Status.STACK_FULL
    assert run(replace(prepared, path=prepared.path * 1e9)).status == rj.Status.STEP_CAP
    assert (
        run(prepared, groups(4, 1, Exponential(1e-9), Exponential(1.0), 1)).status
        == rj.Status.NO_HITS
    )
    with pytest.raises(rj.ModelError, match="another measure"):
        rj.repairable.restart(key, model, 100, measure="mtbf", prepared=prepared)


def test_restart_allows_for_a_failure_too_rare_to_be_seen(key):
    """Half of the answer comes from one component that splitting cannot make fail."""
    structure = rj.any_of("rare", rj.all_of("a", "b", "c"))
    model = rj.Repairable(structure, Exponential([1e-12, 1e-4, 1e-4, 1e-4]), Exponential(1.0))
    result = rj.repairable.restart(key, model, 500_000)
    assert result.status == rj.Status.COLLAPSED and result.interval()[1] > 2e-12
