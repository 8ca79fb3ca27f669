"""Many expressions flattened into one list of operations on numbered slots.

The slots hold, in this order, the time, the named parameters, the literal numbers, and the result
of each operation. So `exponential(mul(2, rate), time)` becomes

    slot 0   time
    slot 1   the parameter "rate"
    slot 2   the number 2
    slot 3   mul(slot 2, slot 1)
    slot 4   exponential(slot 3, slot 0)

Operations are sorted by depth and then by kind. All those of one kind and depth can therefore run
as one array operation, and the compiled program does not grow with the number of components.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rarejax.core.types import Int
from rarejax.system.open_psa_formulas.expression import (
    NUMBER,
    PARAMETER,
    TIME,
    Expression,
    Fixed,
    walk,
)

TIME_SLOT = 0


class Operation(NamedTuple):
    op: str
    args: tuple[int, ...]
    """The slots of its arguments."""


class Step(NamedTuple):
    """Operations of one kind that do not depend on each other."""

    op: str
    args: Int[np.ndarray, "arguments operations"]
    """The slots of their arguments."""


@dataclass(frozen=True)
class Code:
    """The form of some expressions, without their numbers. It is static under `jit`.

    Checkpoints know this class by its name and by the order of its fields.
    """

    parameters: tuple[str, ...]
    numbers: int
    """How many literal numbers there are."""
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]
    """The slot of each expression's value."""
    fixed: frozenset[int] = frozenset()
    """The slots of the numbers that are `Fixed`."""

    @property
    def first_number(self) -> int:
        """The slot of the first literal number."""
        return 1 + len(self.parameters)

    @property
    def first_operation(self) -> int:
        """The slot of the first operation's result."""
        return self.first_number + self.numbers

    def operation_at(self, slot: int) -> Operation | None:
        """The operation that fills `slot`, or `None` if the slot holds an input."""
        index = slot - self.first_operation
        return self.operations[index] if index >= 0 else None

    @cached_property
    def _hash(self) -> int:
        # JAX hashes a static field at every call, and there may be thousands of operations.
        return hash((self.parameters, self.numbers, self.operations, self.outputs))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def steps(self) -> list[Step]:
        """The operations in order, gathered into runs that can each be one array operation."""
        runs: list[list[Operation]] = []
        run_start = 0
        for slot, operation in enumerate(self.operations, self.first_operation):
            same_kind = bool(runs) and operation.op == runs[-1][0].op
            needs_this_run = max(operation.args) >= run_start
            if not same_kind or needs_this_run:
                runs.append([])
                run_start = slot
            runs[-1].append(operation)
        return [Step(run[0].op, np.array([each.args for each in run], np.int32).T) for run in runs]

    def dependencies(self, slot: int) -> list[int]:
        """`slot` and every slot that it depends on, from left to right."""
        seen: dict[int, None] = {}
        stack = [slot]
        while stack:
            current = stack.pop()
            if current in seen:
                continue
            seen[current] = None
            operation = self.operation_at(current)
            if operation is not None:
                stack.extend(reversed(operation.args))
        return list(seen)

    def expressions(self, number: Callable[[int], Expression]) -> list[Expression]:
        """The outputs as expressions again, with `number(j)` in place of literal number `j`."""
        nodes = [Expression(TIME)]
        nodes += [Expression(PARAMETER, value=name) for name in self.parameters]
        nodes += [number(j) for j in range(self.numbers)]
        for op, args in self.operations:
            nodes.append(Expression(op, tuple(nodes[slot] for slot in args)))
        return [nodes[slot] for slot in self.outputs]

    def text(self, slot: int, depth: int = 4) -> str:
        """The formula of `slot`, cut off below `depth` levels, with `#` for each number."""
        operation = self.operation_at(slot)
        if operation is None:
            names = ("time", *self.parameters)
            return names[slot] if slot < self.first_number else "#"
        if depth == 0:
            return f"{operation.op}(...)"
        args = ", ".join(self.text(arg, depth - 1) for arg in operation.args)
        return f"{operation.op}({args})"


def flatten(roots: Sequence[Expression]) -> tuple[Code, list[Expression]]:
    """The code that computes `roots`, and the expression behind each of its literal numbers."""
    nodes = list(walk(roots))
    depth: dict[Expression, int] = {}
    for node in nodes:
        depth[node] = max((depth[arg] + 1 for arg in node.args), default=0)

    names = tuple(dict.fromkeys(node.value for node in nodes if node.op == PARAMETER))
    numbers = [node for node in nodes if node.op == NUMBER]
    operations = [node for node in nodes if node.args]
    operations.sort(key=lambda node: (depth[node], node.op))

    # Several nodes may stand for one parameter, or for the time, and these share a slot.
    slot_of_name = {name: slot for slot, name in enumerate(names, 1)}
    slots = {node: TIME_SLOT for node in nodes if node.op == TIME}
    slots |= {node: slot_of_name[node.value] for node in nodes if node.op == PARAMETER}
    slots |= {node: slot for slot, node in enumerate([*numbers, *operations], 1 + len(names))}

    code = Code(
        parameters=names,
        numbers=len(numbers),
        operations=tuple(
            Operation(node.op, tuple(slots[arg] for arg in node.args)) for node in operations
        ),
        outputs=tuple(slots[root] for root in roots),
        fixed=frozenset(slots[node] for node in numbers if isinstance(node.value, Fixed)),
    )
    return code, numbers
