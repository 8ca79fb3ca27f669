"""What each operation of an Open-PSA expression computes.

An operation takes `numpy` or `jax.numpy` as `xp`, and then its arguments in the format's order. The
reader uses NumPy to check a file, and a `System` uses JAX so that the result can be differentiated.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from rarejax.system.open_psa_formulas import built_ins, periodic_test
from rarejax.system.open_psa_formulas.built_ins import Values


class BuiltIn(NamedTuple):
    """A model of a component, whose last argument is the time."""

    down: Callable[..., Values]
    intensity: Callable[..., Values]
    arguments: tuple[str, ...]
    """What `rarejax.sensitivity` calls those before the time."""


PERIODIC_TESTS = {4: "periodic-test", 5: "periodic-test-repair", 11: "periodic-test-complete"}
"""The operation that a file's `periodic-test` is, by its number of arguments."""

BUILT_INS = {
    "exponential": BuiltIn(built_ins.exponential, built_ins.exponential_intensity, ("rate",)),
    "GLM": BuiltIn(built_ins.glm, built_ins.glm_intensity, ("demand", "rate", "repair_rate")),
    "Weibull": BuiltIn(built_ins.weibull, built_ins.weibull_intensity, ("scale", "shape", "start")),
    "periodic-test": BuiltIn(
        periodic_test.restored_at_once,
        periodic_test.restored_at_once_intensity,
        ("rate", "interval", "first_test"),
    ),
    "periodic-test-repair": BuiltIn(
        periodic_test.with_repair,
        periodic_test.with_repair_intensity,
        ("rate", "repair_rate", "interval", "first_test"),
    ),
    "periodic-test-complete": BuiltIn(
        periodic_test.complete, periodic_test.complete_intensity, periodic_test.COMPLETE_ARGUMENTS
    ),
}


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
    **{name: model.down for name, model in BUILT_INS.items()},
}
