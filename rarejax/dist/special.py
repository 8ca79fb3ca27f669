"""Special functions, and the series and continued fractions from which they are made."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import is_concrete, namespace, stop_gradient
from rarejax.core.elementary import Real, log, polynomial, traced_once
from rarejax.core.types import Array, Bool, Float, PyTree

Shapes = tuple[Real, ...]
"""The shape parameters of a law."""

_MOST_TERMS = 200_000  # Near the mean, a series takes some multiple of sqrt(shape) terms.

# Derived: from here the first term that Stirling's series leaves out is about 2e-16.
_STIRLING_FROM = 15.0
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]

_HALVINGS = 56  # Derived: they take a bracket of width 24 to 3e-16.


def log_gamma(x: Real) -> Real:
    """In NumPy for NumPy input, so that a law's moments stay in float64."""
    if namespace(x) is jnp:
        return jax.scipy.special.gammaln(x)
    return np.vectorize(math.lgamma, otypes=[float])(np.where(x > 0, x, np.nan))


@traced_once
def stirling_error(a: Real) -> Real:
    """`lgamma(a)` less Stirling's formula. Using it keeps large shapes from cancelling digits."""
    large = jnp.maximum(a, _STIRLING_FROM)
    series = polynomial(_STIRLING_SERIES, 1 / (large * large)) / large
    direct = jax.scipy.special.gammaln(a) - (a - 0.5) * log(a) + a - 0.5 * math.log(2 * math.pi)
    return jnp.where(a > _STIRLING_FROM, series, direct)


def solve_increasing(f: Callable[[Real], Real], target: Real, low: float, high: float) -> Real:
    """The root of `f(y) = target` by bisection, differentiable in `target`.

    `core.bisection` would round the last bit differently. That bit ends up in a law's parameters,
    by which stored checkpoints recognise their model.
    """
    xp = namespace(target)
    y = xp.full(np.shape(target), (low + high) / 2)
    step = (high - low) / 4
    with np.errstate(over="ignore"):
        for _ in range(_HALVINGS):
            y = y + xp.where(f(y) < stop_gradient(target), step, -step)
            step = step / 2
    if is_concrete(target):
        return y
    # The added term is zero, and has the derivative of the inverse function.
    _, derivative = jax.jvp(f, (y,), (jnp.ones_like(y),))
    return y + (target - stop_gradient(target)) / derivative


class Series(NamedTuple):
    """A partial sum, and its last term."""

    value: Real
    term: Real


class ContinuedFraction(NamedTuple):
    """A convergent, with the ratios of successive numerators and denominators (Lentz, 1976)."""

    value: Real
    c: Real
    d: Real

    def extended(self, numerator: Real, denominator: Real) -> "ContinuedFraction":
        """With one more term, `numerator / (denominator + ...)`."""
        c = denominator + numerator / self.c
        d = 1 / (denominator + numerator * self.d)
        return ContinuedFraction(self.value * c * d, c, d)


class _Iteration(NamedTuple):
    term: Float[Array, ""]
    state: PyTree
    settled: Bool[Array, "*shape"]


def _iterate(start: PyTree, advance: Callable[[Array, PyTree], tuple[PyTree, Array]]) -> PyTree:
    """Apply `advance(index, state)` to each element until it says that the element has settled."""

    def step(old: _Iteration) -> _Iteration:
        new, has_settled = advance(old.term, old.state)
        state = jax.tree.map(lambda a, b: jnp.where(old.settled, a, b), old.state, new)
        return _Iteration(old.term + 1, state, old.settled | has_settled)

    def unfinished(iteration: _Iteration) -> Bool[Array, ""]:
        return ~jnp.all(iteration.settled) & (iteration.term < _MOST_TERMS)

    none_settled = jnp.zeros(jnp.shape(jax.tree.leaves(start)[0]), bool)
    last = loops.while_loop(unfinished, step, _Iteration(jnp.ones((), float), start, none_settled))
    return jax.tree.map(lambda leaf: jnp.where(last.settled, leaf, np.nan), last.state)


def _unchanged(new: Real, old: Real) -> Bool[Array, "*shape"]:
    """To rounding. The negation counts NaN as unchanged, so that it ends the iteration."""
    return ~(jnp.abs(new - old) > jnp.finfo(new.dtype).eps * jnp.abs(new))


def limit_of(start: Callable[..., Any], step: Callable[..., Any], shapes: Shapes, x: Real) -> Real:
    """The limit of `state.value` under `state = step(i, state, shapes, x)`, for i = 1, 2, ...

    The first state is `start(shapes, x)`. The caller knows the derivative in `x` in closed
    form, so that of the limit serves only mixed second derivatives. A continued fraction ends early
    at whole shapes while its derivative does not, so the derivative is iterated until it too has
    settled.
    """

    @jax.custom_jvp
    def limit(shapes: Shapes, x: Real) -> Real:
        def advance(index: Array, old: Any) -> tuple[Any, Array]:
            new = step(index, old, shapes, x)
            return new, _unchanged(new.value, old.value)

        return _iterate(start(shapes, x), advance).value

    def derivative(shapes: Shapes, x: Real, which: int) -> Real:
        """In the shape at that place, or in `x` at the place after the last."""
        *of_shapes, of_x = (jnp.full_like(x, float(k == which)) for k in range(len(shapes) + 1))
        direction = (tuple(of_shapes), of_x)
        unit = shapes[which] if which < len(shapes) else 1.0

        def advance(index: Array, pair: Any) -> tuple[Any, Array]:
            old, old_tangent = pair
            new, tangent = jax.jvp(
                partial(step, index), (old, shapes, x), (old_tangent, *direction)
            )
            # The derivative may be near 0, so its change is judged beside value / shape too.
            size = jnp.abs(new.value) / unit + jnp.abs(tangent.value)
            value_settled = _unchanged(new.value, old.value)
            tangent_settled = _unchanged(size, size + (tangent.value - old_tangent.value))
            return (new, tangent), value_settled & tangent_settled

        first = jax.jvp(start, (shapes, x), direction)
        _, tangent = _iterate(first, advance)
        return tangent.value

    def limit_jvp(primals: Any, tangents: Any) -> tuple[Real, Real]:
        shapes, x = primals
        shape_tangents, x_tangent = tangents
        terms = [
            derivative(shapes, x, which) * tangent
            for which, tangent in enumerate((*shape_tangents, x_tangent))
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        ]
        return limit(shapes, x), sum(terms, jnp.zeros_like(x))

    limit.defjvp(limit_jvp, symbolic_zeros=True)
    *arrays, x = jnp.broadcast_arrays(*shapes, x)
    return limit(tuple(arrays), x)
