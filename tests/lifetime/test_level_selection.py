import math

import numpy as np
import pytest

import rarejax as rj
from rarejax.dist import Exponential
from rarejax.lifetime import mlmc
from rarejax.lifetime.hierarchy import listed_sets
from rarejax.lifetime.level_selection import by_likelihood, by_source
from tests.lifetime.models import long_list


def test_the_sources_levels_double():
    sizes = mlmc.prepare(long_list(), selection="source").sizes
    assert sizes.tolist() == [math.ceil(2999 / 2 ** (9 - level) + 1) for level in range(10)]


def test_the_default_levels_grow_fourfold():
    assert mlmc.prepare(long_list()).sizes.tolist() == [188, 750, 3000]


@pytest.mark.parametrize("select", [by_source, by_likelihood])
def test_every_set_is_in_one_level_and_the_weakest_comes_first(select):
    rates = np.where(np.arange(12) == 7, 100.0, 1.0)
    model = rj.System(rj.Structure.from_cut_sets([[i] for i in range(12)]), Exponential(rates))
    order = np.concatenate(select(model, listed_sets(model.structure)))
    assert sorted(order) == list(range(12))
    assert order[0] == 7
