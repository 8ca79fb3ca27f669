"""Running a system estimator at the model's time, or at each of `times=`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.status import Status, when
from rarejax.core.types import AnyArray, Array, Float, StatusCode, Times
from rarejax.core.validation import as_float, require
from rarejax.system.model import System, failed_and_working, failed_and_working_on_host

Result = TypeVar("Result")

# Tuned: any value leaves the estimates unbiased. With equal probabilities a preparation ranks cut
# sets by their order, which is the best guess when the numbers cannot be read.
_UNKNOWN_PROBABILITY = 0.01

# Derived: a sum above tiny / eps has lost less than a rounding error to each term that underflowed.
# This allows for a hundred such terms.
_UNDERFLOWED_TERMS = 100


def as_times(times: Times, *, finite: bool = False) -> Float[AnyArray, " times"]:
    array = as_float("times", times)
    if array.ndim != 1 or not len(array):
        raise ModelError(f"times must be a list of times, not an array of shape {array.shape}.")
    require("Each of times", array, lambda t: t >= 0, "a number that is not negative")
    if finite:
        require("Each of times", array, lambda t: t < np.inf, "finite")
    return array


def at_times(
    model: System,
    times: Times | None,
    function: Callable[[Float[Array, " components"], Float[Array, " components"]], Result],
) -> Result:
    """`function(p, q)` of the components' probabilities of being failed and working.

    With `times`, every array of the result gains a leading axis. The times share their random
    numbers, which makes the curve smooth.
    """
    if times is None:
        return function(*failed_and_working(model))
    return jax.lax.map(
        lambda time: function(*failed_and_working(model, time)), jnp.asarray(as_times(times))
    )


def representative_probabilities(
    model: System, times: Times | None
) -> tuple[Float[np.ndarray, " components"], Float[np.ndarray, " components"]]:
    """The `(p, q)` to prepare a method with: those at the middle time, or equal ones if traced."""
    time = None if times is None else as_times(times)[len(as_times(times)) // 2]
    equal = np.full(len(model.structure.names), _UNKNOWN_PROBABILITY)
    return failed_and_working_on_host(model, time) or (equal, 1 - equal)


def underflow_status(
    value: Float[AnyArray, ""], p: Float[AnyArray, " components"], q: Float[AnyArray, " components"]
) -> StatusCode:
    """`PRECISION` if `value`, a sum of products of `p` and `q`, may have underflowed in part."""
    info = jnp.finfo(value.dtype)
    # In float32 a probability of 0 may itself be one that underflowed on its way in.
    truly_zero = (value == 0) & ((p == 0) | (q == 0)).any(axis=0) & (info.bits == 64)
    return when((value < least_sound_value(value.dtype)) & ~truly_zero, Status.PRECISION)


def least_sound_value(dtype: np.dtype) -> float:
    """The least sum of products that cannot have lost digits to terms that underflowed."""
    info = np.finfo(dtype)
    return float(_UNDERFLOWED_TERMS * info.tiny / info.eps)
