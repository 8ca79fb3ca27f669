"""How the result of a user's function depends on one of its inputs, read from its graph.

JAX differentiates `z < p` to zero without a word. So a derivative is given only where the graph
proves that its formula holds. The lists of operations here are of those known to be safe, and any
other, such as a loop or a function with a rule of its own, counts against the proof.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax.numpy as jnp

from rarejax.core.graph.nodes import Graph, Node, Value

# fmt: off
_LINEAR = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev",
    "scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "transpose",
    "unstack",
}
_CONTINUOUS = _LINEAR | {
    "abs", "acos", "asin", "asinh", "atan", "cbrt", "clamp", "cos", "cosh", "div", "dot_general",
    "erf", "erfc", "exp", "exp2", "expm1", "integer_pow", "log", "log1p", "logistic", "max", "min",
    "mul", "pow", "reduce_max", "reduce_min", "reduce_prod", "rsqrt", "sin", "sinh", "sqrt",
    "square", "tanh",
}
# fmt: on
_COMPARISONS = ("lt", "le", "gt", "ge")


class Dependence(NamedTuple):
    """How a function's result depends on some of its input.

    Attributes:
        is_used: Whether the input reaches the result at all.
        is_continuous: Whether every operation on its way is continuous.
        is_affine: Whether each is affine in it, when all else is held fixed.
        comparisons: The comparisons at which its way was taken to end.
    """

    is_used: bool
    is_continuous: bool
    is_affine: bool
    comparisons: tuple[Node, ...]


def is_comparison(node: Node) -> bool:
    return node.op in _COMPARISONS


def dependence(
    graph: Graph,
    source: Value,
    components: Collection[int] | None = None,
    ends: Collection[Node] = (),
) -> Dependence:
    """Follow the input `source`, or only some `components` of that vector, as far as `ends`."""
    reached = {source}
    comparisons = []
    is_continuous = True
    is_affine = True
    for node in graph.pruned().nodes:
        if reached.isdisjoint(node.reads):
            continue
        if node in ends:
            comparisons.append(node)
        elif components is not None and node.op in ("slice", "unstack") and source in node.reads:
            reached.update(_parts_with(node, components))
        else:
            gives_floats = all(jnp.issubdtype(each.dtype, jnp.floating) for each in node.outputs)
            is_continuous &= gives_floats and node.op in _CONTINUOUS
            is_affine &= gives_floats and _is_affine(node, reached)
            reached.update(node.outputs)
    is_used = not reached.isdisjoint(graph.outputs)
    return Dependence(is_used, is_continuous, is_affine, tuple(comparisons))


def _parts_with(node: Node, components: Collection[int]) -> Iterator[Value]:
    """Those results of taking a vector apart that hold any of the `components`."""
    if node.op == "unstack":
        yield from (node.outputs[component] for component in components)
        return
    (first,) = node.params["start_indices"]
    (last,) = node.params["limit_indices"]
    if any(first <= component < last for component in components):
        yield from node.outputs


def _is_affine(node: Node, reached: set[Value]) -> bool:
    is_reached = [value in reached for value in node.inputs]
    if node.op in ("mul", "dot_general"):
        return sum(is_reached) == 1
    if node.op == "div":
        return is_reached == [True, False]
    return node.op in _LINEAR
