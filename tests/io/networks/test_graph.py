import pytest

import rarejax as rj
from tests.io.networks.bridge import BRIDGE, EDGE_LIST


def test_data_from_elsewhere_and_failing_nodes(value):
    bare = EDGE_LIST.replace(",Probability", "").replace(",0.1", "")
    assert value(bare, components=0.1) == pytest.approx(BRIDGE)
    assert value(EDGE_LIST, components={("b", "a"): 1.0}) == pytest.approx(0.19**2)
    assert value(EDGE_LIST, "name,p\nb-a,0") == pytest.approx(1 - 0.99**2)
    assert value(bare, "name,p\ns,0\nt,0\na,0.1\nb,0.2") == pytest.approx(0.02)
    assert value(EDGE_LIST, terminals=["t", "s"], directed=True) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terminals": None}, "--terminals"),
        ({"terminals": ["s", "T"]}, "Did you mean 't'"),
        ({"table": "name,p\ns-aa,0.5"}, "Did you mean 's-a'"),
        ({"table": "name,p\na,0.5"}, "has no probability"),
        ({"top": "G"}, "for a fault tree"),
    ],
)
def test_mistakes(value, options, message):
    with pytest.raises(rj.ModelError, match=message):
        value(EDGE_LIST, **options)
