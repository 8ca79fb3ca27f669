"""Arithmetic on expressions, which folds their constants and keeps their deviates.

Each result is carried in three forms at once. The model computes with the first, `uncertainty`
draws from the second, and the reader checks the third.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from rarejax.system.open_psa_formulas.expression import NUMBER, PARAMETER, Expression, Fixed
from rarejax.system.open_psa_formulas.operations import OPERATIONS


class Value(NamedTuple):
    point: Expression
    """With each deviate at its mean, and with whatever is constant folded into a number."""
    source: Expression
    """As it was written."""
    number: float
    """The value of `point` at the mission time."""
    is_uncertain: bool = False
    """Whether `source` holds a deviate."""

    @property
    def is_constant(self) -> bool:
        """Whether it depends neither on the time nor on a named parameter."""
        return self.point.op == NUMBER


class Arithmetic:
    """Makes the `Value`s of one model, and records its parameters and its uncertain numbers."""

    def __init__(self) -> None:
        self.parameters: dict[str, Value] = {}
        """The constants that have names. They become the model's `parameters`."""
        self.sources: dict[Expression, Expression] = {}
        """For each folded number that hides a deviate, what was written."""

    def named(self, name: str, value: Value) -> Value:
        """`value` as a parameter of the model, if it is constant and the name is free."""
        if not value.is_constant or self.parameters.setdefault(name, value) is not value:
            return value
        reference = Expression(PARAMETER, value=name)
        return Value(point=reference, source=reference, number=value.number)

    def constant(self, number: float, uncertain_source: Expression | None = None) -> Value:
        """A number, which may be the point value of an expression that holds a deviate."""
        point = Expression(NUMBER, value=number)
        if uncertain_source is None:
            return Value(point, source=point, number=number)
        self.sources[point] = uncertain_source
        return Value(point, uncertain_source, number, is_uncertain=True)

    def apply(self, op: str, *operands: Value | float) -> Value:
        """The result of an operation. A plain number among the operands is `Fixed`."""
        args = [x if isinstance(x, Value) else self.constant(Fixed(x)) for x in operands]
        # A branch that is not taken may be NaN, so only a whole expression is checked.
        with np.errstate(all="ignore"):
            number = float(OPERATIONS[op](np, *(np.float64(arg.number) for arg in args)))
        source = Expression(op, tuple(arg.source for arg in args))
        is_uncertain = any(arg.is_uncertain for arg in args)
        if all(arg.is_constant for arg in args):
            return self.constant(number, source if is_uncertain else None)
        point = Expression(op, tuple(arg.point for arg in args))
        return Value(point, source, number, is_uncertain)

    def fold(self, op: str, args: Sequence[Value]) -> Value:
        """A binary operation applied from left to right."""
        return reduce(lambda left, right: self.apply(op, left, right), args)

    def deviate(self, op: str, args: Sequence[Value]) -> Value:
        """A random deviate, whose point value is its mean."""
        return self._drawn(self._mean(op, args), Expression(op, tuple(arg.source for arg in args)))

    def histogram_of_values(self, args: Sequence[Value]) -> Value:
        """A histogram as the specification reads it, from x_0 and then each bin's x_i and E_i.

        A point is drawn uniformly from x_0 to x_n, and the result is the E_i of its bin. So the
        mean is Σ (x_i - x_(i-1)) E_i / (x_n - x_0).
        """
        apply = self.apply
        edges = [args[0], *args[1::2]]
        values = args[2::2]
        terms = [
            apply("mul", apply("sub", upper, lower), value)
            for value, lower, upper in zip(values, edges[:-1], edges[1:], strict=True)
        ]
        mean = apply("div", self.fold("add", terms), apply("sub", edges[-1], edges[0]))

        point = Expression("uniform-deviate", (edges[0].source, edges[-1].source))
        source = values[-1].source
        for value, upper in reversed(list(zip(values[:-1], edges[1:-1], strict=True))):
            is_in_bin = Expression("leq", (point, upper.source))
            source = Expression("ite", (is_in_bin, value.source, source))
        return self._drawn(mean, source)

    def _drawn(self, mean: Value, source: Expression) -> Value:
        """The value that is `mean` in the model, and that `uncertainty` draws from `source`."""
        if mean.is_constant:
            return self.constant(mean.number, source)
        # Only a number can be replaced by a draw, and this mean is a formula. So the deviate is
        # written as its mean plus a number, deviate - mean, whose point value is 0.
        deviation = self.constant(0.0, Expression("sub", (source, mean.source)))
        return self.apply("add", mean, deviation)

    def _mean(self, op: str, args: Sequence[Value]) -> Value:
        """The mean of a deviate, in terms of its arguments.

        uniform-deviate(a, b)                   (a + b) / 2
        normal-deviate(μ, σ)                    μ
        lognormal-deviate(μ, σ)                 exp(μ + σ² / 2)
        lognormal-deviate(mean, factor, level)  mean
        gamma-deviate(k, θ)                     k θ
        beta-deviate(α, β)                      α / (α + β)
        """
        apply = self.apply
        if op == "histogram":
            return self._mean_of_histogram(edges=[args[0], *args[1::2]], weights=args[2::2])
        if op == "normal-deviate" or len(args) == 3:
            return args[0]
        first, second = args
        if op == "lognormal-deviate":
            half_variance = apply("div", apply("mul", second, second), 2)
            return apply("exp", apply("add", first, half_variance))
        if op == "gamma-deviate":
            return apply("mul", first, second)
        total = apply("add", first, second)
        return apply("div", total, 2) if op == "uniform-deviate" else apply("div", first, total)

    def _mean_of_histogram(self, edges: Sequence[Value], weights: Sequence[Value]) -> Value:
        """The weighted mean of the bins' midpoints: Σ w (lower + upper) / (2 Σ w)."""
        terms = [
            self.apply("mul", weight, self.apply("add", lower, upper))
            for weight, lower, upper in zip(weights, edges[:-1], edges[1:], strict=True)
        ]
        numerator = self.fold("add", terms)
        denominator = self.apply("mul", 2, self.fold("add", weights))
        return self.apply("div", numerator, denominator)
