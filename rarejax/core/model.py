"""What the estimators and the driver need to know of any model."""

import abc

import equinox as eqx

from rarejax.core.arrays import Array


class Model(eqx.Module):
    """The base of `System`, `Repairable`, `Degradation` and `LimitState`."""

    @property
    @abc.abstractmethod
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes that make this a stack of models, or `()` for one model."""

    @abc.abstractmethod
    def valid(self) -> Array:
        """Whether every parameter is in its range, in JAX's present precision.

        Constructors check concrete numbers. This catches the rest: traced numbers, leaves replaced
        with `equinox.tree_at`, and positive parameters that float32 rounds to zero.
        """
