import operator

import pytest
import scipy.stats

import rarejax as rj
from rarejax.limit_state import BlackBox, threshold
from tests.checks import assert_agrees
from tests.limit_state.models import BOX_CORRELATION, BOX_INPUTS, Counted, standard_model


def test_the_threshold_that_a_black_box_exceeds(key):
    counted = Counted(operator.itemgetter(1))
    box = BlackBox(counted, vectorized=True)
    model = rj.LimitState.exceedance(box, BOX_INPUTS, 0.0, BOX_CORRELATION)
    result = threshold(key, model, 1e-7, rtol=0.2)
    assert_agrees(result, scipy.stats.gumbel_r(1.0, 0.4).isf(1e-7))
    assert result.n_evals == counted.calls
    assert result.std_error < 0.25 * 0.4


def test_the_value_that_a_margin_falls_below(key):
    result = threshold(key, standard_model(lambda x: x[0]), 1e-4, rtol=0.1)
    assert_agrees(result, scipy.stats.norm.ppf(1e-4))


def test_the_probability_is_a_fraction(key):
    with pytest.raises(rj.ModelError, match="probability"):
        threshold(key, standard_model(lambda x: x[0]), 1.5)
