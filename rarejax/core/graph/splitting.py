"""Cutting a sampler's graph down to the part that is worth compiling.

XLA's time follows the number of operations, however little each does. In a block of samples most of
them set up tables or tidy up a few numbers, and NumPy does those in microseconds. Only the loops
need XLA.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from rarejax.core.graph.cost import node_seconds
from rarejax.core.graph.nodes import Graph, Node, Value, needed_for, outputs_of
from rarejax.core.graph.on_numpy import runs_on_numpy

# The most that one node may take in NumPy, in seconds. A block takes about 0.02, and a run many
# blocks.
_IN_EACH_BLOCK = 2e-5
_ONCE = 2e-2
_EXPANDING = ("broadcast_in_dim", "iota")


class Stages(NamedTuple):
    """A graph in four parts.

    The inputs of each are inputs of the whole or outputs of an earlier part.
    """

    once: Graph
    """What is the same in every block."""
    before: Graph
    kernel: Graph
    after: Graph


def split(graph: Graph, varying: Collection[Value]) -> Stages:
    """The stages of a graph whose inputs, but for those `varying`, are the same in every block."""
    nodes = _hoisted(graph.nodes)
    per_block = _downstream(nodes, varying)

    def is_heavy(node: Node) -> bool:
        return not runs_on_numpy(node) or node_seconds(node) > (
            _IN_EACH_BLOCK if node in per_block else _ONCE
        )

    heavy = [node for node in nodes if is_heavy(node)]
    later = _downstream(nodes, outputs_of(heavy)) | set(heavy)
    compiled = later.intersection(needed_for(outputs_of(heavy), nodes))
    # Constants and broadcasts cost XLA nothing, and it makes better code if it sees them.
    from_inputs = _downstream(nodes, graph.inputs)
    repeated = {
        node
        for node in nodes
        if node not in later and (node not in from_inputs or node.op in _EXPANDING)
    }

    wanted = set(graph.outputs)
    after = _stage(nodes, later - compiled, wanted, graph.outputs)
    kernel = _stage(
        nodes, compiled | repeated, wanted, [v for v in outputs_of(compiled) if v in wanted]
    )
    before = _stage(nodes, per_block - later, wanted)
    once = _stage(nodes, set(nodes) - per_block - later, wanted)
    return Stages(once, before, kernel, after)


def _stage(
    nodes: Sequence[Node],
    members: set[Node],
    wanted: set[Value],
    outputs: Sequence[Value] | None = None,
) -> Graph:
    """The graph of `members` that gives `outputs`, by default all that are `wanted`.

    Its inputs become wanted.
    """
    own = [node for node in nodes if node in members]
    chosen = wanted if outputs is None else set(outputs)
    ordered = tuple(value for value in outputs_of(own) if value in chosen)
    stage = Graph((), tuple(own), ordered).pruned()
    inputs = tuple(value for value in stage.captured if value.constant is None)
    wanted.update(inputs)
    return replace(stage, inputs=inputs)


def _downstream(nodes: Iterable[Node], sources: Iterable[Value]) -> set[Node]:
    """The nodes that depend on any of `sources`."""
    reached = set(sources)
    found = set()
    for node in nodes:
        if not reached.isdisjoint(node.reads):
            found.add(node)
            reached.update(node.outputs)
    return found


def _hoisted(nodes: Iterable[Node]) -> list[Node]:
    """`nodes`, with whatever is the same in every trip of a loop moved in front of that loop."""
    result = []
    for node in nodes:
        if node.op in ("while", "scan"):
            bodies = []
            for body in node.bodies:
                invariant, body = _without_invariants(body)
                result += invariant
                bodies.append(body)
            node = replace(node, bodies=tuple(bodies))
        result.append(node)
    return result


def _without_invariants(body: Graph) -> tuple[list[Node], Graph]:
    nodes = _hoisted(body.nodes)
    staying = _downstream(nodes, body.inputs)
    effects = [node for node in nodes if node.effectful]
    staying |= {*effects, *_downstream(nodes, outputs_of(effects))}
    invariant = [node for node in nodes if node not in staying]
    # XLA would write out a broadcast that stood before the loop, so the body keeps a copy of those
    # it reads.
    staying.update(node for node in invariant if node.op in _EXPANDING)
    return invariant, replace(body, nodes=tuple(node for node in nodes if node in staying)).pruned()
