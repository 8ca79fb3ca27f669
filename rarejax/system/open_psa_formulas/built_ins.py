"""The built-in models of a component that is not tested.

Each gives the probability Q that the component is down at the time t:

    exponential(λ, t)        1 - exp(-λ t)
    GLM(γ, λ, μ, t)          γ exp(-r t) + (λ / r) (1 - exp(-r t)), with r = λ + μ
    Weibull(α, β, t0, t)     1 - exp(-((t - t0) / α)^β), and 0 up to t0

Its failure intensity w is the expected number of failures in unit time. That is dQ/dt only for a
component that is never repaired.

Several functions put a harmless value into the branch of a `where` that is not taken, since a NaN
there would still reach the gradient.
"""

from types import ModuleType
from typing import TypeAlias

from rarejax.core.types import AnyArray, Float

Values: TypeAlias = Float[AnyArray, "..."]

# Derived: below this, the first term that the series leaves out, x³ / 24, is under 1e-16.
_SERIES_BELOW = 1e-5


def mean_decay(xp: ModuleType, x: Values) -> Values:
    """`(1 - exp(-x)) / x`, which is smooth through 0."""
    small = xp.abs(x) < _SERIES_BELOW
    series = 1 - x / 2 + x * x / 6
    return xp.where(small, series, -xp.expm1(-x) / xp.where(small, 1.0, x))


def exponential(xp: ModuleType, rate: Values, time: Values) -> Values:
    return -xp.expm1(-rate * time)


def exponential_intensity(xp: ModuleType, rate: Values, time: Values) -> Values:
    return rate * xp.exp(-rate * time)


def glm(xp: ModuleType, demand: Values, rate: Values, repair_rate: Values, time: Values) -> Values:
    """The unavailability of a repaired unit that starts failed with the probability `demand`."""
    decay = (rate + repair_rate) * time
    # Writing (λ / r) (1 - exp(-r t)) as λ t times the mean decay lets both rates be 0.
    return demand * xp.exp(-decay) + rate * time * mean_decay(xp, decay)


def glm_intensity(
    xp: ModuleType, demand: Values, rate: Values, repair_rate: Values, time: Values
) -> Values:
    # The chance of working has the same form as that of being down, with the two rates exchanged.
    return rate * glm(xp, 1 - demand, repair_rate, rate, time)


def weibull(xp: ModuleType, scale: Values, shape: Values, start: Values, time: Values) -> Values:
    begun = time > start
    age = xp.where(begun, time - start, scale)
    return xp.where(begun, -xp.expm1(-((age / scale) ** shape)), 0.0)


def weibull_intensity(
    xp: ModuleType, scale: Values, shape: Values, start: Values, time: Values
) -> Values:
    begun = time > start
    age = xp.where(begun, time - start, scale)
    cumulative_hazard = (age / scale) ** shape
    return xp.where(begun, shape / age * cumulative_hazard * xp.exp(-cumulative_hazard), 0.0)
