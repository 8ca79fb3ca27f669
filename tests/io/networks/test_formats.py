"""One square network in each format. Its two routes from s to t each have two edges."""

import networkx as nx
import pytest

import rarejax as rj

SQUARE = [("s", "a"), ("a", "t"), ("s", "b"), ("b", "t")]
ENDS = {"terminals": ["s", "t"]}
AT_ONE_PERCENT = 3.9601e-4


def lines(pattern):
    return "".join(pattern.format(u=u, v=v, i=i) + "\n" for i, (u, v) in enumerate(SQUARE))


def square(**attributes):
    graph = nx.Graph()
    graph.add_edges_from(SQUARE, **attributes)
    return graph


def graphml(graph):
    return "\n".join(nx.generate_graphml(graph))


SNDLIB = (
    "?SNDlib native format; type: network; version: 1.0\n# The nodes\nNODES (\n"
    + "".join(f"  {node} ( 1.0 2.0 )\n" for node in "sabt")
    + ")\nLINKS (\n"
    + lines("  L{i} ( {u} {v} ) 0.00 0.00 0.00 0.00 ( 40.00 1.00 )")
    + ")\nDEMANDS (\n  D ( s t ) 1 5.0 UNLIMITED\n)\nADMISSIBLE_PATHS (\n D (\n P ( L0 L1 )\n )\n)"
)
SNDLIB_XML = (
    '<network version="1.0"><networkStructure><nodes>'
    + "".join(f'<node id="{node}"><coordinates><x>1</x></coordinates></node>' for node in "sabt")
    + "</nodes><links>"
    + lines('<link id="L{i}"><source>{u}</source><target>{v}</target></link>')
    + "</links></networkStructure><demands/></network>"
)


@pytest.mark.parametrize(
    "content",
    [
        "source,target\n" + lines("{u},{v}"),
        lines("{u} {v}"),
        "# Network\n" + lines("{u}\t{v}"),
        "\n".join(nx.generate_edgelist(square())),
        "\n".join(nx.generate_gml(square())),
        SNDLIB,
        SNDLIB_XML,
    ],
)
def test_a_bare_topology_takes_one_probability(outcome, content):
    read = outcome(content, probability=0.01, **ENDS)
    assert (read.value, read.warnings) == (pytest.approx(AT_ONE_PERCENT), "")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("source,target,availability\n" + lines("{u},{v},0.99"), {}),
        ("From Bus,To Bus,probability\n" + lines("{u},{v},0.01"), {}),
        ("Von,Nach,q\n" + lines("{u},{v},0.01"), {"column": {"source": "Von", "target": "Nach"}}),
        ("from to p\n" + lines("{u} {v} 0.01"), {}),
        (lines("{u} {v} 99%"), {"column": {"availability": "3"}}),
        ("\n".join(nx.generate_edgelist(square(probability=0.01))), {}),
        ("\n".join(nx.generate_gml(square(probability=0.01))), {}),
        (graphml(square(down=0.01)), {"column": {"probability": "down"}}),
    ],
)
def test_edges_with_their_own_data(outcome, content, options):
    read = outcome(content, **options, **ENDS)
    assert (read.value, read.warnings) == (pytest.approx(AT_ONE_PERCENT), "")


def test_a_third_column_is_never_used_or_dropped_in_silence(outcome):
    assert "taken to be the probability" in outcome(lines("{u} {v} 0.01"), **ENDS).warnings
    assert "'3' is not one" in outcome(lines("{u} {v} 12"), probability=0.01, **ENDS).warnings


def test_a_header_in_unknown_words_is_not_an_edge(outcome):
    with pytest.raises(rj.ModelError, match=r"'Von', 'Nach'.*column=\{'source': 'Von'"):
        outcome("Von,Nach\n" + lines("{u},{v}"), probability=0.01, **ENDS)


def test_gml_with_parallel_edges_and_exponents(outcome):
    edge = "edge [ source 0 target 1 probability 1e-03 ]"
    text = f'graph [ node [ id 0 label "s" ] node [ id 1 label "t" ] {edge} {edge} ]'
    assert outcome(text, **ENDS).value == pytest.approx(1e-6)
    with pytest.raises(rj.ModelError, match="Malformed GML"):
        outcome(text[:-1], **ENDS)


def test_a_kind_of_link_is_not_one_component(outcome):
    table = "source,target,link,probability\n" + lines("{u},{v},fibre,0.01")
    read = outcome(table, **ENDS)
    assert read.value == pytest.approx(AT_ONE_PERCENT)
    assert "kind of link" in read.warnings
    assert outcome(table, column={"name": "link"}, **ENDS).value == pytest.approx(0.01)


def test_a_shared_name_may_be_a_shared_duct(outcome):
    text = graphml(square(name="High Street", probability=0.01))
    read = outcome(text, **ENDS)
    assert read.value == pytest.approx(0.01)
    assert "Several edges are called 'High Street'" in read.warnings
    assert outcome(text, ignore="name", **ENDS).value == pytest.approx(AT_ONE_PERCENT)


def test_the_data_of_nodes_stay_apart_from_edges_of_the_same_id(outcome):
    ring = nx.cycle_graph(4)
    nx.set_node_attributes(ring, 0.01, "probability")
    nx.set_edge_attributes(ring, {edge: str(i) for i, edge in enumerate(ring.edges)}, "id")
    text = "\n".join(nx.generate_graphml(ring, edge_id_from_attribute="id"))
    assert outcome(text, terminals=[0, 2]).value == pytest.approx(1 - 0.99**2 * (1 - 1e-4))


def test_labels_can_be_terminals_and_name_edges(outcome):
    triangle = nx.cycle_graph(3)
    nx.set_node_attributes(triangle, dict(enumerate(["Le Havre", "Paris", "Lyon"])), "label")
    nx.set_edge_attributes(triangle, 0.01, "probability")
    ends = {"terminals": ["Le Havre", "Lyon"]}
    assert outcome(graphml(triangle), **ends).value == pytest.approx(1.99e-4)
    override = "name,p\nLyon-Le Havre,1"
    assert outcome(graphml(triangle), override, **ends).value == pytest.approx(0.0199)


@pytest.mark.parametrize("slip", ["Harbour.", "harbour", "Harbor", "Hrabour"])
def test_a_slip_in_a_node_is_pointed_out(outcome, slip):
    table = f"from,to\nHarbour,Hub 1\n{slip},Hub 2\nHub 1,Hub 2\nHub 1,Mill\nHub 2,Mill"
    read = outcome(table, terminals="Harbour,Mill", probability=0.1)
    assert f"{slip!r} and 'Harbour' are taken to be different nodes" in read.warnings


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (graphml(square(probability=0.1, protected=True)), {}, "attribute 'protected'"),
        (graphml(square(probability=0.1)), {"fails": "nodes", "probability": 0.1}, "Only nodes"),
        ("from,to,p\ns,a,0.1\nb,t,0.1", {}, "No path joins 's' to 't'"),
    ],
)
def test_what_a_network_leaves_unused_is_said(outcome, content, options, message):
    assert message in outcome(content, **options, **ENDS).warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [("graph [ node [ id 0 ] ]", "has no edges"), ("s t\n{}", "needs a node at each end")],
)
def test_a_network_without_edges_is_refused(outcome, content, message):
    with pytest.raises(rj.ModelError, match=message):
        outcome(content, probability=0.1, **ENDS)
