import rarejax as rj
from rarejax.io.entries import Entry, merged, overridden
from rarejax.io.place import Place

FIRST = Place("first.csv")
SECOND = Place("second.csv")
REPAIR = rj.dist.Exponential(0.5)


def test_rows_of_equal_rank_complete_each_other():
    entries = merged([("A", Entry(0.1, None, FIRST)), ("A", Entry(0.1, REPAIR, SECOND))])
    assert entries == {"A": Entry(0.1, REPAIR, FIRST)}


def test_an_override_replaces_only_what_it_states():
    entries = overridden({"A": Entry(0.1, REPAIR, FIRST)}, {"A": Entry(0.2, None, SECOND)})
    assert entries == {"A": Entry(0.2, REPAIR, SECOND)}
