"""Reading Open-PSA expressions, each of which is checked at the mission time."""

import itertools
import math

from rarejax.io.open_psa.definitions import (
    PARAMETER,
    Definition,
    Definitions,
    in_dependency_order,
)
from rarejax.io.open_psa.elements import (
    LITERAL_TAGS,
    content,
    descendants,
    literal_number,
    only_child,
    unsupported,
)
from rarejax.io.open_psa.values import Arithmetic, Value
from rarejax.io.xml import Element
from rarejax.system.open_psa_formulas.expression import TIME, Expression
from rarejax.system.open_psa_formulas.operations import FUNCTIONS

_MISSION_TIME = "system-mission-time"
_FOLDED = ("add", "sub", "mul", "div", "min", "max", "and", "or")
_ANY_ARITY = (*_FOLDED, "mean", "switch", "histogram")
_ARITIES = {
    **dict.fromkeys((*FUNCTIONS, "neg", "not"), (1,)),
    **dict.fromkeys(("pow", "mod", "eq", "df", "lt", "gt", "leq", "geq"), (2,)),
    "ite": (3,),
    "exponential": (2,),
    "GLM": (4,),
    "Weibull": (4,),
    "periodic-test": (4, 5),
    "uniform-deviate": (2,),
    "normal-deviate": (2,),
    "lognormal-deviate": (2, 3),
    "gamma-deviate": (2,),
    "beta-deviate": (2,),
}
# No argument of a built-in model may be negative, and those at these positions may not be 0 either.
# They are the scale and shape, and the interval between tests.
_BUILT_IN_MODELS = {"exponential": (), "GLM": (), "Weibull": (0, 1), "periodic-test": (-3,)}
_UNITS_BUT_HOURS = ("years", "years-1", "fit")


class ExpressionReader:
    """Reads the expressions of one model, starting with those of all its parameters."""

    def __init__(self, definitions: Definitions, time: float) -> None:
        self.arithmetic = Arithmetic()
        self._definitions = definitions
        now = Expression(TIME)
        self._time = Value(point=now, source=now, number=time)
        self._parameters: dict[Definition, Value] = {}
        for parameter in in_dependency_order(definitions.of_kind(PARAMETER), self._parameters_in):
            value = self.read_inside(parameter.element, parameter.scope)
            self._parameters[parameter] = self.arithmetic.named(parameter.name, value)

    def _parameters_in(self, definition: Definition) -> list[Definition]:
        references = descendants(definition.element, (PARAMETER,))
        return [self._definitions.resolve(each, definition.scope) for each in references]

    def read_inside(self, element: Element, scope: str) -> Value:
        """The value of the one expression that `element` holds. It must be finite."""
        value = self._read(only_child(element, "expression"), scope)
        if not math.isfinite(value.number):
            raise element.place.error(f"The expression evaluates to {value.number}.")
        return value

    def _read(self, element: Element, scope: str) -> Value:
        tag = element.tag
        if tag in LITERAL_TAGS:
            return self.arithmetic.constant(literal_number(element))
        if tag == _MISSION_TIME:
            return self._time
        if tag == PARAMETER:
            return self._parameters[self._definitions.resolve(element, scope)]
        if tag not in _ARITIES and tag not in _ANY_ARITY:
            raise unsupported(element, "in an expression")
        args = [self._read(operand, scope) for operand in _operands(element)]
        _check_arity(element, len(args))
        return self._operation(element, args, scope)

    def _operation(self, element: Element, args: list[Value], scope: str) -> Value:
        arithmetic = self.arithmetic
        tag = element.tag
        if tag in _FOLDED:
            return arithmetic.fold(tag, args)
        if tag == "mean":
            return arithmetic.apply("div", arithmetic.fold("add", args), len(args))
        if tag == "switch":
            return self._switch(args)
        if tag.endswith("-deviate") or tag == "histogram":
            _check_deviate(element, [arg.number for arg in args])
            return arithmetic.deviate(tag, args)
        if tag in _BUILT_IN_MODELS:
            _check_built_in(element, [arg.number for arg in args])
            self._warn_of_units(element, scope)
        if tag == "periodic-test" and len(args) == 5:
            return arithmetic.apply("periodic-test-repair", *args)
        return arithmetic.apply(tag, *args)

    def _switch(self, args: list[Value]) -> Value:
        """A switch as nested if-then-elses, built from its default outwards."""
        *cases, result = args
        for condition, value in reversed(list(zip(cases[::2], cases[1::2], strict=True))):
            result = self.arithmetic.apply("ite", condition, value, result)
        return result

    def _warn_of_units(self, model: Element, scope: str) -> None:
        """Point out a parameter in years or FIT beside a mission time in hours."""
        arguments = content(model)
        time = arguments[-1]
        if time.tag != _MISSION_TIME or time.attributes.get("unit", "hours") != "hours":
            return
        for argument in arguments:
            if argument.tag != PARAMETER:
                continue
            unit = self._definitions.resolve(argument, scope).element.attributes.get("unit")
            if unit in _UNITS_BUT_HOURS:
                argument.place.warn(
                    f"{argument['name']!r} is in {unit!r}, and units are not converted."
                    " Give the time to match."
                )


def _operands(element: Element) -> list[Element]:
    """The arguments, with each <case> of a switch and <bin> of a histogram opened into its pair."""
    children = content(element)
    if element.tag == "switch":  # The cases, and then the default.
        cases = _opened(element, children[:-1], "case", enough=len(children) >= 1)
        return [*cases, children[-1]]
    if element.tag == "histogram":  # The lowest edge, and then the bins.
        bins = _opened(element, children[1:], "bin", enough=len(children) >= 2)
        return [children[0], *bins]
    return children


def _opened(parent: Element, pairs: list[Element], tag: str, enough: bool) -> list[Element]:
    if not enough or any(pair.tag != tag or len(content(pair)) != 2 for pair in pairs):
        raise parent.place.error(
            f"<{parent.tag}> needs <{tag}> elements of two expressions each, and one more."
        )
    return [expression for pair in pairs for expression in content(pair)]


def _check_arity(element: Element, count: int) -> None:
    allowed = _ARITIES.get(element.tag)
    if count > 0 and (allowed is None or count in allowed):
        return
    wanted = "some" if allowed is None else " or ".join(map(str, allowed))
    raise element.place.error(f"<{element.tag}> is supported with {wanted} arguments, not {count}.")


def _check_built_in(element: Element, numbers: list[float]) -> None:
    must_be_positive = _BUILT_IN_MODELS[element.tag]
    if min(numbers) < 0 or any(numbers[index] == 0 for index in must_be_positive):
        raise element.place.error(
            f"<{element.tag}> has a negative argument, or a zero scale or period:"
            f" {_listed(numbers)}."
        )


def _check_deviate(element: Element, numbers: list[float]) -> None:
    if not _is_distribution(element.tag, numbers):
        raise element.place.error(
            f"<{element.tag}> is no distribution with the arguments {_listed(numbers)}."
        )


def _is_distribution(tag: str, numbers: list[float]) -> bool:
    if tag == "histogram":
        edges = [numbers[0], *numbers[1::2]]
        weights = numbers[2::2]
        increasing = all(lower < upper for lower, upper in itertools.pairwise(edges))
        return increasing and min(weights) >= 0 and sum(weights) > 0
    if len(numbers) == 3:  # Only a lognormal deviate has three arguments.
        mean, error_factor, level = numbers
        return mean > 0 and error_factor >= 1 and 0.5 < level < 1
    if tag == "uniform-deviate":
        low, high = numbers
        return low <= high
    if tag in ("normal-deviate", "lognormal-deviate"):
        _, sigma = numbers
        return sigma >= 0
    return min(numbers) > 0  # Gamma and beta.


def _listed(numbers: list[float]) -> str:
    return ", ".join(f"{number:g}" for number in numbers)
