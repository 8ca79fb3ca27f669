import jax
import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.repairable.importance_function import importance_of_counts
from tests.repairable.systems import groups

LAWS = Exponential(1e-3), Exponential(1.0)


def importance(function, model, states):
    failed = np.array(states, np.int32).T
    return jax.jit(lambda failed: importance_of_counts(function, model, None, failed))(failed)


def test_the_second_example_of_the_source():
    """One of 2, two of 4 and three of 6 failed units are equally important as fractions."""
    model = groups([6, 4, 2], 1, *LAWS)
    states = [[0, 0, 0], [3, 0, 0], [0, 2, 0], [0, 0, 1], [6, 0, 0]]
    np.testing.assert_allclose(importance("fraction", model, states), [0, 0.5, 0.5, 0.5, 1])
    np.testing.assert_allclose(importance("remaining", model, states), [0, 0, 0, 1, 2])


def test_a_structure_counts_within_its_cut_sets():
    model = rj.Repairable(rj.any_of(rj.all_of("a", "b"), rj.all_of("c", "d", "e")), *LAWS)
    states = [[1, 0, 0, 0, 0], [0, 0, 1, 1, 0]]
    np.testing.assert_allclose(importance("fraction", model, states), [1 / 2, 2 / 3])


def test_a_function_must_give_one_number():
    with pytest.raises(rj.ModelError, match="one number"):
        importance(lambda failed: failed, groups([2, 2], 1, *LAWS), [[0, 0]])
