"""Running a graph in NumPy, one operation at a time, with nothing to compile.

A graph is translated once into a list of steps. Each step calls a NumPy function on some slots of a frame,
and stores the result in others.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.core.graph.numpy_indexing import INDEXING, update_in_place
from rarejax.core.graph.numpy_keys import KEYS, as_words, is_threefry
from rarejax.core.graph.numpy_rules import ALONG_AXES, ELEMENTWISE, OTHERS, Function

_RULES = ELEMENTWISE | ALONG_AXES | INDEXING | OTHERS
_FOLDED = 2**16  # Larger results are not kept as constants, so that a translated graph stays small.
_COPYING = ("gather", "reduce_sum")  # Their results never share memory with their first operand.


def runs_on_numpy(node: Node) -> bool:
    """Whether there is a NumPy function for `node`, and for everything in its bodies."""
    values = (*node.reads, *node.outputs)
    keys = [value for value in values if value.is_key]
    plain = all(value.is_key or value.dtype.kind in "biufc" for value in values)
    if node.effectful or not plain or not all(map(is_threefry, keys)):
        return False
    if node.bodies:
        return all(runs_on_numpy(inner) for body in node.bodies for inner in body.nodes)
    return node.op in (KEYS if keys else _RULES)


class _Step(NamedTuple):
    function: Function
    sources: tuple[int, ...]
    target: int | tuple[int, ...]
    """A tuple if the function returns a sequence."""
    spent: tuple[int, ...]
    """Slots that no later step reads. Freeing them keeps the arrays in use within the cache."""


class NumPyFunction:
    """A graph as a function of NumPy arrays.

    Args:
        captured: Values from around the graph, which follow its inputs as arguments.
        known: Those of them whose content is known already.
    """

    def __init__(
        self, graph: Graph, captured: Sequence[Value] = (), known: dict[Value, Any] | None = None
    ) -> None:
        self._known = dict(known or {})
        arguments = (*graph.inputs, *captured)
        for value in graph.captured:
            if value.constant is not None and value not in arguments:
                self._known[value] = as_words(value.constant)
        with np.errstate(all="ignore"):
            calls = self._translate(_without_scalar_broadcasts(graph).nodes)

        slots = {value: slot for slot, value in enumerate(arguments)}
        last_reader = {value: index for index, (_, sources, _) in enumerate(calls) for value in sources}
        for value in (*last_reader, *(v for _, _, node in calls for v in node.outputs), *graph.outputs):
            slots.setdefault(value, len(slots))
        self._steps = []
        for index, (function, sources, node) in enumerate(calls):
            targets = tuple(slots[value] for value in node.outputs)
            several = node.op != "equivalent" and node.primitive.multiple_results
            spent = [slots[v] for v in sources if last_reader[v] == index and v not in graph.outputs]
            read = tuple(slots[value] for value in sources)
            self._steps.append(_Step(function, read, targets if several else targets[0], tuple(spent)))
        self._frame = [self._known.get(value) for value in slots][len(arguments) :]
        self._outputs = [slots[value] for value in graph.outputs]

    def __call__(self, *arguments: Any) -> list[Any]:
        """As in XLA, overflow and invalid operations give infinity and NaN without a warning."""
        with np.errstate(all="ignore"):
            return self.run(*arguments)

    def run(self, *arguments: Any) -> list[Any]:
        frame = [*arguments, *self._frame]
        for function, sources, target, spent in self._steps:
            result = function(*[frame[slot] for slot in sources])
            for slot in spent:
                frame[slot] = None
            if isinstance(target, int):
                frame[target] = result
            else:
                for slot, part in zip(target, result, strict=True):
                    frame[slot] = part
        return [frame[slot] for slot in self._outputs]

    def _translate(self, nodes: Sequence[Node]) -> list[tuple[Function, tuple[Value, ...], Node]]:
        """The function for each node and the values that it takes. Nodes of constants are run at once."""
        calls = []
        for node in nodes:
            if node.bodies and node.op in _CONTROL:
                captured = [v for v in node.reads if v not in self._known and _is_captured(v, node)]
                function = _CONTROL[node.op](node, lambda body, c=captured: self._body(body, c))
                sources = (*node.inputs, *captured)
            else:
                rules = KEYS if any(value.is_key for value in (*node.inputs, *node.outputs)) else _RULES
                function = node.params.get("in_place") or rules[node.op](node)
                sources = node.inputs
            small = all(value.size <= _FOLDED for value in node.outputs)
            if small and all(value in self._known for value in sources):
                result = function(*(self._known[value] for value in sources))
                several = node.op != "equivalent" and node.primitive.multiple_results
                self._known.update(zip(node.outputs, result if several else [result], strict=True))
            else:
                calls.append((function, sources, node))
        return calls

    def _body(self, body: Graph, captured: Sequence[Value]) -> Function:
        known = {value: self._known[value] for value in body.captured if value in self._known}
        return NumPyFunction(body, captured, known).run


def _is_captured(value: Value, node: Node) -> bool:
    return any(value in body.captured for body in node.bodies)


def _without_scalar_broadcasts(graph: Graph) -> Graph:
    """Elementwise nodes take a scalar itself in place of its broadcast, wherever their shape stays the same."""
    scalars = {
        node.outputs[0]: node.inputs[0]
        for node in graph.nodes
        if node.op == "broadcast_in_dim" and not node.inputs[0].shape
    }

    def lean(node: Node) -> Node:
        if node.op not in ELEMENTWISE or scalars.keys().isdisjoint(node.inputs):
            return node
        inputs = tuple(scalars.get(value, value) for value in node.inputs)
        same_shape = np.broadcast_shapes(*(value.shape for value in inputs)) == node.outputs[0].shape
        return replace(node, inputs=inputs) if same_shape else node

    return replace(graph, nodes=tuple(map(lean, graph.nodes))).pruned()


Translate = Callable[[Graph], Function]


def _while(node: Node, translate: Translate) -> Function:
    test, step = map(translate, node.bodies)
    carried = len(node.inputs)
    mapped = bool(node.bodies[0].outputs[0].shape)

    def loop(*arguments: Any) -> Sequence[Any]:
        carry: Sequence[Any] = arguments[:carried]
        captured = arguments[carried:]
        while (going := test(*carry, *captured)[0]).any():
            stepped = step(*carry, *captured)
            if mapped:  # Under vmap each lane has its own test, and a lane that has ended keeps its state.
                stepped = [np.where(going.T, new.T, old.T).T for new, old in zip(stepped, carry, strict=True)]
            carry = stepped
        return carry

    return loop


def _scan(node: Node, translate: Translate) -> Function:
    carried, length = node.params["carried"], node.params["length"]
    body, owned = with_updates_in_place(node)
    step = translate(body)
    trips = range(length)[:: -1 if node.params["reverse"] else 1]
    stacked = [((*v.shape, 2), np.uint32) if v.is_key else (v.shape, v.dtype) for v in node.outputs[carried:]]

    def scan(*arguments: Any) -> list[Any]:
        carry = [np.array(x) if place in owned else x for place, x in enumerate(arguments[:carried])]
        rows, captured = arguments[carried : len(node.inputs)], arguments[len(node.inputs) :]
        results = [np.empty(shape, dtype) for shape, dtype in stacked]
        for trip in trips:
            outputs = step(*carry, *[row[trip] for row in rows], *captured)
            carry = outputs[:carried]
            for result, output in zip(results, outputs[carried:], strict=True):
                result[trip] = output
        return [*carry, *results]

    return scan


def with_updates_in_place(scan: Node) -> tuple[Graph, set[int]]:
    """The body of a scan, made to overwrite the carried arrays that it only gathers from and then updates.

    A circuit's pool is such an array. Copying it for each wave would make the time quadratic in its size.
    Also returns the places of those arrays, which the loop must copy once to own them.
    """
    body = scan.bodies[0]
    nodes, owned = list(body.nodes), set()
    for place in range(scan.params["carried"]):
        old, new = body.inputs[place], body.outputs[place]
        readers = [node for node in nodes if old in node.reads]
        if not readers or old in body.outputs or body.outputs.count(new) > 1:
            continue
        *earlier, last = readers
        updates = last.op == "dynamic_update_slice" and last.inputs[0] is old and last.outputs[0] is new
        unshared = all(node.op in _COPYING and node.inputs[0] is old for node in earlier)
        if updates and unshared and not any(new in node.reads for node in nodes):
            nodes[nodes.index(last)] = replace(last, params={"in_place": update_in_place})
            owned.add(place)
    return replace(body, nodes=tuple(nodes)), owned


def _cond(node: Node, translate: Translate) -> Function:
    branches = [translate(body) for body in node.bodies]
    return lambda index, *captured: branches[index](*captured)


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
