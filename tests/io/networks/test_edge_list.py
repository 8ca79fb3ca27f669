import pytest

import rarejax as rj
from tests.io.networks.bridge import BRIDGE, EDGE_LIST


@pytest.mark.parametrize(
    "content",
    [
        EDGE_LIST,
        ("Our network\n\n" + EDGE_LIST.replace(",", " ; ").replace(".", ",")).encode("utf-16"),
        EDGE_LIST.replace("0.1", "10%"),
    ],
)
def test_edge_lists(value, content):
    assert value(content) == pytest.approx(BRIDGE)


def test_parallel_edges_need_names(value):
    assert value("name,u,v,p\nnorth,s,t,0.1\nsouth,t,s,0.2") == pytest.approx(0.02)
    with pytest.raises(rj.ModelError, match=r"cell A3.*parallel edges"):
        value("u,v,p\ns,t,0.1\nt,s,0.2")
