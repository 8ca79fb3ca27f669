from dataclasses import replace

import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.repairable import restart
from tests.checks import assert_agrees
from tests.problems.repairable import one_crew
from tests.repairable import systems
from tests.repairable.systems import assert_calibrated, groups

REPAIR = Exponential(1.0)


@pytest.mark.parametrize(
    ("system", "n", "runs"),
    [
        (systems.queued_weibull_repairs, 4096, 60),
        pytest.param(systems.weibull_lives, 64, 100, marks=pytest.mark.slow),
        pytest.param(systems.weibull_lives_and_erlang_repairs, 64, 100, marks=pytest.mark.slow),
    ],
)
def test_laws_that_are_not_exponential(system, n, runs):
    assert_calibrated(restart, system, n, runs)


@pytest.mark.slow
def test_the_first_table_of_the_source_at_1e_42(key, tmp_path):
    model = groups(20, 1, Exponential(1e-3), REPAIR, crews=1)
    options = {
        "method": "restart",
        "prepared": restart.prepare(model, importance="fraction"),
        "rtol": 0.1,
        "checkpoint": tmp_path / "run.json",
    }
    result = rj.estimate(key, model, **options)
    assert_agrees(result, 2.384293516e-42)
    assert rj.estimate(key, model, **options).value == result.value

    rj.save(result, tmp_path / "result.json")
    details = rj.load(tmp_path / "result.json").details
    expected_levels = np.arange(18, 0, -1) * 1e-3
    np.testing.assert_allclose(details.level_probabilities[1:], expected_levels, rtol=0.2)
    assert len(details.thresholds) == len(details.retrials) == 18
    assert details.f_T == pytest.approx(6.2, rel=0.1)
    assert 1 <= details.f_R < 1.1
    assert 0.5 < details.f_V_f_O < 3
    assert 1e35 < details.gain < 1e39


@pytest.mark.slow
class TestLevelsSetByTheUser:
    model = groups(4, 1, Exponential(0.02), REPAIR, crews=1)

    @pytest.fixture
    def prepared(self):
        return restart.prepare(
            self.model, importance=lambda failed: failed[0] ** 2, thresholds=[3, 8], retrials=20
        )

    def test_they_are_used(self, key, prepared):
        result = restart(key, self.model, 20_000, prepared=prepared)
        assert result.details.retrials.tolist() == [20, 20]
        assert_agrees(result, one_crew(4, 0.02, REPAIR))

    def test_too_many_retrials_fill_the_stack(self, key, prepared):
        r = prepared.levels.cumulative_retrials
        prepared = replace(prepared, levels=replace(prepared.levels, cumulative_retrials=r**10))
        assert restart(key, self.model, 20_000, prepared=prepared).status == rj.Status.STACK_FULL

    def test_a_replication_out_of_reach_is_capped(self, key, prepared):
        prepared = replace(prepared, path_events=prepared.path_events * 1e9)
        assert restart(key, self.model, 20_000, prepared=prepared).status == rj.Status.STEP_CAP

    def test_a_far_rarer_model_gives_no_hits(self, key, prepared):
        rarer = groups(4, 1, Exponential(1e-9), REPAIR, crews=1)
        assert restart(key, rarer, 20_000, prepared=prepared).status == rj.Status.NO_HITS

    def test_another_measure_is_refused(self, key, prepared):
        with pytest.raises(rj.ModelError, match="another measure"):
            restart(key, self.model, 100, measure="mtbf", prepared=prepared)


@pytest.mark.slow
def test_restart_allows_for_a_failure_too_rare_to_be_seen(key):
    """Half of the answer comes from one component that splitting cannot make fail."""
    structure = rj.any_of("rare", rj.all_of("a", "b", "c"))
    model = rj.Repairable(structure, Exponential([1e-12, 1e-4, 1e-4, 1e-4]), REPAIR)
    result = restart(key, model, 500_000)
    assert result.status == rj.Status.COLLAPSED
    assert result.interval()[1] > 2e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"retrials": 3}, "thresholds"),
        ({"thresholds": [2, 1]}, "increasing"),
        ({"thresholds": [1], "retrials": 2.5}, "whole number"),
        ({"importance": "fractoin"}, "fraction"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rj.ModelError, match=message):
        restart.prepare(groups(2, 1, Exponential(1e-3), REPAIR), **options)
