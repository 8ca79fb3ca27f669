import numpy as np
import pytest

from rarejax.dist import Exponential
from rarejax.repairable.markov.enumeration import ChainTooLarge, enumerate_chain
from rarejax.repairable.markov.layout import Layout
from tests.repairable.systems import groups

ONE_TYPE = groups(3, 1, Exponential(0.1), Exponential(2.0), crews=1)


def chain_of(model, most=10_000, *, absorbing=False, depth=None):
    return enumerate_chain(
        Layout.of(model, in_long_run=False), most, absorbing=absorbing, depth=depth
    )


def test_one_type_is_a_birth_and_death_chain():
    chain = chain_of(ONE_TYPE)
    rates = np.zeros((4, 4))
    rates[chain.source, chain.target] = chain.rates(ONE_TYPE).transitions
    np.testing.assert_allclose(rates, np.diag([0.3, 0.2, 0.1], 1) + np.diag([2.0] * 3, -1))
    assert chain.down.tolist() == [False, False, False, True]


def test_an_absorbing_chain_leaves_out_the_failed_states():
    chain = chain_of(ONE_TYPE, absorbing=True)
    assert chain.down.tolist() == [False] * 3
    assert chain.source[chain.target == 3].tolist() == [2]


def test_a_truncated_chain_overflows_from_its_deepest_states():
    chain = chain_of(ONE_TYPE, depth=1)
    assert chain.rates(ONE_TYPE).overflow == pytest.approx([0.0, 0.2])


def test_a_priority_merges_the_orders_of_the_queue():
    def states(priority):
        return chain_of(
            groups([1, 1, 1], 1, Exponential(0.1), Exponential(2.0), 1, priority=priority)
        ).states

    assert states(None) == 1 + 3 + 6 + 6
    assert states([0, 1, 2]) == 1 + 3 + 6 + 3


@pytest.mark.parametrize("priority", [None, "critical"])
@pytest.mark.parametrize("crews", [1, 2, 4, None])
@pytest.mark.parametrize("counts", [[1] * 6, [2, 3, 4], [140, 1]])
def test_the_number_of_states_is_foreseen(counts, crews, priority):
    model = groups(counts, 1, Exponential(0.1), Exponential(2.0), crews, priority=priority)
    foreseen = Layout.of(model, in_long_run=True).states_by_level(absorbing=False).sum()
    assert 1 / 8 < foreseen / chain_of(model, 100_000).states < 8


def test_the_budget_of_states_is_kept():
    with pytest.raises(ChainTooLarge):
        chain_of(ONE_TYPE, 3)
