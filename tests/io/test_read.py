import pytest

import rarejax as rj
from tests.io.tables.contents import TREE, probabilities


def test_a_table_completes_a_tree(save):
    model = rj.read(save("tree.xml", TREE), components=save("t.csv", "name,p\nB,0.25"))
    assert probabilities(model) == {"A": 0.5, "B": 0.25}


def test_a_table_overrides_a_tree(save):
    model = rj.read(save("tree.xml", TREE), save("t.csv", "name,p\nB,0.25\nA,0.1"))
    assert probabilities(model) == {"A": 0.1, "B": 0.25}


def test_an_override_that_would_be_lost_is_an_error(save):
    with pytest.raises(rj.ModelError, match=r"t.csv:3 \(cell A3\).*Did you mean 'A'"):
        rj.read(save("tree.xml", TREE), components=save("t.csv", "name,p\nB,0.25\na,0.1"))
