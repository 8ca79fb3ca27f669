import itertools

import networkx as nx
import numpy as np
import pytest

import rarejax as rj
from rarejax.structure import bdd
from rarejax.structure.frontier.order import narrow_order
from rarejax.structure.structure import analysis_of


def random_network(seed):
    """With loops, parallel edges, dead ends, cut vertices and sometimes no way through."""
    rng = np.random.default_rng(seed)
    fails = ("edges", "nodes", "both")[seed % 3]
    nodes = {"edges": 7, "nodes": 10, "both": 4}[fails]
    graph = nx.empty_graph(nodes, nx.MultiGraph)
    graph.add_edges_from(
        rng.integers(nodes, size=({"nodes": 18, "both": 6}.get(fails, 10), 2)).tolist()
    )
    terminals = rng.permutation(nodes)[: rng.choice([2, 2, 3, nodes])].tolist()
    return graph, terminals, fails


def is_cut(graph, terminals, failed):
    left = nx.Graph([edge[:2] for edge in graph.edges if edge not in failed])
    left.add_nodes_from(graph)
    left.remove_nodes_from(failed)
    if not all(terminal in left for terminal in terminals):
        return True
    return not set(terminals) <= nx.node_connected_component(left, terminals[0])


@pytest.mark.parametrize("seed", range(24))
def test_every_state_of_a_random_network(seed):
    graph, terminals, fails = random_network(seed)
    structure = rj.Structure.from_graph(graph, terminals, fails)
    states = np.array(list(itertools.product([0.0, 1.0], repeat=len(structure.names))))
    expected = [
        is_cut(graph, terminals, set(itertools.compress(structure.names, state)))
        for state in states
    ]
    diagram = analysis_of(structure).diagram()
    assert diagram.probability(states.T, 1 - states.T).tolist() == expected
    assert diagram.compiled.on_host(states.T, 1 - states.T).tolist() == expected

    by_gates = rj.Structure(structure.names, analysis_of(structure).gates)
    assert set(structure.cut_sets()) == set(by_gates.cut_sets())
    assert structure.count_path_sets() == by_gates.count_path_sets()


@pytest.mark.parametrize("seed", range(4))
def test_larger_networks_agree_with_their_gates_in_the_far_tail(seed):
    graph = nx.random_regular_graph(3, 16, seed=seed)
    analysis = analysis_of(rj.Structure.from_graph(graph, [0, 5, 9, 11][: 2 + seed]))
    p = 10 ** np.random.default_rng(seed).uniform(-16, -12, 24)
    by_gates = bdd.build(analysis.gates, ranks=analysis.form.ranks).probability(p, 1 - p)
    assert analysis.diagram().probability(p, 1 - p) == pytest.approx(by_gates, rel=1e-13, abs=0)


@pytest.mark.parametrize(("side", "exact"), [(9, 0.0243384216436521), (10, 0.0243383768584421)])
def test_grids(side, exact, key):
    grid = rj.Structure.from_graph(nx.grid_2d_graph(side, side), [(0, 0), (side - 1, side - 1)])
    result = rj.estimate(key, rj.System(grid, 0.1))
    assert result.method == "exact"
    assert result.value == pytest.approx(exact, rel=1e-13)


def test_a_long_ladder_is_crossed_along_its_length_however_it_is_numbered():
    shuffled = np.random.default_rng(0).permutation(400).tolist()
    ladder = nx.relabel_nodes(nx.circular_ladder_graph(200), dict(enumerate(shuffled)))
    order = narrow_order([list(ladder[vertex]) for vertex in range(400)])
    assert sorted(order) == list(range(400))
    assert max(len(nx.node_boundary(ladder, order[cut:])) for cut in range(1, 400, 7)) <= 5


def test_edges_of_one_duct_fail_together(key):
    graph = nx.Graph(
        [(0, 1, {"duct": "a"}), (0, 2, {"duct": "a"}), (1, 3, {"duct": "b"}), (2, 3, {"duct": "c"})]
    )
    model = rj.System(rj.Structure.from_graph(graph, [0, 3], name="duct"), 0.1)
    assert rj.estimate(key, model).value == pytest.approx(0.1 + 0.9 * 0.01)
