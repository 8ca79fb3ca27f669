"""Networks."""

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import pytest

import rarejax as rj
from rarejax.structure.structure import analysis_of
from tests.logic import probability, states


def exact(structure, p):
    return rj.estimate(jax.random.key(0), rj.System(structure, p), method="exact").value


def connected(graph, terminals, failed):
    """By networkx, with the named edges and nodes removed."""
    left = graph.copy()
    left.remove_edges_from([name for name in failed if isinstance(name, tuple)])
    left.remove_nodes_from([name for name in failed if not isinstance(name, tuple)])
    return all(t in left for t in terminals) and all(
        nx.has_path(left, terminals[0], t) for t in terminals
    )


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize(
    ("fails", "count"), [("edges", 2), ("edges", 4), ("nodes", 2), ("both", 3)]
)
def test_networks_match_networkx(kind, fails, count):
    rng = np.random.default_rng(count)
    graph = kind([(0, 1), (1, 2), (2, 3), (0, 2), *rng.integers(4, size=(3, 2)).tolist()])
    terminals = [0, 3, 1, 2][:count]
    structure = rj.Structure.from_graph(graph, terminals, fails)
    x = states(len(structure.names))
    failed = (
        [name for name, down in zip(structure.names, column, strict=True) if down] for column in x.T
    )
    table = np.array([not connected(graph, terminals, names) for names in failed])
    np.testing.assert_array_equal(eqx.filter_jit(analysis_of(structure).kernel.fails)(x), table)
    p = rng.uniform(0.01, 0.5, len(x))
    np.testing.assert_allclose(exact(structure, p), probability(table, p), rtol=1e-12)


def test_an_edge_answers_to_either_order_and_a_network_can_be_a_part():
    network = rj.Structure.from_graph(nx.path_graph("abc"), "all")
    np.testing.assert_allclose(exact(network, {("b", "a"): 0.1, ("b", "c"): 0.2}), 0.28)
    np.testing.assert_allclose(exact(rj.parallel(network, "radio"), 0.1), 0.019)
