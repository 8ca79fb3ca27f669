import pytest

import rarejax as rj
from rarejax.limit_state import crude
from tests.limit_state.models import polynomial


def test_no_hits_give_the_rule_of_three(key):
    result = crude(key, polynomial(9, -1, 0), 10_000)
    assert result.status == rj.Status.NO_HITS
    assert result.interval()[1] == pytest.approx(3.0e-4, rel=0.01)
