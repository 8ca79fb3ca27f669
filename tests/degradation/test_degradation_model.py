import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import rarejax as rj
from rarejax.degradation import compare_repair_stages, conditional, splitting
from rarejax.dist import Constant, Exponential, Normal, Uniform

LAW = Exponential(1.0)
RACE = rj.Degradation(LAW, LAW, 3)


def process(**changes):
    arguments = {"exposed": 2, "restored": 1, "repair": LAW, "renewal": LAW} | changes
    return rj.Degradation.from_process([LAW] * 4, LAW, **arguments)


def compare(key, model=None, **options):
    return compare_repair_stages(
        key, model or process(), **{"repair_cost": 1, "failure_cost": 2} | options
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: rj.Degradation(LAW, LAW), "needs count"),
        (lambda _: rj.Degradation(LAW, LAW, 0), "count must be"),
        (lambda _: rj.Degradation([], LAW), "stages is empty"),
        (lambda _: rj.Degradation([LAW, LAW], LAW, 3), "count is 3"),
        (lambda _: rj.Degradation([LAW, Normal(5, 1)], LAW), r"stages\[1\] is a time.*Truncated"),
        (lambda _: rj.Degradation([LAW], Uniform(-1, 1)), "shock is a time"),
        (lambda _: rj.Degradation([LAW], 3.0), "shock must be a law"),
        (
            lambda _: rj.Degradation([Exponential([1, 2])], Exponential([1, 2, 3])),
            "do not broadcast",
        ),
        (lambda _: process(exposed=4), "exposed must be below"),
        (lambda _: process(exposed=-1), "exposed must be"),
        (lambda _: process(restored=3), "restored must be at most"),
        (lambda _: process(renewal=Constant(-1)), "renewal is a time"),
        (lambda key: rj.estimate(key, RACE, measure="mttf"), "from_process"),
        (lambda key: splitting(key, RACE, 10, factors=(2, 2)), "each of the 3 exposed stages"),
        (lambda key: splitting(key, RACE, 10, factors=(2, 0, 2)), "Each of factors"),
        (lambda key: splitting(key, RACE, 10, factors=100), "Split less"),
        (lambda key: rj.estimate(key, RACE, twist="exponentiel"), "Did you mean 'exponential'"),
        (
            lambda key: conditional(key, rj.Degradation([Constant(1)], LAW), 9, integrate="stage"),
            "constant",
        ),
        (lambda key: compare(key, RACE), "from_process"),
        (lambda key: compare(key, stages=[2]), "from 3 to 4"),
        (lambda key: compare(key, repair_cost={3: 1.0}), "no entry for stage 4"),
        (lambda key: compare(key, failure_cost=-1), "failure_cost"),
    ],
)
def test_mistakes_are_named(call, message, key):
    with pytest.raises(rj.ModelError, match=message):
        call(key)


def test_arguments_are_kept_and_arrays_make_a_stack():
    model = rj.Degradation(scipy.stats.weibull_min(2.0), Constant([3.0, 4.0]), count=5)
    assert model.stack_shape == (2,) and model.count == 5
    np.testing.assert_array_equal(model.stages.shape, [2.0, 2.0])
    assert process().repair.rate == 1.0


@given(st.integers(1, 6), st.integers(-1, 7), st.integers(-1, 7))
def test_only_ordered_stage_numbers_are_accepted(count, exposed, restored):
    try:
        rj.Degradation.from_process(LAW, LAW, exposed, restored, LAW, LAW, count=count)
    except rj.ModelError:
        assert not 0 <= restored <= exposed < count
    else:
        assert 0 <= restored <= exposed < count
