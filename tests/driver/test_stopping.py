"""The rule for stopping."""

import numpy as np
import pytest

from rarejax.core.estimate import from_summary
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal
from rarejax.core.summary import Mean
from rarejax.driver.stopping import Schedule
from tests.checks import assert_covers, assert_unbiased


def test_stopping_adds_no_bias():
    """With two hits in each block, stopping as soon as the error is 20% would be 4% high."""
    rng, values = np.random.default_rng(0), []
    blocks = [
        from_summary("crude", Mean(Moments.of_hits(k, 1000), low=0.0, high=1.0), 1000)
        for k in range(40)
    ]
    for _ in range(600):
        schedule = Schedule(Goal("probability", rtol=0.2))
        while not schedule.finished:
            schedule = schedule.after(blocks[rng.binomial(1000, 2e-3)])
        result = schedule.result()
        assert result.ok and result.rel_error <= 0.2
        values.append([result.value, *result.interval()])
    values, low, high = np.transpose(values)
    assert_unbiased(values, 2e-3)
    assert_covers(low, high, 2e-3)


@pytest.mark.parametrize(("blocks", "drawn"), [(8, 8), (2, 5)])
def test_a_length_fixed_by_the_planner_is_kept_whole_and_extended_if_short(blocks, drawn):
    block = from_summary("crude", Mean(Moments.of_hits(100, 10**6), low=0.0, high=1.0), 10**6)
    schedule = Schedule(Goal("probability", rtol=0.048), target=blocks, piloting=False)
    while not schedule.finished:
        schedule = schedule.after(block)
    result = schedule.result()
    assert result.ok and result.n_evals == drawn * 10**6
    assert result.rel_error == pytest.approx((100 * drawn) ** -0.5, rel=1e-3)
