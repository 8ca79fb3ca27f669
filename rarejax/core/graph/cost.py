"""The seconds that a graph would take to run in NumPy, and to compile, foreseen from its shapes.

They choose between routes that round differently. So they never read a clock, or a key would not
fix its result. The rates are fitted to the first calls of `bench.first_answer` on one core, and
only their ratios matter.
"""

import math

from rarejax.core.graph.nodes import Graph, Node
from rarejax.core.graph.numpy_indexing import takes_rows
from rarejax.core.graph.numpy_rewrites import with_updates_in_place
from rarejax.core.graph.on_numpy import runs_on_numpy

# Tuned, as above: seconds for a call of NumPy, and for an element of each kind of operation.
_CALL = 1.5e-6
_ELEMENT = 0.5e-9
_COSTLY_ELEMENT = 3e-9
_COSTLY_OPERATIONS = ("exp", "log", "log1p", "expm1", "pow", "erfc", "lgamma", "gather", "scatter")
_SORTED_ELEMENT = 60e-9
_VIEWS = (
    "broadcast_in_dim",
    "reshape",
    "slice",
    "squeeze",
    "transpose",
    "stop_gradient",
    "dynamic_slice",
)
_MULTIPLY_ADD = 0.05e-9
WHILE_TRIPS = 12  # Typical of Newton's method, a continued fraction or an adaptive quadrature.

# Tuned, as above: seconds to compile any program, and for each of its nodes.
_COMPILE_PROGRAM = 0.05
_COMPILE_NODE = 1.5e-3

# Tuned: XLA's sort on a CPU takes at least this many times what `_SORTED_ELEMENT` foresees.
_COMPILED_SORT_SLOWDOWN = 2.0

# Tuned: how often a user is taken to ask about one model. Compiling is paid for once, and NumPy at
# every ask, so this trades the first call against the warm ones in `bench.first_answer`.
EXPECTED_ASKS = 8


def numpy_seconds(graph: Graph) -> float:
    """Infinite if NumPy cannot run it."""
    return sum(node_seconds(node) if runs_on_numpy(node) else math.inf for node in graph.nodes)


def compile_seconds(graph: Graph) -> float:
    return _COMPILE_PROGRAM + _COMPILE_NODE * sum(1 for _ in graph.walk())


def working_bytes(graph: Graph) -> int:
    """Roughly the memory that it needs at once: its largest array, and another made from that."""
    return 2 * max(
        (value.size * value.dtype.itemsize for node in graph.walk() for value in node.outputs),
        default=0,
    )


def repays_compiling(seconds_in_numpy: float, seconds_to_compile: float) -> bool:
    return EXPECTED_ASKS * seconds_in_numpy > seconds_to_compile


def is_slower_compiled(graph: Graph) -> bool:
    """Whether XLA would lose more time on its sorting than it could gain on all the rest."""
    seconds = [node_seconds(node, overhead=0.0) for node in graph.nodes]
    sorting = sum(
        time for time, node in zip(seconds, graph.nodes, strict=True) if node.op == "sort"
    )
    return _COMPILED_SORT_SLOWDOWN * sorting > sum(seconds)


def node_seconds(node: Node, overhead: float = _CALL) -> float:
    """`overhead` is that of one call of NumPy."""

    def body_seconds(body: Graph) -> float:
        return overhead + sum(node_seconds(inner, overhead) for inner in body.nodes)

    if node.op == "while":
        return WHILE_TRIPS * sum(map(body_seconds, node.bodies))
    if node.op == "scan":
        return node.params["length"] * body_seconds(with_updates_in_place(node)[0])
    if node.op == "cond" and node.bodies:
        return max(map(body_seconds, node.bodies))
    if node.op == "equivalent":
        return overhead + node.params["seconds"] * node.outputs[0].size
    if node.op in _VIEWS:
        return overhead
    if node.op in ("sort", "top_k"):
        return overhead + _SORTED_ELEMENT * node.inputs[0].size
    if node.op == "dot_general":
        summed = math.prod(
            node.inputs[0].shape[axis] for axis in node.params["dimension_numbers"][0][0]
        )
        return overhead + node.outputs[0].size * (_ELEMENT + summed * _MULTIPLY_ADD)
    # A gather, or an update in place, does not pass over the array that it indexes.
    in_place = node.op == "dynamic_update_slice" and "numpy" in node.params
    touched = node.inputs[1:] if in_place else (*node.inputs[node.op == "gather" :], *node.outputs)
    copies_rows = node.op == "gather" and len(node.inputs[0].shape) > 1 and takes_rows(node)
    rate = (
        _COSTLY_ELEMENT if node.op.startswith(_COSTLY_OPERATIONS) and not copies_rows else _ELEMENT
    )
    return overhead + rate * max(value.size for value in touched)
