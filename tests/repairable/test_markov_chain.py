import numpy as np
import pytest

from rarejax.dist import Exponential
from rarejax.repairable.markov_chain import ChainTooLarge, enumerate_chain
from tests.repairable.systems import groups

ONE_TYPE = groups(3, 1, Exponential(0.1), Exponential(2.0), crews=1)


def test_one_type_is_a_birth_and_death_chain():
    chain = enumerate_chain(ONE_TYPE, 10, absorbing=False)
    rates = np.zeros((4, 4))
    rates[chain.source, chain.target] = chain.rates(ONE_TYPE)
    np.testing.assert_allclose(rates, np.diag([0.3, 0.2, 0.1], 1) + np.diag([2.0] * 3, -1))
    assert chain.down.tolist() == [False, False, False, True]


def test_an_absorbing_chain_leaves_out_the_failed_states():
    chain = enumerate_chain(ONE_TYPE, 10, absorbing=True)
    assert chain.down.tolist() == [False] * 3
    assert chain.source[chain.target == 3].tolist() == [2]


def test_a_priority_merges_the_orders_of_the_queue():
    def states(priority):
        model = groups([1, 1, 1], 1, Exponential(0.1), Exponential(2.0), 1, priority=priority)
        return len(enumerate_chain(model, 100, absorbing=False).down)

    assert states(None) == 1 + 3 + 6 + 6
    assert states([0, 1, 2]) == 1 + 3 + 6 + 3


def test_the_budget_of_states_is_kept():
    with pytest.raises(ChainTooLarge):
        enumerate_chain(ONE_TYPE, 3, absorbing=False)
