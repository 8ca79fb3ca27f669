import networkx as nx
import pytest

import rarejax as rj
from tests.io.networks.bridge import BRIDGE, EDGES


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_graphml(value, kind):
    graph = kind(terminals="s t")
    graph.add_edges_from(EDGES, probability=0.1, colour="red")
    assert value(graph, terminals=None) == pytest.approx(BRIDGE)
    nx.set_node_attributes(graph, {"s": 0.5, "t": 0.0, "a": 0.0, "b": 0.0}, "Probability")
    assert value(graph) == pytest.approx(1 - 0.5 * (1 - BRIDGE))


def test_graphml_defaults_directions_and_encodings(value):
    text = """<?xml version="1.0" encoding="UTF-16"?><graphml>
    <key id="k" for="edge" attr.name="p"><default>0.1
    </default></key>
    <graph edgedefault="undirected">
        <node id="s"/><node id="t"/>
        <edge source="t" target="s"/>
        <edge source="s" target="t"><data key="k">0.2</data></edge>
        <edge source="t" target="s" directed="true"/>
    </graph></graphml>"""
    assert value(text.encode("utf-16")) == pytest.approx(0.02)
    with pytest.raises(rj.ModelError, match=":6: The node 't' is undefined"):
        value(text.replace('<node id="t"/>', ""))
    with pytest.raises(rj.ModelError, match="Hyperedges"):
        value(text.replace("</graph>", "<hyperedge/></graph>"))
