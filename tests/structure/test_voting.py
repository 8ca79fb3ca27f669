"""The circuits of large votes."""

import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import rarejax as rj
from rarejax.structure import voting
from rarejax.structure.circuit import CircuitWithAdders
from rarejax.structure.structure import analysis_of


def add(a, b, c=False):
    return voting.Sum(digit=a ^ b ^ c, carry=a & b | c & (a ^ b))


@settings(max_examples=60)
@given(some.integers(2, 70).flatmap(lambda n: some.tuples(some.integers(1, n), some.just(n))))
def test_sorting_and_adding_count_alike(vote):
    k, n = vote
    # Every count from 0 to n, each in ten random places.
    in_order = np.arange(n)[:, None] < np.arange(n + 1).repeat(10)
    values = list(np.random.default_rng(0).permuted(in_order, axis=0))
    expected = in_order.sum(0) >= k
    joins = operator.or_, operator.and_
    assert np.array_equal(voting.by_sorting(k, values, *joins), expected)
    assert np.array_equal(voting.by_adding(k, values, add, *joins), expected)


@pytest.mark.parametrize("k", [40, 170])
def test_a_large_vote_has_a_short_kernel_for_bits_and_still_gives_times(k):
    n = 200
    kernel = analysis_of(rj.any_of(rj.at_least(k, range(n)), rj.all_of(n, n + 1))).kernel
    assert isinstance(kernel, CircuitWithAdders) and kernel.size_for_bits < 8 * n

    times = np.random.default_rng(0).random((n + 2, 500))
    expected = np.minimum(np.sort(times[:n], axis=0)[k - 1], times[n:].max(0))
    np.testing.assert_array_equal(kernel.lifetime(times), expected)
    np.testing.assert_array_equal(kernel.fails(times < k / n), expected < k / n)
