import pytest

import rarejax as rj
from rarejax.degradation import compare_repair_stages
from tests.checks import assert_agrees
from tests.degradation.models import THREE_STAGES, closed_forms, exponential_process

FOUR_STAGES = exponential_process(0.3, count=4)


@pytest.mark.slow
def test_repair_stages_are_compared_by_cost(key):
    comparison = compare_repair_stages(
        key,
        exponential_process(0.3),
        repair_cost=1.0,
        failure_cost=300.0,
        downtime_cost=2.0,
        stages=[3, 5],
        n=20_000,
    )
    exact = {}
    for stage, cost_rate in comparison.cost_rates.items():
        cycle = closed_forms(exponential_process(0.3, count=stage))
        cost_of_cycle = 1 + 299 * cycle["probability"]
        exact[stage] = cost_of_cycle / cycle["cycle_length"] + 2 * cycle["unavailability"]
        assert_agrees(cost_rate, exact[stage])
    assert comparison.contenders == (comparison.best,) == (min(exact, key=exact.get),)
    assert "best" in repr(comparison)


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (THREE_STAGES, {}, "from_process"),
        (FOUR_STAGES, {"stages": [2]}, "from 3 to 4"),
        (FOUR_STAGES, {"repair_cost": {3: 1.0}}, "no entry for stage 4"),
        (FOUR_STAGES, {"failure_cost": -1}, "failure_cost"),
    ],
)
def test_mistakes_are_named(key, model, changes, message):
    options = {"repair_cost": 1, "failure_cost": 2} | changes
    with pytest.raises(rj.ModelError, match=message):
        compare_repair_stages(key, model, **options)
