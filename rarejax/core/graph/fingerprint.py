"""A digest of what a graph computes."""

import functools
import hashlib
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.core.graph.on_jax import run_on_jax
from rarejax.core.graph.tracing import RULED_CALLS, Converter, is_jaxpr

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")  # Lazy, and new in every trace.


class Fingerprint(NamedTuple):
    """Equal fingerprints mean equal values and first derivatives."""

    digest: str
    """The same in every process."""
    objects: tuple[Hashable, ...]
    """What the digest cannot see into, such as the function behind a callback."""


def fingerprint(graph: Graph) -> Fingerprint:
    writer = _Writer()
    writer.graph(graph, follow_rules=True)
    return Fingerprint(
        hashlib.sha256("\n".join(writer.lines).encode()).hexdigest(), tuple(writer.objects)
    )


class _Writer:
    """Writes a graph as text, numbering its values in the order met."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.objects: list[Hashable] = []
        self._numbers: dict[Value, int] = {}

    def graph(self, graph: Graph, follow_rules: bool) -> None:
        self.lines.append(f"graph {self._names(graph.inputs)}")
        for node in graph.nodes:
            self._node(node, follow_rules)
        self.lines.append(f"return {self._names(graph.outputs)}")

    def _names(self, values: tuple[Value, ...]) -> list[int]:
        for value in values:
            if value not in self._numbers:
                self._numbers[value] = len(self._numbers)
                self.lines.append(f"{_type_name(value.dtype)}{value.shape}")
                if value.constant is not None:
                    self._array(value.constant)
        return [self._numbers[value] for value in values]

    def _array(self, array: Any) -> None:
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        self.lines.append(hashlib.sha256(np.asarray(array).tobytes()).hexdigest())

    def _node(self, node: Node, follow_rules: bool) -> None:
        self.lines.append(f"{node.op} {self._names(node.inputs)} {self._names(node.outputs)}")
        for name, param in sorted(node.params.items()):
            if not (node.op in RULED_CALLS and name in _RULES):
                self.lines.append(name)
                self._param(param, follow_rules)
        for body in node.bodies:
            self.graph(body, follow_rules)
        if node.op in RULED_CALLS and follow_rules:
            self._derivative_rule(node)

    def _param(self, param: Any, follow_rules: bool) -> None:
        if _is_plain(param):
            self.lines.append(repr(param))
        elif is_jaxpr(param):
            self.graph(Converter(keep_rules=True).graph(param), follow_rules)
        elif isinstance(param, tuple | list | Mapping):
            self.lines.append(f"{len(param)} items")
            for item in param.items() if isinstance(param, Mapping) else param:
                self._param(item, follow_rules)
        elif isinstance(param, np.ndarray | jax.Array):
            self._array(param)
        else:
            text, addresses = _ADDRESS.subn("", repr(param))
            self.lines.append(text)
            if addresses or (callable(param) and not isinstance(param, type)):
                self.objects.append(_comparable(param))

    def _derivative_rule(self, node: Node) -> None:
        """A rule is a Python function that may be edited too, so its graph is written."""
        alone = Graph(tuple(dict.fromkeys(node.inputs)), (node,), node.outputs)
        closed_over = node.inputs[: node.params.get("num_consts", 0)]
        moving = [
            v for v in alone.inputs if jnp.issubdtype(v.dtype, jnp.inexact) and v not in closed_over
        ]

        def pulled_back(*arrays: Any) -> Any:
            given = dict(zip(alone.inputs, arrays, strict=True))

            def floats_out(*floats: Any) -> list[Any]:
                results = run_on_jax(
                    alone, list((given | dict(zip(moving, floats, strict=True))).values())
                )
                return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

            results, pull_back = jax.vjp(floats_out, *(given[value] for value in moving))
            return pull_back(results)

        try:
            traced = jax.make_jaxpr(pulled_back)(*(value.abstract for value in alone.inputs))
            self.graph(Converter(keep_rules=True).graph(traced), follow_rules=False)
        except Exception:  # The function has no reverse derivative. Its value is still of use.
            self.objects.append(object())


def _is_plain(param: Any) -> bool:
    return (
        param is None
        or type(param) in (bool, int, str)
        or (type(param) is tuple and all(map(_is_plain, param)))
    )


@functools.cache
def _type_name(dtype: Any) -> str:
    return dtype.name


def _comparable(thing: Any) -> Hashable:
    """`thing`, or if it cannot be hashed an object that equals no other."""
    try:
        hash(thing)
    except TypeError:
        return object()
    return thing
