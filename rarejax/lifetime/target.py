"""What is wanted of the lifetime T: its mean, E[f(T)], P(T <= t) or its quantiles."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import float_type, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Array, Float, Numbers, Times
from rarejax.core.validation import as_float, one_of, require
from rarejax.lifetime.laws import check_mean_is_finite
from rarejax.structure.components import groups_of
from rarejax.system.model import System, needs_time
from rarejax.system.restored import Restored
from rarejax.system.times import as_times

MEASURES = ("mttf", "probability")

LifetimeFunction: TypeAlias = Callable[[Float[Array, ""]], Any]
"""The user's `f`, a JAX function of one lifetime whose value is a number or an array."""

FUNCTIONS = {"f": lambda model: jax.ShapeDtypeStruct((), float_type())}
"""The shape of the argument with which `f` is traced."""


class Target(eqx.Module):
    """The quantity to estimate. At most one field is set, and with none it is the mean."""

    f: LifetimeFunction | None = None
    times: Float[AnyArray, "*times"] | None = None
    quantiles: Float[AnyArray, "*quantiles"] | None = None

    @property
    def is_mean(self) -> bool:
        return self.f is None and self.times is None and self.quantiles is None

    @property
    def floor(self) -> float:
        """The least possible answer."""
        return 0.0 if self.f is None else -np.inf

    @property
    def ceiling(self) -> float:
        """The greatest possible answer."""
        return np.inf if self.times is None else 1.0

    def __call__(self, lifetimes: Float[Array, " samples"]) -> Float[Array, "*value samples"]:
        """The observation that each lifetime gives."""
        if self.times is not None:
            return (lifetimes <= jnp.asarray(self.times)[..., None]).astype(float)
        if self.f is None:
            return lifetimes
        return jax.vmap(stop_gradient(self.f), out_axes=-1)(lifetimes)


def default_measure(model: System) -> str:
    """The mean life for a model with lifetimes and no time, and otherwise the probability."""
    is_restored = any(isinstance(group.data, Restored) for group in groups_of(model.components))
    return "mttf" if needs_time(model) and model.time is None and not is_restored else "probability"


def as_target(
    model: System,
    measure: str,
    *,
    f: LifetimeFunction | None = None,
    times: Times | None = None,
    quantiles: Numbers | None = None,
) -> Target:
    """Check an estimator's options. Any of `f`, `times` and `quantiles` overrides `measure`."""
    one_of("measure", measure, MEASURES)
    if sum(option is not None for option in (f, times, quantiles)) > 1:
        raise ModelError("Give only one of f, times and quantiles.")
    if f is not None:
        if not callable(f):
            raise ModelError(
                f"f must be a function of one lifetime, such as lambda t: t ** 2, not {f!r}."
            )
        return Target(f=f)
    if quantiles is not None:
        levels = as_float("quantiles", quantiles)
        require("Each of quantiles", levels, lambda q: (q > 0) & (q < 1), "between 0 and 1")
        return Target(quantiles=levels)
    if times is not None:
        return Target(times=as_times(times))
    if measure == "mttf":
        check_mean_is_finite(model)
        return Target()

    if model.time is not None:
        return Target(times=model.time)
    if needs_time(model):
        raise ModelError(
            "A probability needs a time. Give System a time=, pass times=, or use measure='mttf'."
        )
    return Target(times=0.0)  # Plain probabilities are the same at any time.
