"""What is wanted of the lifetime T."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, float_type, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.user.function import UserFunction
from rarejax.core.validation import as_float, one_of, require
from rarejax.system.model import System, needs_time
from rarejax.system.times import as_times

MEASURES = ("mttf", "probability")
FUNCTIONS = {"f": lambda model: jax.ShapeDtypeStruct((), float_type())}
"""The user's `f` takes one lifetime."""


class Target(eqx.Module):
    """E[f(T)], P(T <= times) or quantiles of T. With none of them, the mean."""

    f: UserFunction | None = None
    times: Array | None = None
    quantiles: Array | None = None

    @property
    def is_mean(self) -> bool:
        return self.f is None and self.times is None and self.quantiles is None

    @property
    def limits(self) -> dict[str, float]:
        """The least and greatest answers."""
        return {
            "floor": 0.0 if self.f is None else -np.inf,
            "ceiling": np.inf if self.times is None else 1.0,
        }

    def __call__(self, lifetimes: Array) -> Array:
        """The observations, with the one axis of `lifetimes` last."""
        if self.times is not None:
            return (lifetimes <= jnp.asarray(self.times)[..., None]).astype(float)
        if (f := stop_gradient(self.f)) is None:
            return lifetimes
        return jax.vmap(f, out_axes=-1)(lifetimes)


def target(model: System, measure: str, f: Any, times: Any, quantiles: Any) -> Target:
    """Any of `f`, `times` and `quantiles` takes the place of `measure`."""
    one_of("measure", measure, MEASURES)
    if sum(x is not None for x in (f, times, quantiles)) > 1:
        raise ModelError("Give only one of f, times and quantiles.")
    if f is not None:
        if not callable(f):
            raise ModelError(
                f"f must be a function of one lifetime, such as lambda t: t ** 2, not {f!r}."
            )
        return Target(f=f)
    if quantiles is not None:
        quantiles = as_float("quantiles", quantiles)
        require("Each of quantiles", quantiles, lambda q: (q > 0) & (q < 1), "between 0 and 1")
        return Target(quantiles=quantiles)
    if times is not None:
        return Target(times=as_times(times))
    if measure == "probability" and model.time is None and needs_time(model):
        raise ModelError(
            "A probability needs a time. Give System a time=, pass times=, or use measure='mttf'."
        )
    return (
        Target(times=0.0 if model.time is None else model.time)
        if measure == "probability"
        else Target()
    )
