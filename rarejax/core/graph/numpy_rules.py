"""The NumPy function for each of JAX's primitives that has a simple one."""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rarejax.core.graph.nodes import Node
from rarejax.core.products import on_one_thread

Function = Callable[..., Any]
Rule = Callable[[Node], Function]
"""Gives the function for a node. That of a primitive with several results returns a sequence."""


def _always(function: Function) -> Rule:
    return lambda node: function


def _special(name: str) -> Rule:
    """SciPy takes a while to import, so it waits until a graph needs it."""
    return lambda node: getattr(importlib.import_module("scipy.special"), name)


def _same(x: Any) -> Any:
    return x


def _divide(node: Node) -> Function:
    if node.outputs[0].dtype.kind in "fc":
        return np.divide
    return lambda x, y: (x - np.fmod(x, y)) // y  # XLA rounds towards zero.


def _power(node: Node) -> Function:
    dtype = node.outputs[0].dtype
    return lambda x, y: np.power(x, y, dtype=dtype)


def _integer_power(node: Node) -> Function:
    """By squaring, which is many times as fast as `np.power`."""

    def power(x: Any, exponent: int) -> Any:
        if exponent < 0:
            return 1 / power(x, -exponent)
        if exponent < 2:
            return x if exponent else np.ones_like(x)
        even = power(x * x, exponent // 2)
        return even * x if exponent % 2 else even

    return functools.partial(power, exponent=node.params["y"])


def _polynomial(x: Any, *coefficients: Any) -> Any:
    """By Horner's rule. The constant comes first."""
    total = coefficients[-1] + np.zeros_like(x)
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _round(node: Node) -> Function:
    if node.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda x: np.where(np.abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _shift_right(kind: str) -> Rule:
    """NumPy shifts signed integers arithmetically and unsigned ones logically."""

    def rule(node: Node) -> Function:
        dtype = node.outputs[0].dtype
        if dtype.kind == kind:
            return np.right_shift
        other = np.dtype(f"{kind}{dtype.itemsize}")
        return lambda x, places: (x.view(other) >> places.view(other)).view(dtype)

    return rule


def _convert(node: Node) -> Function:
    old = node.inputs[0].dtype
    new = node.outputs[0].dtype
    if old == new:
        return _same
    if old.kind == "c" and new.kind != "c":
        return lambda x: x.real.astype(new)
    if not (old.kind == "f" and new.kind in "iu"):
        return lambda x: x.astype(new)
    least = new.type(np.iinfo(new).min)
    most = new.type(np.iinfo(new).max)

    def saturated(x: Any) -> Any:
        """XLA takes NaN to 0, and a float beyond the range to its end."""
        inside = np.where(x > float(least), x.astype(new), np.where(x == x, least, new.type(0)))
        return np.where(x >= float(most), most, inside)

    return saturated


def _select(node: Node) -> Function:
    if node.inputs[0].dtype == bool and len(node.inputs) == 3:
        return lambda which, if_false, if_true: np.where(which, if_true, if_false)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _sorts_before(strictly: bool) -> Rule:
    """Comparisons in the order of a sort, where NaN comes last."""
    if strictly:
        return _always(lambda x, y: (x < y) | ((y != y) & (x == x)))
    return _always(lambda x, y: (x <= y) | (y != y))


_UFUNCS = {
    **{
        name: name
        for name in ("add", "abs", "sign", "floor", "ceil", "square", "sqrt", "cbrt", "nextafter")
    },
    **{name: name for name in ("exp", "exp2", "expm1", "log", "log1p", "real", "imag", "conj")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **{"add_any": "add", "sub": "subtract", "mul": "multiply", "neg": "negative", "rem": "fmod"},
    **{"max": "maximum", "min": "minimum", "is_finite": "isfinite", "shift_left": "left_shift"},
    **{"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor", "not": "invert"},
    **{"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal"},
    **{"gt": "greater", "ge": "greater_equal"},
}
_SPECIAL = {
    **{"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv", "logistic": "expit"},
    **{"lgamma": "gammaln", "digamma": "digamma", "igamma": "gammainc", "igammac": "gammaincc"},
}

ELEMENTWISE: dict[str, Rule] = {
    **{op: _always(getattr(np, name)) for op, name in _UFUNCS.items()},
    **{op: _special(name) for op, name in _SPECIAL.items()},
    "clamp": _always(lambda low, x, high: np.minimum(np.maximum(x, low), high)),
    "complex": _always(lambda real, imaginary: real + 1j * imaginary),
    "convert_element_type": _convert,
    "copy": _always(_same),
    "div": _divide,
    "integer_pow": _integer_power,
    "polynomial": _always(_polynomial),
    "one_minus_square": _always(lambda x: (1 + x) * (1 - x)),
    "le_to": _sorts_before(strictly=False),
    "lt_to": _sorts_before(strictly=True),
    "population_count": _always(
        lambda x: np.bitwise_count(x.view(f"u{x.itemsize}")).astype(x.dtype)
    ),
    "pow": _power,
    "round": _round,
    "rsqrt": _always(lambda x: 1 / np.sqrt(x)),
    "select_n": _select,
    "shift_right_arithmetic": _shift_right("i"),
    "shift_right_logical": _shift_right("u"),
    "stop_gradient": _always(_same),
}


def _reduction(ufunc: np.ufunc) -> Rule:
    def rule(node: Node) -> Function:
        axes = tuple(node.params["axes"])
        dtype = node.outputs[0].dtype
        return lambda x: ufunc.reduce(x, axes, dtype)

    return rule


def _position_of(extreme: Function) -> Rule:
    def rule(node: Node) -> Function:
        (axis,) = node.params["axes"]
        dtype = node.outputs[0].dtype
        return lambda x: extreme(x, axis).astype(dtype)

    return rule


def _cumulative(ufunc: np.ufunc) -> Rule:
    def rule(node: Node) -> Function:
        axis = node.params["axis"]
        dtype = node.outputs[0].dtype
        if node.params["reverse"]:
            return lambda x: np.flip(ufunc.accumulate(np.flip(x, axis), axis, dtype), axis)
        return lambda x: ufunc.accumulate(x, axis, dtype)

    return rule


ALONG_AXES: dict[str, Rule] = {
    "argmax": _position_of(np.argmax),
    "argmin": _position_of(np.argmin),
    "cumlogsumexp": _cumulative(np.logaddexp),
    "cummax": _cumulative(np.maximum),
    "cummin": _cumulative(np.minimum),
    "cumprod": _cumulative(np.multiply),
    "cumsum": _cumulative(np.add),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reduce_xor": _reduction(np.bitwise_xor),
}


def _dot(node: Node) -> Function:
    """As one batched matrix product."""
    (left_summed, right_summed), (left_batch, right_batch) = node.params["dimension_numbers"]
    left, right = node.inputs
    (result,) = node.outputs
    left_free = [axis for axis in range(len(left.shape)) if axis not in (*left_summed, *left_batch)]
    right_free = [
        axis for axis in range(len(right.shape)) if axis not in (*right_summed, *right_batch)
    ]

    def as_matrices(shape: tuple[int, ...], *groups: Any) -> Function:
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).reshape(sizes).astype(result.dtype, copy=False)

    rows = as_matrices(left.shape, left_batch, left_free, left_summed)
    columns = as_matrices(right.shape, right_batch, right_summed, right_free)
    return lambda x, y: on_one_thread(rows(x), columns(y)).reshape(result.shape)


def _sort(node: Node) -> Function:
    axis = node.params["dimension"]
    keys = node.params["num_keys"]

    def sort(*arrays: Any) -> list[Any]:
        if len(arrays) == 1:
            return [np.sort(arrays[0], axis)]
        order = np.lexsort(arrays[:keys][::-1], axis)
        return [np.take_along_axis(array, order, axis) for array in arrays]

    return sort


def _top(node: Node) -> Function:
    count = node.params["k"]
    axis = node.params.get("axis", -1)

    def top(x: Any) -> tuple[Any, Any]:
        # Sorting the reversed array puts the first of equal elements last, and so first once
        # reversed again.
        rising = np.argsort(np.flip(x, axis), axis, kind="stable")
        positions = x.shape[axis] - 1 - np.flip(rising, axis).take(np.arange(count), axis)
        return np.take_along_axis(x, positions, axis), positions.astype(node.outputs[1].dtype)

    return top


def _or_nan(function: Function) -> Function:
    """Where NumPy's linear algebra raises, XLA's gives NaN. Only the matrices at fault get it."""

    def guarded(*matrices: Any) -> Any:
        try:
            return function(*matrices)
        except np.linalg.LinAlgError:
            if matrices[0].ndim == 2:
                return np.full_like(matrices[-1], np.nan)
            return np.stack([guarded(*each) for each in zip(*matrices, strict=True)])

    return guarded


def _triangular_solve(node: Node) -> Function:
    options = node.params

    def solve(a: Any, b: Any) -> Any:
        a = np.tril(a) if options["lower"] else np.triu(a)
        if options["unit_diagonal"]:
            a = np.where(np.eye(a.shape[-1], dtype=bool), a.dtype.type(1), a)
        a = a.conj() if options["conjugate_a"] else a
        a = a.mT if options["transpose_a"] else a
        return np.linalg.solve(a, b) if options["left_side"] else np.linalg.solve(a.mT, b.mT).mT

    return _or_nan(solve)


OTHERS: dict[str, Rule] = {
    "cholesky": _always(_or_nan(np.linalg.cholesky)),
    "dot_general": _dot,
    "optimization_barrier": _always(lambda *arrays: arrays),
    "sort": _sort,
    "top_k": _top,
    "triangular_solve": _triangular_solve,
}
