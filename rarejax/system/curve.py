"""Running a system estimator at the model's time, or at each of `times=`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, PyTree
from rarejax.core.errors import ModelError
from rarejax.core.status import Status, when
from rarejax.core.validation import as_float, require
from rarejax.system.model import System


def as_times(times: Any) -> Array:
    times = as_float("times", times)
    if times.ndim != 1 or not len(times):
        raise ModelError(f"times must be a list of times, not an array of shape {times.shape}.")
    require("Each of times", times, lambda t: t >= 0, "a number that is not negative")
    return times


def at_times(model: System, times: Any, function: Callable[[Array, Array], PyTree]) -> PyTree:
    """`function(p, q)`, with a leading axis for `times` if they are given. They share their random
    numbers.
    """
    if times is None:
        return function(*model._both())
    return jax.lax.map(lambda time: function(*model._both(time)), jnp.asarray(as_times(times)))


def representative(model: System, times: Any) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities to prepare a method with: the model's own, or equal ones if its numbers are
    traced.
    """
    time = None if times is None else as_times(times)[len(times) // 2]
    equal = np.full(len(model.structure.names), 0.01)
    return model._on_host(time) or (equal, 1 - equal)


def underflow(value: Array, p: Array, q: Array) -> Array:
    """The status of a sum of products of `p` and `q` that may have lost terms below the smallest
    float.
    """
    info = jnp.finfo(value.dtype)
    # In float32 a probability of 0 may be one that underflowed on its way in.
    truly_zero = (value == 0) & ((p == 0) | (q == 0)).any(axis=0) & (info.bits == 64)
    return when((value < 100 * info.tiny / info.eps) & ~truly_zero, Status.PRECISION)
