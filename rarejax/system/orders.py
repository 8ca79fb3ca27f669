"""What the two estimators that condition on the order of failures share.

Each observation is P(the order, and failure by time t) / P(the order). With the denominator frozen,
its gradient is an unbiased derivative. On a reliable system the orders that matter, those that
start with a likely cut set, are rare, and a sample without them looks precise. So the observation
that such an order would give is worked out, and the interval allows for having missed one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.moments import Moments
from rarejax.core.summary import Mean
from rarejax.structure import leading
from rarejax.system.brackets import indicator
from rarejax.system.curve import representative
from rarejax.system.model import System

_WORST_CASES = 16


def likely_starts(model: System, method: str, times: Any) -> np.ndarray:
    """Booleans `(n, sets)`: the likeliest cut sets, repeated to a fixed number."""
    model.structure._require_coherent(method, "Use method='splitting'.")
    cubes = model.structure._leading(
        leading.costs_of(*representative(model, times)), _WORST_CASES
    ) or [()]
    sets = [tuple(a // 2 for a in cubes[j % len(cubes)]) for j in range(_WORST_CASES)]
    return indicator(len(model.structure.names), sets)


def average(
    key: Key,
    n: int,
    block: int,
    draw: Callable[[Key, int], Array],
    observe: Callable[[Array], Array],
    starts: Array,
) -> Mean:
    """The mean of `exp(observe(times))` over `n` draws of the components' positive failure `times`."""
    typical = draw(jax.random.key(0), starts.shape[1])
    worst = jnp.where(starts, typical / typical.max(0) * typical.min(0) / 2, typical)
    log_high = stop_gradient(jnp.max(observe(worst), axis=-1))

    def tally(key: Key, live: Array) -> Moments:
        return Moments.of_logs(
            observe(draw(key, len(live))) - jnp.maximum(log_high, -1e4)[..., None], live
        )

    return Mean(stream(tally, key, n, block), log_factor=log_high, low=0.0, high=1.0)
