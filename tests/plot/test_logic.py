import networkx as nx

import rarejax as rj


def texts_of(model):
    return [text.get_text() for text in rj.plot.structure(model).texts]


def test_a_tree_shows_its_gates_and_components(model):
    assert texts_of(model) == ["2 of 3", "a", "b", "c"]


def test_a_wide_gate_is_cut_short():
    assert "989 more" in texts_of(rj.series(range(1000)))


def test_a_network_shows_its_nodes():
    ring = rj.Structure.from_graph(nx.cycle_graph("wxyz"), "all")
    assert sorted(texts_of(ring)) == list("wxyz")


def test_labels_stand_in_for_names():
    ax = rj.plot.structure(rj.series("T1", "P1"), labels={"T1": "Tank"})
    assert sorted(text.get_text() for text in ax.texts) == ["OR", "P1", "Tank"]
