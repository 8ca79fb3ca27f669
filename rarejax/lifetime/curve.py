"""A lifetime's distribution function that can be evaluated exactly, and where to evaluate it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import ceil_div
from rarejax.core.types import Array, Float, Int, StatusCode
from rarejax.dist import Distribution
from rarejax.lifetime.laws import map_laws
from rarejax.lifetime.on_demand import OnDemand
from rarejax.structure.components import Components

CdfAndSf: TypeAlias = tuple[Float[Array, " times"], Float[Array, " times"]]
"""P(T <= t) and P(T > t). Each is computed by itself, so that both tails keep their digits."""

Curve: TypeAlias = Callable[[Float[Array, " times"]], CdfAndSf]

_NUMBERS_AT_ONCE = 2**21  # It bounds the memory of one batch of times.

# Tuned: half of the first panels lie where the components' tails are above exp(-7), and a quarter
# on each side. Refinement makes up for too few, unless a feature falls between all their nodes.
# Checked on the jumps and tails in tests/lifetime/test_exact.py.
FIRST_PANELS = 48
_LOG_BULK_TAIL = -7.0


class Answer(NamedTuple):
    """A quantity that was computed from a curve."""

    value: Float[Array, "*value"]
    error: Float[Array, "*value"]
    """An estimate of the numerical error."""
    status: StatusCode


def in_batches(curve: Curve, numbers_per_time: int) -> Curve:
    """`curve`, evaluated on as many times at once as fit in memory."""

    def batched(times: Float[Array, " times"]) -> CdfAndSf:
        size = min(max(_NUMBERS_AT_ONCE // numbers_per_time, 2), len(times))
        if size == len(times):
            return curve(times)
        batches = jnp.resize(times, (ceil_div(len(times), size), size))
        # A gradient recomputes each batch, or it would hold them all after all.
        values = jax.lax.map(jax.checkpoint(curve), batches)
        return jax.tree.map(lambda padded: padded.ravel()[: len(times)], values)

    return batched


def log_time_edges(laws: Components) -> Float[Array, " panels+1"]:
    """Equal panels where the components fail, and widening ones out to the limits of the floats."""
    floats = jnp.finfo(jnp.result_type(float))
    log_tails = np.array([np.log(floats.tiny), _LOG_BULK_TAIL])

    def range_of(law: Distribution, positions: Int[np.ndarray, " members"]) -> tuple[Array, Array]:
        if not isinstance(law, OnDemand):
            return law.ilogcdf(log_tails), law.ilogsf(log_tails)
        # It has no part in the bulk, but it may last for ever.
        shape = (len(positions), 2)
        return jnp.full(shape, np.inf), jnp.broadcast_to(np.array([np.inf, 0.0]), shape)

    early, late = map_laws(laws, range_of)

    def log_time(time: Float[Array, "2"]) -> Float[Array, "2"]:
        limit = np.log(floats.max) / 2  # So that the square of a time is finite too.
        return jnp.clip(jnp.log(jnp.maximum(time, 0.0)), -limit, limit)

    # The system's lifetime is always some component's, so it lies within their range. The margins
    # keep a constant lifetime or the end of a support off the edges.
    first, low = log_time(early.min(0))
    last, high = log_time(late.max(0))
    low = low - 0.1
    high = high + 0.1
    widening = np.linspace(0, 1, FIRST_PANELS // 4 + 1)[1:] ** 3
    bulk = jnp.linspace(low, high, FIRST_PANELS // 2 + 1)
    lower_tail = low + (first - 0.2 - low) * widening[::-1]
    upper_tail = high + (last + 0.2 - high) * widening
    return jnp.concatenate([lower_tail, bulk, upper_tail])
