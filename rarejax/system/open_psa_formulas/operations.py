"""The operations of Open-PSA expressions. Each takes `numpy` or `jax.numpy`, and then its
arguments.
"""

from collections.abc import Callable
from typing import Any

from rarejax.core.arrays import Array


def _decay_mean(xp: Any, x: Array) -> Array:
    """`(1 - exp(-x)) / x`, smooth through 0."""
    small = xp.abs(x) < 1e-5
    return xp.where(small, 1 - x / 2 + x * x / 6, -xp.expm1(-x) / xp.where(small, 1.0, x))


def _exponential(xp: Any, rate: Array, time: Array) -> Array:
    return -xp.expm1(-rate * time)


def _glm(xp: Any, demand: Array, rate: Array, repair: Array, time: Array) -> Array:
    decay = (rate + repair) * time
    return demand * xp.exp(-decay) + rate * time * _decay_mean(xp, decay)


def _weibull(xp: Any, scale: Array, shape: Array, start: Array, time: Array) -> Array:
    begun = time > start
    return xp.where(
        begun, -xp.expm1(-((xp.where(begun, time - start, scale) / scale) ** shape)), 0.0
    )


def _since_test(xp: Any, period: Array, first: Array, time: Array) -> tuple[Array, Array]:
    """The whole periods after the first test, and the time since the last. A test due now is still
    to come.
    """
    periods = xp.maximum(xp.ceil((time - first) / period - 1e-12) - 1, 0.0)
    return periods, xp.where(time > first, time - first - periods * period, time)


def _tested(xp: Any, rate: Array, period: Array, first: Array, time: Array) -> Array:
    return _exponential(xp, rate, _since_test(xp, period, first, time)[1])


def _tested_and_repaired(
    xp: Any, rate: Array, repair: Array, period: Array, first: Array, time: Array
) -> Array:
    """Each test sends a failed unit to repair, so the share in repair after a test is the share
    down before it.
    """

    def down_after(span: Array) -> tuple[Array, Array]:
        """The chance of being down after `span`, for a unit that starts working and one that starts
        in repair.
        """
        slower = xp.where(rate < repair, rate, repair)
        gap = xp.where(rate < repair, repair - rate, rate - repair)
        working = repair * span * xp.exp(-slower * span) * _decay_mean(xp, gap * span)
        return _exponential(xp, rate, span), 1 - working

    periods, span = _since_test(xp, period, first, time)
    fresh, stale = down_after(period)
    carry = stale - fresh  # From one test to the next, down = fresh + carry * down.
    size = xp.maximum(xp.abs(carry), 1e-30) ** periods
    power = xp.where((carry < 0) & (periods % 2 == 1), -size, size)
    series = xp.where(carry < 1, (1 - power) / xp.where(carry < 1, 1 - carry, 1.0), periods)
    in_repair = xp.where(time > first, power * _exponential(xp, rate, first) + fresh * series, 0.0)
    fresh, stale = down_after(span)
    return (1 - in_repair) * fresh + in_repair * stale


def _named(name: str) -> Callable[..., Array]:
    return lambda xp, *args: getattr(xp, name)(*args).astype(float)


_ALIASES = {
    "neg": "negative", "add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "pow": "power",
    "mod": "fmod", "min": "minimum", "max": "maximum", "not": "logical_not", "and": "logical_and",
    "or": "logical_or", "eq": "equal", "df": "not_equal", "lt": "less", "gt": "greater", "leq": "less_equal",
    "geq": "greater_equal",
}  # fmt: skip
FUNCTIONS = (
    "abs", "acos", "asin", "atan", "cos", "cosh", "exp", "log", "log10", "sin", "sinh", "tan", "tanh", "sqrt",
    "ceil", "floor",
)  # fmt: skip
OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: _named(name) for name in FUNCTIONS},
    **{name: _named(function) for name, function in _ALIASES.items()},
    "ite": lambda xp, condition, yes, no: xp.where(condition != 0, yes, no),
    "exponential": _exponential,
    "GLM": _glm,
    "Weibull": _weibull,
    "periodic-test": _tested,
    "periodic-test-repair": _tested_and_repaired,
}
