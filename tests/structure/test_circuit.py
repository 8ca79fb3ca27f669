"""The compiled structure function."""

import equinox as eqx
import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as some

import rarejax as rj
from rarejax.structure.structure import analysis_of
from tests.logic import random_tree, states

seeds = some.integers(0, 10**6)


@settings(max_examples=12)
@given(seeds, some.booleans())
def test_kernel_matches_enumeration(seed, coherent):
    structure, table = random_tree(seed, coherent=coherent)
    np.testing.assert_array_equal(
        eqx.filter_jit(analysis_of(structure).kernel.fails)(states(8)), table
    )


def test_compiled_size_does_not_follow_the_number_of_gates(key):
    def size(gates):
        model = rj.System(random_tree(1, n=gates, gates=gates)[0], 0.1)
        return len(
            jax.jit(lambda m: rj.system.crude(key, m, 10**6).value)
            .lower(model)
            .as_text()
            .splitlines()
        )

    assert size(2000) < 1.1 * size(50)
