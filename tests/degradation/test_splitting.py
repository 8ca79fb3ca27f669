import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.degradation import splitting
from rarejax.degradation.splitting_tree import grow_trees
from rarejax.dist import Exponential
from tests.checks import assert_agrees
from tests.degradation.models import SLOW_SHOCK, SLOW_SHOCK_PROBABILITY, THREE_STAGES


def test_the_chosen_factors_give_the_reference_value(key):
    assert_agrees(splitting(key, SLOW_SHOCK, 20_000), SLOW_SHOCK_PROBABILITY)


def test_paths_split_before_the_stage_that_makes_the_variance():
    narrow_then_wide = rj.Degradation([Exponential(100.0), Exponential(1.0)], Exponential(1.0))
    assert splitting.prepare(narrow_then_wide).factors[1] > 1


def test_a_traced_model_splits_at_its_last_two_stages():
    assert jax.eval_shape(splitting.prepare, THREE_STAGES).factors == (1, 2, 2)


def test_leaves_share_the_times_of_their_ancestors(key):
    _, times = jax.jit(lambda key: grow_trees(key, THREE_STAGES, (1, 2, 3), trees=4))(key)
    by_tree = np.reshape(times, (3, 6, 4)).transpose(2, 0, 1)
    for tree in by_tree:
        assert [len(np.unique(stage)) for stage in tree] == [1, 2, 6]
    assert len(np.unique(times)) == 4 * (1 + 2 + 6)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ((2, 2), "each of the 3 exposed stages"),
        ((2, 0, 2), "Each of factors"),
        (100, "Split less"),
    ],
)
def test_mistakes_in_the_factors_are_named(key, factors, message):
    with pytest.raises(rj.ModelError, match=message):
        splitting(key, THREE_STAGES, 10, factors=factors)
