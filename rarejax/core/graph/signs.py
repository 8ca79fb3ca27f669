"""Rescaling the terms of a function without changing the sign of its result.

The sign of a minimum, a maximum or an order statistic depends only on the signs of its operands.
So where a result is made from some values by such operations alone, each element of those values
may be divided by any positive number. We call them its terms.
"""

from dataclasses import replace

import jax.numpy as jnp

from rarejax.core.graph.building import JOINS, REARRANGEMENTS, Builder
from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.core.types import Array

_CHOICES = ("min", "max", "reduce_min", "reduce_max")


def terms_of(graph: Graph) -> Graph | None:
    """The graph of a vector of all the terms, unless the result is its own only term."""
    terms, _ = _walk_back(graph)
    if sum(term.size for term in terms) < 2:
        return None
    builder = Builder(graph.nodes)
    vector = builder.apply(lambda *arrays: jnp.concatenate([*map(jnp.ravel, arrays)]), *terms)
    return builder.graph(graph.inputs, [vector])


def with_scaled_terms(graph: Graph) -> Graph:
    """The graph that takes first a scale for each element of `terms_of`, and divides by it."""
    terms, passed = _walk_back(graph)
    scales = Value((sum(term.size for term in terms),), graph.outputs[0].dtype)
    # The original nodes stay, since a term may be read by others than those that were passed.
    builder = Builder(graph.nodes)
    scaled = {}
    start = 0
    for term in terms:

        def divided(array: Array, scales: Array, start: int = start) -> Array:
            quotient = array / scales[start : start + array.size].reshape(array.shape)
            quotient = quotient.astype(array.dtype)
            # A positive term must not underflow to 0.
            underflows = (array > 0) & (quotient == 0)
            return jnp.where(underflows, jnp.finfo(array.dtype).tiny, quotient)

        scaled[term] = builder.apply(divided, term, scales)
        start += term.size

    for node in passed:
        places = _signed_operands(node)
        inputs = tuple(scaled[v] if i in places else v for i, v in enumerate(node.inputs))
        outputs = tuple(Value(value.shape, value.dtype) for value in node.outputs)
        scaled.update(zip(node.outputs, outputs, strict=True))
        builder.nodes.append(replace(node, inputs=inputs, outputs=outputs))
    return builder.graph((scales, *graph.inputs), [scaled[graph.outputs[0]]])


def _walk_back(graph: Graph) -> tuple[list[Value], list[Node]]:
    """The terms, and in their order the nodes that lead from them to the result."""
    reached = dict.fromkeys(graph.outputs)
    passed = []
    for node in reversed(graph.nodes):
        places = _signed_operands(node)
        if places and node.outputs[0] in reached:
            del reached[node.outputs[0]]
            reached.update(dict.fromkeys(node.inputs[place] for place in places))
            passed.append(node)

    # A result that only picks an element out of an array has no terms to weigh against each other.
    chooses = any(node.op in _CHOICES or node.op == "sort" for node in passed)
    return (list(reached), passed[::-1]) if chooses else (list(graph.outputs), [])


def _signed_operands(node: Node) -> range:
    """The places of the operands whose signs alone decide those of the node's result."""
    if len(node.outputs) != 1 or not jnp.issubdtype(node.outputs[0].dtype, jnp.floating):
        return range(0)
    if node.op in _CHOICES or node.op in JOINS or node.op in ("neg", "sort"):
        return range(len(node.inputs))
    if node.op == "select_n":
        return range(1, len(node.inputs))
    if node.op == "convert_element_type":
        return range(int(node.inputs[0].dtype == node.outputs[0].dtype))
    # So it is with a product, which may give the whole its units.
    if node.op in ("mul", "div"):
        return range(2)
    return range(int(node.op in REARRANGEMENTS))
