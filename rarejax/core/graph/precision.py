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
    """`graph`, with its floats of `float_type`."""
    names = _WIDER if float_type == np.float64 else _NARROWER
    types: Mapping[Any, Any] = {np.dtype(old): np.dtype(new) for old, new in names.items()}
    values: dict[Value, Value] = {}

    def convert_value(value: Value) -> Value:
        dtype = types.get(value.dtype, value.dtype)
        if value.constant is None or dtype == value.dtype:
            return Value(value.shape, dtype, value.constant)
        with np.errstate(over="ignore"):
            return Value(value.shape, dtype, np.asarray(value.constant).astype(dtype))

    def retyped(old: tuple[Value, ...]) -> tuple[Value, ...]:
        return tuple(values.setdefault(value, convert_value(value)) for value in old)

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
