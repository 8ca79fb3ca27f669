import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import rarejax as rj
from rarejax.degradation.model import failure_event
from rarejax.dist import Constant, Exponential, Normal, Uniform
from tests.degradation.models import THREE_STAGES
from tests.degradation.models import UNIT_TIME as LAW


def process(**changes):
    arguments = {"exposed": 2, "restored": 1, "repair": LAW, "renewal": LAW} | changes
    return rj.Degradation.from_process([LAW] * 4, LAW, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LAW, LAW), "needs count"),
        ((LAW, LAW, 0), "count must be"),
        (([], LAW), "stages is empty"),
        (([LAW, LAW], LAW, 3), "count is 3"),
        (([LAW, Normal(5, 1)], LAW), r"stages\[1\] is a time.*Truncated"),
        (([LAW], Uniform(-1, 1)), "shock is a time"),
        (([LAW], 3.0), "shock must be a law"),
        (([Exponential([1, 2])], Exponential([1, 2, 3])), "do not broadcast"),
    ],
)
def test_mistakes_in_the_laws_are_named(arguments, message):
    with pytest.raises(rj.ModelError, match=message):
        rj.Degradation(*arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exposed": 4}, "exposed must be below"),
        ({"exposed": -1}, "exposed must be"),
        ({"restored": 3}, "restored must be at most"),
        ({"renewal": Constant(-1)}, "renewal is a time"),
    ],
)
def test_mistakes_in_the_process_are_named(changes, message):
    with pytest.raises(rj.ModelError, match=message):
        process(**changes)


def test_a_measure_of_the_cycle_needs_the_whole_process(key):
    with pytest.raises(rj.ModelError, match="from_process"):
        rj.estimate(key, THREE_STAGES, measure="mttf")


def test_arguments_are_kept_and_arrays_make_a_stack():
    model = rj.Degradation(scipy.stats.weibull_min(2.0), Constant([3.0, 4.0]), count=5)
    assert model.stack_shape == (2,)
    assert model.count == 5
    np.testing.assert_array_equal(model.stages.shape, [2.0, 2.0])
    assert process().repair.rate == 1.0


@given(st.integers(1, 6), st.integers(-1, 7), st.integers(-1, 7))
def test_only_ordered_stage_numbers_are_accepted(count, exposed, restored):
    is_ordered = 0 <= restored <= exposed < count
    try:
        rj.Degradation.from_process(LAW, LAW, exposed, restored, LAW, LAW, count=count)
    except rj.ModelError:
        assert not is_ordered
    else:
        assert is_ordered


@pytest.mark.parametrize(("shock", "is_impossible"), [(5.9, False), (6.0, True)])
def test_constant_stages_become_an_offset(shock, is_impossible):
    stages = [Constant(2.0), Uniform(0, 1), Constant(3.0)]
    event = failure_event(rj.Degradation(stages, Constant(shock)))
    assert (event.size, event.offset) == (1, 5.0)
    assert event.is_impossible == is_impossible


def test_a_tie_between_constants_is_a_failure():
    assert not failure_event(rj.Degradation([Constant(2.0)], Constant(2.0))).is_impossible
