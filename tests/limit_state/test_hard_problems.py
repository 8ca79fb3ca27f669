import pytest

import rarejax as rj
from tests.checks import assert_agrees
from tests.problems.hard.limit_state import PROBLEMS

pytestmark = pytest.mark.slow

BY_NAME = {problem.name: problem for problem in PROBLEMS}
SERIES_SYSTEMS = ("ar1_200", "walk_250", "oscillator_1000", "series_200", "members_200")


def solved(name, key):
    problem = BY_NAME[name]
    return rj.estimate(key, problem.model(), max_seconds=None, **problem.options)


@pytest.mark.parametrize("name", BY_NAME)
def test_each_reaches_five_percent(name, key):
    result = solved(name, key)
    assert_agrees(result, BY_NAME[name].exact, sigmas=4)
    assert result.rel_error <= 0.05
    if name in SERIES_SYSTEMS:
        assert result.n_evals < 50_000
    assert result.n_evals <= BY_NAME[name].options.get("max_evals", 10**7)


def test_members_in_unlike_units_cost_what_a_chain_does(key):
    chain = solved("series_200", key)
    members = solved("members_200", key)
    assert members.n_evals == pytest.approx(chain.n_evals, rel=0.1)
