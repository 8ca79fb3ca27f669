"""Less-information Monte Carlo for exponential lifetimes (Tanaka, Kumamoto and Inoue, 1989).

Only the component whose failure fails the system is kept, with the set F of those that failed
before it. Given these, the system's lifetime has a density proportional to

    exp(-v * (sum of the rates outside F)) * product over F of (1 - exp(-rate * v)).

Expanding the product cancels catastrophically, so it is integrated by quadrature, in logarithms. As
a function of log v it is log-concave. The trapezoid rule then gives the whole integral, and the
part on the side of t where the integrand is monotone takes a double-exponential rule.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import Array, Key, stop_gradient
from rarejax.core.elementary import log, log1mexp, log_sum_exp
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.status import Status, when
from rarejax.dist import Exponential
from rarejax.system import orders
from rarejax.system.curve import as_times
from rarejax.system.model import System

_NEEDS = (
    "less_information needs exponential lifetimes, and method='sequential_destruction' does not."
)
_SPAN = 56.0  # The range of log v that the trapezoid rule has enough points for.


def _rates(model: System) -> Array:
    def rate(law: Any, _: Any) -> Array:
        if not isinstance(law, Exponential):
            raise ModelError(f"{_NEEDS} Some components here are {type(law).__name__}.")
        return jnp.asarray(law.rate)

    return model._lifetimes(_NEEDS)._each(rate)


def prepare(model: System, *, times: Any = None) -> Array:
    """The likeliest cut sets, which only the interval uses."""
    return orders.likely_starts(model, "less_information", times)


def _log_integral(earlier: Array, rates: Array, log_v: Array, log_weights: Array) -> Array:
    """The quadrature, in log v, of each sample's density. `earlier` is `(components, samples)`."""
    exposure = jnp.exp(log_v)[:, None] * rates
    tiny = log_v[:, None] + log(rates)
    log_failed = jnp.where(tiny < -30, tiny, log1mexp(-jnp.maximum(exposure, 1e-20)))
    outside = jnp.exp(log_v)[:, None] * (rates @ (1 - earlier))
    return log_sum_exp(log_failed @ earlier - outside + (log_v + log_weights)[:, None], axis=0)


@estimator(System, prepare)
def less_information(
    key: Key, model: System, n: int, *, times: Any = None, prepared: Any = None
) -> Estimate:
    """The probability of failure of a coherent structure with exponential lifetimes, from `n`
    orders.

    Args:
        times: Times at which to give the probability, instead of the model's. One run gives them
            all.
    """
    rates = _rates(model)
    kernel = model.structure._kernel
    if times is None and model.time is None:
        raise ModelError("less_information needs a time. Give System a time=, or pass times=.")
    at = jnp.asarray(as_times([model.time] if times is None else times))
    count = len(rates)

    low, high = stop_gradient(
        (jnp.log(1e-10 / rates.sum()), jnp.log((40 + math.log(count)) / rates.min()))
    )
    points = math.ceil(_SPAN / min(0.25, 0.8 / math.sqrt(count)))
    grid = jnp.linspace(low, high, points)
    spacing = (high - low) / (points - 1)
    x = jnp.arange(-21, 24) / 6.0
    away = jnp.exp(x - jnp.exp(-x))  # Distances from log t, crowded near 0.
    log_steps = x - jnp.exp(-x) + jnp.log1p(jnp.exp(-x)) - math.log(6.0)

    def draw(key: Key, size: int) -> Array:
        return random.exponential(key, (count, size)) / stop_gradient(rates)[:, None]

    def observe(lifetimes: Array) -> Array:
        end = kernel.lifetime(lifetimes)
        earlier = (lifetimes < end).astype(float)
        last_rate = jnp.where(
            jnp.isfinite(end) & (end > 0), rates[jnp.argmax(lifetimes == end, axis=0)], 1.0
        )
        whole = _log_integral(earlier, rates, grid, jnp.log(spacing))

        def by(time: Array) -> Array:
            log_t = log(jnp.clip(time, 1e-30, stop_gradient(jnp.exp(high))))
            below = _log_integral(earlier, rates, log_t - away, log_steps)
            above = _log_integral(earlier, rates, jnp.minimum(log_t + away, high + 3), log_steps)
            exposure = stop_gradient(jnp.exp(log_t) * rates)
            rising = 1 + (exposure / jnp.expm1(exposure)) @ earlier > exposure @ (1 - earlier)
            part = jnp.where(rising, below, whole + log1mexp(jnp.minimum(above - whole, -0.01)))
            ratio = part + log(last_rate) - stop_gradient(whole + log(last_rate))
            return jnp.where(
                end == 0, 0.0, jnp.where(jnp.isfinite(end) & (time > 0), ratio, -np.inf)
            )

        ratios = jax.lax.map(by, at)
        return ratios[0] if times is None else ratios

    mean = orders.average(key, n, max(2**18 // points, 32), draw, observe, prepared)
    return from_summary(
        "less_information", mean, n, status=when(high - low > 1.3 * _SPAN, Status.OUT_OF_RANGE)
    )
