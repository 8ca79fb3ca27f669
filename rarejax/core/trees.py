"""Pytrees whose arrays have leading axes, such as a stack of models or of estimates."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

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
    """What `index` selects along the leading axes."""
    return map_arrays(
        lambda leaf: leaf[(*index, ...) if isinstance(index, tuple) else (index, ...)], tree
    )


def reshaped(tree: PyTree, axes: int, shape: tuple[int, ...]) -> PyTree:
    """`tree`, with `shape` in place of the first `axes` axes."""
    return map_arrays(lambda leaf: leaf.reshape(shape + leaf.shape[axes:]), tree)


def concatenated(trees: Sequence[PyTree]) -> PyTree:
    """Trees of NumPy arrays, joined along their first axis."""
    return map_arrays(lambda *leaves: np.concatenate(leaves), *trees)


def repeated(tree: PyTree, count: int) -> PyTree:
    """`count` copies of `tree` along a new leading axis, which take the memory of one."""
    return map_arrays(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def is_repeated(leaf: Any) -> bool:
    """Whether `leaf` is an array of `repeated`."""
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0 and leaf.strides[0] == 0


def selected(tree: PyTree, places: np.ndarray) -> PyTree:
    """The members at these places along the first axis. What is `repeated` stays so."""

    def select(leaf: Any) -> Any:
        return repeated(leaf[0, ...], len(places)) if is_repeated(leaf) else leaf[places]

    return map_arrays(select, tree)


def write(tree: PyTree, places: Any, members: PyTree) -> None:
    """Put `members` at these places along the first axis of `tree`, in place."""
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(members), strict=True):
        if eqx.is_array(leaf):
            leaf[places] = new


def layout(tree: PyTree) -> Hashable:
    """What the trees that can be stacked have in common."""
    leaves, structure = jax.tree.flatten(tree)
    types = tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
    return structure, types
