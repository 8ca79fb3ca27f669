import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rarejax as rj
from rarejax.lifetime.hierarchy import Hierarchy, listed_sets
from rarejax.structure.set_kernel import SetKernel


def test_the_last_level_in_use_takes_all_the_remaining_sets():
    sets = listed_sets(rj.Structure.from_cut_sets([[0], [1], [2]]))
    kernel = SetKernel.of(sets, list(np.arange(3)[:, None]))
    hierarchy = Hierarchy(kernel, np.array([1, 2, 3]), survival=None)
    times = np.array([[30.0], [20.0], [10.0]])
    lifetimes = jax.jit(Hierarchy.coarse_and_fine)
    assert np.ravel(lifetimes(hierarchy, times, level=1, is_last=False)).tolist() == [30, 20]
    assert np.ravel(lifetimes(hierarchy, times, level=1, is_last=True)).tolist() == [30, 10]


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([7, 300]), st.booleans())
def test_the_kernel_with_ties_and_many_components(seed, components, paths):
    rng = np.random.default_rng(seed)
    short_sets = [rng.choice(components, rng.integers(1, 8), replace=False) for _ in range(39)]
    sets = [range(components), *short_sets]
    build = rj.Structure.from_path_sets if paths else rj.Structure.from_cut_sets
    kernel = SetKernel.of(listed_sets(build(sets)), [np.arange(9), np.arange(9, 40)])
    times = rng.integers(0, rng.choice([4, 10**6]), (components, 16)).astype(float)

    within_set = np.min if paths else np.max
    across_sets = np.max if paths else np.min
    of_each_set = np.array([within_set(times[list(members)], 0) for members in sets])
    expected = [across_sets(of_each_set[:9], 0), across_sets(of_each_set, 0)]
    np.testing.assert_array_equal(jax.jit(SetKernel.lifetimes)(kernel, times, 1, 2), expected)
