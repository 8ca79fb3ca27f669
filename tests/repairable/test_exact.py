import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarejax as rj
from rarejax.dist import Constant, Exponential, LogNormal, Weibull
from rarejax.repairable import exact
from tests.problems.repairable import model_of, one_crew
from tests.reference import row_id, rows
from tests.repairable.dense_generator import DenseChain
from tests.repairable.systems import groups

SOLVABLE = (
    "one-type-20",
    "three-types-20",
    "three-types-8-weibull-erlang",
    "cold-standby-6",
    "one-type-10-unreliability",
    "one-type-10-mtbf",
    "one-type-10-mttf",
)
LIFE = Exponential(1e-3)
REPAIR = Exponential(1.0)


@pytest.mark.parametrize(
    "row", [row for row in rows("repairable") if row["name"] in SOLVABLE], ids=row_id
)
def test_reference(row, key):
    result = rj.estimate(key, model_of(row), measure=row["measure"])
    assert result.ok
    assert result.method == "exact"
    assert result.value == pytest.approx(row["exact"], rel=1e-9, abs=0)


@pytest.mark.parametrize(("standby", "expected"), [("cold", 4.996668e-7), ("hot", 9.990006e-7)])
def test_a_spare_without_repair(standby, expected):
    model = groups(2, 1, LIFE, None, standby=standby, time=1)
    assert exact(model, measure="unreliability").value == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("priority", "crews", "measure"),
    [
        (None, 1, "mtbf"),
        ("critical", 1, "unavailability"),
        ((1, 0), 2, "mttf"),
        (None, 2, "unreliability"),
    ],
)
@given(numbers=st.lists(st.floats(0.05, 0.95), min_size=7, max_size=7))
def test_policies_agree_with_a_dense_generator(priority, crews, measure, numbers):
    failure_rates = numbers[:2]
    repair_rates = 3 * np.array(numbers[2:4])
    policy = {
        "dormancy": numbers[4],
        "priority": priority,
        "propagation": {(0, 0): numbers[5], (0, 1): numbers[6]},
    }
    life = Exponential(failure_rates)
    model = groups([3, 2], 1, life, Exponential(repair_rates), crews, "warm", 2.0, **policy)
    chain = DenseChain([3, 2], [1, 1], failure_rates, repair_rates, crews, **policy)
    expected = chain.measures(time=2.0)[measure]
    assert exact(model, measure=measure).value == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("measure", ["unavailability", "mtbf"])
def test_a_structure_agrees_with_its_groups(measure):
    structure = rj.series(rj.k_of_n(2, 0, 1, 2), rj.parallel(3, 4))
    life = Weibull(2.0, [50.0] * 3 + [20.0] * 2)
    by_units = exact(rj.Repairable(structure, life, LogNormal()), measure=measure)
    chain = DenseChain([3, 2], [2, 1], 1 / life.mean[2:4], [np.exp(-0.5)] * 2, crews=5)
    assert by_units.value == pytest.approx(chain.measures(time=1.0)[measure], rel=1e-9)


@pytest.mark.slow
def test_the_value_and_its_gradient_keep_their_digits_at_1e_42():
    model = groups(20, 1, LIFE, REPAIR, crews=1)
    expected = one_crew(20, 1e-3, REPAIR)
    assert np.exp(exact(model).log_value) == pytest.approx(expected, rel=1e-7, abs=0)

    gradient = jax.grad(lambda model: exact(model).log_value)(model)
    weights = np.cumprod([1.0, *(1e-3 * np.arange(20, 0, -1))])
    mean_failed = weights @ np.arange(21) / weights.sum()
    assert gradient.repair.rate[0] == pytest.approx(mean_failed - 20, rel=1e-10)


def test_float32_says_that_it_cannot_hold_1e_42():
    with jax.enable_x64(False):
        assert exact(groups(20, 1, LIFE, REPAIR, crews=1)).status == rj.Status.PRECISION


@pytest.mark.parametrize(
    ("model", "measure", "message"),
    [
        (groups(2, 1, LIFE, None), "unavailability", "no steady state"),
        (groups(2, 1, LIFE, REPAIR), "unreliability", "time="),
        (groups(2, 1, LIFE, Constant(1), crews=1), "unavailability", "exponential"),
        (groups([9] * 4, 1, LIFE, REPAIR, crews=1), "unavailability", "max_states"),
    ],
)
def test_what_cannot_be_solved_is_named(model, measure, message):
    with pytest.raises(rj.ModelError, match=message):
        exact(model, measure=measure)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crews", "measure", "as_groups"),
    [
        (1, "mttf", True),
        (1, "unreliability", True),
        (None, "mtbf", True),
        (None, "mtbf", False),
        (None, "unavailability", False),
    ],
)
def test_second_derivatives_follow_the_first(crews, measure, as_groups):
    def log_value(rate):
        laws = Exponential(rate), Exponential(1.0)
        if as_groups:
            model = rj.Repairable.from_groups(3, 2, *laws, crews, time=5.0)
        else:
            model = rj.Repairable(rj.at_least(2, range(3)), *laws, crews, 5.0)
        return rj.repairable.exact(model, measure=measure).log_value

    slope = jax.jit(jax.grad(log_value))
    by_difference = (slope(0.1 + 1e-6) - slope(0.1 - 1e-6)) / 2e-6
    assert float(jax.hessian(log_value)(0.1)) == pytest.approx(float(by_difference), rel=1e-5)
