"""Tails and quantiles of a law that has them in no closed form, such as the gamma and beta laws."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.elementary import LOG_2, Real, log1mexp
from rarejax.core.graph.tracing import numpy_equivalent
from rarejax.core.types import Array, Bool, Int
from rarejax.dist.base import Upper
from rarejax.dist.special import Shapes

_MOST_NEWTON_STEPS = 200  # A guard against looping for ever. A few steps are usual.
_SMALLEST_TAIL = 1e-200  # SciPy's incomplete functions lose digits as they near underflow.

# SciPy's seconds for one element, by which the driver judges whether compiling would be repaid.
_TAIL_SECONDS = 4e-7
_QUANTILE_SECONDS = 1e-6


class _Newton(NamedTuple):
    steps: Int[Array, ""] | int
    y: Real
    converged: Bool[Array, "*shape"]


class NumericalTails:
    """The log tails and quantiles of a variable Y of log-concave density, with derivatives.

    Args:
        log_density: `log_density(shapes, y)`.
        log_tails: `log_tails(shapes, y)` gives `(log P(Y <= y), log P(Y > y))`. It need be
            differentiable in `shapes` alone.
        guess: `guess(shapes, log_tail, upper)` starts Newton's method, which log-concavity makes
            safe.
        scipy_tails: Stands in for `log_tails` in NumPy, where an iteration is slow, unless a tail
            underflows. It gives the two probabilities themselves.
        scipy_quantile: Stands in for Newton's method likewise.
    """

    def __init__(
        self,
        log_density: Callable[[Shapes, Real], Real],
        log_tails: Callable[[Shapes, Real], tuple[Real, Real]],
        guess: Callable[[Shapes, Real, Upper], Real],
        scipy_tails: Callable[..., tuple[Real, Real]],
        scipy_quantile: Callable[..., Real],
    ) -> None:
        self._log_density = log_density
        self._log_tails = log_tails
        self._guess = guess
        self._log_tail = self._with_rules(
            self._one_tail, self._tail_jvp, partial(_numpy_log_tail, scipy_tails), _TAIL_SECONDS
        )
        self._root = self._with_rules(
            self._newton,
            self._root_jvp,
            partial(_numpy_quantile, scipy_quantile),
            _QUANTILE_SECONDS,
        )
        self._draw = jax.custom_jvp(lambda shapes, y: y)
        self._draw.defjvp(self._draw_jvp, symbolic_zeros=True)

    def _with_rules(
        self,
        method: Callable[[Shapes, Real, Upper], Real],
        jvp: Callable[[Any, Any], tuple[Real, Real]],
        in_numpy: Callable[..., Real | None],
        seconds: float,
    ) -> Callable[[Shapes, Real, Upper], Real]:
        def function(shapes: Shapes, x: Real, upper: Upper) -> Real:
            return method(shapes, x, upper)

        # A NumPy equivalent is found by its function's name, so each law's must have its own.
        function.__name__ = self._log_tails.__name__ + method.__name__
        with_rules = numpy_equivalent(in_numpy, seconds)(jax.custom_jvp(function))
        with_rules.defjvp(jvp, symbolic_zeros=True)
        return with_rules

    def log_tail(self, shapes: Shapes, y: Real, upper: Upper) -> Real:
        """`log P(Y > y)` where `upper`, and elsewhere `log P(Y <= y)`."""
        *arrays, y, upper = jnp.broadcast_arrays(*shapes, y, upper)
        return self._log_tail(tuple(arrays), y, upper)

    def quantile(self, shapes: Shapes, log_tail: Real, upper: Upper) -> Real:
        """The inverse of `log_tail`. It is solved for in the smaller tail, which has the digits."""
        flip = log_tail > -LOG_2
        log_tail = jnp.where(flip, log1mexp(log_tail), log_tail)
        *arrays, log_tail, upper = jnp.broadcast_arrays(*shapes, log_tail, flip ^ upper)
        return self._root(tuple(arrays), log_tail, upper)

    def reparameterised(self, shapes: Shapes, y: Real) -> Real:
        """The draw `y`, which moves with `shapes` so that its tail probability stays fixed.

        That is the implicit derivative dy = -dF / f (Figurnov, Mohamed and Mnih, 2018).
        """
        *arrays, y = jnp.broadcast_arrays(*shapes, y)
        return self._draw(tuple(arrays), y)

    def _draw_jvp(self, primals: Any, tangents: Any) -> tuple[Real, Real]:
        shapes, _ = primals
        shapes_tangent, _ = tangents
        y = self._draw(*primals)
        lower = jnp.zeros(y.shape, bool)
        slope = self._derivative_in_y(shapes, y, lower, self._log_tail(shapes, y, lower))
        return y, -self._change_with_shapes(shapes, y, lower, shapes_tangent) / slope

    def _one_tail(self, shapes: Shapes, y: Real, upper: Upper) -> Real:
        log_p, log_q = self._log_tails(shapes, y)
        return jnp.where(upper, log_q, log_p)

    def _derivative_in_y(self, shapes: Shapes, y: Real, upper: Upper, log_tail: Real) -> Real:
        """That of the log tail is the density over the tail, with a sign."""
        return jnp.where(upper, -1.0, 1.0) * jnp.exp(self._log_density(shapes, y) - log_tail)

    def _change_with_shapes(self, shapes: Shapes, y: Real, upper: Upper, tangents: Shapes) -> Real:
        # This runs the iteration again, so it is skipped where no shape is being differentiated.
        if all(map(_is_zero, tangents)):
            return 0.0
        direction = tuple(map(_instantiated, tangents))
        _, change = jax.jvp(
            lambda shapes: self._one_tail(shapes, y, upper), (shapes,), (direction,)
        )
        return change

    def _newton(self, shapes: Shapes, log_tail: Real, upper: Upper) -> Real:
        def improve(state: _Newton) -> _Newton:
            y = state.y
            eps = jnp.finfo(y.dtype).eps
            reached = self._one_tail(shapes, y, upper)
            step = (log_tail - reached) / self._derivative_in_y(shapes, y, upper, reached)
            longest = 1 + 0.5 * jnp.abs(y)
            # Convergence is quadratic, so a residual this small leaves an error below rounding.
            # The negation counts NaN as converged.
            close = ~(jnp.abs(log_tail - reached) > 0.1 * eps**0.5 * (1 - log_tail))
            close |= jnp.abs(step) <= 4 * eps * longest
            y = jnp.where(state.converged, y, y + jnp.clip(step, -longest, longest))
            return _Newton(state.steps + 1, y, state.converged | close)

        def unfinished(state: _Newton) -> Bool[Array, ""]:
            return ~jnp.all(state.converged) & (state.steps < _MOST_NEWTON_STEPS)

        y = self._guess(shapes, log_tail, upper)
        return loops.while_loop(unfinished, improve, _Newton(0, y, jnp.zeros(y.shape, bool))).y

    def _tail_jvp(self, primals: Any, tangents: Any) -> tuple[Real, Real]:
        shapes, y, upper = primals
        shapes_tangent, y_tangent, _ = tangents
        log_tail = self._log_tail(shapes, y, upper)
        by_shapes = self._change_with_shapes(shapes, y, upper, shapes_tangent)
        by_y = self._derivative_in_y(shapes, y, upper, log_tail) * _instantiated(y_tangent)
        return log_tail, by_shapes + by_y

    def _root_jvp(self, primals: Any, tangents: Any) -> tuple[Real, Real]:
        """The implicit function theorem, for `log_tail(shapes, y) = log_tail`."""
        shapes, log_tail, upper = primals
        shapes_tangent, tail_tangent, _ = tangents
        y = self._root(shapes, log_tail, upper)
        change = _instantiated(tail_tangent)
        change -= self._change_with_shapes(shapes, y, upper, shapes_tangent)
        return y, change / self._derivative_in_y(shapes, y, upper, log_tail)


def _numpy_log_tail(tails: Callable[..., tuple[Real, Real]], *arrays: Real) -> Real | None:
    """`None` sends the caller to the iteration instead."""
    *numbers, upper = arrays
    p, q = tails(*(np.asarray(number, np.float64) for number in numbers))
    wanted: Real = np.where(upper, q, p)
    other: Real = np.where(upper, p, q)
    if np.any(wanted < _SMALLEST_TAIL):
        return None
    return np.where(wanted < 0.5, np.log(wanted), np.log1p(-other))


def _numpy_quantile(quantile: Callable[..., Real], *arrays: Real) -> Real | None:
    *shapes, log_tail, upper = np.broadcast_arrays(*arrays)
    tail = np.exp(log_tail, dtype=np.float64)
    if np.any(tail < _SMALLEST_TAIL):
        return None
    y = quantile(*(np.asarray(shape, np.float64) for shape in shapes), tail, upper)
    # Y is a logarithm, and SciPy finds its exponential, which may itself have underflowed.
    is_accurate = (np.abs(y) < -math.log(_SMALLEST_TAIL)) | np.isnan(tail)
    return y if np.all(is_accurate) else None


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def _instantiated(tangent: Any) -> Real:
    return jnp.zeros(tangent.shape, tangent.dtype) if _is_zero(tangent) else tangent
