import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarejax as rj
from rarejax.dist import Exponential, LogNormal, Weibull
from rarejax.repairable.model import MEASURES
from tests.reference import row_id, rows
from tests.repairable.answers import by_matrix, model_of, one_crew

exact, groups = rj.repairable.exact, rj.Repairable.from_groups
SOLVABLE = (
    "one-type-20",
    "three-types-20",
    "three-types-8-weibull-erlang",
    "cold-standby-6",
    *(f"one-type-10-{measure}" for measure in MEASURES[1:]),
)


@pytest.mark.parametrize(
    "row", [row for row in rows("repairable") if row["name"] in SOLVABLE], ids=row_id
)
def test_reference(row, key):
    result = rj.estimate(key, model_of(row), measure=row["measure"])
    assert result.ok and result.method == "exact"
    assert result.value == pytest.approx(row["exact"], rel=1e-9, abs=0)


@pytest.mark.parametrize(("standby", "expected"), [("cold", 4.996668e-7), ("hot", 9.990006e-7)])
def test_a_spare_without_repair(standby, expected):
    model = groups(2, 1, Exponential(1e-3), None, standby=standby, time=1)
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
    fail, mend, (pace, own, other) = numbers[:2], 3 * np.array(numbers[2:4]), numbers[4:]
    shared = {"priority": priority, "propagation": {(0, 0): own, (0, 1): other}}
    model = groups(
        [3, 2], 1, Exponential(fail), Exponential(mend), crews, "warm", 2.0, dormancy=pace, **shared
    )
    expected = by_matrix([3, 2], [1, 1], fail, mend, crews, 2.0, pace, **shared)[measure]
    assert exact(model, measure=measure).value == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("measure", ["unavailability", "mtbf"])
def test_a_structure_agrees_with_its_groups(measure):
    structure = rj.series(rj.k_of_n(2, 0, 1, 2), rj.parallel(3, 4))
    life = Weibull(2.0, [50.0] * 3 + [20.0] * 2)
    by_units = exact(rj.Repairable(structure, life, LogNormal()), measure=measure).value
    expected = by_matrix([3, 2], [2, 1], 1 / life.mean[2:4], [np.exp(-0.5)] * 2, 5, 1.0)[measure]
    assert by_units == pytest.approx(expected, rel=1e-9)


def test_the_gradient_keeps_its_digits_at_1e_42():
    model = groups(20, 1, Exponential(1e-3), Exponential(1.0), 1)
    slope = jax.grad(lambda m: exact(m).log_value)(model)
    weights = np.cumprod([1.0, *(1e-3 * np.arange(20, 0, -1))])
    assert slope.repair.rate[0] == pytest.approx(
        weights @ np.arange(21) / weights.sum() - 20, rel=1e-10
    )
    assert np.exp(exact(model).log_value) == pytest.approx(
        one_crew(20, 1e-3, Exponential(1.0)), rel=1e-7, abs=0
    )
    with jax.enable_x64(False):
        assert (
            exact(groups(20, 1, Exponential(1e-3), Exponential(1.0), 1)).status
            == rj.Status.PRECISION
        )
