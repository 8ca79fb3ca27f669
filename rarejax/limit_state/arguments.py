"""A limit state's `args`: its numbers become floats, and those that were integers are remembered."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, PyTree, is_concrete
from rarejax.core.named import Named
from rarejax.core.validation import as_float


@dataclass(frozen=True)
class Integers:
    """The numbers of `args` that were given as integers, by their paths.

    It takes no part in comparing models, which would otherwise not stack if they differed in such a
    number.
    """

    by_path: Mapping[str, np.ndarray] = field(compare=False)

    @classmethod
    def among(cls, args: Any) -> Self:
        given = ((path, leaf) for path, leaf in jax.tree.leaves_with_path(args) if _is_number(leaf))
        arrays = {
            jax.tree_util.keystr(path): np.asarray(leaf)
            for path, leaf in given
            if is_concrete(leaf)
        }
        return cls(
            {path: array.copy() for path, array in arrays.items() if array.dtype.kind in "iu"}
        )

    def of(self, args: PyTree) -> list[np.ndarray | None]:
        """For each array in `args`, its value as integers if it was given so and is still whole, or
        `None`.
        """

        def as_integers(path: Any, leaf: Array) -> np.ndarray | None:
            given = self.by_path.get(jax.tree_util.keystr(path))
            if given is None or not is_concrete(leaf):
                return given
            return np.asarray(leaf).astype(np.int64) if np.all(np.asarray(leaf) % 1 == 0) else None

        return [
            as_integers(path, leaf)
            for path, leaf in jax.tree.leaves_with_path(args)
            if eqx.is_array(leaf)
        ]


def _is_number(leaf: Any) -> bool:
    """Whether a leaf of `args` is to be a float. A key is not, in either of its forms."""
    if not eqx.is_array(leaf):
        return isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)
    is_raw_key = leaf.dtype == np.uint32 and leaf.shape == (2,)
    return (
        any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer))
        and not is_raw_key
    )


def as_args(args: Any) -> PyTree:
    def convert(node: Any) -> Any:
        if isinstance(node, dict):
            return Named({name: as_args(value) for name, value in node.items()})
        return as_float("args", node) if _is_number(node) else node

    return jax.tree.map(
        convert, args, is_leaf=lambda node: isinstance(node, dict) and isinstance(node, Mapping)
    )
