"""One step of importance sampling for general laws, by forcing a failure into the repairs.

The repairs in progress are drawn first, with their hazard rates divided by a stretch s. The first
to end sets a deadline D. Then one of two things happens:

- With the probability m_0, the lives race naturally until D.
- With the probability m_j, unit j is forced to fail before D. If F_j(t) is its natural probability
  of failing by t, the quantile `x = F_j(t) / F_j(D)` of its time has a density g(x).

Either branch can give a failure of unit j at the time t, so the likelihood ratio is that of their
mixture. The densities of the life cancel in it, and only cumulative hazards remain:

    L = L_repairs / (m_0 + m_j g(x) exp(sum of the other units' hazards up to t) / F_j(D)).

If no unit fails, the second term is absent.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import fusion_barrier
from rarejax.core.elementary import log, log1p
from rarejax.core.types import AnyArray, Array, Bool, Float, Int
from rarejax.repairable.simulators.change_of_measure import ChangeOfMeasure, defensive_mixture
from rarejax.repairable.simulators.race import NO_UNIT, Race, RaceResult
from rarejax.simulation.lanes import (
    categorical,
    first_true,
    min_rows,
    row_numbers,
    safe_divide,
    sum_rows,
)

# Tuned: this share of the forced times keeps a uniform quantile, which bounds 1 / g by 10. More
# would waste samples on late failures. Checked on the "one-crew" problems of
# tests/problems/repairable.py.
_UNIFORM_SHARE = 0.1
# Derived: both keep logs and exponentials finite in float32.
_TINY = 1e-30
_LARGEST_EXPONENT = 80.0


class UnitBias(NamedTuple):
    """What forcing needs to know beside the `ChangeOfMeasure`, mostly unit by unit.

    Attributes:
        failure_ratio: The factor by which the failure of each unit would multiply V.
        repair_ratio: The same for its repair.
        repair_stretch: s, for all the units or for each.
        repair_regularity: 1 if its repair time is constant, falling to 0 if that is exponential.
        mean_time_to_failure: The mean time until some unit fails. A step is cut off there, with no
            event, so that the bias is worked out afresh.
    """

    failure_ratio: Float[Array, "units lanes"]
    repair_ratio: Float[Array, "units lanes"]
    repair_stretch: Float[Array, "*units lanes"]
    repair_regularity: Float[AnyArray, "*units"]
    mean_time_to_failure: Float[Array, " lanes"]


class _Deadline(NamedTuple):
    """The end of the step if no unit fails at random before it.

    Attributes:
        time: D.
        unit: The unit whose repair or constant life ends then, or `NO_UNIT`.
        is_unit: The same as a mask.
        likelihood_ratio: L_repairs.
    """

    time: Float[Array, " lanes"]
    unit: Int[Array, " lanes"]
    is_unit: Bool[Array, "units lanes"]
    likelihood_ratio: Float[Array, " lanes"]


def forced_race(
    race: Race,
    exponentials: Float[Array, "units lanes"],
    u_branch: Float[Array, " lanes"],
    u_time: Float[Array, " lanes"],
    change: ChangeOfMeasure,
    bias: UnitBias,
) -> RaceResult:
    """Draw the next event from the mixture, and work out its likelihood ratio."""
    units = row_numbers(len(race.age))
    natural_times = fusion_barrier(race.failure_times(exponentials))
    deadline = _draw_deadline(race, exponentials, natural_times, bias)
    hazard_now = race.life.hazard(race.age)

    def hazard_within(time: Float[Array, " lanes"]) -> Float[Array, "units lanes"]:
        return jnp.maximum(race.life.hazard(race.age + race.ageing_rate * time) - hazard_now, 0.0)

    # Choose the branch. The last row of the mixture is m_0.
    hazard_to_deadline = hazard_within(deadline.time)
    F_deadline = fusion_barrier(-jnp.expm1(-hazard_to_deadline))
    mixture = _branch_probabilities(race, deadline, hazard_to_deadline, F_deadline, change, bias)
    is_forced = units == fusion_barrier(categorical(mixture, u_branch))
    any_forced = sum_rows(is_forced) > 0

    # Draw the time of a forced failure, and run the race.
    exponent = _forcing_exponent(race, deadline, change, bias)
    forced_quantile = _draw_quantile(u_time, exponent)
    forced_times = race.failure_times(-log1p(-forced_quantile * F_deadline))
    forced_times = jnp.minimum(forced_times, deadline.time)
    other_times = jnp.where(any_forced | race.life.is_deterministic, np.inf, natural_times)
    times = fusion_barrier(jnp.where(is_forced, forced_times, other_times))
    earliest = min_rows(times)
    some_unit_fails = any_forced | (earliest < deadline.time)
    duration = fusion_barrier(jnp.where(some_unit_fails, earliest, deadline.time))
    winner = jnp.where(some_unit_fails, first_true(times == earliest), deadline.unit)
    winner = fusion_barrier(winner)

    # Evaluate the mixture's density at the result, whichever branch gave it.
    is_j = (units == winner) & some_unit_fails

    def of_j(values: Float[Array, "units lanes"]) -> Float[Array, " lanes"]:
        return sum_rows(jnp.where(is_j, values, 0.0))

    hazard_spent = hazard_within(duration)
    F_j_deadline = of_j(F_deadline)
    natural_quantile = safe_divide(-jnp.expm1(-of_j(hazard_spent)), F_j_deadline)
    g = _quantile_density(jnp.where(any_forced, forced_quantile, natural_quantile), exponent)
    others_hazard = sum_rows(jnp.where(is_j, 0.0, hazard_spent))
    others = jnp.exp(jnp.minimum(others_hazard, _LARGEST_EXPONENT))
    forced_term = safe_divide(of_j(mixture[:-1]) * g * others, F_j_deadline)
    return RaceResult(duration, winner, deadline.likelihood_ratio / (mixture[-1] + forced_term))


def _draw_deadline(
    race: Race,
    exponentials: Float[Array, "units lanes"],
    natural_times: Float[Array, "units lanes"],
    bias: UnitBias,
) -> _Deadline:
    """Draw the stretched repairs. A constant life cannot be forced, so it sets a deadline too."""
    s = bias.repair_stretch
    is_constant_life = race.life.is_deterministic & (race.ageing_rate > 0)
    times = jnp.where(is_constant_life, natural_times, race.repair_times(exponentials * s))
    times = fusion_barrier(times)
    earliest = min_rows(times)
    cut_off = jnp.minimum(race.time_left, bias.mean_time_to_failure)
    time = fusion_barrier(jnp.minimum(earliest, cut_off))
    unit = fusion_barrier(jnp.where(earliest < cut_off, first_true(times == earliest), NO_UNIT))
    is_unit = row_numbers(len(times)) == unit

    # The repairs last until D with the probability exp(-H), against exp(-H / s) when stretched. The
    # one that ends there, if it is random, adds the ratio s of the two hazard rates.
    hazard_spent = race.repair.hazard(race.age + time) - race.repair.hazard(race.age)
    H = jnp.where(race.in_repair, hazard_spent, 0.0)
    ends_at_random = is_unit & race.in_repair & ~race.repair.is_deterministic
    of_ending = 1 + sum_rows(jnp.where(ends_at_random, s - 1, 0.0))
    likelihood_ratio = of_ending * jnp.exp(-sum_rows(H * (1 - 1 / s)))
    return _Deadline(time, unit, is_unit, likelihood_ratio)


def _branch_probabilities(
    race: Race,
    deadline: _Deadline,
    hazard_to_deadline: Float[Array, "units lanes"],
    F_deadline: Float[Array, "units lanes"],
    change: ChangeOfMeasure,
    bias: UnitBias,
) -> Float[Array, "units+1 lanes"]:
    """The m_j and then m_0, so that each result has about its natural probability times its V."""
    units, lanes = F_deadline.shape
    # Reaching the deadline multiplies V by the ratio of the event there. With no event, V stays as
    # it is, unless the mission is over and a biased lane has nothing more to gain.
    ratio_of_event = jnp.where(race.in_repair, bias.repair_ratio, bias.failure_ratio)
    ratio_at_deadline = sum_rows(jnp.where(deadline.is_unit, ratio_of_event, 0.0))
    goes_on = (deadline.time < race.time_left) | (change.defensive_weight == 0) | change.may_wait
    natural_weight = jnp.minimum(jnp.where(deadline.unit >= 0, ratio_at_deadline, goes_on), 1.0)

    # The natural branch gives each failure that same weight, and forcing makes up the rest.
    any_fails = -jnp.expm1(-sum_rows(hazard_to_deadline))
    fails_first = F_deadline * safe_divide(any_fails, sum_rows(F_deadline))
    forced_weights = fails_first * jnp.maximum(bias.failure_ratio - natural_weight, 0.0)

    is_natural = jnp.broadcast_to(row_numbers(units + 1) == units, (units + 1, lanes))
    mixture = defensive_mixture(
        target=jnp.concatenate([forced_weights, natural_weight[None]]),
        natural=is_natural.astype(float),
        is_possible=jnp.concatenate([F_deadline > 0, is_natural[-1:]]),
        defensive_weight=change.defensive_weight,
    )
    return fusion_barrier(mixture)


def _forcing_exponent(
    race: Race, deadline: _Deadline, change: ChangeOfMeasure, bias: UnitBias
) -> Float[Array, " lanes"]:
    """The k for which a forced failure comes like the first of k uniform quantiles.

    All the failures still needed must come before a deadline that is fixed, so the first comes
    early. A memoryless repair is drawn afresh at the next step, and then there is no hurry.
    """
    of_repair = sum_rows(jnp.where(deadline.is_unit, bias.repair_regularity, 0.0))
    regularity = jnp.where(deadline.unit >= 0, of_repair, deadline.time >= race.time_left)
    return 1 + jnp.maximum(change.failures_needed - 1, 0.0) * regularity


def _draw_quantile(u: Float[Array, " lanes"], k: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
    """A draw from `_quantile_density`. One uniform picks the part of the mixture, and the value."""
    rescaled = jnp.maximum(u - _UNIFORM_SHARE, _TINY) / (1 - _UNIFORM_SHARE)
    first_of_k = -jnp.expm1(log(rescaled) / k)
    return jnp.where(u < _UNIFORM_SHARE, u / _UNIFORM_SHARE, first_of_k)


def _quantile_density(
    x: Float[Array, " lanes"], k: Float[Array, " lanes"]
) -> Float[Array, " lanes"]:
    """g(x), a mixture of the uniform density and `k (1 - x)^(k - 1)`."""
    power = jnp.exp((k - 1) * log(jnp.maximum(1 - x, _TINY)))
    return _UNIFORM_SHARE + (1 - _UNIFORM_SHARE) * k * power
