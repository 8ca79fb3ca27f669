"""Fault trees and networks for the calibration matrix."""

import functools

import networkx as nx
import numpy as np

import rarejax as rj
from tests import logic
from tests.problems.problem import Problem
from tests.problems.stress import for_matrix
from tests.problems.stress.system import solved
from tests.reference import aralia, network, open_psa_rows, rows

ANYWHERE = ("sampling", "splitting")
CUT_SETS = ("bound", "coverage")
DIRECT = ("crude", "dagger")
ORDERS = ("sequential_destruction", "less_information")
TREES = {row["name"]: row for row in open_psa_rows("aralia")}
NETWORKS = {row["name"]: row for row in rows("networks")}


def timed(model):
    """The same probabilities from exponential lifetimes, which every method accepts."""
    p = np.array([model.components[name] for name in model.structure.names])
    return rj.System(model.structure, rj.dist.Exponential(-np.log1p(-p)), time=1.0)


def tree(name, rare, methods):
    exact = TREES[name]["exact_rare" if rare else "exact"]
    return Problem(name + "-rare" * rare, lambda: timed(aralia(name, rare)), exact, methods)


def graph(name, p, methods):
    row = NETWORKS[name]
    return Problem(
        f"{name}-{p}", lambda: timed(rj.System(network(row), float(p))), row["exact"][p], methods
    )


def random_tree(seed, coherent):
    """Forty events, with probabilities over ten orders of magnitude, under three voting trees that
    must all fail.
    """
    rng = np.random.default_rng(seed)
    parts = [logic.random_tree(10 * seed + i, 40, 30, coherent)[0] for i in range(3)]
    model = functools.partial(rj.System, rj.all_of(parts), 10 ** rng.uniform(-11, -1, 40))
    methods = ANYWHERE + CUT_SETS * coherent
    return Problem(
        f"tree-{seed}" + "-negated" * (not coherent), model, solved, methods, generated=True
    )


def random_network(seed):
    rng, edges = np.random.default_rng(seed), nx.random_regular_graph(4, 14, seed)
    structure = rj.Structure.from_graph(edges, "all" if seed % 2 else [0, 13])
    model = functools.partial(rj.System, structure, 10 ** rng.uniform(-11, -1, 28))
    return Problem(
        f"network-{seed}", model, solved, ("sampling", "splitting", "bound"), generated=True
    )


def reference():
    return [
        tree("das9206", False, ("auto", *ANYWHERE, *CUT_SETS, *DIRECT, *ORDERS)),
        tree("chinese", False, (*DIRECT, *ORDERS)),
        tree("baobab1", False, (*ANYWHERE, *CUT_SETS, *DIRECT)),
        tree("isp9605", False, (*DIRECT, *ORDERS)),
        tree("das9601", False, DIRECT),
        tree("das9601", True, ANYWHERE),
        tree("das9205", True, (*ANYWHERE, *CUT_SETS)),
        tree("das9209", True, (*ANYWHERE, *CUT_SETS)),
        graph("bridge", "1e-6", ORDERS),
        graph("dodecahedron", "1e-6", (*ANYWHERE, *CUT_SETS, *ORDERS)),
        graph("K10", "1e-6", (*ANYWHERE, "bound")),
    ]


PROBLEMS = [
    *(reference() if TREES else ()),
    *(random_tree(seed, seed < 2) for seed in range(3)),
    *map(random_network, range(2)),
    *(for_matrix("system", seed) for seed in (1, 2)),
]
