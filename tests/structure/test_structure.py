import pickle

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import rarejax as rj
from rarejax.structure.cut_sets import counts_by_order
from rarejax.structure.structure import analysis_of
from tests.logic import minimal_sets, probability, random_tree, states
from tests.reference import aralia, row_id, rows

seeds = some.integers(0, 10**6)
BRIDGE = [["a", "b"], ["d", "e"], ["a", "c", "e"], ["b", "c", "d"]]


def exact(structure, p):
    return rj.estimate(jax.random.key(0), rj.System(structure, p), method="exact").value


@settings(max_examples=150)
@given(seeds, some.booleans())
def test_diagram_and_cut_sets_match_enumeration(seed, coherent):
    structure, table = random_tree(seed, coherent=coherent)
    p = 10 ** np.random.default_rng(seed).uniform(-10, 0, 8)
    np.testing.assert_allclose(exact(structure, p), probability(table, p), rtol=1e-12)
    expected = minimal_sets(table, 8)
    listed = structure.cut_sets(probabilities=p)
    assert set(listed) == expected and structure.count_cut_sets() == len(listed) == len(expected)
    chances = [np.prod(p[list(members)]) for members in listed]
    assert np.all(np.diff(np.log(chances)) < 1e-9)
    assert set(structure.cut_sets(2)) == {s for s in expected if len(s) <= 2}
    assert set(structure.cut_sets(probabilities=p, cutoff=1e-8)) == {
        s for s in expected if np.prod(p[list(s)]) >= 1e-8
    }
    assert set(structure.path_sets()) == minimal_sets(~table[::-1], 8)


@settings(max_examples=12)
@given(seeds, some.booleans())
def test_kernel_matches_enumeration(seed, coherent):
    structure, table = random_tree(seed, coherent=coherent)
    np.testing.assert_array_equal(
        eqx.filter_jit(analysis_of(structure).kernel.fails)(states(8)), table
    )


@settings(max_examples=60)
@given(seeds)
def test_lists_of_sets_give_the_same_system(seed):
    structure, table = random_tree(seed)
    cuts = structure.cut_sets()
    for other in (
        rj.Structure.from_cut_sets([*cuts, cuts[0] | cuts[-1]]),
        rj.Structure.from_path_sets(structure.path_sets()),
    ):
        np.testing.assert_allclose(
            exact(other, 0.3), probability(table, np.full(8, 0.3)), rtol=1e-12
        )
        assert set(other.cut_sets()) == set(cuts)


def test_blocks_count_what_works_and_gates_what_fails():
    assert rj.k_of_n(2, "a", "b", "c", "d") == rj.at_least(3, "a", "b", "c", "d")
    assert rj.series("a", rj.parallel(["b", "c"])).cut_sets() == [{"a"}, {"b", "c"}]
    assert rj.series(2, 0, 1).names == (0, 1, 2) and rj.series("z", "a", "z").names == ("z", "a")
    assert (
        pickle.loads(pickle.dumps(rj.series("a", "b")))
        == rj.series("a", "b")
        != rj.series("a", "c")
    )


def test_depth_has_no_limit():
    structure = rj.any_of(0)
    for i in range(1, 6000):
        structure = (rj.any_of if i % 2 else rj.all_of)(structure, i)
    expected = 0.1
    for i in range(1, 6000):
        expected = expected + 0.1 - 0.1 * expected if i % 2 else 0.1 * expected
    np.testing.assert_allclose(exact(structure, 0.1), expected, rtol=1e-12)


def test_compiled_size_does_not_follow_the_number_of_gates(key):
    def size(gates):
        model = rj.System(random_tree(1, n=gates, gates=gates)[0], 0.1)
        return len(
            jax.jit(lambda m: rj.system.crude(key, m, 10**6).value)
            .lower(model)
            .as_text()
            .splitlines()
        )

    assert size(2000) < 1.1 * size(50)


def test_fifty_of_a_hundred():
    structure = rj.at_least(50, range(100))
    np.testing.assert_allclose(exact(structure, 0.01), 6.165016e-72, rtol=1e-6)
    assert counts_by_order(analysis_of(structure).minimal_sets()) == {
        50: 100891344545564193334812497256
    }
    assert [len(members) for members in structure.cut_sets(most=3)] == [50] * 3
    with pytest.raises(rj.ModelError, match="max_order, cutoff or most"):
        structure.cut_sets()


def test_a_false_house_event_leaves_no_cut_sets():
    structure = rj.all_of("A", False)
    assert structure.cut_sets() == [] and exact(structure, 0.5) == 0


@pytest.mark.parametrize("row", [r for r in rows("aralia") if r["cut_sets"]], ids=row_id)
def test_reference_cut_set_counts(row):
    assert aralia(row["name"]).structure.count_cut_sets() == row["cut_sets"]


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


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: rj.System(rj.series("pump", "valve"), {"pmup": 0.1, "valve": 0.1}),
            "Did you mean 'pump'",
        ),
        (lambda: rj.System(rj.series("pump", "valve"), {"pump": 0.1}), "nothing for 'valve'"),
        (lambda: rj.System(rj.series("a", "b"), [0.1, 1.5]), "probability of 'b'"),
        (lambda: rj.System(rj.series("a", "b"), [0.1, 0.1, 0.1]), "2 components"),
        (
            lambda: rj.system.exact(rj.System(rj.series("a"), rj.dist.Exponential(1))),
            "needs a time",
        ),
        (lambda: rj.k_of_n(3, "a", "b"), "only 2 parts"),
        (lambda: rj.series(), "at least one"),
        (lambda: rj.Structure.from_cut_sets([1, 2]), "list of lists"),
        (lambda: rj.Structure.from_graph(nx.path_graph(3), [0, 7]), "terminal node 7"),
        (lambda: rj.Structure.from_graph(nx.DiGraph([(0, 1)]), "all"), "source"),
        (
            lambda: rj.system.exact(rj.System(rj.at_least(50, range(100)), 0.1), max_nodes=100),
            "max_nodes",
        ),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(rj.ModelError, match=message):
        build()
