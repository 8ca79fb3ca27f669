"""A graph in the other precision from the one it was traced in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.core.graph.tracing import jaxprs_in

_WIDER = {"float32": "float64", "complex64": "complex128"}
_NARROWER = {"float64": "float32", "complex128": "complex64", "int64": "int32", "uint64": "uint32"}


def in_precision(graph: Graph, float_type: np.dtype) -> Graph:
    """`graph`, which holds no constants, with its floats of `float_type`."""
    names = _WIDER if float_type == np.float64 else _NARROWER
    types: Mapping[Any, Any] = {np.dtype(old): np.dtype(new) for old, new in names.items()}
    values: dict[Value, Value] = {}

    def retyped(old: tuple[Value, ...]) -> tuple[Value, ...]:
        return tuple(values.setdefault(v, Value(v.shape, types.get(v.dtype, v.dtype))) for v in old)

    def convert_node(node: Node) -> Node:
        bodies = tuple(map(convert, node.bodies))
        new = replace(
            node, inputs=retyped(node.inputs), outputs=retyped(node.outputs), bodies=bodies
        )
        if node.op == "bitcast_convert_type" or any(True for _ in jaxprs_in(node.params)):
            return replace(new, operand_types=tuple(value.dtype for value in node.inputs))
        params = {
            name: types.get(p, p) if isinstance(p, np.dtype) else p
            for name, p in node.params.items()
        }
        return replace(new, params=params)

    def convert(part: Graph) -> Graph:
        return Graph(
            retyped(part.inputs), tuple(map(convert_node, part.nodes)), retyped(part.outputs)
        )

    return convert(graph)
