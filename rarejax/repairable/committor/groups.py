"""The committor of groups of identical units, as a sum over the types that might fail the system.

Type t has a small Markov chain of its own on (i, j), where i of its units are failed and j of all
the others. Its committor solves the balance equations

    (total rate) V_t(i, j) = own_failure ((1 - d) V_t(i + 1, j) + d V_t(i + 2, j))
                             + propagated V_t(i + 1, j + 1) + other_failure V_t(i, j + 1)
                             + own_repair V_t(i - 1, j) + other_repair V_t(i, j - 1),

where d is the probability that a failure propagates within the type. V_t is 1 once the type has
failed, and 0 on a return to (0, 0). The other types matter because they keep the crews busy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import fusion_barrier, look_up
from rarejax.core.types import AnyArray, Array, Float, Int
from rarejax.repairable.committor.base import CommittorApproximation, CommittorRatios
from rarejax.repairable.mean_rates import Rates, end_rate, mean_rates, propagation_rates
from rarejax.repairable.model import Repairable
from rarejax.simulation.lanes import row_numbers, safe_divide, sum_rows
from rarejax.simulation.replication import OF_BEING_FAILED

# These trade the time of the set-up against the accuracy of V, and so only against variance. They
# are checked on the "six-types" reference problems and "worn-busy" in tests/problems/repairable.py.
# Tuned: the largest j that a table tells apart.
_MOST_OTHERS = 48
# Tuned: the equations are iterated this many times for each value of i, and this many times more.
_SWEEPS_PER_FAILURE = 10
_EXTRA_SWEEPS = 100
# Tuned: the order of the queue is corrected for if all repair rates are within this ratio.
_LIKE_REPAIR_RATES = 2


class GroupCommittor(CommittorApproximation):
    """V is the sum of the V_t.

    Attributes:
        table: V_t(i, j). At (0, 0) it holds the value just after a cycle has begun.
    """

    table: Float[AnyArray, "types own others"]

    def _look_up(
        self, own: Int[Array, "types lanes"], others: Int[Array, "types lanes"]
    ) -> Float[Array, "types lanes"]:
        """V_t for each type. Counts beyond the table take the value at its edge."""
        types, rows, columns = self.table.shape
        row = row_numbers(types) * rows + jnp.clip(own, 0, rows - 1)
        position = row * columns + jnp.clip(others, 0, columns - 1)
        return fusion_barrier(look_up(jnp.ravel(self.table), fusion_barrier(position)))

    def value(self, model: Repairable, failed: Int[Array, "types lanes"]) -> Float[Array, " lanes"]:
        return sum_rows(self._look_up(failed, sum_rows(failed) - failed))

    def value_given_order(
        self,
        model: Repairable,
        failed: Int[Array, "types lanes"],
        repair_order: Int[Array, "places lanes"],
    ) -> Float[Array, " lanes"]:
        """The tables average over the orders of the queue, and this corrects them for the true one.

        While m more units of a type fail, k repairs can end in C(m + k - 1, k) ways. Each gives the
        failures more time, but a repair of that same type must be made up for by another failure,
        which is unlikely. The correction is the sum over k for the true order, over the same sum
        for a random one. The argument needs repair rates that are alike.
        """
        length, repair_order = fusion_barrier((sum_rows(failed), repair_order))
        types = row_numbers(len(failed))
        m = jnp.maximum(model._failures_to_fail[:, None] - failed, 1).astype(float)
        at_risk_after_repair = model._units_at_risk(jnp.maximum(failed - 1, 0))
        # The odds that a repair is made up for, and how they grow with each earlier repair.
        odds = self.failure_rate[:, None] * at_risk_after_repair / self.repair_rate[:, None]
        own_fraction = safe_divide(failed.astype(float), length)
        m, odds, own_fraction, odds_growth = fusion_barrier((m, odds, own_fraction, odds / m))

        # Both sums are evaluated by Horner's rule, from the last place to the first.
        true_order: Float[AnyArray, "..."] = 1.0
        random_order: Float[AnyArray, "..."] = 1.0
        for k in reversed(range(len(repair_order))):
            ways = jnp.where(k < length, (m + k) * (1 / (k + 1)), 0.0)
            setback = 1 - jnp.minimum(odds + k * odds_growth, 1.0)
            is_own = repair_order[k] == types
            true_order = 1 + ways * jnp.where(is_own, 1 - setback, 1.0) * true_order
            random_order = 1 + ways * (1 - own_fraction * setback) * random_order

        are_alike = self.repair_rate.max() < _LIKE_REPAIR_RATES * self.repair_rate.min()
        correction = fusion_barrier(jnp.where(are_alike, true_order / random_order, 1.0))
        return sum_rows(self._look_up(failed, length - failed) * correction)

    def ratios(self, model: Repairable, failed: Int[Array, "types lanes"]) -> CommittorRatios:
        others = sum_rows(failed) - failed
        is_other = 1 - np.eye(len(failed))
        V_t = self._look_up(failed, others)
        V = sum_rows(V_t)

        def ratio_after(change: int) -> Float[Array, "types lanes"]:
            # An event of one type changes its own i, and the j of every other.
            own_term = self._look_up(failed + change, others)
            other_terms = is_other @ self._look_up(failed, others + change)
            return jnp.where(V > 0, safe_divide(own_term + other_terms, V), 1.0)

        margin = model._failures_to_fail[:, None] - failed
        return CommittorRatios(
            value=V,
            failure=ratio_after(1),
            repair=ratio_after(-1),
            failures_needed=safe_divide(sum_rows(V_t * margin), V),
        )

    def system_failure_rate(
        self, model: Repairable
    ) -> tuple[Float[Array, ""], Float[Array, " types"]]:
        V_t = self.table[:, 0, 0]
        cycle_rate = self.failure_rate @ model._units_at_risk_when_new
        return cycle_rate * jnp.minimum(V_t.sum(), 1.0), safe_divide(V_t, V_t.sum())


class _ChainRates(NamedTuple):
    """The terms of the balance equations, each of which broadcasts to the shape of the table."""

    own_failure: Float[Array, "types own 1"]
    d: Float[Array, "types 1 1"]
    propagated: Float[Array, "types 1 1"]
    other_failure: Float[Array, "types 1 others"]
    own_repair: Float[Array, "types own others"]
    other_repair: Float[Array, "types own others"]


def _per_type(values: Float[AnyArray, " types"]) -> Float[AnyArray, "types 1 1"]:
    return values[:, None, None]


def group_committor(model: Repairable, measure: str) -> GroupCommittor:
    """Solve the balance equations of all the types at once, by Jacobi iteration."""
    unit_rates = mean_rates(model, measure)
    counts = np.array(model.counts)
    failures_to_fail = model._failures_to_fail
    most_others = min((counts.sum() - counts).max(), _MOST_OTHERS)
    i = np.arange(failures_to_fail.max() + 1)[None, :, None]
    j = np.arange(most_others + 1)[None, None, :]
    rates = _chain_rates(model, unit_rates, i, j)

    # The m failures still needed must share a mission, so it ends the danger at the rate m / time.
    mission_rate = end_rate(model, measure)
    total_rate = (
        rates.own_failure
        + rates.propagated
        + rates.other_failure
        + rates.own_repair
        + rates.other_repair
        + mission_rate * np.maximum(_per_type(failures_to_fail) - i, 0)
    )

    # For the unavailability, the failure of a type counts by how long it keeps the system down.
    at_failure: Float[AnyArray, "..."] = 1.0
    if measure in OF_BEING_FAILED:
        crews_at_failure = np.minimum(failures_to_fail, model._n_crews)
        outage = safe_divide(1.0, unit_rates.repair * crews_at_failure + mission_rate)
        at_failure = _per_type(outage / outage.max())
    has_failed = i >= _per_type(failures_to_fail)
    is_regeneration = i + j == 0

    def sweep(_: int, table: Float[Array, "types own others"]) -> Float[Array, "types own others"]:
        padded = jnp.pad(jnp.where(is_regeneration, 0.0, table), ((0, 0), (1, 2), (1, 1)), "edge")

        def V(di: int, dj: int) -> Float[Array, "types own others"]:
            """V_t(i + di, j + dj)."""
            return padded[:, 1 + di : 1 + di + i.size, 1 + dj : 1 + dj + j.size]

        flow = (
            rates.own_failure * ((1 - rates.d) * V(1, 0) + rates.d * V(2, 0))
            + rates.propagated * V(1, 1)
            + rates.other_failure * V(0, 1)
            + rates.own_repair * V(-1, 0)
            + rates.other_repair * V(0, -1)
        )
        return jnp.where(has_failed, at_failure, safe_divide(flow, total_rate))

    sweeps = _SWEEPS_PER_FAILURE * i.size + _EXTRA_SWEEPS
    table = loops.fori_loop(0, sweeps, sweep, jnp.zeros((len(counts), i.size, j.size)))
    return GroupCommittor(unit_rates.failure, unit_rates.repair + mission_rate, table)


def _chain_rates(
    model: Repairable,
    unit_rates: Rates,
    i: Int[np.ndarray, "1 own 1"],
    j: Int[np.ndarray, "1 1 others"],
) -> _ChainRates:
    """The rates of each type's chain, in which all the other units are treated as alike."""
    counts = np.array(model.counts)
    is_other = 1 - np.eye(len(counts))
    at_risk = model._units_at_risk(np.minimum(i[..., 0], counts[:, None]).astype(np.int32))
    type_rate = unit_rates.failure * at_risk[:, 0]
    others_rate = is_other @ type_rate
    propagated, d = propagation_rates(model, unit_rates.failure)

    other_units = _per_type(np.maximum(counts.sum() - counts, 1))
    other_failure = _per_type(others_rate) * np.maximum(1 - j / other_units, 0.0)
    # The others' repair rate is the reciprocal of their mean repair time over all their failures.
    others_work = is_other @ safe_divide(type_rate, unit_rates.repair)
    others_repair_rate = _per_type(safe_divide(others_rate, others_work))
    own_repair_rate = _per_type(unit_rates.repair)

    crews = model._n_crews
    busy_crews = np.minimum(i + j, crews)
    if model.priority is None:
        # Each unit's turn comes as often as another's, and lasts for its own mean repair time.
        own_work = i * others_repair_rate
        own_share = safe_divide(own_work, own_work + j * own_repair_rate)
        own_crews = jnp.where(i + j > crews, busy_crews * own_share, i)
        own_crews = jnp.where(j == 0, busy_crews, own_crews)
    else:
        # This is the share of the others' failures that outrank the type. Under "critical" there
        # are none, since a type that is about to fail the system comes first.
        outranked: Float[AnyArray, "..."] = 0.0
        if model.priority != "critical":
            ranks = model._priority_order(model._none_failed)
            outranked = _per_type(safe_divide((ranks > ranks.T) @ type_rate, others_rate))
        if_first = np.minimum(i, crews)
        if_last = np.minimum(i, np.maximum(crews - j, 0))
        own_crews = (1 - outranked) * if_first + outranked * if_last

    return _ChainRates(
        own_failure=(unit_rates.failure[:, None] * at_risk)[..., None],
        d=_per_type(d),
        propagated=_per_type(propagated),
        other_failure=other_failure * (j < j.max()),
        own_repair=own_crews * own_repair_rate,
        other_repair=jnp.maximum(busy_crews - own_crews, 0.0) * others_repair_rate,
    )
