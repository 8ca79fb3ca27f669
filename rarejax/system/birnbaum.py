"""Sampled derivatives of the probability of failure in each component's probability.

A score function learns nothing about a component that never fails in the sample. These estimators
reverse each component's state and see whether the system's changes, so they do.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import Array, Key, ceil_div, running_sum, stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.gradients import with_custom_jacobian
from rarejax.core.summary import Mean
from rarejax.structure.circuit import Kernel
from rarejax.system import words

_CHEAP_WORK = 4e9
_EFFORT = 3


def with_slope(mean: Mean, p: Array, slope: Callable[..., Array], *rest: Any) -> Mean:
    """`mean`, with its gradient in `p` estimated, only when it is asked for, by `slope(p, log_unit,
    *rest)`.

    That gives the derivatives of the whole estimate in units of `exp(log_unit)`.
    """
    mean = stop_gradient(mean)
    # The larger part of the estimate carries the gradient, since the other may be zero.
    log_sampled = mean.log_factor + mean.moments.log_scale
    on_offset = mean.log_offset > log_sampled
    log_unit = jnp.maximum(mean.log_offset, log_sampled)

    def nothing(p: Array, *_: Any) -> tuple[Array, None]:
        return jnp.zeros((), p.dtype), None

    def with_derivatives(p: Array, log_unit: Array, *rest: Any) -> tuple[tuple[Array, None], Array]:
        # An estimate that is exactly 0 has no such part, so there the gradient is refused.
        return nothing(p), jnp.where(log_unit == -np.inf, np.nan, slope(p, log_unit, *rest))

    zero = with_custom_jacobian(nothing, with_derivatives, p, log_unit, *rest)[0]
    moments = replace(mean.moments, mean=mean.moments.mean + jnp.where(on_offset, 0.0, zero))
    return replace(
        mean, moments=moments, log_offset=mean.log_offset + jnp.where(on_offset, zero, 0.0)
    )


def affordable(kernel: Kernel, components: int, evaluations: int) -> int:
    """How many states to examine, at one evaluation for each component, beside a run of
    `evaluations`.
    """
    budget = max(_EFFORT * evaluations, _CHEAP_WORK / kernel.size)
    return int(np.clip(budget / components, min(words.width(), evaluations), evaluations))


def pivotal(p: Array, log_unit: Array, q: Array, key: Key, kernel: Kernel, n: int) -> Array:
    """The share of states drawn from `p` in which each component decides the outcome, with its
    sign.
    """
    n = affordable(kernel, len(p), n)

    def tally(key: Key, live: Array) -> Array:
        states = words.bernoulli(key, p, q, len(live))
        fails = kernel.fails(states)
        decides = (words.flipped(kernel, states) ^ fails) & words.fill(live)
        return words.count(decides & ~(states ^ fails)) - words.count(decides & (states ^ fails))

    total = ceil_div(n, words.width())
    return stream(tally, key, total, words.batch_words(kernel)) * (
        jnp.exp(-log_unit) / (total * words.width() * 1.0)
    )


def from_failures(
    key: Key, kernel: Kernel, p: Array, q: Array, states: Array, weights: Array
) -> Array:
    """The derivatives, from failed `states` whose `weights` estimate their probabilities.

    The derivative in component i sums over the working states y in which reversing i fails the
    system. Each sampled state steps back to such a y by reversing one of its own critical
    components. Every failed neighbour of y could have led there, so the weight is divided by their
    total odds. A component need not fail in the sample: it only has to share a y with one that
    does.
    """
    critical = words.unpack(~words.flipped(kernel, states))
    ways = critical.astype(float).sum(0)
    pick = jnp.floor(random.uniform(key, ways.shape) * ways)
    working = states ^ words.pack(critical & (running_sum(critical.astype(float)) == pick + 1))
    deciding = words.unpack(words.flipped(kernel, working))
    failed = words.unpack(working)
    p = p[:, None]
    q = q[:, None]
    odds = jnp.where(deciding, jnp.where(failed, q / p, p / q), 0.0).sum(0)
    share = jnp.where((ways > 0) & (weights != 0), weights * ways / odds, 0.0)
    slopes = jnp.where(deciding & (share != 0), share * jnp.where(failed, -1 / p, 1 / q), 0.0).sum(
        1
    )
    # A state that a probability of 0 or 1 rules out is never sampled, though the derivative may
    # need it.
    return jnp.where((p[:, 0] == 0) | (q[:, 0] == 0), np.nan, slopes)
