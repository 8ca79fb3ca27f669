import pytest

import rarejax as rj
from rarejax.degradation import combined, splitting
from tests.checks import assert_agrees
from tests.degradation.models import SLOW_SHOCK, SLOW_SHOCK_PROBABILITY


def test_the_chosen_factors_give_the_reference_value(key):
    assert_agrees(combined(key, SLOW_SHOCK, 20_000), SLOW_SHOCK_PROBABILITY)


def test_the_preparation_of_splitting_has_no_integrand(key):
    with pytest.raises(rj.ModelError, match=r"combined\.prepare"):
        combined(key, SLOW_SHOCK, 10, prepared=splitting.prepare(SLOW_SHOCK, factors=1))
