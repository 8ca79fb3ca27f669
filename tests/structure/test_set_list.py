"""Structures given as lists of sets."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as some

import rarejax as rj
from tests.logic import probability, random_tree

seeds = some.integers(0, 10**6)


def exact(structure, p):
    return rj.estimate(jax.random.key(0), rj.System(structure, p), method="exact").value


@settings(max_examples=60)
@given(seeds)
def test_lists_of_sets_give_the_same_system(seed):
    structure, table = random_tree(seed)
    cuts = structure.cut_sets()
    for other in (
        rj.Structure.from_cut_sets([*cuts, cuts[0] | cuts[-1]]),
        rj.Structure.from_path_sets(structure.path_sets()),
    ):
        np.testing.assert_allclose(
            exact(other, 0.3), probability(table, np.full(8, 0.3)), rtol=1e-12
        )
        assert set(other.cut_sets()) == set(cuts)
