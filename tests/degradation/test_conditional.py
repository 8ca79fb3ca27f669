import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.degradation import conditional, importance_sampling, splitting
from rarejax.degradation._conditional import log_equation_6, longest_stage_terms
from rarejax.degradation.model import failure_event
from rarejax.dist import Constant
from tests.checks import assert_agrees
from tests.degradation.models import (
    SLOW_SHOCK,
    SLOW_SHOCK_PROBABILITY,
    THREE_STAGES,
    UNIT_TIME,
    hundred_stages,
)

# Two samples of three stages. In the first the shock is the harder condition on a stage, and in the
# second being the longest is.
TIMES = np.array([[1.0, 1.0], [2.0, 2.0], [4.0, 4.0]])
SHOCKS = np.array([10.0, 3.5])


def test_equation_6_by_hand():
    log_terms = jax.jit(log_equation_6)(failure_event(THREE_STAGES), TIMES[:2], SHOCKS)
    np.testing.assert_allclose(np.exp(log_terms), 3 * np.exp([-(10 - 3), -2.0]))


def test_each_stage_must_outlast_the_shock_and_the_other_stages():
    terms = jax.jit(longest_stage_terms)(failure_event(THREE_STAGES), TIMES, SHOCKS)
    np.testing.assert_allclose(terms.needed, [[4, 4], [5, 4], [7, 2]])
    np.testing.assert_allclose(terms.log_probability, -terms.needed)
    np.testing.assert_array_equal(terms.is_longest, TIMES == 4)


@pytest.mark.parametrize(("integrate", "named"), [("stage", "longest stage"), ("shock", "shock")])
def test_either_integrand_gives_the_reference_value(key, integrate, named):
    result = rj.estimate(key, SLOW_SHOCK, integrate=integrate, rtol=0.05, max_seconds=None)
    assert_agrees(result, SLOW_SHOCK_PROBABILITY)
    assert result.method == "conditional"
    assert f"The {named} is integrated out." in result.reason


@pytest.mark.slow
def test_light_tails_are_out_of_range_and_heavy_ones_are_not(key):
    assert conditional(key, hundred_stages(1.0, 220.0), 4000).status == rj.Status.OUT_OF_RANGE
    assert conditional(key, hundred_stages(0.3, 1e6), 4000).ok


def test_a_constant_stage_cannot_be_integrated_out(key):
    with pytest.raises(rj.ModelError, match="constant"):
        conditional(key, rj.Degradation([Constant(1)], UNIT_TIME), 9, integrate="stage")


@pytest.mark.parametrize("other", [importance_sampling, splitting])
def test_the_preparation_of_another_method_is_refused(key, other):
    prepared = other.prepare(SLOW_SHOCK)
    with pytest.raises(rj.ModelError, match=r"conditional\.prepare"):
        rj.estimate(key, SLOW_SHOCK, method="conditional", prepared=prepared)
