"""The derivative of the failure probability, from a sample of failed races.

A parameter moves every time along its quantile, so the derivative is the flow of probability
through the boundary S = V. Each failed race is taken back to the boundary in several ways, by
shortening one stage or by delaying the shock, and the ways are weighted by the balance heuristic of
Veach and Guibas. Unlike a score this counts parameters that move a support, and unlike the
derivative of one conditional probability it has no rare spikes when the scales differ.
"""

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, stop_gradient
from rarejax.degradation.stages import Race, is_constant, split_rows
from rarejax.dist.base import Distribution, typical_value


def drift(law: Distribution, x: Array, upper: bool = True) -> tuple[Array, Array]:
    """The tail beyond `x` over the density there, and a zero whose gradient is that of the quantile
    `x`.

    Both are 0 outside the support.
    """
    if is_constant(law):
        return jnp.zeros_like(x), jnp.zeros_like(x) + (
            law.support[0] - stop_gradient(law.support[0])
        )
    fixed = stop_gradient(law)
    inside = (x > fixed.support[0]) & (x < fixed.support[1])
    x = jnp.where(inside, x, typical_value(fixed))
    log_tail = law.logsf(x) if upper else law.logcdf(x)
    scale = jnp.exp(stop_gradient(log_tail) - fixed.logpdf(x))
    scale = jnp.where(inside & (scale < np.inf), scale, 0.0)
    change = jnp.where(scale > 0, log_tail - stop_gradient(log_tail), 0.0)
    return scale, scale * (change if upper else -change)


def log_slope(
    race: Race, times: Array, shock: Array, failed: Array, *, hold_shock: bool = False
) -> Array:
    """Zero, with the gradient to add to each race's log weight. `hold_shock` takes the shock as
    given.
    """
    times, shock = stop_gradient((times, shock))
    excess = jnp.where(failed, times.sum(0) + stop_gradient(race.offset) - shock, 0.0)
    # A long stage would swallow the digits of the others, so its own boundary point is built from
    # them.
    longest = jnp.arange(len(times))[:, None] == (jnp.argmax(times, axis=0) if race.groups else 0)
    others = jnp.where(longest, 0.0, times).sum(0) + stop_gradient(race.offset)
    shortened = jnp.where(longest, shock - others, times - excess)

    parts = [drift(law, jnp.stack(pair)) for law, pair in _pairs(race, times, shortened)]
    if not hold_shock:
        scale, move = drift(race.shock, jnp.stack([shock, shock + excess])[:, None], upper=False)
        parts.append((scale, -move))
    (scale, moved_scale), (move, moved_move) = (
        jnp.concatenate(p, axis=1) for p in zip(*parts, strict=True)
    )

    widest = jnp.arange(len(scale))[:, None] == jnp.argmax(scale, axis=0)
    rest = jnp.where(widest, jnp.where(widest, 0.0, scale).sum(0), scale.sum(0) - scale)
    usable = failed & (moved_scale > 0)
    share = jnp.where(usable, 1 / jnp.where(usable, moved_scale + rest, 1.0), 0.0)
    whole = share.sum(0)
    return ((whole - share) * move + share * moved_move).sum(0) + whole * (
        race.offset - stop_gradient(race.offset)
    )


def _pairs(race: Race, a: Array, b: Array) -> list[tuple[Distribution, tuple[Array, Array]]]:
    rows = zip(split_rows(race.groups, a), split_rows(race.groups, b), strict=True)
    return [(law, (x, y)) for (law, x), (_, y) in rows]
