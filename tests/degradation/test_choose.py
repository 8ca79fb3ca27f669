import pytest

import rarejax as rj
from rarejax.core.registry import Goal
from rarejax.degradation import conditional
from rarejax.degradation.choose import choose
from rarejax.dist import Constant, Exponential
from tests.checks import assert_agrees
from tests.degradation.models import SLOW_SHOCK, THREE_STAGES
from tests.problems.degradation import model_of
from tests.reference import row_id, rows

# Every other pair of laws costs a compilation, and bench/degradation.py runs all the rows.
ROWS = [row for row in rows("degradation") if row["name"].startswith(("weibull", "pareto-uniform"))]


@pytest.mark.parametrize(
    ("model", "max_evals", "options", "method"),
    [
        (SLOW_SHOCK, None, {}, "conditional"),
        (SLOW_SHOCK, 1000, {}, "importance_sampling"),
        (THREE_STAGES, None, {}, "importance_sampling"),
        (SLOW_SHOCK, None, {"twist": "adaptive"}, "importance_sampling"),
        (SLOW_SHOCK, None, {"factors": 2}, "combined"),
    ],
    ids=["rare and steady", "small budget", "common", "twist given", "factors given"],
)
def test_the_choice_of_method(key, model, max_evals, options, method):
    assert choose(key, model, Goal("probability", max_evals=max_evals), options).method == method


def test_constant_stages_give_the_exact_answer(key):
    model = rj.Degradation(Constant(2.0), Exponential(1e-30), count=3)
    assert_agrees(rj.estimate(key, model, max_seconds=None), 6e-30, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=row_id)
def test_reference_rows(row, key):
    result = rj.estimate(key, model_of(row), max_seconds=None)
    assert_agrees(result, row["exact"])
    assert result.rel_error <= 0.01
    if "pareto-uniform" in row["name"]:
        assert result.method == "conditional"
        assert conditional.prepare(model_of(row)).variances[0] < 1
