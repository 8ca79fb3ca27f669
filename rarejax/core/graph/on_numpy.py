"""Running a graph in NumPy, one operation at a time, with nothing to compile.

A graph is translated once into a Python function, each line of which calls the NumPy function for
one node. Its text is made of numbered names alone, so nothing of the user's is ever executed from
it.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.core.graph.numpy_indexing import INDEXING
from rarejax.core.graph.numpy_keys import KEYS, as_words, is_threefry
from rarejax.core.graph.numpy_rewrites import simplified, with_updates_in_place
from rarejax.core.graph.numpy_rules import ALONG_AXES, ELEMENTWISE, OTHERS, Function
from rarejax.core.graph.on_jax import held_where_ended

_RULES = ELEMENTWISE | ALONG_AXES | INDEXING | OTHERS
_SEQUENCES = ("cond", "optimization_barrier", "scan", "sort", "split", "top_k", "unstack", "while")
_FOLDED = 2**16  # Larger results are not kept as constants, so that a translated graph stays small.


def runs_on_numpy(node: Node) -> bool:
    """Whether there is a NumPy function for `node`, and for everything in its bodies."""
    values = (*node.reads, *node.outputs)
    keys = [value for value in values if value.is_key]
    plain = all(value.is_key or value.dtype.kind in "biufc" for value in values)
    if node.effectful or not plain or not all(map(is_threefry, keys)):
        return False
    if node.bodies:
        return all(runs_on_numpy(inner) for body in node.bodies for inner in body.nodes)
    return node.op in _rules_for(node) and (node.op in _SEQUENCES or len(node.outputs) == 1)


def _rules_for(node: Node) -> dict[str, Any]:
    """Keys are held as their words, so an operation that touches one has a rule of its own."""
    return KEYS if any(value.is_key for value in (*node.inputs, *node.outputs)) else _RULES


class _Call(NamedTuple):
    function: Function
    sources: tuple[Value, ...]
    node: Node

    @property
    def returns_sequence(self) -> bool:
        return self.node.op in _SEQUENCES


class NumPyFunction:
    """A graph as a function of NumPy arrays.

    Args:
        captured: Values from around the graph, which follow its inputs as arguments.
        known: Those of them whose content is known already.

    Attributes:
        run: The function itself, for a caller that has set NumPy's error state.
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
            calls = self._translate(simplified(graph).nodes)
        self.run = _as_python(arguments, calls, graph.outputs, self._known)

    def __call__(self, *arguments: Any) -> list[Any]:
        """As in XLA, overflow and invalid operations give infinity and NaN without a warning."""
        with np.errstate(all="ignore"):
            return self.run(*arguments)

    def _translate(self, nodes: Sequence[Node]) -> list[_Call]:
        """The function for each node and the values that it takes.

        Nodes of constants are run at once.
        """
        calls = []
        for node in nodes:
            if node.bodies and node.op in _CONTROL:
                captured = [v for v in node.reads if v not in self._known and _is_captured(v, node)]
                function = _CONTROL[node.op](node, functools.partial(self._body, captured=captured))
                sources = (*node.inputs, *captured)
            elif node.op == "equivalent":
                function = _equivalent(node)
                sources = node.inputs
            else:
                function = node.params.get("numpy") or _rules_for(node)[node.op](node)
                sources = node.inputs
            call = _Call(function, sources, node)
            small = all(value.size <= _FOLDED for value in node.outputs)
            if small and all(value in self._known for value in sources):
                result = function(*(self._known[value] for value in sources))
                self._known.update(
                    zip(node.outputs, result if call.returns_sequence else [result], strict=True)
                )
            else:
                calls.append(call)
        return calls

    def _body(self, body: Graph, captured: Sequence[Value]) -> Function:
        known = {value: self._known[value] for value in body.captured if value in self._known}
        return NumPyFunction(body, captured, known).run


def _is_captured(value: Value, node: Node) -> bool:
    return any(value in body.captured for body in node.bodies)


def _as_python(
    arguments: Sequence[Value],
    calls: Sequence[_Call],
    outputs: Sequence[Value],
    known: dict[Value, Any],
) -> Callable[..., list[Any]]:
    numbers: dict[Value, int] = {}

    def names(values: Iterable[Value]) -> str:
        return "".join(f"v{numbers.setdefault(value, len(numbers))}, " for value in values)

    last_reader = {value: call for call in calls for value in call.sources}
    lines = [f"def run({names(arguments)}):"]
    for index, call in enumerate(calls):
        targets = (
            f"[{names(call.node.outputs)}]"
            if call.returns_sequence
            else names(call.node.outputs)[:-2]
        )
        lines.append(f"    {targets} = f{index}({names(call.sources)})")
        # Freeing each array after its last use keeps those in use within the processor's cache.
        spent = {
            v: None
            for v in call.sources
            if last_reader[v] is call and v not in known and v not in outputs
        }
        if spent:
            lines.append(f"    del {names(spent)}")
    lines.append(f"    return [{names(outputs)}]")

    scope = {f"f{index}": call.function for index, call in enumerate(calls)}
    scope |= {f"v{number}": known[value] for value, number in numbers.items() if value in known}
    exec("\n".join(lines), scope)
    return scope.pop("run")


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
            if mapped:
                stepped = held_where_ended(going, stepped, carry)
            elif going.ndim:  # The graph of one point, given many. See `Vectorised.broadcasts`.
                stepped = [
                    np.where(going, new, old) for new, old in zip(stepped, carry, strict=True)
                ]
            carry = stepped
        return carry

    return loop


def _scan(node: Node, translate: Translate) -> Function:
    carried = node.params["carried"]
    length = node.params["length"]
    body, owned = with_updates_in_place(node)
    step = translate(body)
    trips = range(length)[:: -1 if node.params["reverse"] else 1]
    stacked = [
        ((*v.shape, 2), np.uint32) if v.is_key else (v.shape, v.dtype)
        for v in node.outputs[carried:]
    ]

    def scan(*arguments: Any) -> list[Any]:
        carry = [
            np.array(x) if place in owned else x for place, x in enumerate(arguments[:carried])
        ]
        rows = arguments[carried : len(node.inputs)]
        captured = arguments[len(node.inputs) :]
        results = [np.empty(shape, dtype) for shape, dtype in stacked]
        for trip in trips:
            outputs = step(*carry, *[row[trip] for row in rows], *captured)
            carry = outputs[:carried]
            for result, output in zip(results, outputs[carried:], strict=True):
                result[trip] = output
        return [*carry, *results]

    return scan


def _equivalent(node: Node) -> Function:
    quick = node.params["equivalent"]
    dtype = node.outputs[0].dtype
    general = functools.cache(lambda: NumPyFunction(node.bodies[0]).run)

    def call(*arrays: Any) -> Any:
        result = quick(*arrays)
        return general()(*arrays)[0] if result is None else result.astype(dtype, copy=False)

    return call


def _cond(node: Node, translate: Translate) -> Function:
    branches = [translate(body) for body in node.bodies]
    return lambda index, *captured: branches[index](*captured)


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
