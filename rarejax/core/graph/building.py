"""Adding to a graph, by writing the new operations as JAX functions."""

from collections.abc import Callable, Sequence

import jax

from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.core.graph.tracing import Converter
from rarejax.core.types import Array

REARRANGEMENTS = (
    "broadcast_in_dim",
    "copy",
    "dynamic_slice",
    "gather",
    "reshape",
    "rev",
    "slice",
    "squeeze",
    "transpose",
)
"""Operations whose result holds elements of their first operand, as they are."""

JOINS = ("concatenate", "stack")
"""Operations whose result holds the elements of all their operands."""


class Builder:
    """A list of nodes that grows."""

    def __init__(self, nodes: Sequence[Node] = ()) -> None:
        self.nodes = list(nodes)

    def apply(self, function: Callable[..., Array], *operands: Value) -> Value:
        """Add the nodes of `function`, and return its result for these operands."""
        jaxpr = jax.make_jaxpr(lambda *arrays: function(*arrays))(*(v.abstract for v in operands))
        added = Converter(keep_rules=True).graph(jaxpr, operands)
        self.nodes += added.nodes
        return added.outputs[0]

    def graph(self, inputs: Sequence[Value], outputs: Sequence[Value]) -> Graph:
        """The graph of those nodes that the outputs need."""
        return Graph(tuple(inputs), tuple(self.nodes), tuple(outputs)).pruned()
