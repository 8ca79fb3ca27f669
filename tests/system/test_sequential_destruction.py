"""Sequential destruction."""

import rarejax as rj
from tests.checks import assert_covers
from tests.system.bridge import runs


def test_a_sample_without_the_orders_that_matter_is_not_trusted(key):
    model = rj.System(rj.any_of(rj.at_least(3, range(60)), rj.all_of(60, 61)), 1e-9)
    exact = rj.estimate(key, model).value
    assert_covers(*runs(rj.system.sequential_destruction, model, 100, 40).interval(), exact)
