"""The time to which each path runs, which is where forcing aims to have the top down.

- For the unavailability at an instant, it is that instant. Without repair it is the same for the
  unreliability, since what has failed stays so.
- For the long run, it is a random time after a warm-up.
- With repair, the first failure may come at any time s of a mission of length T. A horizon h is
  drawn with the density π(h), and a path that fails at s <= h earns ω(h) / π(h). Here ω is the law
  of the least of T and the end of an outage from s. It adds up to 1 over h, so each failure counts
  once in all, and it is large where forcing makes that failure likely.
- The MTTF of a tree that is all repaired is the reciprocal of the long-run frequency of failure, if
  each failure renews everything. A failure at s earns ω(h) there too.
"""

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.errors import ModelError
from rarejax.core.types import AnyArray, Array, Bool, Float, Key
from rarejax.dynamic.logic import COLD, Logic
from rarejax.dynamic.numbers import Laws, Numbers
from rarejax.dynamic.sampling import clocks
from rarejax.dynamic.sampling.steering import Column, waits_for_inspection
from rarejax.dynamic.tables import Tables, column, sum_of_rows
from rarejax.simulation.lanes import safe_divide

# The tuned constants below are checked on tests/problems/stress/dynamic.py.

# Tuned: a warm-up lasts this many relaxation times, which leaves exp(-10), or 0.005%, of a
# transient. The horizons are then spread over twice as long again.
_RELAXATION_TIMES = 10.0
# Derived: the phase of a renewal process whose times have the squared coefficient of variation c2
# decays over 1 / (2 π² c2) of those times if they are regular. Irregular ones need about c2.
_REGULAR_MEMORY = 1 / (2 * np.pi**2)
# Tuned: the fewest and the most times for which a renewal process is taken to remember its start.
_SHORTEST_MEMORY = 0.5
_LONGEST_MEMORY = 100.0
# Tuned: with several periodic inspections, the horizons are spread over this many periods, which
# evens out beats of up to about a hundred.
_PERIODS_FOR_BEATS = 500.0
# Tuned: the least share of a mission's horizons that are at its end, and that are before it.
_LEAST_SHARE = 0.2


def _has_memory(logic: Logic, event: int) -> bool:
    """Whether an event's wear can build up over a whole life, and not only within a downtime."""
    kind = logic.events[event]
    inspections = [logic.inspections[j] for j in logic.inspections_of[event]]
    if not inspections:
        return kind.ages or kind.phases > 1
    return kind.ages or kind.threshold != 1


def check_has_long_run(logic: Logic, *, has_warm_up: bool) -> None:
    for event, kind in enumerate(logic.events):
        if kind.life is not None and event not in logic.renewed:
            raise ModelError(
                f"The long run cannot be sampled, since {logic.describe(event)} is never repaired."
                " Pass times= for the unavailability at some times."
            )
        is_cold = kind.standby == COLD and bool(logic.wakers[event])
        if is_cold and kind.life is not None and _has_memory(logic, event) and not has_warm_up:
            raise ModelError(
                f"{logic.describe(event)} wears only while it is in use, so the long run may begin"
                " only after very many of its lives. Pass times= for the unavailability at some"
                " times, or a warm_up= that is long enough."
            )


def _memory(mean: Float[Array, "..."], c2: Float[Array, "..."]) -> Float[Array, "..."]:
    """The relaxation time of a renewal process."""
    regular = _REGULAR_MEMORY / jnp.maximum(c2, _REGULAR_MEMORY / _LONGEST_MEMORY)
    return mean * jnp.clip(jnp.maximum(regular, c2), _SHORTEST_MEMORY, _LONGEST_MEMORY)


def moments(laws: Laws) -> tuple[Column, Column]:
    """The mean and the squared coefficient of variation of each time."""
    mean = safe_divide(1.0, laws.rate)
    c2 = jnp.ones_like(mean)
    for events, law in laws.others:
        mean = mean.at[events].set(law.mean)
        c2 = c2.at[events].set(safe_divide(law.std, law.mean) ** 2)
    return mean, c2


def warm_up_of(tables: Tables, numbers: Numbers) -> Float[Array, ""]:
    logic = tables.logic
    life, life_c2 = moments(numbers.life)
    repair, repair_c2 = moments(numbers.repair)
    # A queue may hold every event of its crew.
    down = sum_of_rows(tables.mates, _memory(repair, repair_c2))
    down += 2 * waits_for_inspection(tables, numbers)

    is_slowed = ~tables.always_awake[: tables.events] & (numbers.dormancy > 0)
    pace = jnp.where(is_slowed, jnp.minimum(numbers.dormancy, 1.0), 1.0)
    has_memory = column((_has_memory(logic, event) for event in range(tables.events)), bool)
    worn = _memory(tables.phases * life / pace, life_c2 / tables.phases)

    phases = tables.inspection_phases
    of_rounds = jnp.where(tables.is_periodic, 0.0, _memory(phases / numbers.inspection, 1 / phases))
    of_events = down + jnp.where(has_memory, worn, 0.0)
    return _RELAXATION_TIMES * jnp.concatenate([of_events, of_rounds]).max()


def _periods(tables: Tables, numbers: Numbers) -> Float[Array, "periodic 1"]:
    return numbers.inspection[np.flatnonzero(tables.is_periodic)]


def _spread(tables: Tables, numbers: Numbers, warm_up: Float[AnyArray, ""]) -> Float[AnyArray, ""]:
    periods = _periods(tables, numbers)
    return jnp.maximum(warm_up, _PERIODS_FOR_BEATS * periods.max()) if len(periods) > 1 else warm_up


def latest_in_long_run(
    tables: Tables, numbers: Numbers, warm_up: Float[AnyArray, ""]
) -> Float[Array, ""]:
    return warm_up + 2 * _spread(tables, numbers, warm_up) + _periods(tables, numbers).sum()


def draw_in_long_run(
    key: Key, tables: Tables, numbers: Numbers, warm_up: Float[AnyArray, ""], lanes: int
) -> Float[Array, " lanes"]:
    """A uniform part of each period makes the time since that inspection uniform."""
    periods = _periods(tables, numbers)
    u = random.uniform(key, (2 + len(periods), lanes))
    return warm_up + _spread(tables, numbers, warm_up) * (u[0] + u[1]) + (periods * u[2:]).sum(0)


def share_at_end(time: Float[AnyArray, ""], outage_rate: Float[Array, ""]) -> Float[Array, ""]:
    """The share of a mission's horizons to put at its end, if outages end at about this rate."""
    return jnp.clip(1 / (1 + time * outage_rate), _LEAST_SHARE, 1 - _LEAST_SHARE)


def draw_in_mission(
    key: Key, time: Float[AnyArray, ""], at_end: Float[Array, ""], lanes: int
) -> tuple[Float[Array, " lanes"], Bool[Array, " lanes"]]:
    """The horizons, and which of them are at the end."""
    end_key, time_key = jax.random.split(key)
    is_at_end = random.uniform(end_key, (lanes,)) < at_end
    return time * jnp.where(is_at_end, 1.0, random.uniform(time_key, (lanes,))), is_at_end


def reward_in_mission(
    left: Float[Array, " lanes"],
    outage_rate: Float[Array, " lanes"],
    is_at_end: Bool[Array, " lanes"],
    *,
    time: Float[AnyArray, ""],
    at_end: Float[Array, ""],
) -> Float[Array, " lanes"]:
    """ω(h) / π(h), for a failure that is `left` before its horizon."""
    lasts = jnp.exp(-outage_rate * left)
    return lasts * jnp.where(is_at_end, 1 / at_end, outage_rate * time / (1 - at_end))


def expected_renewals(
    tables: Tables, numbers: Numbers, time: Float[AnyArray, ""]
) -> Float[Array, ""]:
    """About the most steps that events take by being renewed and wearing again, within a time."""
    cycle = clocks.typical_time(numbers.life) / jnp.maximum(numbers.dormancy, 1.0)
    ticks = sum_of_rows(tables.inspections_of, jnp.asarray(tables.inspection_phases, float))
    cycle += (
        clocks.typical_time(numbers.repair) + waits_for_inspection(tables, numbers)
    ) / tables.phases
    return (tables.is_renewed * tables.has_life * (2 + ticks) * safe_divide(time, cycle)).sum()
