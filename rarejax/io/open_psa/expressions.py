"""Open-PSA expressions: checked at the mission time, and kept in a form that can be differentiated."""

import math
import re
import warnings
from functools import reduce
from typing import NamedTuple

import numpy as np

from rarejax.io.open_psa.definitions import (
    PARAMETER,
    Definition,
    Definitions,
    content,
    descendants,
    in_dependency_order,
    only_child,
    unsupported,
)
from rarejax.io.xml import Element
from rarejax.system.open_psa_formulas.formulas import NUMBER, TIME, Expression, Fixed
from rarejax.system.open_psa_formulas.operations import FUNCTIONS, OPERATIONS

_FOLDS = ("add", "sub", "mul", "div", "min", "max", "and", "or")
_ARITY = {
    **dict.fromkeys((*FUNCTIONS, "neg", "not"), (1,)),
    **dict.fromkeys(("pow", "mod", "eq", "df", "lt", "gt", "leq", "geq", "exponential"), (2,)),
    **dict.fromkeys(("uniform-deviate", "normal-deviate", "gamma-deviate", "beta-deviate"), (2,)),
    **{
        "ite": (3,),
        "GLM": (4,),
        "Weibull": (4,),
        "periodic-test": (4, 5),
        "lognormal-deviate": (2, 3),
    },
}
_BUILT_IN = ("exponential", "GLM", "Weibull", "periodic-test")
_POSITIVE = {"Weibull": (0, 1), "periodic-test": (-3,)}
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Value(NamedTuple):
    point: Expression
    """With each deviate at its mean, and what is constant folded to a number."""
    source: Expression
    """As written."""
    number: float
    random: bool = False


def boolean(element: Element) -> bool:
    text = element["value"].lower()
    if text not in ("true", "false", "1", "0"):
        raise element.place.error(
            f"<{element.tag}> must be 'true' or 'false', not {element['value']!r}."
        )
    return text in ("true", "1")


class Expressions:
    """Evaluates expressions. Parameters that depend on nothing else become the model's named
    leaves.
    """

    def __init__(self, definitions: Definitions, time: float) -> None:
        self.leaves: dict[str, Value] = {}
        self.sources: dict[Expression, Expression] = {}
        """For each folded number that hides a deviate, what was written."""
        self._definitions = definitions
        self._parameters = dict[Definition, Value]()
        now = Expression(TIME)
        self._time = Value(now, now, time)

        def uses(d: Definition) -> list[Definition]:
            return [definitions.resolve(e, d.scope) for e in descendants(d.element, (PARAMETER,))]

        for d in in_dependency_order(definitions.of_kind(PARAMETER), uses):
            self._parameters[d] = self.named(d.name, self.inside(d.element, d.scope))

    def named(self, name: str, value: Value) -> Value:
        """`value`, as a leaf of this name if it is constant."""
        if value.point.op != NUMBER or self.leaves.setdefault(name, value) is not value:
            return value
        leaf = Expression(PARAMETER, value=name)
        return Value(leaf, leaf, value.number)

    def constant(self, number: float, source: Expression | None = None) -> Value:
        point = Expression(NUMBER, value=number)
        if source is not None:
            self.sources[point] = source
        return Value(point, source or point, number, source is not None)

    def apply(self, op: str, *operands: Value | float) -> Value:
        args = [a if isinstance(a, Value) else self.constant(Fixed(a)) for a in operands]
        with np.errstate(all="ignore"):
            number = float(OPERATIONS[op](np, *(np.float64(a.number) for a in args)))
        source = Expression(op, tuple(a.source for a in args))
        random = any(a.random for a in args)
        if all(a.point.op == NUMBER for a in args):
            return self.constant(number, source if random else None)
        return Value(Expression(op, tuple(a.point for a in args)), source, number, random)

    def fold(self, op: str, args: list[Value]) -> Value:
        return reduce(lambda a, b: self.apply(op, a, b), args)

    def inside(self, element: Element, scope: str) -> Value:
        """The value of the one expression that `element` holds."""
        value = self._read(only_child(element, "expression"), scope)
        if not math.isfinite(value.number):
            raise element.place.error(f"The expression evaluates to {value.number}.")
        return value

    def _read(self, element: Element, scope: str) -> Value:
        tag = element.tag
        if tag in ("float", "int", "bool", "constant", "pi"):
            return self.constant(literal(element))
        if tag == "system-mission-time":
            return self._time
        if tag == PARAMETER:
            return self._parameters[self._definitions.resolve(element, scope)]
        if tag not in (*_ARITY, *_FOLDS, "mean", "switch", "histogram"):
            raise unsupported(element, "in an expression")
        args = [self._read(part, scope) for part in _operands(element)]
        if not args or len(args) not in _ARITY.get(tag, (len(args),)):
            wanted = " or ".join(map(str, _ARITY.get(tag, ("some",))))
            raise element.place.error(
                f"<{tag}> is supported with {wanted} arguments, not {len(args)}."
            )
        if tag in _FOLDS:
            return self.fold(tag, args)
        if tag == "mean":
            return self.apply("div", self.fold("add", args), len(args))
        if tag == "switch":
            cases = zip(args[-3::-2], args[-2::-2], strict=True)
            return reduce(lambda rest, case: self.apply("ite", *case, rest), cases, args[-1])
        if tag.endswith("-deviate") or tag == "histogram":
            return self._deviate(element, args)
        if tag in _BUILT_IN:
            self._check_built_in(element, args, scope)
        return self.apply(
            "periodic-test-repair" if tag == "periodic-test" and len(args) == 5 else tag, *args
        )

    def _check_built_in(self, element: Element, args: list[Value], scope: str) -> None:
        numbers = [a.number for a in args]
        if min(numbers) < 0 or any(numbers[i] == 0 for i in _POSITIVE.get(element.tag, ())):
            shown = ", ".join(f"{x:g}" for x in numbers)
            raise element.place.error(
                f"<{element.tag}> has a negative argument, or a zero scale or period: {shown}."
            )
        parts = content(element)
        if (
            parts[-1].tag == "system-mission-time"
            and parts[-1].attributes.get("unit", "hours") == "hours"
        ):
            for part in (part for part in parts if part.tag == PARAMETER):
                unit = self._definitions.resolve(part, scope).element.attributes.get("unit")
                if unit in ("years", "years-1", "fit"):
                    cause = (
                        f"{part['name']!r} is in {unit!r}, and units are not converted."
                        " Give the time to match."
                    )
                    warnings.warn(f"{part.place}: {cause}", stacklevel=1)

    def _deviate(self, element: Element, args: list[Value]) -> Value:
        if not _admissible(element.tag, [a.number for a in args]):
            shown = ", ".join(f"{a.number:g}" for a in args)
            raise element.place.error(
                f"<{element.tag}> is no distribution with the arguments {shown}."
            )
        mean = self._mean(element.tag, args)
        source = Expression(element.tag, tuple(a.source for a in args))
        if mean.point.op == NUMBER:
            return self.constant(mean.number, source)
        return self.apply("add", mean, self.constant(0.0, Expression("sub", (source, mean.source))))

    def _mean(self, tag: str, args: list[Value]) -> Value:
        apply = self.apply
        a, b, *_ = args
        if tag == "histogram":
            edges = [a, *args[1::2]]
            weights = args[2::2]
            masses = [
                apply("mul", w, apply("add", *ends))
                for w, *ends in zip(weights, edges, edges[1:], strict=False)
            ]
            return apply(
                "div", self.fold("add", masses), apply("mul", 2, self.fold("add", weights))
            )
        if tag == "normal-deviate" or len(args) == 3:
            return a
        if tag == "lognormal-deviate":
            return apply("exp", apply("add", a, apply("div", apply("mul", b, b), 2)))
        if tag == "gamma-deviate":
            return apply("mul", a, b)
        total = apply("add", a, b)
        return apply("div", total, 2) if tag == "uniform-deviate" else apply("div", a, total)


def literal(element: Element) -> float:
    if element.tag == "pi":
        return math.pi
    if element.tag in ("bool", "constant"):
        return float(boolean(element))
    if not _DECIMAL.fullmatch(text := element["value"]):
        raise element.place.error(f"{text!r} is not a number. Write it like 0.001 or 1e-3.")
    return float(text)


def _operands(element: Element) -> list[Element]:
    """The arguments, with each <case> of a switch and <bin> of a histogram opened into its pair."""
    children = content(element)
    if element.tag not in ("switch", "histogram"):
        return children
    is_switch = element.tag == "switch"
    pairs, pair = (children[:-1], "case") if is_switch else (children[1:], "bin")
    if (
        not children
        or (not pairs and not is_switch)
        or any(p.tag != pair or len(content(p)) != 2 for p in pairs)
    ):
        raise element.place.error(
            f"<{element.tag}> needs <{pair}> elements of two expressions each, and one more."
        )
    opened = [part for p in pairs for part in content(p)]
    return opened + children[-1:] if is_switch else children[:1] + opened


def _admissible(tag: str, x: list[float]) -> bool:
    if tag == "histogram":
        return (
            bool(np.all(np.diff([x[0], *x[1::2]]) > 0)) and min(x[2::2]) >= 0 and sum(x[2::2]) > 0
        )
    if len(x) == 3:
        return x[0] > 0 and x[1] >= 1 and 0.5 < x[2] < 1
    if tag == "uniform-deviate":
        return x[0] <= x[1]
    return x[1] >= 0 if tag in ("normal-deviate", "lognormal-deviate") else min(x) > 0
