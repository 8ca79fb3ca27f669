"""Mistakes in a structure or in its data."""

import jax
import networkx as nx
import pytest

import rarejax as rj


def exact(structure, p):
    return rj.estimate(jax.random.key(0), rj.System(structure, p), method="exact").value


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
