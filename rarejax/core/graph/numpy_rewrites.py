"""Changes to a graph that spare NumPy calls and copies.

A node's `numpy` parameter overrides its rule.
"""

import operator
from dataclasses import replace

import numpy as np

from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.core.graph.numpy_indexing import update_in_place
from rarejax.core.graph.numpy_rules import ELEMENTWISE

_COPYING = ("gather", "reduce_sum")  # Their results never share memory with their first operand.


def simplified(graph: Graph) -> Graph:
    makers = {node.outputs[0]: node for node in graph.nodes if node.outputs}
    nodes = (_as_row(_on_scalars(node, makers), makers) for node in graph.nodes)
    return replace(graph, nodes=tuple(nodes)).pruned()


def _on_scalars(node: Node, makers: dict[Value, Node]) -> Node:
    """An elementwise node takes a scalar in place of its broadcast, if its shape stays the same."""

    def lean(value: Value) -> Value:
        maker = makers.get(value)
        is_spread = (
            maker is not None and maker.op == "broadcast_in_dim" and not maker.inputs[0].shape
        )
        return maker.inputs[0] if maker is not None and is_spread else value

    if node.op not in ELEMENTWISE or (inputs := tuple(map(lean, node.inputs))) == node.inputs:
        return node
    same_shape = np.broadcast_shapes(*(value.shape for value in inputs)) == node.outputs[0].shape
    return replace(node, inputs=inputs) if same_shape else node


def _as_row(node: Node, makers: dict[Value, Node]) -> Node:
    """JAX writes `x[i]` as a slice and a squeeze. A limit state is mostly made of these."""
    if node.op != "squeeze" or tuple(node.params["dimensions"]) != (0,):
        return node
    cut = makers.get(node.inputs[0])
    if cut is None or cut.op != "slice" or cut.inputs[0].shape[1:] != node.outputs[0].shape:
        return node
    row = operator.itemgetter(cut.params["start_indices"][0])
    return replace(node, inputs=cut.inputs, params={"numpy": row})


def with_updates_in_place(scan: Node) -> tuple[Graph, set[int]]:
    """The body of a scan, made to overwrite carried arrays that it only reads and then updates.

    A circuit's pool is such an array. Copying it for each wave would make the time quadratic in its
    size. Also returns the places of those arrays, which the loop must copy once to own them.
    """
    body = scan.bodies[0]
    nodes = list(body.nodes)
    owned = set()
    for place in range(scan.params["carried"]):
        old = body.inputs[place]
        new = body.outputs[place]
        readers = [node for node in nodes if old in node.reads]
        if not readers or old in body.outputs or body.outputs.count(new) > 1:
            continue
        *earlier, last = readers
        updates = (
            last.op == "dynamic_update_slice" and last.inputs[0] is old and last.outputs[0] is new
        )
        unshared = all(node.op in _COPYING and node.inputs[0] is old for node in earlier)
        if updates and unshared and not any(new in node.reads for node in nodes):
            nodes[nodes.index(last)] = replace(last, params={"numpy": update_in_place})
            owned.add(place)
    return replace(body, nodes=tuple(nodes)), owned
