"""Checks of users' arguments. Each returns the value in the form that the library works with."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete, namespace
from rarejax.core.errors import ModelError, unknown
from rarejax.core.types import AnyArray, Bool, Float


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python integer. Whole floats such as `1e6` are accepted."""
    if not _is_real(value) or value % 1 != 0 or value < least:
        raise ModelError(
            f"{name} must be a whole number of at least {least} (static under jit), not {value!r}."
        )
    return int(value)


def as_fraction(name: str, value: Any, example: float) -> float:
    """`value` as a Python float, strictly between 0 and 1. The error offers `example`."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and is_concrete(value):
        value = value.item()
    if not _is_real(value) or not 0 < value < 1:
        raise ModelError(
            f"{name} must be a number between 0 and 1, such as {example:g}, not {value!r}."
        )
    return float(value)


def as_float(name: str, value: Any) -> Float[AnyArray, "..."]:
    """A float leaf for a model.

    Python and NumPy input becomes a float64 copy, whatever JAX's precision. JAX input stays in JAX,
    so that it can be differentiated.
    """
    try:
        if namespace(value) is jnp:
            array = jnp.asarray(value)
            return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
        if np.asarray(value).dtype.kind in "fiub":
            return np.array(value, np.float64)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{name} must be a number or an array of numbers, not {value!r}.")


def one_of(name: str, value: str, choices: Iterable[str]) -> str:
    """`value`, if it is one of `choices`."""
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value


def require(
    name: str,
    value: Float[AnyArray, "..."],
    holds: Callable[[np.ndarray], Bool[AnyArray, "..."]],
    rule: str,
) -> None:
    """Refuse a concrete `value` unless `holds` for each element. The error says it must be `rule`.

    Traced values pass. `Model.valid` checks them when the estimator runs.
    """
    if not is_concrete(value):
        return
    array = np.asarray(value)
    good = np.asarray(holds(array))
    if not good.all():
        offender = np.broadcast_to(array, good.shape)[~good][0]
        raise ModelError(f"{name} must be {rule}, not {offender:g}.")


def require_positive(name: str, value: Float[AnyArray, "..."]) -> None:
    """Refuse a concrete `value` unless each element is positive and finite."""
    require(name, value, lambda x: (x > 0) & (x < np.inf), "positive and finite")
