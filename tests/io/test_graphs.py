import networkx as nx
import pytest

import rarejax as rj

EDGES = [("s", "a"), ("s", "b"), ("a", "b"), ("a", "t"), ("b", "t")]
LIST = "From,To,Probability\n" + "".join(f"{u},{v},0.1\n" for u, v in EDGES)
BRIDGE = 2 * 0.1**2 + 2 * 0.1**3 - 5 * 0.1**4 + 2 * 0.1**5


@pytest.fixture
def value(tmp_path, key):
    def value(content, table=None, **options):
        path = tmp_path / "network"
        if isinstance(content, nx.Graph):
            nx.write_graphml(content, path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if table is not None:
            (options.setdefault("components", tmp_path / "data.csv")).write_text(table)
        return rj.estimate(key, rj.read(path, **{"terminals": ["s", "t"]} | options)).value

    return value


@pytest.mark.parametrize(
    "content",
    [
        LIST,
        ("Our network\n\n" + LIST.replace(",", " ; ").replace(".", ",")).encode("utf-16"),
        LIST.replace("0.1", "10%"),
    ],
)
def test_edge_lists(value, content):
    assert value(content) == pytest.approx(BRIDGE)


def test_data_from_elsewhere_and_failing_nodes(value):
    bare = LIST.replace(",Probability", "").replace(",0.1", "")
    assert value(bare, components=0.1) == pytest.approx(BRIDGE)
    assert value(LIST, components={("b", "a"): 1.0}) == pytest.approx(0.19**2)
    assert value(LIST, "name,p\nb-a,0") == pytest.approx(1 - 0.99**2)
    assert value(bare, "name,p\ns,0\nt,0\na,0.1\nb,0.2") == pytest.approx(0.02)
    assert value(LIST, terminals=["t", "s"], directed=True) == 1


def test_parallel_edges_need_names(value):
    assert value("name,u,v,p\nnorth,s,t,0.1\nsouth,t,s,0.2") == pytest.approx(0.02)
    with pytest.raises(rj.ModelError, match=r"cell A3.*parallel edges"):
        value("u,v,p\ns,t,0.1\nt,s,0.2")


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
        value(LIST, **options)


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_graphml(value, kind):
    graph = kind(terminals="s t")
    graph.add_edges_from(EDGES, probability=0.1, colour="red")
    assert value(graph, terminals=None) == pytest.approx(BRIDGE)
    nx.set_node_attributes(graph, {"s": 0.5, "t": 0.0, "a": 0.0, "b": 0.0}, "Probability")
    assert value(graph) == pytest.approx(1 - 0.5 * (1 - BRIDGE))


def test_graphml_defaults_directions_and_encodings(value):
    text = """<?xml version="1.0" encoding="UTF-16"?><graphml><key id="k" for="edge" attr.name="p"><default>0.1
    </default></key><graph edgedefault="undirected"><node id="s"/><node id="t"/><edge source="t" target="s"/>
    <edge source="s" target="t"><data key="k">0.2</data></edge><edge source="t" target="s" directed="true"/>
    </graph></graphml>"""
    assert value(text.encode("utf-16")) == pytest.approx(0.02)
    with pytest.raises(rj.ModelError, match=":2: The node 't' is undefined"):
        value(text.replace('<node id="t"/>', ""))
    with pytest.raises(rj.ModelError, match="Hyperedges"):
        value(text.replace("</graph>", "<hyperedge/></graph>"))
