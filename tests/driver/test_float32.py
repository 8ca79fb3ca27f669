"""Sampling in float32 gives the right answer, or says that it cannot."""

import numpy as np
import pytest
import scipy.stats

import rarejax as rj
from rarejax.dist import Constant, Exponential, Normal, Uniform
from tests.checks import assert_agrees
from tests.driver.voter import VOTE, vote
from tests.problems import stacks

FLOAT32 = {"dtype": "float32", "max_seconds": None}
tail = scipy.stats.norm.sf


def gap(x, limit):
    return limit - x[0]


def test_another_type_is_refused(key):
    with pytest.raises(rj.ModelError, match="dtype must be 'float64' or 'float32'"):
        rj.estimate(key, rj.System(VOTE, 0.1), dtype="float16")


def test_an_exact_answer_keeps_float64(key):
    assert rj.estimate(key, rj.System(VOTE, 1e-60), **FLOAT32).value == pytest.approx(3e-120)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, options, exact",
    [
        (rj.System(VOTE, 0.01), {"method": "dagger"}, vote(0.01)),
        (
            rj.System(rj.series("a", "b"), Exponential(0.5)),
            {"method": "crude", "measure": "mttf"},
            1.0,
        ),
        (
            rj.Repairable.from_groups(3, 1, Exponential(0.05), Exponential(1.0)),
            {"method": "sampling"},
            (0.05 / 1.05) ** 3,
        ),
        (
            rj.Degradation(Exponential(1.0), Constant(107.0), 5),
            {"rtol": 0.001},
            scipy.stats.gamma(5).sf(107),
        ),
    ],
    ids=["system", "lifetime", "repairable", "degradation at 1e-40"],
)
def test_each_family_agrees_with_the_exact_answer(key, model, options, exact):
    result = rj.estimate(key, model, **options, **FLOAT32)
    assert_agrees(result, exact)
    assert result.value.dtype == np.float64


@pytest.mark.slow
def test_only_the_members_that_cancel_too_many_digits_are_flagged(key):
    """The margin is 4 - Z in all of them, as the difference of two ever larger numbers."""
    means = np.repeat([0.0, 1.0, 1e2, 1e5, 1e6, 1e8], 8)
    model = rj.LimitState(gap, [Normal(0.0, 1.0)], args=1.0)
    stack = rj.sweep(model, {"inputs[0].mean": means, "args": means + 4})
    result = rj.estimate(key, stack, **FLOAT32)
    # At 1e8 the run collapses, and a short one of the member's own may then be drawn in float64.
    assert np.all(result.status[np.isin(means, (1e5, 1e6))] == rj.Status.PRECISION)
    assert np.all(result.ok[means <= 1e2])
    low, high = result.interval(0.99999)
    assert np.all((low <= tail(4)) & (tail(4) <= high))


@pytest.mark.slow
def test_whole_numbers_that_cancel_are_flagged(key):
    model = rj.Degradation([Constant(1.0), Exponential(1e6)], Uniform(1.0, 1.0 + 2e-6))
    options = {"method": "crude", "rtol": 5e-4}
    assert rj.estimate(key, model, **options, **FLOAT32).status == rj.Status.PRECISION


@pytest.mark.slow
def test_a_power_of_a_negative_number_is_not_taken_for_rounding(key):
    model = rj.LimitState(lambda x: 9.0 - x[0] ** 2.0, [Normal(0.0, 1.0)])
    assert_agrees(rj.estimate(key, model, method="crude", rtol=0.005, **FLOAT32), 2 * tail(3))


@pytest.mark.slow
def test_an_error_finer_than_float32_is_flagged(key):
    claims = rj.Degradation(rj.dist.Lomax(2.0), Constant(1e4), 5)
    assert rj.estimate(key, claims, rtol=2e-7, **FLOAT32).status == rj.Status.PRECISION


@pytest.mark.slow
def test_the_intervals_of_a_stack_cover(key):
    stack, exact, _ = stacks.fragility(400)
    result = rj.estimate(key, stack, rtol=0.02, **FLOAT32)
    low, high = result.interval()
    assert result.ok.all()
    assert np.mean((low <= exact) & (exact <= high)) > 0.9
