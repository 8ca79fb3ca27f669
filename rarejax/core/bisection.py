"""Bisection with a fixed number of steps, element by element, in NumPy or in JAX."""

from collections.abc import Callable
from typing import NamedTuple

from rarejax.core import portable
from rarejax.core.arrays import namespace
from rarejax.core.types import AnyArray, Bool, Float


class Bracket(NamedTuple):
    """Intervals that each hold a root."""

    low: Float[AnyArray, "*batch"]
    high: Float[AnyArray, "*batch"]

    @property
    def middle(self) -> Float[AnyArray, "*batch"]:
        return (self.low + self.high) / 2


def bisect(
    below_root: Callable[[Float[AnyArray, "*batch"]], Bool[AnyArray, "*batch"]],
    low: Float[AnyArray, "*batch"],
    high: Float[AnyArray, "*batch"],
    steps: int,
) -> Bracket:
    """The bracket that is left after halving `[low, high]` `steps` times.

    `below_root(x)` says whether the root lies above `x`. The loop is JAX's if an end is a JAX
    array, and Python's otherwise.
    """

    def halve(bracket: Bracket, _: None) -> tuple[Bracket, None]:
        middle = bracket.middle
        go_up = below_root(middle)
        xp = namespace(middle, go_up)
        low = xp.where(go_up, middle, bracket.low)
        high = xp.where(go_up, bracket.high, middle)
        return Bracket(low, high), None

    bracket, _ = portable.scan(halve, Bracket(low, high), length=steps)
    return bracket
