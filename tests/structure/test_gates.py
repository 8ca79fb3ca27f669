"""Threshold gates."""

import itertools

import pytest

from rarejax.structure.gates import FALSE, TRUE, Builder, component, counting_steps, negation


@pytest.mark.parametrize("count", range(1, 7))
def test_the_counting_steps_decide_every_vote(count):
    for k, args in itertools.product(range(1, count + 1), itertools.product([0, 1], repeat=count)):
        reached = [1] + [0] * k
        for i, j in counting_steps(k, count):
            reached[j] |= reached[j - 1] & args[i]
        assert reached[k] == (sum(args) >= k)


def test_a_builder_folds_constants_and_shares_equal_gates():
    builder = Builder(2)
    a = component(0)
    b = component(1)
    assert builder.any_of([a, negation(a)]) == TRUE
    assert builder.all_of([a, FALSE]) == FALSE
    assert builder.at_least(2, [a, TRUE]) == a
    assert builder.all_of([a, b]) == builder.all_of([b, a, a])
    assert len(builder) == 1
