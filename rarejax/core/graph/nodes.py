"""The graph: JAX's primitive operations in order, with calls inlined.

A loop or a branch holds its bodies as graphs. A body reads the values around it directly, as a
Python closure does, so an operation can move out of a loop without any change to the loop's
arguments.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax


@dataclass(eq=False, slots=True)
class Value:
    """An array in a graph. Two values are the same only if they are one object."""

    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None
    """Its content, if that is part of the graph."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_key(self) -> bool:
        return jax.dtypes.issubdtype(self.dtype, jax.dtypes.prng_key)

    @property
    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)


@dataclass(frozen=True, eq=False)
class Node:
    """One operation.

    Attributes:
        op: The name of its primitive.
        bodies: For `"while"`, the test and the step. For `"scan"`, the step. For `"cond"`, the
            branches.
        operand_types: The types that the primitive was traced with, if it accepts no others.
        effectful: Whether it must run even if nothing reads its outputs, as a print must.
    """

    op: str
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]
    params: Mapping[str, Any] = field(default_factory=dict)
    bodies: tuple["Graph", ...] = ()
    primitive: Any = None
    operand_types: tuple[Any, ...] | None = None
    effectful: bool = False

    @cached_property
    def reads(self) -> tuple[Value, ...]:
        """Its inputs, and the values that its bodies take from outside."""
        captured = (value for body in self.bodies for value in body.captured)
        return tuple(dict.fromkeys((*self.inputs, *captured)))


@dataclass(frozen=True, eq=False)
class Graph:
    inputs: tuple[Value, ...]
    nodes: tuple[Node, ...]
    outputs: tuple[Value, ...]

    @cached_property
    def captured(self) -> tuple[Value, ...]:
        """The values that it reads and does not define: constants, and those around a body."""
        defined = {*self.inputs, *outputs_of(self.nodes)}
        read = [*(value for node in self.nodes for value in node.reads), *self.outputs]
        return tuple(dict.fromkeys(value for value in read if value not in defined))

    def walk(self) -> Iterator[Node]:
        """Every node, those of the bodies included."""
        for node in self.nodes:
            yield node
            for body in node.bodies:
                yield from body.walk()

    def pruned(self) -> "Graph":
        """The graph without the nodes that no output depends on."""
        return replace(self, nodes=needed_for(self.outputs, self.nodes))


def outputs_of(nodes: Iterable[Node]) -> list[Value]:
    return [value for node in nodes for value in node.outputs]


def needed_for(values: Iterable[Value], nodes: Sequence[Node]) -> tuple[Node, ...]:
    """Those of `nodes` that `values` depend on or that have an effect, in order."""
    needed = set(values)
    kept = []
    for node in reversed(nodes):
        if node.effectful or not needed.isdisjoint(node.outputs):
            kept.append(node)
            needed.update(node.reads)
    return tuple(reversed(kept))
