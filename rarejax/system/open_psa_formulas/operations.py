"""What each operation of an Open-PSA expression computes.

An operation takes `numpy` or `jax.numpy` as `xp`, and then its arguments in the format's order. The
reader uses NumPy to check a file, and a `System` uses JAX so that the result can be differentiated.

The built-in models give the probability Q that a component is down at the time t:

    exponential(λ, t)              1 - exp(-λ t)
    GLM(γ, λ, μ, t)                γ exp(-r t) + (λ / r) (1 - exp(-r t)), with r = λ + μ
    Weibull(α, β, t0, t)           1 - exp(-((t - t0) / α)^β), and 0 up to t0
    periodic-test(λ, τ, θ, t)      1 - exp(-λ s), with s the time since the last test
    periodic-test(λ, μ, τ, θ, t)   the same, but a failure that a test finds takes time to repair

Tests are at θ, θ + τ, θ + 2τ and so on.

Several functions put a harmless value into the branch of a `where` that is not taken, since a NaN
there would still reach the gradient.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias

from rarejax.core.types import AnyArray, Float

Values: TypeAlias = Float[AnyArray, "..."]

# Derived: below this, the first term that the series leaves out, x³ / 24, is under 1e-16.
_SERIES_BELOW = 1e-5
# Derived: as a fraction of the interval, it is above the rounding error of (t - θ) / τ in float64
# for up to a thousand tests, so that a test which is due at exactly t does not count as done.
_TEST_TOLERANCE = 1e-12
# Derived: it keeps the logarithm in the gradient of a power finite, and float32 can hold it.
_SMALLEST_BASE = 1e-30


def _mean_decay(xp: ModuleType, x: Values) -> Values:
    """`(1 - exp(-x)) / x`, which is smooth through 0."""
    small = xp.abs(x) < _SERIES_BELOW
    series = 1 - x / 2 + x * x / 6
    return xp.where(small, series, -xp.expm1(-x) / xp.where(small, 1.0, x))


def _exponential(xp: ModuleType, rate: Values, time: Values) -> Values:
    return -xp.expm1(-rate * time)


def _glm(xp: ModuleType, demand: Values, rate: Values, repair_rate: Values, time: Values) -> Values:
    """The unavailability of a repaired unit that starts failed with the probability `demand`."""
    decay = (rate + repair_rate) * time
    # Writing (λ / r) (1 - exp(-r t)) as λ t times the mean decay lets both rates be 0.
    return demand * xp.exp(-decay) + rate * time * _mean_decay(xp, decay)


def _weibull(xp: ModuleType, scale: Values, shape: Values, start: Values, time: Values) -> Values:
    begun = time > start
    age = xp.where(begun, time - start, scale)
    return xp.where(begun, -xp.expm1(-((age / scale) ** shape)), 0.0)


def _since_test(
    xp: ModuleType, interval: Values, first_test: Values, time: Values
) -> tuple[Values, Values]:
    """The number of whole intervals after the first test, and the time since the last test.

    A test that is due at `time` itself is still to come. Before the first test, the unit has been
    running since time 0.
    """
    tests_done = xp.ceil((time - first_test) / interval - _TEST_TOLERANCE)
    intervals = xp.maximum(tests_done - 1, 0.0)
    elapsed = xp.where(time > first_test, time - first_test - intervals * interval, time)
    return intervals, elapsed


def _periodic_test(
    xp: ModuleType, rate: Values, interval: Values, first_test: Values, time: Values
) -> Values:
    """The unavailability of a unit that each test makes as good as new at once."""
    _, elapsed = _since_test(xp, interval, first_test, time)
    return _exponential(xp, rate, elapsed)


def _down_without_test(
    xp: ModuleType, rate: Values, repair_rate: Values, span: Values
) -> tuple[Values, Values]:
    """The probabilities of being down after `span`, starting from working and from repair.

    A unit that starts in repair works at s if its repair has ended and it has not failed since:

        ∫ μ exp(-μ u) exp(-λ (s - u)) du = μ s exp(-min(λ, μ) s) · mean_decay(|λ - μ| s).

    This form neither overflows nor divides by 0 when the two rates are equal.
    """
    slower = xp.where(rate < repair_rate, rate, repair_rate)
    gap = xp.where(rate < repair_rate, repair_rate - rate, rate - repair_rate)
    working = repair_rate * span * xp.exp(-slower * span) * _mean_decay(xp, gap * span)
    return _exponential(xp, rate, span), 1 - working


def _periodic_test_with_repair(
    xp: ModuleType,
    rate: Values,
    repair_rate: Values,
    interval: Values,
    first_test: Values,
    time: Values,
) -> Values:
    """The unavailability of a unit whose failures stay hidden until a test sends it to repair.

    The probability R_k of being in repair just after test k is that of being down just before it.
    With a and b the probabilities of being down after one interval, from working and from repair,

        R_0 = 1 - exp(-λ θ),    R_(k+1) = a + c R_k,    c = b - a,

    and so R_k = c^k R_0 + a (1 - c^k) / (1 - c).
    """
    k, elapsed = _since_test(xp, interval, first_test, time)
    a, b = _down_without_test(xp, rate, repair_rate, interval)
    c = b - a

    # k is a float, so the power of a negative c is taken from its size and its sign.
    size = xp.maximum(xp.abs(c), _SMALLEST_BASE) ** k
    c_to_k = xp.where((c < 0) & (k % 2 == 1), -size, size)
    # At c = 1 the geometric series has k terms of 1.
    series = xp.where(c < 1, (1 - c_to_k) / xp.where(c < 1, 1 - c, 1.0), k)
    after_last_test = c_to_k * _exponential(xp, rate, first_test) + a * series
    in_repair = xp.where(time > first_test, after_last_test, 0.0)

    from_working, from_repair = _down_without_test(xp, rate, repair_rate, elapsed)
    return (1 - in_repair) * from_working + in_repair * from_repair


def _if_then_else(xp: ModuleType, condition: Values, then: Values, otherwise: Values) -> Values:
    return xp.where(condition != 0, then, otherwise)


def _numpy_function(name: str) -> Callable[..., Values]:
    """NumPy's function of this name as an operation. True and false become 1 and 0."""
    return lambda xp, *args: getattr(xp, name)(*args).astype(float)


FUNCTIONS = (
    *("abs", "ceil", "floor", "sqrt", "exp", "log", "log10"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
"""The functions of one argument that have the same name in Open-PSA and in NumPy."""

_NUMPY_NAMES = {
    "neg": "negative",
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "pow": "power",
    "mod": "fmod",
    "min": "minimum",
    "max": "maximum",
    "not": "logical_not",
    "and": "logical_and",
    "or": "logical_or",
    "eq": "equal",
    "df": "not_equal",
    "lt": "less",
    "gt": "greater",
    "leq": "less_equal",
    "geq": "greater_equal",
}

OPERATIONS: dict[str, Callable[..., Values]] = {
    **{name: _numpy_function(name) for name in FUNCTIONS},
    **{name: _numpy_function(function) for name, function in _NUMPY_NAMES.items()},
    "ite": _if_then_else,
    "exponential": _exponential,
    "GLM": _glm,
    "Weibull": _weibull,
    "periodic-test": _periodic_test,
    # In a file this is `periodic-test` with five arguments.
    "periodic-test-repair": _periodic_test_with_repair,
}

ARGUMENT_NAMES = {
    "exponential": ("rate",),
    "GLM": ("demand", "rate", "repair_rate"),
    "Weibull": ("scale", "shape", "start"),
    "periodic-test": ("rate", "interval", "first_test"),
    "periodic-test-repair": ("rate", "repair_rate", "interval", "first_test"),
}
"""What `rarejax.sensitivity` calls the arguments of each built-in model, before the time."""
