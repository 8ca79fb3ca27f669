"""What the estimators and the driver need to know of any model."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.types import AnyArray, Bool, PyTree


class Model(eqx.Module):
    """The base of `System`, `Repairable`, `Degradation` and `LimitState`."""

    @property
    @abc.abstractmethod
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes that make this a stack of models, or `()` for one model."""

    @abc.abstractmethod
    def valid(self) -> Bool[AnyArray, ""]:
        """Whether every parameter is in its range, in JAX's present precision.

        Constructors check concrete numbers. This catches the rest: traced numbers, leaves replaced
        with `equinox.tree_at`, and positive parameters that float32 rounds to zero.
        """

    def traced(self) -> Self:
        """The model with its user's functions as they are now, as `UserFunction` leaves.

        Only such a model may go into a cache of compiled code.
        """
        return self

    def _numbers(self) -> Any:
        """All that identifies the model but a function that could be traced."""
        return self

    def _with_functions_of(self, other: Self) -> Self:
        """The model as checkpoints of format 1 knew it: with the functions of `other` whole."""
        return self


def identifying_numbers(model: Model) -> Any:
    """What a checkpoint knows `model` by, besides the fingerprints of its functions."""
    return model._numbers()


def as_in_format_1(model: Model) -> Model:
    """`model` on the host with its functions whole, as format 1 of checkpoints knew it."""
    return to_host(model)._with_functions_of(model)


def with_array_leaves(tree: PyTree) -> PyTree:
    """`tree`, with arrays for the Python numbers that `equinox.tree_at` has put in its models.

    Left as they are, they would be compiled in and would get no derivative.
    """

    def is_model(node: Any) -> bool:
        return isinstance(node, Model)

    def as_array(leaf: Any) -> Any:
        is_number = isinstance(leaf, int | float | np.integer | np.floating) and not isinstance(
            leaf, bool
        )
        return np.array(leaf, np.float64) if is_number else leaf

    def convert(node: Any) -> Any:
        return jax.tree.map(as_array, node) if is_model(node) else node

    return jax.tree.map(convert, tree, is_leaf=is_model)
