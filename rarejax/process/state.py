"""A user's state, which is any pytree of arrays, as one vector of floats.

The engines then copy, compare and store every kind of state alike. Whole numbers and Booleans are
exact as floats, and the user's functions get them back in their own types.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Array, Float, PyTree

KINDS = (bool, int, float)
"""The types that a leaf can have. Each can hold the values of those before it."""


def kind_of(leaf: Any) -> type:
    """The one of `KINDS` that holds a number or an array."""
    dtype = namespace(leaf).asarray(leaf).dtype
    if dtype == np.bool_:
        return bool
    return int if jnp.issubdtype(dtype, jnp.integer) else float


def as_vector(state: PyTree) -> Float[AnyArray, " state"]:
    """The numbers of a state, in the order of its leaves."""
    xp = namespace(state)
    return xp.concatenate([xp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(state)])


@dataclass(frozen=True)
class StateLayout:
    """The structure of a state, with the shape and the type of each leaf."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[type, ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unpacked(self, vectors: Float[AnyArray, "*states state"]) -> PyTree:
        """The state as the user wrote it. Any leading axes of `vectors` lead each leaf too."""
        xp = namespace(vectors)
        leaves = []
        first = 0
        for shape, kind in zip(self.shapes, self.kinds, strict=True):
            last = first + math.prod(shape)
            leaf = vectors[..., first:last].reshape((*vectors.shape[:-1], *shape))
            leaves.append(leaf if kind is float else xp.round(leaf).astype(kind))
            first = last
        return jax.tree.unflatten(self.structure, leaves)

    def leaves_of(self, result: PyTree) -> list[Array]:
        """The leaves of what `step` returned, which must be shaped like the state."""
        leaves, structure = jax.tree.flatten(self._in_own_container(result))
        if structure != self.structure:
            raise ModelError(
                f"step changes the structure of the state, from {self.structure} to {structure}."
                " It must return a state like start."
            )
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if jnp.shape(leaf) != shape:
                raise ModelError(
                    f"step changes the shape of the state, from {shape} to {jnp.shape(leaf)}."
                    " Give start the shapes that every later state has."
                )
        return [jnp.asarray(leaf) for leaf in leaves]

    def widened_for(self, leaves: list[Array]) -> Self:
        """The layout whose types also hold `leaves`, as when a state starts at 0 and diffuses."""
        pairs = zip(self.kinds, map(kind_of, leaves), strict=True)
        return replace(self, kinds=tuple(max(pair, key=KINDS.index) for pair in pairs))

    def _in_own_container(self, result: PyTree) -> PyTree:
        """A list, a tuple and a vector of the same numbers may stand for one another."""
        own = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        is_sequence = type(result) in (list, tuple)
        if type(own) in (list, tuple) and (is_sequence or getattr(result, "ndim", 0) == 1):
            return type(own)(result)
        if isinstance(own, int) and is_sequence and len({np.shape(x) for x in result}) == 1:
            return jnp.asarray(result)
        return result


def exactly_as_floats(leaf: Array) -> Float[Array, "..."]:
    """A leaf as floats, with NaN for an integer that is too large for them to hold exactly."""
    floats = leaf.astype(float)
    if kind_of(leaf) is not int:
        return floats
    largest_exact = 2.0 ** (jnp.finfo(floats.dtype).nmant + 1)
    return jnp.where(jnp.abs(floats) < largest_exact, floats, np.nan)
