"""Probabilities given by formulas in time and named parameters, as in Open-PSA files.

An `Expression` is the form on the host. `Formulas` holds many, flattened so that all the operations
of one kind and depth run as one array operation, with their literal numbers as a single leaf.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array
from rarejax.dist import Distribution, Exponential, Shifted, Weibull
from rarejax.system.open_psa_formulas.operations import OPERATIONS

NUMBER = "number"
PARAMETER = "parameter"
TIME = "time"
_ROLES = {
    "exponential": ("rate",),
    "GLM": ("demand", "rate", "repair_rate"),
    "Weibull": ("scale", "shape", "start"),
    "periodic-test": ("rate", "interval", "first_test"),
    "periodic-test-repair": ("rate", "repair_rate", "interval", "first_test"),
}


class Fixed(float):
    """A number that belongs to the form of an expression, like the 1 of `1 - beta`, and is no one's
    parameter.
    """


@dataclass(frozen=True, eq=False)
class Expression:
    """An operation on `args`, or a `NUMBER` or `PARAMETER` with its `value` or name, or the `TIME`."""

    op: str
    args: tuple["Expression", ...] = ()
    value: Any = None


def walk(roots: Sequence[Expression]) -> Iterator[Expression]:
    """Each distinct expression, after its arguments."""
    seen = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]


class Formula(NamedTuple):
    """One component's formula, with the literal numbers in it from left to right."""

    text: str
    numbers: Array
    roles: tuple[str, ...]
    """What each number is: `"rate"`, say, or `"number"`."""


@dataclass(frozen=True)
class Code:
    """Values are numbered: the time, then the parameters, then the literal numbers, then the
    operations.
    """

    parameters: tuple[str, ...]
    numbers: int
    operations: tuple[tuple[str, tuple[int, ...]], ...]
    """In order of depth, and by kind within a depth."""
    outputs: tuple[int, ...]
    fixed: frozenset[int] = frozenset()
    """The values that are `Fixed` numbers."""

    @property
    def first(self) -> int:
        return 1 + len(self.parameters) + self.numbers

    @cached_property
    def _hash(self) -> int:
        return hash((self.parameters, self.numbers, self.operations, self.outputs))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def steps(self) -> list[tuple[str, np.ndarray]]:
        """Runs of operations of one kind that do not depend on each other."""
        runs: list[tuple[str, list[tuple[int, ...]]]] = []
        start = 0
        for slot, (op, args) in enumerate(self.operations, self.first):
            if not runs or op != runs[-1][0] or max(args) >= start:
                runs.append((op, []))
                start = slot
            runs[-1][1].append(args)
        return [(op, np.array(args, np.int32).T) for op, args in runs]

    def below(self, slot: int) -> list[int]:
        """`slot` and every value it depends on, from left to right."""
        seen = dict[int, None]()
        stack = [slot]
        while stack:
            if (slot := stack.pop()) not in seen:
                seen[slot] = None
                stack += self.operations[slot - self.first][1][::-1] if slot >= self.first else ()
        return list(seen)

    def expressions(self, number: Callable[[int], Expression]) -> list[Expression]:
        """The outputs as expressions again."""
        nodes = [Expression(TIME), *(Expression(PARAMETER, value=name) for name in self.parameters)]
        nodes += map(number, range(self.numbers))
        for op, args in self.operations:
            nodes.append(Expression(op, tuple(nodes[a] for a in args)))
        return [nodes[slot] for slot in self.outputs]

    def text(self, slot: int, depth: int = 4) -> str:
        if slot < self.first:
            return ("time", *self.parameters)[slot] if slot <= len(self.parameters) else "#"
        op, args = self.operations[slot - self.first]
        return f"{op}({', '.join(self.text(a, depth - 1) for a in args) if depth else '...'})"


class Formulas(eqx.Module):
    """A group of `Components`."""

    numbers: Array
    code: Code = eqx.field(static=True)

    @classmethod
    def of(cls, roots: Sequence[Expression]) -> tuple["Formulas", list[Expression]]:
        """The flattened formulas, and the expression behind each literal number."""
        nodes = list(walk(roots))
        depth = dict[Expression, int]()
        for node in nodes:
            depth[node] = max((depth[arg] + 1 for arg in node.args), default=0)
        names = tuple(dict.fromkeys(node.value for node in nodes if node.op == PARAMETER))
        numbers = [node for node in nodes if node.op == NUMBER]
        operations = sorted(
            (node for node in nodes if node.args), key=lambda node: (depth[node], node.op)
        )
        named = {name: 1 + i for i, name in enumerate(names)}
        slot = {node: named.get(node.value, 0) for node in nodes if node.op in (PARAMETER, TIME)}
        slot |= {node: i for i, node in enumerate([*numbers, *operations], 1 + len(names))}
        flat = tuple((node.op, tuple(slot[arg] for arg in node.args)) for node in operations)
        fixed = frozenset(slot[node] for node in numbers if isinstance(node.value, Fixed))
        code = Code(names, len(numbers), flat, tuple(slot[root] for root in roots), fixed)
        return cls(np.array([node.value for node in numbers], np.float64), code), numbers

    def member(self, j: int) -> Formula:
        code = self.code
        start = 1 + len(self.code.parameters)
        below = code.below(code.outputs[j])
        own = [slot for slot in below if start <= slot < code.first and slot not in code.fixed]
        operations = (code.operations[slot - code.first] for slot in below if slot >= code.first)
        roles = {
            a: role
            for op, args in operations
            for a, role in zip(args, _ROLES.get(op, ()), strict=False)
        }
        numbers = self.numbers[..., np.array(own, np.int32) - start]
        return Formula(
            code.text(code.outputs[j]), numbers, tuple(roles.get(slot, "number") for slot in own)
        )

    def _values(self, parameters: Mapping[str, Array], time: Array) -> Array:
        named = jnp.stack([time, *(parameters[name] for name in self.code.parameters)]).astype(
            float
        )
        values = jnp.concatenate([named, self.numbers])
        for op, args in self.code.steps:
            values = jnp.concatenate([values, OPERATIONS[op](jnp, *(values[a] for a in args))])
        return values

    def probabilities(self, parameters: Mapping[str, Array], time: Array) -> Array:
        return self._values(parameters, time)[np.array(self.code.outputs, np.int32)]

    def without_lifetime(self) -> list[int]:
        """The members whose formula is not the distribution function of a lifetime."""
        code = self.code
        found = []
        for j, slot in enumerate(code.outputs):
            op, args = code.operations[slot - code.first] if slot >= code.first else ("", ())
            if (
                op not in ("exponential", "Weibull")
                or args[-1] != 0
                or any(0 in code.below(a) for a in args[:-1])
            ):
                found.append(j)
        return found

    def lifetimes(self, parameters: Mapping[str, Array]) -> list[tuple[list[int], Distribution]]:
        """The members of each kind and their laws, provided that all have one."""
        values = self._values(parameters, 1.0)
        laws = list[tuple[list[int], Distribution]]()
        rows = [self.code.operations[slot - self.code.first] for slot in self.code.outputs]
        for kind in dict.fromkeys(op for op, _ in rows):
            members = [j for j, (op, _) in enumerate(rows) if op == kind]
            args = values[np.array([rows[j][1] for j in members], np.int32).T]
            law = (
                Exponential(args[0])
                if kind == "exponential"
                else Shifted(Weibull(args[1], args[0]), args[2])
            )
            laws.append((members, law))
        return laws
