"""Reading Open-PSA expressions, each of which is checked at the mission time."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from fractions import Fraction

from rarejax.io.open_psa.definitions import (
    PARAMETER,
    Definition,
    Definitions,
    in_dependency_order,
)
from rarejax.io.open_psa.elements import (
    LITERAL_TAGS,
    Unsupported,
    content,
    descendants,
    literal_number,
    only_child,
    unsupported,
)
from rarejax.io.open_psa.measures import Measure, Measures, stated_unit
from rarejax.io.open_psa.spelling import MISSION_TIME, TESTS
from rarejax.io.open_psa.values import Arithmetic, Value
from rarejax.io.units import NUMBER, RATE, TIME, Unit
from rarejax.io.xml import Element
from rarejax.system.open_psa_formulas import expression
from rarejax.system.open_psa_formulas.expression import Expression, Fixed
from rarejax.system.open_psa_formulas.operations import BUILT_INS, FUNCTIONS, PERIODIC_TESTS

HISTOGRAMS = ("weights", "values")
"""What the second number of a bin may be: its weight as in SCRAM, or its value as specified."""

_FOLDED = ("add", "sub", "mul", "div", "min", "max", "and", "or")
_ANY_ARITY = (*_FOLDED, "mean", "switch", "histogram")
_ARITIES = {
    **dict.fromkeys((*FUNCTIONS, "neg", "not"), (1,)),
    **dict.fromkeys(("pow", "mod", "eq", "df", "lt", "gt", "leq", "geq"), (2,)),
    "ite": (3,),
    "exponential": (2, 4),
    "GLM": (4,),
    "Weibull": (4,),
    "periodic-test": tuple(PERIODIC_TESTS),
    "uniform-deviate": (2,),
    "normal-deviate": (2,),
    "lognormal-deviate": (2, 3),
    "gamma-deviate": (2,),
    "beta-deviate": (2,),
}
# The power of time in each argument of the built-in models, by their tags and arities.
_BUILT_IN_MODELS = {
    ("exponential", 2): (RATE, TIME),
    ("GLM", 4): (NUMBER, RATE, RATE, TIME),
    ("Weibull", 4): (TIME, NUMBER, TIME, TIME),
    ("periodic-test", 4): (RATE, TIME, TIME, TIME),
    ("periodic-test", 5): (RATE, RATE, TIME, TIME, TIME),
    ("periodic-test", 11): (RATE, RATE, RATE, TIME, TIME, NUMBER, TIME, *[NUMBER] * 3, TIME),
}
# No argument of a built-in model may be negative, and these have narrower ranges.
_POSITIVE_ARGUMENTS = ("scale", "shape", "interval")
_FRACTIONS = ("failure_at_test", "detection", "bad_restart")
# These have no unit, though their arguments may.
_COMPARISONS = ("eq", "df", "lt", "gt", "leq", "geq")
_OF_PURE_NUMBERS = ({*FUNCTIONS} - {"abs", "ceil", "floor"}) | {"pow", "not", "and", "or"}


class ExpressionReader:
    """Reads the expressions of one model, starting with those of all its parameters.

    Args:
        definitions: All that the files define.
        time: The mission time.
        hours: The length of the unit that it is in.
        histogram: One of `HISTOGRAMS`, or `None` if the user has not said.

    Attributes:
        unsupported: Why each of some parameters cannot be worked out.
    """

    def __init__(
        self, definitions: Definitions, time: float, hours: Fraction, histogram: str | None
    ) -> None:
        self.arithmetic = Arithmetic()
        self.measures = Measures(self.arithmetic, hours)
        self.unsupported: dict[Definition, Unsupported] = {}
        self.has_histogram = False
        self._definitions = definitions
        self._histogram = histogram
        now = Expression(expression.TIME)
        value = Value(point=now, source=now, number=time)
        self._time = Measure(value, Unit(TIME, hours), is_mission_time=True)
        self._parameters: dict[Definition, Measure] = {}
        # For each parameter that a path has changed, the settings that have done so.
        self._changed_by: dict[Definition, frozenset[tuple[Definition, Measure]]] = {}
        self._passes: Callable[[Element], bool] | None = None
        parameters = definitions.of_kind(PARAMETER)
        self._in_order = list(in_dependency_order(parameters, self._parameters_in))
        for parameter in self._in_order:
            self._define(parameter)

    def given(self, settings: Mapping[Definition, Measure]) -> "ExpressionReader":
        """The reader for a path of an event tree, which has set some parameters."""
        reader = copy.copy(self)
        reader._parameters = self._parameters | dict(settings)
        reader._changed_by = {each: frozenset([(each, new)]) for each, new in settings.items()}
        reader.unsupported = {k: v for k, v in self.unsupported.items() if k not in settings}
        for parameter in self._in_order if settings else ():
            causes = reader.settings_behind(parameter.element, parameter.scope)
            if causes and parameter not in settings:
                reader._changed_by[parameter] = causes
                reader.unsupported.pop(parameter, None)
                reader._define(parameter)
        return reader

    def settings_behind(
        self, element: Element, scope: str
    ) -> frozenset[tuple[Definition, Measure]]:
        """The settings that change the expressions within `element`."""
        if not self._changed_by:
            return frozenset()
        used = (
            self._definitions.resolve(each, scope) for each in descendants(element, (PARAMETER,))
        )
        return frozenset().union(*(self._changed_by.get(parameter, ()) for parameter in used))

    def read_on_path(self, element: Element, passes: Callable[[Element], bool]) -> Measure:
        """The one expression in an instruction, which may test whether the path `passes`."""
        reader = copy.copy(self)
        reader._passes = passes
        return reader._read_inside(element, scope="")

    def _define(self, parameter: Definition) -> None:
        try:
            self._parameters[parameter] = self._read_parameter(parameter)
        except Unsupported as error:
            self.unsupported[parameter] = error

    def _parameters_in(self, definition: Definition) -> list[Definition]:
        references = descendants(definition.element, (PARAMETER,))
        return [self._definitions.resolve(each, definition.scope) for each in references]

    def _read_parameter(self, parameter: Definition) -> Measure:
        measure = self._read_inside(parameter.element, parameter.scope)
        measure = self.measures.labelled(measure, parameter.element)
        return measure._replace(value=self.arithmetic.named(parameter.name, measure.value))

    def read_fraction(self, element: Element, scope: str) -> Value:
        """The value of the one expression in `element`, which is a probability or a factor."""
        return self.measures.pure(self._read_inside(element, scope, is_fraction=True), element)

    def _read_inside(self, element: Element, scope: str, is_fraction: bool = False) -> Measure:
        measure = self._read(only_child(element, "expression"), scope, is_fraction)
        if not math.isfinite(measure.value.number):
            raise element.place.error(f"The expression evaluates to {measure.value.number}.")
        return measure

    def _read(self, element: Element, scope: str, is_fraction: bool = False) -> Measure:
        tag = element.tag
        if tag in (*LITERAL_TAGS, MISSION_TIME, PARAMETER) and content(element):
            raise element.place.error(f"<{tag}> cannot hold other elements.")
        if tag in LITERAL_TAGS:
            constant = Measure(self.arithmetic.constant(literal_number(element)))
            return self.measures.labelled(constant, element)
        if tag == MISSION_TIME:
            return self._mission_time(element)
        if tag == PARAMETER:
            parameter = self._definitions.resolve(element, scope)
            if parameter in self.unsupported:
                raise self.unsupported[parameter]
            if stated_unit(element) == stated_unit(parameter.element) is not None:
                return self._parameters[parameter]
            return self.measures.labelled(self._parameters[parameter], element)
        if tag in TESTS:
            if self._passes is None:
                raise unsupported(element, "outside the instructions of an event tree")
            return Measure(self.arithmetic.constant(Fixed(self._passes(element))))
        if tag not in _ARITIES and tag not in _ANY_ARITY:
            raise unsupported(element, "in an expression")
        args = [self._read(operand, scope) for operand in _operands(element)]
        _check_arity(element, len(args))
        if tag == "histogram":
            return self._read_histogram(element, args, is_fraction)
        return self._operation(element, args)

    def _mission_time(self, element: Element) -> Measure:
        """The time, in the unit that the element asks for."""
        if not element.attributes.get("unit", "").strip():
            return self._time
        unit = stated_unit(element)
        if unit is None or unit.power != TIME:
            raise element.place.error(f"{element['unit']!r} is not a unit of time.")
        return Measure(self.measures.converted(self._time, unit), unit)

    def _operation(self, element: Element, args: list[Measure]) -> Measure:
        tag = element.tag
        # The specification also calls the GLM an exponential with four arguments.
        name = "GLM" if (tag, len(args)) == ("exponential", 4) else tag
        if (name, len(args)) in _BUILT_IN_MODELS:
            values = self.measures.of_model(args, _BUILT_IN_MODELS[name, len(args)], element)
            op = PERIODIC_TESTS[len(args)] if name == "periodic-test" else name
            _check_built_in(element, op, [value.number for value in values])
            return Measure(self.arithmetic.apply(op, *values))
        if tag in ("mul", "div"):
            return self.measures.product(tag, args, element)
        if tag in _OF_PURE_NUMBERS:
            return Measure(self._apply(element, [self.measures.pure(arg, element) for arg in args]))
        self.measures.note_unstated_terms(_terms(tag, args), element)
        values, unit = self.measures.alike(args)
        return Measure(self._apply(element, values), None if tag in _COMPARISONS else unit)

    def _apply(self, element: Element, args: list[Value]) -> Value:
        arithmetic = self.arithmetic
        tag = element.tag
        if tag in _FOLDED:
            return arithmetic.fold(tag, args)
        if tag == "mean":
            return arithmetic.apply("div", arithmetic.fold("add", args), len(args))
        if tag == "switch":
            return self._switch(args)
        if tag.endswith("-deviate"):
            _check_deviate(element, [arg.number for arg in args])
            return arithmetic.deviate(tag, args)
        return arithmetic.apply(tag, *args)

    def _read_histogram(self, element: Element, args: list[Measure], is_fraction: bool) -> Measure:
        self.has_histogram = True
        values, unit = self.measures.alike(args)
        _check_deviate(element, [value.number for value in values])
        if self._histogram == "values":
            return Measure(self.arithmetic.histogram_of_values(values), unit)
        # A probability cannot take a value above 1, which leaves only one reading.
        is_evident = is_fraction and any(value.number > 1 for value in values[2::2])
        if self._histogram is None and not is_evident:
            self.measures.remarks.setdefault(
                "Each bin of a histogram is read as a bound and a weight, as SCRAM reads it. The"
                " specification reads it as a bound and a value. Choose with histogram='weights'"
                " or histogram='values'.",
                element.place,
            )
        return Measure(self.arithmetic.deviate("histogram", values), unit)

    def _switch(self, args: list[Value]) -> Value:
        """A switch as nested if-then-elses, built from its default outwards."""
        *cases, result = args
        for condition, value in reversed(list(zip(cases[::2], cases[1::2], strict=True))):
            result = self.arithmetic.apply("ite", condition, value, result)
        return result


def _terms(tag: str, args: list[Measure]) -> list[Measure]:
    """The arguments that are in the unit of the result, unlike conditions and error factors."""
    if tag in ("ite", "switch"):
        return [*args[1:-1:2], args[-1]]
    return [] if tag in ("lognormal-deviate", "gamma-deviate", "beta-deviate") else args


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
    return [operand for pair in pairs for operand in content(pair)]


def _check_arity(element: Element, count: int) -> None:
    allowed = _ARITIES.get(element.tag)
    if count > 0 and (allowed is None or count in allowed):
        return
    wanted = "some" if allowed is None else " or ".join(map(str, allowed))
    cause = f"<{element.tag}> is supported with {wanted} arguments, not {count}."
    raise Unsupported(element.place, cause)


def _check_built_in(element: Element, op: str, numbers: list[float]) -> None:
    named = dict(zip(BUILT_INS[op].arguments, numbers, strict=False))
    if min(numbers) < 0 or any(named.get(name) == 0 for name in _POSITIVE_ARGUMENTS):
        raise element.place.error(
            f"<{element.tag}> has a negative argument, or a zero scale or period:"
            f" {_listed(numbers)}."
        )
    is_too_long = named.get("test_duration", 0) > named.get("interval", 0)
    if is_too_long or any(named.get(name, 0) > 1 for name in _FRACTIONS):
        raise element.place.error(
            f"<{element.tag}> has a probability above 1, or a test that is longer than its period:"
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
