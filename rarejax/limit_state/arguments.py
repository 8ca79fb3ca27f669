"""The `args` of a limit state.

Every number in `args` becomes a float leaf of the model, so that it can be differentiated and
swept. Numbers that the user wrote as integers are remembered, because `g` may need them as a count
or an index.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete
from rarejax.core.named import Named
from rarejax.core.types import AnyArray, Int, PyTree
from rarejax.core.validation import as_float


def as_args(args: Any) -> PyTree:
    """Return `args` with float arrays for its numbers, and with dictionaries that keep order."""

    def convert(node: Any) -> Any:
        if isinstance(node, dict):
            return Named({name: as_args(value) for name, value in node.items()})
        return as_float("args", node) if _is_number(node) else node

    return jax.tree.map(convert, args, is_leaf=lambda node: isinstance(node, dict))


@dataclass(frozen=True)
class Integers:
    """The numbers of `args` that were given as integers, by their paths.

    They take no part in comparing models. Otherwise two models that differ only in such a number
    would have different tree structures, and could not be stacked.
    """

    by_path: Mapping[str, Int[np.ndarray, "..."]] = field(compare=False)

    @classmethod
    def among(cls, args: Any) -> Self:
        """Find the integers in `args`, as the user gave it."""
        by_path = {}
        for path, leaf in jax.tree.leaves_with_path(args):
            if _is_number(leaf) and is_concrete(leaf):
                array = np.asarray(leaf)
                if array.dtype.kind in "iu":
                    by_path[jax.tree_util.keystr(path)] = array.copy()
        return cls(by_path)

    def of(self, args: PyTree) -> list[Int[np.ndarray, "..."] | None]:
        """Return each array of `args` as integers, or `None` where it is not to be an integer.

        An array is to be an integer if it was given as one and is still whole.
        """
        leaves = jax.tree.leaves_with_path(args)
        return [self._as_integers(path, leaf) for path, leaf in leaves if eqx.is_array(leaf)]

    def _as_integers(
        self, path: jax.tree_util.KeyPath, leaf: AnyArray
    ) -> Int[np.ndarray, "..."] | None:
        given = self.by_path.get(jax.tree_util.keystr(path))
        if given is None or not is_concrete(leaf):
            return given
        # A sweep or `equinox.tree_at` may have replaced the number since the model was made.
        current = np.asarray(leaf)
        return current.astype(np.int64) if np.all(current % 1 == 0) else None


def _is_number(leaf: Any) -> bool:
    """Say whether a leaf of `args` is to become a float. A random key, typed or raw, is not."""
    if not eqx.is_array(leaf):
        return isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)
    is_raw_key = leaf.dtype == np.uint32 and leaf.shape == (2,)
    is_real = jnp.issubdtype(leaf.dtype, jnp.floating) or jnp.issubdtype(leaf.dtype, jnp.integer)
    return is_real and not is_raw_key
