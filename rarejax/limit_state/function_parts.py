"""Holding the user's `g` inside a pytree.

A function is not an array, so it belongs to the model's tree structure. But a `g` that is itself a
pytree, such as a neural network, has float arrays that should be leaves. It is split into the two.
"""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax

from rarejax.core.types import PyTree


class _Static:
    """A value in a pytree's structure, compared by value if hashable and otherwise by identity.

    Checkpoints know it by the name of this class and of its attribute `value`.
    """

    def __init__(self, value: Any, compared: Any = None) -> None:
        self.value = value
        self._compared = value if compared is None else compared
        try:
            self.hash: int | None = hash(self._compared)
        except TypeError:
            self.hash = None

    def __hash__(self) -> int:
        return id(self.value) if self.hash is None else self.hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Static):
            return False
        if self.value is other.value:
            return True
        both_hashable = self.hash is not None and other.hash is not None
        return both_hashable and bool(self._compared == other._compared)

    def __repr__(self) -> str:
        return repr(self.value)


StaticFunction = _Static


def split_function(g: Any) -> tuple[StaticFunction, PyTree]:
    """Return `g` without its float arrays, and those arrays or `None`."""
    # Only an immutable pytree is taken apart, since later edits to any other must still be seen.
    if not isinstance(g, eqx.Module | jax.tree_util.Partial):
        return StaticFunction(g), None
    weights, rest = eqx.partition(g, eqx.is_inexact_array)
    if not jax.tree.leaves(weights):
        return StaticFunction(g), None
    leaves, structure = jax.tree.flatten(rest)
    compared = (structure, tuple(map(StaticFunction, leaves)))
    return StaticFunction(rest, compared), weights


def join_function(function: StaticFunction, weights: PyTree) -> Any:
    """Put together what `split_function` took apart."""
    return function.value if weights is None else eqx.combine(weights, function.value)
