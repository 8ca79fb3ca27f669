"""One step of importance sampling for general laws.

The repairs in progress are drawn first, with their hazards lowered, and the first to end
closes a window. Then either the lives race naturally, or one unit is forced to fail inside the
window. The likelihood ratio is that of the mixture of the two, in which the densities cancel and
only cumulative hazards remain. A window is cut short at the mean time between failures, the step
then having no event.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, fusion_barrier
from rarejax.core.elementary import log, log1p
from rarejax.repairable.dynamics import Bias, State, defended
from rarejax.repairable.lanes import first, index, least, pick, share, total

if TYPE_CHECKING:
    from rarejax.repairable.units import Units

_PLAIN = 0.1  # The share of forced failures whose time is not hastened.


def forced_race(
    units: "Units", state: State, pace: Array, draws: Array, u: Array, left: Array, bias: Bias
) -> tuple[Array, Array, Array]:
    """The length of the step, the unit whose activity ends it (or -1), and the likelihood ratio."""
    model = units.model
    age = state.inner[1]
    rows = index(units.size)
    life = units.life
    repair = units.repair
    mending = units.mending(state)

    stretch = bias.stretch
    natural = fusion_barrier(units.failures(age, pace, draws))
    due = fusion_barrier(
        jnp.where(life.fixed & (pace > 0), natural, units.repairs(age, mending, draws * stretch))
    )
    soonest = least(due)
    limit = jnp.minimum(left, 1 / total(units.rates * model._exposure(state.failed)))
    window = fusion_barrier(jnp.minimum(soonest, limit))
    closer = fusion_barrier(jnp.where(soonest < limit, first(due == soonest), -1))
    closes = rows == closer
    slowed = total(jnp.where(mending, repair.hazard(age + window) - repair.hazard(age), 0.0))
    drawn = total(closes & mending & ~repair.fixed) > 0
    ratio = jnp.where(drawn, stretch, 1.0) * jnp.exp(-slowed * (1 - 1 / stretch))

    up = units._gains(bias)[units.type_of]
    closing = total(jnp.where(closes, jnp.where(mending, bias.down[units.type_of], up), 0.0))
    unforced = jnp.minimum(
        jnp.where(closer >= 0, closing, (window < left) | (bias.caution == 0)), 1.0
    )
    before = life.hazard(age)
    exposed = jnp.maximum(life.hazard(age + pace * window) - before, 0.0)
    chance = fusion_barrier(-jnp.expm1(-exposed))
    wanted = (
        chance * share(-jnp.expm1(-total(exposed)), total(chance)) * jnp.maximum(up - unforced, 0.0)
    )
    last = jnp.broadcast_to(index(units.size + 1) == units.size, (units.size + 1, len(left)))
    possible = jnp.concatenate([chance > 0, last[-1:]])
    mixture = defended(
        jnp.concatenate([wanted, unforced[None]]), last.astype(float), possible, bias.caution
    )
    mixture = fusion_barrier(mixture)
    forced = rows == fusion_barrier(pick(mixture, u[0]))

    # A window whose end is nearly fixed must hold all the failures still needed, so the first comes
    # early.
    haste = 1 + jnp.maximum(bias.need - 1, 0.0) * jnp.where(
        closer >= 0, total(jnp.where(closes, units.regularity, 0.0)), window >= left
    )
    early = -jnp.expm1(log(jnp.maximum(u[1] - _PLAIN, 1e-30) / (1 - _PLAIN)) / haste)
    quantile = jnp.where(u[1] < _PLAIN, u[1] / _PLAIN, early)
    when = jnp.minimum(units.failures(age, pace, -log1p(-quantile * chance)), window)
    is_forced = total(forced) > 0
    times = fusion_barrier(
        jnp.where(forced, when, jnp.where(is_forced | life.fixed, np.inf, natural))
    )
    soonest = least(times)
    fails = is_forced | (soonest < window)
    span = fusion_barrier(jnp.where(fails, soonest, window))
    winner = fusion_barrier(jnp.where(fails, first(times == soonest), closer))

    own = (rows == winner) & fails
    spent = jnp.maximum(life.hazard(age + pace * span) - before, 0.0)
    own_chance, own_share, own_spent = (
        total(jnp.where(own, x, 0.0)) for x in (chance, mixture[:-1], spent)
    )
    quantile = jnp.where(is_forced, quantile, share(-jnp.expm1(-own_spent), own_chance))
    shape = _PLAIN + (1 - _PLAIN) * haste * jnp.exp(
        (haste - 1) * log(jnp.maximum(1 - quantile, 1e-30))
    )
    others = jnp.exp(jnp.minimum(total(jnp.where(own, 0.0, spent)), 80.0))
    return span, winner, ratio / (mixture[-1] + share(own_share * shape * others, own_chance))
