import pytest

from rarejax.core.registry import Goal
from rarejax.dist import Constant, Exponential
from rarejax.repairable.choose import choose
from tests.repairable.systems import groups

LIFE = Exponential(1e-3)
REPAIR = Exponential(1.0)


@pytest.mark.parametrize(
    ("model", "measure", "method", "reason"),
    [
        (groups(3, 1, LIFE, REPAIR, crews=1), "mttf", "exact", "Markov chain"),
        (groups(3, 1, LIFE, Constant(1.0)), "mtbf", "exact", "solved by itself"),
        (groups(3, 1, LIFE, Constant(1.0), crews=1), "mtbf", "importance_sampling", "cycles"),
        (groups(3, 1, Constant(1.0), None), "mttf", "crude", "Without repair"),
        pytest.param(
            groups(30, 2, Exponential(0.3), Constant(1.0), crews=20),
            "unavailability",
            "restart",
            "most of the time",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_choice_and_its_reason(key, model, measure, method, reason):
    plan = choose(key, model, Goal(measure), {})
    assert plan.method == method
    assert reason in plan.reason


@pytest.mark.slow
def test_importance_sampling_falls_back_on_restart(key):
    plan = choose(key, groups(3, 1, LIFE, REPAIR), Goal("mttf", exact_allowed=False), {})
    assert plan.method == "importance_sampling"
    assert plan.fallback(Goal("mttf")).method == "restart"
