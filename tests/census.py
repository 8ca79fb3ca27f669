"""Counting what a program asks of a device: its operations, their widths, and its waits.

The counts are of JAX's own operations, before XLA fuses them.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

import rarejax as rj
from rarejax.core.graph.nodes import Node
from rarejax.core.staged import Part, traced
from rarejax.core.work import run_block
from rarejax.dist import Constant, Exponential, LogNormal, Lomax, Weibull
from rarejax.driver.planning import make_job, make_request
from rarejax.driver.widening import widened

# These read or write a part of an array, and not the whole of it.
_READS_A_PART = ("gather", "dynamic_slice", "slice")
_WRITES_A_PART = {"dynamic_update_slice": 1, "scatter": 2, "scatter-add": 2}


class Census(NamedTuple):
    width: float
    """The elements in an operation, averaged over all that are run."""
    trips: int
    """Those of loops whose length is not known beforehand. A GPU waits for the host at each."""
    conditionals: int
    """How many are run. It waits at each of these too."""


def elements(node):
    if node.op in _WRITES_A_PART:
        return node.inputs[_WRITES_A_PART[node.op]].size
    arrays = node.outputs if node.op in _READS_A_PART else (*node.inputs, *node.outputs)
    return max((value.size for value in arrays), default=1)


def conditionals_written(graph):
    return sum(node.op == "cond" for node in graph.walk())


def census(graph, visits):
    """`visits(node, body, times)` says how often a node that is met so many `times` runs a body."""
    totals = Counter()

    def add(graph, times):
        for node in graph.nodes:
            if not node.bodies or node.op == "equivalent":
                totals["operations"] += times
                totals["elements"] += times * elements(node)
                continue
            counts = [visits(node, body, times) for body in node.bodies]
            totals[node.op] += counts[0] if node.op == "while" else times
            for body, count in zip(node.bodies, counts, strict=True):
                add(body, count)

    add(graph, 1)
    return Census(totals["elements"] / totals["operations"], totals["while"], totals["cond"])


def foreseen(graph, trips=10):
    """The census without running anything, if each loop of unknown length makes `trips`."""

    def visits(node, body, times):
        if node.op == "cond":
            return times / len(node.bodies)
        return times * (trips if node.op == "while" else node.params["length"])

    return census(graph, visits)


class _Tally:
    """Stands in for a primitive, and counts on the host how often it is run."""

    multiple_results = True

    def __init__(self, visits, body):
        self.count = lambda: visits.update([body])

    def get_bind_params(self, params):
        return {}

    def bind(self):
        jax.debug.callback(self.count)
        return []


def counted(graph, inputs):
    """The census of one run of the graph."""
    visits = Counter()

    def with_tallies(graph):
        return replace(graph, nodes=tuple(map(with_tallied_bodies, graph.nodes)))

    def with_tallied_bodies(node):
        if node.op not in ("while", "scan", "cond"):
            return node
        bodies = [with_tallies(body) for body in node.bodies]
        # A loop's test may have no effects, and is run once more than its step.
        for place in range(node.op == "while", len(bodies)):
            tally = Node("tally", (), (), primitive=_Tally(visits, node.bodies[place]))
            bodies[place] = replace(bodies[place], nodes=(tally, *bodies[place].nodes))
        return replace(node, bodies=tuple(bodies))

    def visits_of(node, body, times):
        is_test = node.op == "while" and body is node.bodies[0]
        return visits[node.bodies[1]] + times if is_test else visits[body]

    jax.block_until_ready(jax.jit(Part(with_tallies(graph)).on_jax)(inputs))
    jax.effects_barrier()
    return census(graph, visits_of)


def default_block(model, method, **options):
    """The driver's block under the present profile: its job, its graph and that graph's inputs."""
    job = make_job(jax.random.key(0), model, make_request(model, method=method, **options))
    job = widened(job, model)
    arguments = job.work(model), np.uint32(0)
    program = traced(run_block, *arguments)
    return job, program.whole.graph, program.inputs(arguments)


def tree():
    """Twenty trains in series, each of which needs two of its three units."""
    trains = [rj.at_least(2, *(f"{train}{unit}" for unit in "abc")) for train in range(20)]
    return rj.System(rj.series(*trains), Weibull(1.5, 100.0), time=1.0)


def frame():
    def g(x, load):
        return x[0] + 2 * x[1] + 2 * x[2] + x[3] - load * (5 * x[4] + 5 * x[5])

    loads = [LogNormal.from_moments(50, 10), LogNormal.from_moments(40, 8)]
    return rj.LimitState(g, [LogNormal.from_moments(120, 12)] * 4 + loads, args=0.9)


def shared_crew():
    return rj.Repairable.from_groups([3, 2], [1, 1], Exponential(0.01), Exponential(1.0), crews=1)


# The main samplers of each family: a model, a method and the driver's further options.
MAIN_SAMPLERS = {
    "system crude": (tree, "crude", {}),
    "system coverage": (tree, "coverage", {}),
    "lifetime crude": (tree, "crude", {"measure": "mttf"}),
    "repairable restart": (shared_crew, "restart", {}),
    "repairable importance_sampling": (shared_crew, "importance_sampling", {}),
    "degradation conditional": (
        lambda: rj.Degradation(Lomax(2.0), Constant(1e4), 5),
        "conditional",
        {},
    ),
    "degradation importance_sampling": (
        lambda: rj.Degradation(Weibull(2.0, 1.0), Constant(12.0), 5),
        "importance_sampling",
        {},
    ),
    "limit_state crude": (frame, "crude", {}),
    "limit_state importance_sampling": (frame, "importance_sampling", {}),
}
