"""Pytrees whose arrays have leading axes, such as a stack of models or of estimates."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax

from rarejax.core.arrays import namespace
from rarejax.core.types import PyTree


def map_arrays(function: Callable[..., Any], *trees: PyTree) -> PyTree:
    """`jax.tree.map` over the arrays. Any other leaf is taken from the first tree."""
    return jax.tree.map(
        lambda *leaves: function(*leaves) if eqx.is_array(leaves[0]) else leaves[0], *trees
    )


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """The trees along a new leading axis."""
    return map_arrays(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def member(tree: PyTree, index: Any) -> PyTree:
    return map_arrays(lambda leaf: leaf[index, ...], tree)


def reshaped(tree: PyTree, axes: int, shape: tuple[int, ...]) -> PyTree:
    """`tree`, with `shape` in place of the first `axes` axes."""
    return map_arrays(lambda leaf: leaf.reshape(shape + leaf.shape[axes:]), tree)
