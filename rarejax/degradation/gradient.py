"""The derivative of the failure probability, from a sample of failures.

A parameter θ moves each time along its own quantile, so the derivative is the flow of probability
through the boundary S = V:

    dp/dθ = E[δ(S - V) d(S - V)/dθ].

A failure can be taken back to that boundary in several ways: by shortening any one stage, or by
delaying the shock. Way j reaches a boundary point x with the density of x times s_j(x), the tail of
time j over its density. Giving each way the weight 1 / Σ_i s_i(x) therefore counts x once, which is
the balance heuristic of Veach and Guibas (1995).

Unlike a score, this counts parameters that move a support. Unlike the derivative of one conditional
probability, it has no rare spikes when the times' scales differ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import stop_gradient
from rarejax.core.types import Array, Bool, Float
from rarejax.degradation.stages import SumVersusShock, is_constant, split_rows
from rarejax.dist.base import Distribution, typical_value


class QuantileDerivative(NamedTuple):
    """How a time x responds to its law's parameters. Both fields are 0 outside the support."""

    scale: Float[Array, "*shape"]
    """s(x), the tail beyond x over the density at x."""
    shift: Float[Array, "*shape"]
    """A zero whose gradient is that of x, when the probability beyond x is held fixed."""


def quantile_derivative(
    law: Distribution, x: Float[Array, "*shape"], *, upper: bool = True
) -> QuantileDerivative:
    """The response of the quantiles `x`, with "beyond" meaning above if `upper` and else below."""
    if is_constant(law):
        value = law.support[0]
        zeros = jnp.zeros_like(x)
        return QuantileDerivative(zeros, zeros + (value - stop_gradient(value)))

    fixed = stop_gradient(law)
    inside = (x > fixed.support[0]) & (x < fixed.support[1])
    # A point outside the support would put NaN in the gradient, even where it is masked.
    x = jnp.where(inside, x, typical_value(fixed))
    log_tail = law.logsf(x) if upper else law.logcdf(x)
    scale = jnp.exp(stop_gradient(log_tail) - fixed.logpdf(x))
    scale = jnp.where(inside & (scale < np.inf), scale, 0.0)

    # Differentiating tail(x, θ) = constant gives dx = ±s(x) d log tail.
    log_tail_change = jnp.where(scale > 0, log_tail - stop_gradient(log_tail), 0.0)
    return QuantileDerivative(scale, scale * (log_tail_change if upper else -log_tail_change))


def log_weight_surrogate(
    event: SumVersusShock,
    times: Float[Array, "stages samples"],
    shock: Float[Array, " samples"],
    failed: Bool[Array, " samples"],
    *,
    hold_shock: bool = False,
) -> Float[Array, " samples"]:
    """Zero, with the gradient to add to the log weight of each sample.

    With `hold_shock`, the shock times are taken as given, and only the stages move.
    """
    times, shock = stop_gradient((times, shock))
    excess = jnp.where(failed, times.sum(0) + stop_gradient(event.offset) - shock, 0.0)
    shortened = _shortened_to_boundary(event, times, shock, excess)

    # The leading axis of each part holds the times as they were drawn, and then at the boundary.
    rows = zip(split_rows(event.groups, times), split_rows(event.groups, shortened), strict=True)
    parts = [
        quantile_derivative(group.law, jnp.stack(pair))
        for group, pair in zip(event.groups, rows, strict=True)
    ]
    if not hold_shock:
        shocks = jnp.stack([shock, shock + excess])[:, None]
        of_shock = quantile_derivative(event.shock, shocks, upper=False)
        # A later shock lowers S - V.
        parts.append(of_shock._replace(shift=-of_shock.shift))
    scale, boundary_scale = jnp.concatenate([part.scale for part in parts], axis=1)
    shift, boundary_shift = jnp.concatenate([part.shift for part in parts], axis=1)

    # Way j moves time j alone, so at its boundary point the other scales are as they were drawn.
    # The widest is left out of its own sum, since subtracting it would lose the others' digits.
    is_widest = jnp.arange(len(scale))[:, None] == jnp.argmax(scale, axis=0)
    without_widest = jnp.where(is_widest, 0.0, scale).sum(0)
    other_scales = jnp.where(is_widest, without_widest, scale.sum(0) - scale)
    usable = failed & (boundary_scale > 0)
    weight = jnp.where(usable, 1 / jnp.where(usable, boundary_scale + other_scales, 1.0), 0.0)

    # Time j is at the boundary in its own way, and as it was drawn in all the others.
    total_weight = weight.sum(0)
    from_random_times = ((total_weight - weight) * shift + weight * boundary_shift).sum(0)
    return from_random_times + total_weight * (event.offset - stop_gradient(event.offset))


def _shortened_to_boundary(
    event: SumVersusShock,
    times: Float[Array, "stages samples"],
    shock: Float[Array, " samples"],
    excess: Float[Array, " samples"],
) -> Float[Array, "stages samples"]:
    """For each stage, the time that would make S = V if the other stages stayed as they are."""
    # `excess` has lost the short stages' digits to the longest, whose point is built from them.
    longest = jnp.argmax(times, axis=0) if event.groups else 0
    is_longest = jnp.arange(len(times))[:, None] == longest
    others = jnp.where(is_longest, 0.0, times).sum(0) + stop_gradient(event.offset)
    return jnp.where(is_longest, shock - others, times - excess)
