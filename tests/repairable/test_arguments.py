import pytest

import rarejax as rj
from rarejax.dist import Exponential, Normal
from rarejax.repairable.arguments import priority_ranks

LIFE = Exponential(1e-3)
REPAIR = Exponential(1.0)
PAIR = rj.parallel("a", "b")
groups = rj.Repairable.from_groups


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: groups([2], [3], LIFE, REPAIR), "only 2"),
        (lambda: groups([2, 2], [1, 1, 1], LIFE, REPAIR), "2 types"),
        (lambda: groups(2.5, 1, LIFE, REPAIR), "whole number"),
        (lambda: groups(2, 1, LIFE, REPAIR, standby="clod"), "'cold'"),
        (lambda: groups(2, 1, LIFE, REPAIR, standby="warm"), "dormancy"),
        (lambda: groups(2, 1, LIFE, REPAIR, crews=-1), "crews"),
        (lambda: groups(2, 1, LIFE, REPAIR, time=-1), "time"),
        (lambda: groups(2, 1, 0.1, REPAIR), "not numbers"),
        (lambda: groups(2, 1, LIFE, Normal(1, 1)), "Truncated"),
        (lambda: groups(2, 1, LIFE, REPAIR, propagation={(0, 0): 2}), "between 0 and 1"),
        (lambda: rj.Repairable(PAIR, LIFE, REPAIR, priority=["A"]), "Did you mean 'a'"),
        (lambda: rj.Repairable(PAIR, LIFE, REPAIR, propagation={("a", "a"): 0.1}), "itself"),
        (lambda: rj.Repairable(rj.not_("a"), LIFE, REPAIR), "every component works"),
        (lambda: rj.Repairable(rj.System(PAIR, 0.1), LIFE, REPAIR), "from_system"),
        (lambda: rj.Repairable.from_system(rj.System(PAIR, 0.1), REPAIR), "needs a lifetime"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(rj.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    ("priority", "order"), [("critical", ["valve", "a", "b"]), (("b",), ["b", "a", "valve"])]
)
def test_fixed_priorities_rank_the_components(priority, order):
    structure = rj.any_of(rj.all_of("a", "b"), "valve")
    rank = dict(zip(structure.names, priority_ranks(structure, priority), strict=True))
    assert sorted(rank, key=rank.get) == order
