"""An Open-PSA expression as a directed acyclic graph, on the host."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

NUMBER = "number"
PARAMETER = "parameter"
TIME = "time"


class Fixed(float):
    """A number that belongs to the form of an expression, like the 1 of `1 - beta`.

    It is not a parameter of any component, so sensitivities leave it out.
    """


@dataclass(frozen=True, eq=False)
class Expression:
    """A number, a named parameter, the mission time, or an operation on other expressions.

    Expressions compare by identity. Two uses of one object are one value, which matters when that
    value is a random deviate.
    """

    op: str
    """`NUMBER`, `PARAMETER`, `TIME`, or the name of an operation or a deviate."""
    args: tuple["Expression", ...] = ()
    value: Any = None
    """The float of a `NUMBER`, or the name of a `PARAMETER`."""


def walk(roots: Sequence[Expression]) -> Iterator[Expression]:
    """Yield each distinct expression under `roots`, after its arguments.

    It keeps its own stack, since a chain of parameters may be deeper than Python can recurse.
    """
    seen = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, arguments_done = stack.pop()
        if arguments_done:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
