"""Running a graph with JAX's own operations, to be compiled, mapped or differentiated."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from rarejax.core import loops
from rarejax.core.arrays import namespace
from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.core.types import AnyArray

Scope = dict[Value, AnyArray]


def run_on_jax(graph: Graph, arguments: Sequence[AnyArray]) -> list[AnyArray]:
    return _run(graph, {}, arguments)


def _run(graph: Graph, around: Scope, arguments: Sequence[AnyArray]) -> list[AnyArray]:
    scope = around | dict(zip(graph.inputs, arguments, strict=True))

    def read(value: Value) -> AnyArray:
        return scope.get(value, value.constant)

    for node in graph.nodes:
        results = _apply(node, scope, [read(value) for value in node.inputs])
        scope.update(zip(node.outputs, results, strict=True))
    return [read(value) for value in graph.outputs]


def _apply(node: Node, scope: Scope, operands: list[AnyArray]) -> Sequence[AnyArray]:
    bodies = [functools.partial(_run, body, scope) for body in node.bodies]
    if not bodies:
        return bind(node, operands)
    if node.op == "while":
        return _while(bodies[0], bodies[1], operands, mapped=bool(node.bodies[0].outputs[0].shape))
    if node.op == "cond":
        return loops.switch(operands[0], bodies, [])
    if node.op == "equivalent":
        return bodies[0](operands)

    options = dict(node.params)
    carried = options.pop("carried")

    def scanned(
        carry: list[AnyArray], row: list[AnyArray]
    ) -> tuple[list[AnyArray], list[AnyArray]]:
        results = bodies[0]([*carry, *row])
        return results[:carried], results[carried:]

    carry, rows = loops.scan(scanned, operands[:carried], operands[carried:], **options)
    return [*carry, *rows]


def _while(test: Any, step: Any, carry: list[AnyArray], *, mapped: bool) -> list[AnyArray]:
    def step_each_lane(carry: list[AnyArray]) -> list[AnyArray]:
        return held_where_ended(test(carry)[0], step(carry), carry)

    return loops.while_loop(
        lambda carry: jnp.any(test(carry)[0]), step_each_lane if mapped else step, carry
    )


def held_where_ended(
    going: AnyArray, stepped: Sequence[AnyArray], carry: Sequence[AnyArray]
) -> list[AnyArray]:
    """Under `vmap` each lane of a loop has its own test, and one that has ended keeps its state."""
    xp = namespace(going)
    masks = (going.reshape(going.shape + (1,) * (old.ndim - going.ndim)) for old in carry)
    return [xp.where(mask, new, old) for mask, new, old in zip(masks, stepped, carry, strict=True)]


def bind(node: Node, operands: list[AnyArray]) -> Sequence[AnyArray]:
    if node.operand_types is not None:
        operands = _cast(operands, node.operand_types)
    primitive = node.primitive
    results = primitive.bind(*loops.varying(operands), **primitive.get_bind_params(node.params))
    results = results if primitive.multiple_results else [results]
    if node.operand_types is not None:
        results = _cast(results, [value.dtype for value in node.outputs])
    return results


def _cast(arrays: Sequence[AnyArray], types: Sequence[Any]) -> list[AnyArray]:
    return [
        array if array.dtype == dtype else jax.lax.convert_element_type(array, dtype)
        for array, dtype in zip(arrays, types, strict=True)
    ]
