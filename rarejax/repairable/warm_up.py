"""The replication scheme of a repairable system, and the lengths of its warm-up and its window.

With exponential lives, the moments at which the last repair ends are regeneration points.
Otherwise, or when those moments are rare, a replication is a window of time after a warm-up. The
warm-up must outlast the system's memory of its start. What remains is a bias that the interval does
not count.

The lengths are rules of thumb, each of which trades that bias against time. They are checked on the
"worn" problems of tests/problems/repairable.py and on the reference problems with Weibull lives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Float
from rarejax.dist import Distribution
from rarejax.repairable.mean_rates import Rates, first_failure_rate, mean_rates
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import safe_divide
from rarejax.simulation.replication import OF_MISSIONS, ReplicationScheme

# Tuned: a warm-up lasts this many relaxation times, which leaves exp(-6), or 0.25%, of a transient.
_RELAXATION_TIMES = 6.0
# Tuned: the tail of a repair is taken to last `6 mean + 8 variance / mean`. That is 14 means for an
# exponential law, and more for one with a heavier tail.
_REPAIR_TAIL_MEANS = 6
_REPAIR_TAIL_DISPERSIONS = 8
# Tuned: a unit's mean wait for a crew is taken to be the queue's settling time over this.
_WAITS_IN_SETTLING_TIME = 8
# Tuned: a life with the squared coefficient of variation c2 is remembered for `0.06 / c2` lives if
# it is regular. (The phase of a nearly periodic renewal process decays over 1 / (2 pi^2 c2) lives.)
_REGULAR_MEMORY = 0.06
# Tuned: the most lives for which one is remembered, which keeps a constant life affordable.
_LONGEST_MEMORY = 100.0
# Tuned: with a queue, any unit is taken to delay at least this many others that matter.
_LEAST_QUEUE_INFLUENCE = 3
# Tuned: the relative bias that the start from equilibrium ages may leave in the answer.
_TOLERATED_BIAS = 1e-3
# Tuned: a window lasts at least this many warm-ups, so that at most a fifth of the work is wasted,
# and holds at least this many failures of units. Longer windows give fewer replications.
_WINDOW_IN_WARM_UPS = 4.0
_WINDOW_IN_FAILURES = 30.0
# Tuned: these are ratios of the MTTF to the system's relaxation time. Below the first, running each
# replication to failure is affordable and has no bias. Above the second, the start from new units
# changes the MTTF by under 1 / 2000, so that the shorter warm-up from equilibrium ages will do.
_RUN_TO_FAILURE_BELOW = 20.0
_START_IS_FORGOTTEN_ABOVE = 2000.0
# Derived: these keep a saturated queue's time finite, and tell an exponential life by its c2 of 1.
_LEAST_SPARE_CAPACITY = 1e-6
_MEMORYLESS_TOLERANCE = 1e-9


class SettlingTimes(NamedTuple):
    """The warm-up that a window needs, from new units and from units of equilibrium ages."""

    from_new: Float[Array, ""]
    from_equilibrium: Float[Array, ""]


def replication_scheme(
    model: Repairable,
    measure: str,
    *,
    regenerative: bool,
    rough_mttf: Float[Array, ""],
    shares: Float[Array, " types"],
    warm_up: Float[AnyArray, ""] | None,
    window: Float[AnyArray, ""] | None,
) -> ReplicationScheme:
    """The scheme for a measure.

    Args:
        model: The system.
        measure: The measure.
        regenerative: Whether to use cycles.
        rough_mttf: A rough mean time to failure. Only the measure `"mttf"` reads it.
        shares: Each type's rough share of the answer.
        warm_up: The user's own warm-up, or `None`.
        window: The user's own window, or `None`.
    """
    if regenerative or measure in OF_MISSIONS:
        return ReplicationScheme.from_start(measure, regenerative=regenerative)

    settling = settling_times(model, shares)
    never = jnp.zeros((), bool)
    if measure != "mttf":
        runs_to_failure = never
        stationary_start = ~never
    elif model._has_lasting_failures:
        runs_to_failure = ~never
        stationary_start = never
    else:
        is_short = rough_mttf < _RUN_TO_FAILURE_BELOW * settling.from_new / _RELAXATION_TIMES
        is_long = rough_mttf > _START_IS_FORGOTTEN_ABOVE * settling.from_new / _RELAXATION_TIMES
        runs_to_failure = is_short & (warm_up is None and window is None)
        stationary_start = is_long & ~runs_to_failure

    settling_time = jnp.where(stationary_start, settling.from_equilibrium, settling.from_new)
    if warm_up is None:
        warm_up = settling_time
    if window is None:
        window = jnp.maximum(
            _WINDOW_IN_WARM_UPS * jnp.maximum(warm_up, settling_time),
            _WINDOW_IN_FAILURES / first_failure_rate(model, measure),
        )
    # A run to failure is a window with no warm-up and no end, which its first failure closes.
    return ReplicationScheme(
        warm_up=jnp.where(runs_to_failure, 0.0, warm_up),
        window=jnp.where(runs_to_failure, jnp.full((), np.inf), window),
        stationary_start=stationary_start,
        renewed=~runs_to_failure & (measure == "mttf"),
        measure=measure,
        regenerative=False,
    )


def settling_times(model: Repairable, shares: Float[Array, " types"]) -> SettlingTimes:
    """How long the repairs, and then the ages of the units, take to forget the start."""
    rates = mean_rates(model)
    of_repairs = _repair_settling_time(model, rates)
    if model._has_exponential_lives:
        return SettlingTimes(of_repairs, of_repairs)

    # Warm spares take turns, so the ages of such a type settle only when all have had one.
    counts = np.array(model.counts)
    is_warm = model._standby_modes == "warm"
    life_memory = model._by_type(model.life, _memory_of_life)
    turnover = life_memory * jnp.where(is_warm, counts / np.array(model.required), 1.0)
    of_new_ages = _RELAXATION_TIMES * jnp.max(turnover)
    of_warm_spares = _RELAXATION_TIMES * jnp.max(jnp.where(is_warm, turnover, 0.0))

    # Equilibrium ages ignore the time spent down, so their law is off by about a unit's
    # unavailability. The answer is off by that, times the number of units through which it acts.
    wait = of_repairs / _WAITS_IN_SETTLING_TIME if model._has_queue else 0.0
    outage = safe_divide(1.0, rates.repair) + wait
    unavailability = jnp.minimum(rates.failure * outage, 1.0)
    through_queue: Float[AnyArray, "*types"] = 0.0
    if model._has_queue:
        delayed = max(model._failures_to_fail.max(), _LEAST_QUEUE_INFLUENCE)
        through_queue = counts * unavailability * delayed
    influence = shares * model._failures_to_fail + through_queue
    bias = unavailability * (1.0 if model.propagation else 2 * influence)
    # That bias is taken to decay by a factor of e in half the memory of a life.
    e_foldings = jnp.log(jnp.maximum(bias / _TOLERATED_BIAS, 1.0))
    of_equilibrium_ages = jnp.max(life_memory * e_foldings / 2)

    return SettlingTimes(
        from_new=of_repairs + of_new_ages,
        from_equilibrium=of_repairs + jnp.maximum(of_equilibrium_ages, of_warm_spares),
    )


def _repair_settling_time(model: Repairable, rates: Rates) -> Float[Array, ""]:
    """The tail of the slowest repair, plus several relaxation times of the queue."""
    if model.repair is None:
        return jnp.zeros(())

    def tail(law: Distribution) -> Float[Array, " types"]:
        return _REPAIR_TAIL_MEANS * law.mean + _REPAIR_TAIL_DISPERSIONS * law.std**2 / law.mean

    slowest_tail = model._by_type(model.repair, tail).max()
    if not model._has_queue:
        return slowest_tail

    # A queue of utilisation rho with c crews and repair times S relaxes in about
    #     (E[S^2] / E[S]) / (c (1 - sqrt(rho))^2).
    # With finitely many units, it relaxes within about one life regardless.
    counts = np.array(model.counts)
    in_repair = counts * rates.failure / (rates.failure + rates.repair) * model._is_repaired
    second_moment = model._by_type(model.repair, lambda law: law.mean**2 + law.std**2)
    second_moment_rate = jnp.sum(in_repair * rates.repair * second_moment)
    utilisation = in_repair.sum() / model._n_crews
    congestion = 1 / jnp.maximum(1 - jnp.sqrt(utilisation), _LEAST_SPARE_CAPACITY) ** 2
    congestion = jnp.minimum(congestion, 2 * counts.sum())
    as_open_queue = congestion * second_moment_rate / (in_repair.sum() * model._n_crews)
    as_closed_queue = (
        jnp.max(safe_divide(1.0, rates.failure)) + second_moment_rate / in_repair.sum()
    )
    return slowest_tail + _RELAXATION_TIMES * jnp.minimum(as_open_queue, as_closed_queue)


def _memory_of_life(law: Distribution) -> Float[Array, " types"]:
    """The relaxation time of the renewal process of a life.

    Regular lives fall out of step slowly, irregular ones have long tails, and exponential ones have
    no memory at all.
    """
    c2 = (law.std / law.mean) ** 2
    lives = jnp.clip(jnp.maximum(c2, _REGULAR_MEMORY / c2), 1.0, _LONGEST_MEMORY)
    return law.mean * lives * (abs(c2 - 1) > _MEMORYLESS_TOLERANCE)
