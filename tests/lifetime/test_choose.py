import pytest

import rarejax as rj
from rarejax.core.registry import Goal
from rarejax.lifetime.choose import choose
from tests.checks import assert_agrees
from tests.lifetime.models import PAIR
from tests.problems.lifetime import ROWS, model_of


def test_a_small_system_is_solved_or_else_sampled_as_a_circuit(key):
    assert choose(key, PAIR, Goal("mttf"), {}).method == "exact"
    plan = choose(key, PAIR, Goal("mttf", exact_allowed=False), {})
    assert plan.method == "crude"
    assert plan.options["factored"]


@pytest.mark.slow
def test_the_smallest_reference_system(key):
    model = model_of("grown-20")
    mean = ROWS["grown-20"]["mean"]
    assert_agrees(rj.estimate(key, model, measure="mttf"), mean, rtol=1e-9)
    sampled = rj.estimate(key, model, measure="mttf", method="mlmc", rtol=0.002, max_seconds=None)
    assert_agrees(sampled, mean)
