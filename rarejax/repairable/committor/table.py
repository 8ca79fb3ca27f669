"""The committor as a sum of tables, each the exact solution of a small chain (`lumped_chain`).

A small system has one table, of its whole chain. A larger one has a table for each group or cut set
that matters. That table follows the members of the cut set one by one. It lumps all other types
into a few classes by their repair times, since they matter only by holding crews and by keeping the
cycle going.

Every table satisfies its own balance equations, so their sum satisfies them too. Likelihood ratios
then stay even however many events a cycle has.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import fusion_barrier, look_up, next_power_of_two
from rarejax.core.types import AnyArray, Array, Bool, Float, Int
from rarejax.repairable.arguments import priority_ranks
from rarejax.repairable.committor import lumped_chain
from rarejax.repairable.committor.base import CommittorApproximation, CommittorRatios
from rarejax.repairable.committor.lumped_chain import Counts, LumpedChain, Solution, Urgency
from rarejax.repairable.cut_set_approximation import CutSet, likeliest_cut_sets
from rarejax.repairable.host_summary import HostSummary
from rarejax.repairable.mean_rates import load
from rarejax.repairable.model import Repairable
from rarejax.repairable.structure_function import fails_on_host
from rarejax.simulation.lanes import row_numbers, safe_divide, sum_rows

# These trade the time of the set-up and of a step against variance. They are checked on the
# problems of tests/problems/stress/repairable.py.
# Tuned: the most states of one chain. Twelve components have this many, and take under a second.
_MOST_STATES = 4096
# Tuned: the types outside a cut set are lumped into this many classes. Each counts up to the number
# of crews and this many more, within a limit.
_CLASSES = 3
_WAITING_IN_CLASS = 1
_MOST_IN_CLASS = 4
# Tuned: this many cut sets are tried from each ranking, and at most this many tables are kept.
_CANDIDATES = 64
_MOST_TABLES = 64
# Tuned: tables are dropped while they hold the first share of V between them. If those that do not
# fit hold more than the second, tables are not used.
_NEGLIGIBLE_SHARE = 1e-3
_TOLERATED_SHARE = 0.02


class TableCommittor(CommittorApproximation):
    """V is the sum of an entry from each table.

    Attributes:
        members: 1 where a type is counted in a coordinate. Every type is in one of each table.
        largest_counts: The count beyond which a coordinate's states are not told apart.
        strides: The number of a state is the sum of its counts times these.
        values: V in each state of each table.
        weighted_needs: V times the failures that are still needed.
        failures_per_cycle: The mean number of failures of the system in a cycle.
        shares: Each type's share in those.
    """

    members: Float[AnyArray, "tables coordinates types"]
    largest_counts: Int[AnyArray, "tables coordinates 1"]
    strides: Int[AnyArray, "tables coordinates 1"]
    values: Float[AnyArray, "tables states"]
    weighted_needs: Float[AnyArray, "tables states"]
    failures_per_cycle: Float[AnyArray, ""]
    shares: Float[AnyArray, " types"]

    def _locate(
        self, failed: Int[Array, "types lanes"]
    ) -> tuple[Int[Array, "tables coordinates lanes"], Int[Array, "tables lanes"]]:
        """The counts in each table's coordinates, and the positions of those states."""
        tables, states = self.values.shape
        counts = fusion_barrier(jnp.matmul(self.members, failed.astype(float)).astype(jnp.int32))
        offsets = jnp.minimum(counts, self.largest_counts) * self.strides
        position = row_numbers(tables) * states + sum_rows(jnp.moveaxis(offsets, 1, 0))
        return counts, fusion_barrier(position)

    def value(self, model: Repairable, failed: Int[Array, "types lanes"]) -> Float[Array, " lanes"]:
        _, position = self._locate(failed)
        return sum_rows(_entries(self.values, position))

    def ratios(self, model: Repairable, failed: Int[Array, "types lanes"]) -> CommittorRatios:
        counts, position = self._locate(failed)
        V = sum_rows(_entries(self.values, position))

        def ratio_after(
            change: int, moves: Bool[Array, "tables coordinates lanes"]
        ) -> Float[Array, "types lanes"]:
            after = position[:, None] + jnp.where(moves, change * self.strides, 0)
            by_type = jnp.tensordot(self.members, _entries(self.values, after), ((0, 1), (0, 1)))
            return jnp.where(V > 0, safe_divide(by_type, V), 1.0)

        return CommittorRatios(
            value=V,
            failure=ratio_after(1, counts < self.largest_counts),
            repair=ratio_after(-1, (counts > 0) & (counts <= self.largest_counts)),
            failures_needed=safe_divide(sum_rows(_entries(self.weighted_needs, position)), V),
        )

    def system_failure_rate(
        self, model: Repairable
    ) -> tuple[Float[Array, ""], Float[Array, " types"]]:
        cycle_rate = self.failure_rate @ model._units_at_risk_when_new * jnp.exp(-load(model))
        return cycle_rate * self.failures_per_cycle, jnp.asarray(self.shares)


def _entries(
    table: Float[AnyArray, "tables states"], position: Int[Array, "*shape"]
) -> Float[Array, "*shape"]:
    return fusion_barrier(look_up(jnp.ravel(table), fusion_barrier(position)))


class _Table(NamedTuple):
    members: Bool[np.ndarray, "coordinates types"]
    chain: LumpedChain
    solution: Solution


def whole_table(model: Repairable, measure: str, summary: HostSummary) -> TableCommittor | None:
    """The committor of the whole chain, or `None` if that is too large."""
    every_type = range(len(model.counts))

    def is_down(counts: Counts) -> Bool[np.ndarray, " states"]:
        if model.structure is None:
            return np.asarray((counts >= model._failures_to_fail[:, None]).any(0))
        return fails_on_host(model.structure, counts > 0)

    table = _solved_table(model, measure, summary, every_type, is_down)
    return None if table is None else _committor(model, summary, [table])


def cut_set_tables(model: Repairable, measure: str, summary: HostSummary) -> TableCommittor | None:
    """The committor of the cut sets that matter, or `None` if they are too many or too large."""
    tables = []
    rankings = _rankings(model, summary)
    for cut_set in dict.fromkeys(cut_set for ranking in rankings for cut_set in ranking):
        needed = model._failures_to_fail[list(cut_set), None]

        def is_down(counts: Counts, needed: Counts = needed) -> Bool[np.ndarray, " states"]:
            return np.asarray((counts[: len(needed)] >= needed).all(0))

        table = _solved_table(model, measure, summary, cut_set, is_down)
        if table is None:
            return None
        tables.append(table)

    tables.sort(key=lambda table: -table.solution.value[0])
    values = np.array([table.solution.value[0] for table in tables])
    from_here_on = np.cumsum(values[::-1])[::-1]
    left_out = values[_MOST_TABLES:].sum()
    if model.structure is not None and any(len(ranking) == _CANDIDATES for ranking in rankings):
        # The cut sets that were never tried are taken to hold as much as the lesser half of these.
        left_out += values[len(values) // 2 :].sum()
    if not left_out < _TOLERATED_SHARE * values.sum():
        return None
    kept = min(np.sum(from_here_on > _NEGLIGIBLE_SHARE * values.sum()), _MOST_TABLES)
    return _committor(model, summary, tables[: next_power_of_two(kept)])


def _rankings(model: Repairable, summary: HostSummary) -> list[list[CutSet]]:
    """The likeliest cut sets while crews are free, and while the slowest repair holds them up."""
    if model.structure is None:
        return [[(group,) for group in range(len(model.counts))]]
    outages = (summary.outage, summary.outage.max())
    odds = [summary.failure_rate * outage for outage in outages]
    return [likeliest_cut_sets(model.structure, each / (1 + each), _CANDIDATES) for each in odds]


def _classes(types: Int[np.ndarray, " others"], summary: HostSummary) -> list[Sequence[int]]:
    """The types in classes of equal width in the log of the repair time."""
    if not len(types):
        return []
    log_time = np.log(summary.outage[types])
    edges = np.linspace(log_time.min(), log_time.max(), _CLASSES + 1)[1:-1]
    labels = np.searchsorted(edges, log_time)
    return [types[labels == label].tolist() for label in np.unique(labels)]


def _solved_table(
    model: Repairable,
    measure: str,
    summary: HostSummary,
    followed: Sequence[int],
    is_down: Callable[[Counts], Bool[np.ndarray, " states"]],
) -> _Table | None:
    """The table whose first coordinates are the `followed` types, unless it is too large."""
    types = np.arange(len(model.counts))
    units = np.array(model.counts)
    classes = _classes(np.setdiff1d(types, followed), summary)
    # A further failure lengthens an outage, which matters only to the unavailability.
    largest_counts = np.minimum(units, model._failures_to_fail + (measure == "unavailability"))
    failure_rates = [summary.type_rates[t, : largest_counts[t]] for t in followed]
    for lumped in classes:
        size = units[lumped].sum()
        failed = np.arange(min(size, model._n_crews + _WAITING_IN_CLASS, _MOST_IN_CLASS))
        failure_rates.append(summary.type_rates[lumped, 0].sum() * (1 - failed / size))
    if sum(np.log2(len(rates) + 1) for rates in failure_rates) > np.log2(_MOST_STATES):
        return None

    members = np.array([np.isin(types, each) for each in (*followed, *classes)])
    # A coordinate's numbers are the means over its failures.
    weights = members * summary.type_rates[:, 0]
    weights /= weights.sum(1, keepdims=True)
    chain = LumpedChain(
        failure_rates=failure_rates,
        repair_time=weights @ summary.repair_time,
        propagation=np.minimum(weights @ summary.propagation @ members.T, 1.0),
        crews=model._n_crews,
        is_down=is_down,
        urgency=_urgency(model, weights),
    )
    mission_time = float(model.time) if measure == "unreliability" else None
    return _Table(members, chain, lumped_chain.solve(chain, measure, mission_time))


def _urgency(
    model: Repairable, weights: Float[np.ndarray, "coordinates types"]
) -> Callable[[Counts], Urgency] | None:
    """The model's rule of priority, in the coordinates of a table."""
    if model.priority is None:
        return None
    if model._has_dynamic_priority:
        return lambda counts: (weights @ model._failures_to_fail)[:, None] - counts
    return lambda counts: (weights @ priority_ranks(model._types, model.priority))[:, None]


def _committor(model: Repairable, summary: HostSummary, tables: list[_Table]) -> TableCommittor:
    """The tables side by side, padded to common sizes with coordinates that count nothing."""
    solutions = [table.solution for table in tables]
    coordinates = max(len(table.members) for table in tables)
    states = next_power_of_two(max(len(solution.value) for solution in solutions))
    # Any multiple of V steers alike, and this one suits float32.
    unit = max(solution.value.max() for solution in solutions) or 1.0

    def stacked(arrays: list[np.ndarray], size: int) -> np.ndarray:
        padded = np.zeros((len(arrays), size, *arrays[0].shape[1:]), arrays[0].dtype)
        for row, array in zip(padded, arrays, strict=True):
            row[: len(array)] = array
        return padded

    def by_coordinate(arrays: list[np.ndarray]) -> Int[np.ndarray, "tables coordinates 1"]:
        return stacked(arrays, coordinates).astype(np.int32)[..., None]

    unit_loads = summary.type_rates[:, 0] * summary.outage
    failed_at_failure = np.zeros(len(model.counts))
    for members, _, solution in tables:
        within_class = members * unit_loads / (members @ unit_loads)[:, None]
        failed_at_failure += solution.value[0] * solution.composition @ within_class
    failed_at_failure /= sum(solution.value[0] for solution in solutions) or 1.0

    return TableCommittor(
        failure_rate=summary.failure_rate,
        repair_rate=1 / summary.outage,
        members=stacked([table.members.astype(float) for table in tables], coordinates),
        largest_counts=by_coordinate([table.chain.largest_counts for table in tables]),
        strides=by_coordinate([table.chain.strides for table in tables]),
        values=stacked([each.value / unit for each in solutions], states),
        weighted_needs=stacked(
            [each.value / unit * each.failures_needed for each in solutions], states
        ),
        failures_per_cycle=np.array(sum(each.failures_per_cycle for each in solutions)),
        shares=np.minimum(failed_at_failure / model._failures_to_fail, 1.0),
    )
