"""Where many lines cross the boundary, by Chandrupatla's (1997) blend of bisection and
interpolation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rarejax.core import portable
from rarejax.core.arrays import Array, float_type, namespace
from rarejax.limit_state.space import failed


def resolution() -> float:
    """The width, in standard deviations, to which a crossing is bracketed."""
    return 1e-7 if float_type() == np.float64 else 2e-5


def refine(
    along: Callable[[Array, Array], Array],
    a: Array,
    g_a: Array,
    b: Array,
    g_b: Array,
    live: Array,
) -> tuple[Array, Array, Array]:
    """Narrow the brackets `[a, b]` of `along(t, live)`, one end failing and the other safe.

    Returns the crossings, the safe ends of their last brackets, and the number of calls.
    """
    xp = namespace(a)

    def step(state: Any) -> Any:
        (a, g_a, b, g_b, share, live), calls, count = state
        t = a + share * (b - a)
        return (
            _narrow(a, g_a, b, g_b, live, t, along(t, live)),
            calls + live.sum(dtype=a.dtype),
            count + 1,
        )

    start = a, g_a, b, g_b, xp.clip(_secant(g_a, g_b), 0.02, 0.98), live
    state = start, xp.zeros((), a.dtype), 0
    (a, g_a, b, g_b, _, _), calls, _ = portable.while_loop(
        lambda s: xp.any(s[0][-1]) & (s[2] < 80), step, state
    )
    return a + _secant(g_a, g_b) * (b - a), xp.where(failed(g_a), b, a), calls


def _secant(g_a: Array, g_b: Array) -> Array:
    xp = namespace(g_a)
    share = g_a / (g_a - g_b)
    return xp.where((share >= 0) & (share <= 1), share, 0.5)


def _narrow(
    a: Array, g_a: Array, b: Array, g_b: Array, live: Array, t: Array, g: Array
) -> tuple[Array, ...]:
    xp = namespace(g)
    same = failed(g) == failed(g_a)
    c = xp.where(same, a, b)
    g_c = xp.where(same, g_a, g_b)
    b = xp.where(same | ~live, b, a)
    g_b = xp.where(same | ~live, g_b, g_a)
    a = xp.where(live, t, a)
    g_a = xp.where(live, g, g_a)
    xi = (a - b) / (c - b)
    phi = (g_a - g_b) / (g_c - g_b)
    quadratic = g_a / (g_b - g_a) * g_c / (g_b - g_c) + (c - a) / (b - a) * g_a / (
        g_c - g_a
    ) * g_b / (g_c - g_b)
    share = xp.where(
        (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi) & xp.isfinite(quadratic), quadratic, 0.5
    )
    least = xp.minimum(0.5 * resolution() / xp.abs(b - a), 0.5)
    return a, g_a, b, g_b, xp.clip(share, least, 1 - least), live & (least < 0.5)
