"""Sampled derivatives of Q in each component's probability, which are the Birnbaum importances.

    dQ/dp_i = E[ψ(x with i failed) - ψ(x with i working)]

A score function learns nothing about a component that never fails in the sample. The estimators
here reverse each component's state and see whether the system's changes, so they do.

Every one of them is called as `importances(p, log_unit, ...)`, and gives the derivatives in units
of `exp(log_unit)`, so that they survive where Q underflows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.arrays import ceil_div, running_sum, stop_gradient
from rarejax.core.blocks import stream
from rarejax.core.gradients import with_custom_jacobian
from rarejax.core.summary import Mean
from rarejax.core.types import Array, Bool, Float, Key, UInt
from rarejax.structure.circuit import Kernel
from rarejax.system import bitsliced
from rarejax.system.bernoulli import bernoulli

# Tuned: these trade the time of a gradient against its noise, and add no bias. They keep a gradient
# within a few times the cost of its value in the table of `bench.batches`.
_EFFORT_BESIDE_VALUE = 3
_NEGLIGIBLE_GATE_EVALUATIONS = 4e9


def with_gradient(
    mean: Mean,
    p: Float[Array, " components"],
    importances: Callable[..., Float[Array, " components"]],
    *arguments: Any,
) -> Mean:
    """`mean`, whose gradient in `p` is `importances(p, log_unit, *arguments)`.

    That function runs only if a gradient is asked for.
    """
    mean = stop_gradient(mean)
    # The estimate is an exact offset plus a sampled part. The larger carries the gradient, since
    # the other may be zero.
    log_sampled = mean.log_factor + mean.moments.log_scale
    offset_is_larger = mean.log_offset > log_sampled
    log_unit = jnp.maximum(mean.log_offset, log_sampled)

    def zero(p: Array, *_: Any) -> tuple[Float[Array, ""], None]:
        return jnp.zeros((), p.dtype), None

    def zero_and_gradient(p: Array, log_unit: Array, *arguments: Any) -> tuple[Any, Array]:
        # An estimate of exactly 0 has neither part, so there the gradient is NaN.
        return zero(p), jnp.where(log_unit == -np.inf, np.nan, importances(p, log_unit, *arguments))

    carrier, _ = with_custom_jacobian(zero, zero_and_gradient, p, log_unit, *arguments)
    sampled = mean.moments.mean + jnp.where(offset_is_larger, 0.0, carrier)
    log_offset = mean.log_offset + jnp.where(offset_is_larger, carrier, 0.0)
    return replace(mean, moments=replace(mean.moments, mean=sampled), log_offset=log_offset)


def affordable_states(kernel: Kernel, cost_of_state: int, evaluations: int) -> int:
    """How many states to examine for a gradient, beside a value that took `evaluations`.

    A state costs at least one evaluation for each component.
    """
    budget = max(
        _EFFORT_BESIDE_VALUE * evaluations, _NEGLIGIBLE_GATE_EVALUATIONS / kernel.size_for_bits
    )
    fewest = min(bitsliced.width(), evaluations)
    return int(np.clip(budget / cost_of_state, fewest, evaluations))


def by_direct_sampling(
    p: Float[Array, " components"],
    log_unit: Float[Array, ""],
    q: Float[Array, " components"],
    key: Key,
    kernel: Kernel,
    n: int,
) -> Float[Array, " components"]:
    """The signed fraction of independent states in which each component is critical."""
    words = ceil_div(affordable_states(kernel, len(p), n), bitsliced.width())

    def count_critical(key: Key, mask: Bool[Array, " words"]) -> Float[Array, " components"]:
        states = bernoulli(key, p, q, len(mask))
        fails = kernel.fails(states)
        critical = (bitsliced.fails_when_flipped(kernel, states) ^ fails) & bitsliced.fill(mask)
        # Under a negation, the system is in the opposite state to its critical component.
        opposed = states ^ fails
        return bitsliced.count(critical & ~opposed) - bitsliced.count(critical & opposed)

    counts = stream(count_critical, key, words, bitsliced.batch_words(kernel))
    return counts * (jnp.exp(-log_unit) / (words * bitsliced.width() * 1.0))


def from_failed_states(
    key: Key,
    kernel: Kernel,
    p: Float[Array, " components"],
    q: Float[Array, " components"],
    states: UInt[Array, "components words"],
    weights: Float[Array, " trials"],
) -> Float[Array, " components"]:
    """The derivatives, from failed `states` whose `weights` estimate their probabilities.

    dQ/dp_i is a sum over the working states y in which reversing i fails the system. Each failed
    state steps back to such a y by reversing one of its critical components, chosen uniformly.
    Every failed neighbour of y could have led there, so the weight is divided by their total odds
    against y. A component need not fail in the sample: it only has to share a y with one that does.
    """
    critical = bitsliced.unpack(~bitsliced.fails_when_flipped(kernel, states))
    ways_back = critical.astype(float).sum(0)
    choice = jnp.floor(random.uniform(key, ways_back.shape) * ways_back)
    is_chosen = critical & (running_sum(critical.astype(float)) == choice + 1)
    y = states ^ bitsliced.pack(is_chosen)

    critical_in_y = bitsliced.unpack(bitsliced.fails_when_flipped(kernel, y))
    failed_in_y = bitsliced.unpack(y)
    p = p[:, None]
    q = q[:, None]
    odds = jnp.where(critical_in_y, jnp.where(failed_in_y, q / p, p / q), 0.0).sum(0)
    weight_of_y = jnp.where((ways_back > 0) & (weights != 0), weights * ways_back / odds, 0.0)

    # Dividing by the probability of component i's own state leaves that of the others.
    counted = critical_in_y & (weight_of_y != 0)
    terms = jnp.where(counted, weight_of_y * jnp.where(failed_in_y, -1 / p, 1 / q), 0.0)
    derivatives = terms.sum(1)
    # A probability of 0 or 1 rules out states that the derivative may need.
    return jnp.where((p[:, 0] == 0) | (q[:, 0] == 0), np.nan, derivatives)
