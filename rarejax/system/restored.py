"""The components of a safety function: `ProofTested`, and `Monitored`.

Each holds its numbers by name, and is evaluated as a formula in Open-PSA's built-in models.
"""

import abc
import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from rarejax.core.arrays import namespace
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, ArrayLike, Bool, Float
from rarejax.core.validation import as_float, require
from rarejax.dist.base import POSITIVE, Rule
from rarejax.structure.components import WithoutLifetime
from rarejax.system.open_psa_formulas.code import Code, flatten
from rarejax.system.open_psa_formulas.expression import NUMBER, TIME, Expression, Fixed
from rarejax.system.open_psa_formulas.formulas import Formulas

Given = Float[ArrayLike, "*members"]
Leaf = Float[AnyArray, "*members"]

_NOT_NEGATIVE = Rule(lambda x: (x >= 0) & (x < np.inf), "finite and not negative")
_RULES = {
    "rate": _NOT_NEGATIVE,
    "interval": POSITIVE,
    "first_test": _NOT_NEGATIVE,
    "repair_rate": POSITIVE,
    "coverage": Rule(lambda x: (x >= 0) & (x <= 1), "between 0 and 1"),
    "overhaul": POSITIVE,
    "detected_rate": _NOT_NEGATIVE,
}


class Restored(WithoutLifetime):
    """A component that fails and is restored, whatever the others do."""

    def _set(self, required: Mapping[str, Given], **optional: Given | None) -> None:
        """Check and store the numbers, broadcast to one shape."""
        kind = type(self).__name__
        given = {**required, **{name: each for name, each in optional.items() if each is not None}}
        arrays = {name: as_float(f"{kind}'s {name}", value) for name, value in given.items()}
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            raise ModelError(f"The shapes of {kind}'s arguments do not broadcast.") from None
        for name in optional.keys() - given.keys():
            object.__setattr__(self, name, None)
        for name, array in arrays.items():
            require(f"{kind}'s {name}", array, *_RULES[name])
            object.__setattr__(self, name, namespace(array).broadcast_to(array, shape).copy())

    @staticmethod
    @abc.abstractmethod
    def _unavailability(numbers: Mapping[str, Expression]) -> Expression: ...

    def valid(self) -> Bool[AnyArray, ""]:
        """Whether every number is in its range, even when traced."""
        xp = namespace(self)
        checks = [xp.all(_RULES[name].holds(value)) for name, value in numbers_of(self).items()]
        return xp.all(xp.stack(checks))


class ProofTested(Restored):
    """A component of a `System` whose dangerous failures stay hidden until a proof test.

    It is new at time 0, and fails at a constant rate. Tests take no time. Ask `rarejax.estimate`
    for `measure="pfd"` or `"pfh"`. Arrays give a value for each component.

    Args:
        rate: That of dangerous undetected failures, λ_DU.
        interval: The time between tests.
        first_test: The time of the first test. By default it is `interval`, and moves with it.
        repair_rate: The rate at which a repair ends, once a failure is found. By default a repair
            takes no time.
        coverage: The fraction of `rate` that a test can find. By default, all of it.
        overhaul: The time between the overhauls that find the rest. By default there are none.
        detected_rate: That of the failures which diagnostics find at once, λ_DD. They too keep the
            component down until it is repaired.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> valve = rj.ProofTested(rate=2e-6, interval=8760)
        >>> pair = rj.System(rj.parallel("valve 1", "valve 2"), valve, time=87600)
        >>> result = rj.estimate(jax.random.key(0), pair, measure="pfd")
        >>> print(f"{result.value:.3e}, SIL {result.details.sil}")
        1.010e-04, SIL 3
    """

    rate: Leaf
    interval: Leaf
    first_test: Leaf | None
    repair_rate: Leaf | None
    coverage: Leaf | None
    overhaul: Leaf | None
    detected_rate: Leaf | None

    def __init__(
        self,
        rate: Given,
        interval: Given,
        *,
        first_test: Given | None = None,
        repair_rate: Given | None = None,
        coverage: Given | None = None,
        overhaul: Given | None = None,
        detected_rate: Given | None = None,
    ) -> None:
        if overhaul is not None and coverage is None:
            raise ModelError("An overhaul finds only what the tests miss, so it needs a coverage.")
        if detected_rate is not None and repair_rate is None:
            raise ModelError("Detected failures count only while they are repaired. Give a repair.")
        self._set(
            {"rate": rate, "interval": interval},
            first_test=first_test,
            repair_rate=repair_rate,
            coverage=coverage,
            overhaul=overhaul,
            detected_rate=detected_rate,
        )

    @staticmethod
    def _unavailability(numbers: Mapping[str, Expression]) -> Expression:
        """It has up to three independent kinds of failure: found, missed and detected."""
        repair_rate = numbers.get("repair_rate")

        def tested(rate: Expression, interval: Expression, first_test: Expression) -> Expression:
            if repair_rate is None:
                return _at_time("periodic-test", rate, interval, first_test)
            return _at_time("periodic-test-repair", rate, repair_rate, interval, first_test)

        rate = numbers["rate"]
        interval = numbers["interval"]
        coverage = numbers.get("coverage")
        found_rate = rate if coverage is None else _product(coverage, rate)
        down = tested(found_rate, interval, numbers.get("first_test", interval))
        if coverage is not None:
            missed_rate = _product(_complement(coverage), rate)
            if "overhaul" in numbers:
                missed = tested(missed_rate, numbers["overhaul"], numbers["overhaul"])
            else:
                missed = _at_time("exponential", missed_rate)
            down = _either(down, missed)
        if "detected_rate" in numbers:
            down = _either(down, _repaired(numbers["detected_rate"], numbers["repair_rate"]))
        return down


class Monitored(Restored):
    """A component of a `System` whose failures show at once, and which is then repaired.

    It is new at time 0. For shared crews or other laws, use `Repairable`.

    Args:
        rate: The rate at which it fails.
        repair_rate: The rate at which a repair ends.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> supply = rj.System(rj.series("supply"), rj.Monitored(1e-5, 1 / 8), time=8760)
        >>> print(f"{rj.estimate(jax.random.key(0), supply, measure='pfd').value:.1e}")
        8.0e-05
    """

    rate: Leaf
    repair_rate: Leaf

    def __init__(self, rate: Given, repair_rate: Given) -> None:
        self._set({"rate": rate, "repair_rate": repair_rate})

    @staticmethod
    def _unavailability(numbers: Mapping[str, Expression]) -> Expression:
        return _repaired(numbers["rate"], numbers["repair_rate"])


def _at_time(built_in: str, *parameters: Expression) -> Expression:
    return Expression(built_in, (*parameters, Expression(TIME)))


def _repaired(rate: Expression, repair_rate: Expression) -> Expression:
    return _at_time("GLM", Expression(NUMBER, value=Fixed(0)), rate, repair_rate)


def _product(first: Expression, second: Expression) -> Expression:
    return Expression("mul", (first, second))


def _complement(fraction: Expression) -> Expression:
    return Expression("sub", (Expression(NUMBER, value=Fixed(1)), fraction))


def _either(first: Expression, second: Expression) -> Expression:
    """The probability that at least one of two independent events occurs."""
    return Expression("add", (first, _product(_complement(first), second)))


def numbers_of(component: Restored) -> dict[str, Leaf]:
    """The numbers that were given, by name. The first is the rate."""
    values = {field.name: getattr(component, field.name) for field in dataclasses.fields(component)}
    return {name: value for name, value in values.items() if value is not None}


def unavailability(kind: type[Restored], numbers: Mapping[str, Expression]) -> Expression:
    """The probability that one component is down, from an expression for each of its numbers."""
    return kind._unavailability(numbers)


def as_formulas(group: Restored) -> Formulas:
    """A group of these components, in terms of the built-in models."""
    given = numbers_of(group)
    code, order, constants = _code(type(group), tuple(given), len(given["rate"]))
    numbers = namespace(group).concatenate([*given.values(), np.array(constants)])
    return Formulas(numbers[np.array(order)], code)


@functools.lru_cache(maxsize=64)
def _code(
    kind: type[Restored], names: tuple[str, ...], count: int
) -> tuple[Code, list[int], list[float]]:
    """The code, and where each of its numbers is among the leaves and the constants after them."""
    places: dict[Expression, int] = {}
    members = []
    for member in range(count):
        numbers = {name: Expression(NUMBER, value=0.0) for name in names}
        places |= {numbers[name]: row * count + member for row, name in enumerate(names)}
        members.append(unavailability(kind, numbers))
    code, literals = flatten(members)
    constants = [literal for literal in literals if literal not in places]
    places |= {literal: place for place, literal in enumerate(constants, len(places))}
    return code, [places[literal] for literal in literals], [each.value for each in constants]
