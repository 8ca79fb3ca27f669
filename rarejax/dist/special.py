"""Numerical tools for laws whose tails have no closed form."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, is_concrete, namespace, stop_gradient
from rarejax.core.elementary import LOG_2, log1mexp
from rarejax.core.gradients import with_gradient_of
from rarejax.core.graph.tracing import numpy_equivalent

_MAX_TERMS = 200_000
_MAX_NEWTON = 200
_SMALLEST_TAIL = 1e-200  # SciPy's incomplete functions lose digits as they near underflow.
State = tuple[Array, ...]


def log_gamma(x: Array) -> Array:
    """In NumPy for NumPy input, so that a law's moments stay in float64."""
    if namespace(x) is jnp:
        return jax.scipy.special.gammaln(x)
    return np.vectorize(math.lgamma, otypes=[float])(np.where(x > 0, x, np.nan))


def solve_increasing(f: Callable[[Array], Array], target: Array, low: float, high: float) -> Array:
    """The root of `f(y) = target` by bisection, differentiable in `target`."""
    xp = namespace(target)
    y = xp.full(np.shape(target), (low + high) / 2)
    width = (high - low) / 4
    with np.errstate(over="ignore"):
        for _ in range(56):
            y = y + xp.where(f(y) < stop_gradient(target), width, -width)
            width = width / 2
    if is_concrete(target):
        return y
    slope = jax.jvp(f, (y,), (jnp.ones_like(y),))[1]
    return y + (target - stop_gradient(target)) / slope


def converge(
    start: Callable[..., State], step: Callable[..., State], shapes: State, x: Array
) -> Array:
    """The limit of `state[0]` under `state = step(i, state, shapes, x)`, from `start(shapes, x)`.

    It is differentiable in `shapes` and not in `x`. A continued fraction ends early at whole shapes
    while its derivative does not, so the derivative is iterated until it too has settled.
    """

    def settled(new: Array, old: Array) -> Array:
        return ~(jnp.abs(new - old) > jnp.finfo(new.dtype).eps * jnp.abs(new))

    def iterate(state: Any, advance: Callable[[Array, Any], tuple[Any, Array]]) -> Any:
        def body(carry: Any) -> Any:
            i, old, done = carry
            new, now = advance(i, old)
            return i + 1, jax.tree.map(lambda a, b: jnp.where(done, a, b), old, new), done | now

        done = jnp.zeros(jnp.shape(jax.tree.leaves(state)[0]), bool)
        first = (jnp.ones((), float), state, done)
        _, state, done = loops.while_loop(
            lambda c: ~jnp.all(c[2]) & (c[0] < _MAX_TERMS), body, first
        )
        return jax.tree.map(lambda leaf: jnp.where(done, leaf, np.nan), state)

    @jax.custom_jvp
    def limit(shapes: State, x: Array) -> Array:
        def advance(i: Array, old: State) -> tuple[State, Array]:
            new = step(i, old, shapes, x)
            return new, settled(new[0], old[0])

        return iterate(start(shapes, x), advance)[0]

    def slope(shapes: State, x: Array, which: int) -> Array:
        direction = tuple(jnp.full_like(shape, float(k == which)) for k, shape in enumerate(shapes))

        def advance(i: Array, old: Any) -> tuple[Any, Array]:
            new = jax.jvp(lambda s, p: step(i, s, p, x), (old[0], shapes), (old[1], direction))
            size = jnp.abs(new[0][0]) / shapes[which] + jnp.abs(new[1][0])
            return new, settled(new[0][0], old[0][0]) & settled(
                size, size + (new[1][0] - old[1][0])
            )

        return iterate(jax.jvp(lambda p: start(p, x), (shapes,), (direction,)), advance)[1][0]

    @limit.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        return limit(*primals), sum(
            slope(primals[0], primals[1], k) * t for k, t in enumerate(tangents[0])
        )

    *arrays, x = jnp.broadcast_arrays(*shapes, x)
    return limit(tuple(arrays), stop_gradient(x))


class Tails:
    """The log tails and quantiles of a variable Y whose density is log-concave, with their
    derivatives.

    `log_tails(shapes, y)` gives `(log P(Y <= y), log P(Y > y))`, and need be differentiable in
    `shapes` alone. `guess(shapes, log_tail, upper)` starts Newton's method, which log-concavity
    makes safe. `scipy_tails` and `scipy_quantile` stand in for them in NumPy, where an iteration is
    slow, unless a tail underflows.
    """

    def __init__(
        self,
        log_density: Callable[[State, Array], Array],
        log_tails: Callable[[State, Array], tuple[Array, Array]],
        guess: Callable[[State, Array, Array], Array],
        scipy_tails: Callable[..., tuple[Array, Array]],
        scipy_quantile: Callable[..., Array],
    ) -> None:
        def pick(shapes: State, y: Array, upper: Array) -> Array:
            log_p, log_q = log_tails(shapes, y)
            return jnp.where(upper, log_q, log_p)

        def slope(shapes: State, y: Array, upper: Array, log_tail: Array) -> Array:
            return jnp.where(upper, -1.0, 1.0) * jnp.exp(log_density(shapes, y) - log_tail)

        def with_shapes(shapes: State, y: Array, upper: Array, change: State) -> Array:
            if all(map(_is_zero, change)):
                return 0.0
            return jax.jvp(lambda s: pick(s, y, upper), (shapes,), (tuple(map(_filled, change)),))[
                1
            ]

        def newton(shapes: State, log_tail: Array, upper: Array) -> Array:
            def body(carry: Any) -> Any:
                i, y, done = carry
                now = pick(shapes, y, upper)
                step = (log_tail - now) / slope(shapes, y, upper, now)
                reach = 1 + 0.5 * jnp.abs(y)
                # Convergence is quadratic, so a step this small leaves an error below rounding.
                close = ~(
                    jnp.abs(log_tail - now) > 0.1 * jnp.finfo(y.dtype).eps ** 0.5 * (1 - log_tail)
                )
                close |= jnp.abs(step) <= 4 * jnp.finfo(y.dtype).eps * reach
                return i + 1, jnp.where(done, y, y + jnp.clip(step, -reach, reach)), done | close

            y = guess(shapes, log_tail, upper)
            start = (0, y, jnp.zeros(y.shape, bool))
            return loops.while_loop(lambda c: ~jnp.all(c[2]) & (c[0] < _MAX_NEWTON), body, start)[1]

        def tail_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
            log_tail = self._log_tail(*primals)
            change = with_shapes(*primals, tangents[0])  # type: ignore[call-arg]
            return log_tail, change + slope(*primals, log_tail) * _filled(tangents[1])  # type: ignore[call-arg]

        def root_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
            shapes, log_tail, upper = primals
            y = self._root(*primals)
            change = _filled(tangents[1]) - with_shapes(shapes, y, upper, tangents[0])
            return y, change / slope(shapes, y, upper, log_tail)

        # An equivalent is found by its function's name, so each law's must have its own.
        pick.__name__ = f"{log_tails.__name__}_pick"
        newton.__name__ = f"{log_tails.__name__}_newton"
        self._log_tail = numpy_equivalent(partial(_numpy_log_tail, scipy_tails), 4e-7)(
            jax.custom_jvp(pick)
        )
        self._root = numpy_equivalent(partial(_numpy_quantile, scipy_quantile), 1e-6)(
            jax.custom_jvp(newton)
        )
        self._log_tail.defjvp(tail_rule, symbolic_zeros=True)
        self._root.defjvp(root_rule, symbolic_zeros=True)
        self._log_density = log_density

    def log_tail(self, shapes: State, y: Array, upper: Array) -> Array:
        *arrays, y, upper = jnp.broadcast_arrays(*shapes, y, upper)
        return self._log_tail(tuple(arrays), y, upper)

    def quantile(self, shapes: State, log_tail: Array, upper: Array) -> Array:
        flip = log_tail > -LOG_2  # Solve in the smaller tail.
        log_tail = jnp.where(flip, log1mexp(log_tail), log_tail)
        *arrays, log_tail, upper = jnp.broadcast_arrays(*shapes, log_tail, flip ^ upper)
        return self._root(tuple(arrays), log_tail, upper)

    def reparameterised(self, shapes: State, y: Array) -> Array:
        """The frozen draw `y`, moving with `shapes` so that its tail probability stays fixed."""
        log_p = self.log_tail(shapes, y, False)
        return with_gradient_of(
            y, -log_p * stop_gradient(jnp.exp(log_p - self._log_density(shapes, y)))
        )


def _numpy_log_tail(tails: Callable[..., tuple[Array, Array]], *arrays: Array) -> Array | None:
    *numbers, upper = arrays
    p, q = tails(*(np.asarray(number, np.float64) for number in numbers))
    wanted: Array = np.where(upper, q, p)
    other: Array = np.where(upper, p, q)
    if np.any(wanted < _SMALLEST_TAIL):
        return None
    return np.where(wanted < 0.5, np.log(wanted), np.log1p(-other))


def _numpy_quantile(quantile: Callable[..., Array], *arrays: Array) -> Array | None:
    *shapes, log_tail, upper = np.broadcast_arrays(*arrays)
    tail = np.exp(log_tail, dtype=np.float64)
    if np.any(tail < _SMALLEST_TAIL):
        return None
    y = quantile(*(np.asarray(shape, np.float64) for shape in shapes), tail, upper)
    return y if np.all((np.abs(y) < -math.log(_SMALLEST_TAIL)) | np.isnan(tail)) else None


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def _filled(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if _is_zero(tangent) else tangent
