"""Which small chains stand for a system in a `TableCommittor`.

- A small system has one table, of its whole chain.
- A larger one has a table for each group or cut set that matters. That table follows the members of
  the cut set one by one. It lumps all other types into a few classes by their repair times, since
  they matter only by holding crews and by keeping the cycle going.
- A structure with too many cut sets for that, such as a vote, also has a table of the classes
  alone. That will do only if their counts say enough about whether the system is down.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from rarejax.core import clock
from rarejax.core.arrays import next_power_of_two
from rarejax.core.types import Bool, Float, Int, Shaped
from rarejax.repairable.arguments import priority_ranks
from rarejax.repairable.committor import lumped_chain
from rarejax.repairable.committor.at_instant import InstantTable
from rarejax.repairable.committor.lumped_chain import Counts, LumpedChain, Solution, Urgency
from rarejax.repairable.committor.table import TableCommittor
from rarejax.repairable.cut_set_approximation import CutSet, committor_diagram, likeliest_cut_sets
from rarejax.repairable.demands import steered_structure
from rarejax.repairable.host_summary import HostSummary
from rarejax.repairable.model import Repairable
from rarejax.simulation.replication import OF_BEING_FAILED, OF_MISSIONS, POINT_UNAVAILABILITY
from rarejax.structure.on_host import fails_on_host

# These trade the time of the set-up and of a step against variance. They are checked on the
# problems of tests/problems/stress/repairable.py.
# Tuned: the most states of one chain. Twelve components have this many, and take under a second.
_MOST_STATES = 4096
# Tuned: the work of a table goes as the square of its states. All may take that of three such
# chains.
_MOST_WORK = 3 * _MOST_STATES**2
# Tuned: types are lumped into at most this many classes, and a class whose numbers are within the
# factor `_ALIKE` is not split. Alone, classes go by the rate of failure and this power of the
# repair time.
_CLASSES_BESIDE_CUT_SET = 3
_CLASSES_ALONE = 4
_WEIGHT_OF_REPAIR_TIME = 2
_ALIKE = 1.5
# Tuned: beside a cut set, a class counts up to one more than the number of crews, within the first
# limit. With ample repair it counts up to the second.
_MOST_IN_CLASS = 4
_MOST_IN_CLASS_WITHOUT_QUEUE = 2
# Tuned: this many cut sets are tried from each ranking, and at most this many tables are kept.
_CANDIDATES = 64
_MOST_TABLES = 32
# Tuned: tables are dropped while they hold the first share of V between them. If the cut sets that
# have no table hold more than the second, the tables of cut sets are not enough.
_NEGLIGIBLE_SHARE = 1e-4
_TOLERATED_SHARE = 0.003
# Tuned: the table of classes must find at least this part of what that of any cut set does, and the
# system must be down with at least this probability at the counts to which it steers.
_LEAST_FOUND_BY_CLASSES = 0.5
_LEAST_SHARPNESS = 0.1
# Tuned: that probability is the mean over this many random orders of failure.
_ORDERS = 64
# Tuned: the times of a table for one instant begin at this fraction of the shortest outage.
_FIRST_TIME = 0.3


class _Table(NamedTuple):
    members: Bool[np.ndarray, "coordinates types"]
    chain: LumpedChain
    solution: Solution
    scale: float = 1.0

    def scaled(self, factor: float) -> "_Table":
        value = factor * self.solution.value
        failures = factor * self.solution.failures_per_cycle
        return self._replace(
            solution=self.solution._replace(value=value, failures_per_cycle=failures), scale=factor
        )


class Tabulation(NamedTuple):
    """A committor, and whether its tables cover every way to fail that matters."""

    committor: TableCommittor
    is_complete: bool


def tabulate_whole(model: Repairable, measure: str, summary: HostSummary) -> Tabulation | None:
    """The table of the whole chain, or `None` if that is too large."""

    with_lives = np.flatnonzero(~model._fails_on_demand).tolist()

    def down(counts: Counts) -> Shaped[np.ndarray, " states"]:
        if model.structure is None:
            return np.asarray((counts >= model._failures_to_fail[:, None]).any(0))
        if not model._fails_on_demand.any():
            return fails_on_host(model.structure, counts > 0)
        p = np.repeat(summary.q[:, None], counts.shape[1], axis=1)
        p[with_lives] = counts > 0
        return committor_diagram(steered_structure(model), summary.q).on_host(p, 1 - p)

    table = _solved_table(model, measure, summary, down, with_lives, classes=[], most_in_class=0)
    if table is None:
        return None
    return Tabulation(_committor(model, measure, summary, [table]), True)


def tabulate_parts(model: Repairable, measure: str, summary: HostSummary) -> Tabulation | None:
    """The tables of the likeliest cut sets and perhaps of the classes, or `None` if none fits."""
    rankings = _rankings(model, summary)
    by_cut_set = _tables_of_cut_sets(model, measure, summary, rankings)
    tables = sorted(by_cut_set.values(), key=lambda table: -table.solution.value[0])
    values = np.array([table.solution.value[0] for table in tables])

    is_complete = all(cut_set in by_cut_set for ranking in rankings for cut_set in ranking)
    if is_complete:
        left_out = values[_MOST_TABLES:].sum()
        for ranking in rankings:
            if model.structure is not None and len(ranking) == _CANDIDATES:
                # The cut sets beyond a ranking are taken to hold as much as its second half.
                second_half = ranking[_CANDIDATES // 2 :]
                left_out += sum(by_cut_set[each].solution.value[0] for each in second_half)
        is_complete = left_out < _TOLERATED_SHARE * values.sum()

    from_here_on = np.cumsum(values[::-1])[::-1]
    count = min(np.sum(from_here_on > _NEGLIGIBLE_SHARE * values.sum()), _MOST_TABLES)
    kept = tables[: next_power_of_two(count)]
    if not is_complete and model.structure is not None:
        of_classes = _table_of_classes(model, measure, summary)
        found = of_classes.solution.value[0]
        finds_enough = found > _LEAST_FOUND_BY_CLASSES * values.max(initial=0.0)
        is_complete = finds_enough and _says_enough(of_classes)
        if is_complete and values[: len(kept)].sum() > found:
            # Cut sets that fail together count one outage many times, and would drown the rest.
            kept = [table.scaled(found / values[: len(kept)].sum()) for table in kept]
        kept = [*kept, of_classes]
    if not kept:
        return None
    return Tabulation(_committor(model, measure, summary, kept), bool(is_complete))


def _says_enough(of_classes: _Table) -> bool:
    """Whether the counts of the classes mark out failure, well before any of them is cut off."""
    largest_counts = of_classes.chain.largest_counts
    is_cut_off = largest_counts < of_classes.members.sum(1)
    has_room = of_classes.solution.composition < largest_counts - 1
    return of_classes.solution.sharpness > _LEAST_SHARPNESS and bool(has_room[is_cut_off].all())


def _tables_of_cut_sets(
    model: Repairable, measure: str, summary: HostSummary, rankings: list[list[CutSet]]
) -> dict[CutSet, _Table]:
    """The tables that fit, from the top of each ranking down, until enough work has been done."""
    tables = {}
    work = 0
    in_turn = itertools.chain.from_iterable(itertools.zip_longest(*rankings))
    for cut_set in dict.fromkeys(filter(None, in_turn)):
        clock.check()
        table = _table_of_cut_set(model, measure, summary, cut_set)
        if table is not None:
            tables[cut_set] = table
            work += len(table.solution.value) ** 2
        if work > _MOST_WORK:
            break
    return tables


def _table_of_cut_set(
    model: Repairable, measure: str, summary: HostSummary, cut_set: CutSet
) -> _Table | None:
    needed = model._failures_to_fail[list(cut_set), None]

    def is_down(counts: Counts) -> Bool[np.ndarray, " states"]:
        return np.asarray((counts[: len(needed)] >= needed).all(0))

    most = _MOST_IN_CLASS_WITHOUT_QUEUE
    if model._has_queue:
        most = min(model._n_crews + 1, _MOST_IN_CLASS)
    others = np.setdiff1d(range(len(model.counts)), cut_set)
    classes = _classes(others, np.log([summary.outage]), _CLASSES_BESIDE_CUT_SET)
    return _solved_table(model, measure, summary, is_down, cut_set, classes, most)


def _table_of_classes(model: Repairable, measure: str, summary: HostSummary) -> _Table:
    """The table of a structure in which only the number of failures in each class is known."""
    structure = model.structure
    assert structure is not None
    types = len(model.counts)

    features = np.log([summary.outage**_WEIGHT_OF_REPAIR_TIME, summary.failure_rate])
    classes = _classes(np.arange(types), features, _CLASSES_ALONE)
    sizes = np.array([len(members) for members in classes])
    most = max(
        k for k in range(1, types + 1) if np.prod(np.minimum(sizes, k) + 1.0) <= _MOST_STATES
    )

    # The members of a class fail in a random order, by their rates. The draws are fixed.
    times = np.random.default_rng(0).exponential(size=(types, _ORDERS))
    times /= summary.failure_rate[:, None]
    place_in_order = np.empty((types, _ORDERS), int)
    class_of = np.empty(types, int)
    for number, members in enumerate(classes):
        place_in_order[members] = times[members].argsort(0).argsort(0)
        class_of[members] = number

    def probability_down(counts: Counts) -> Float[np.ndarray, " states"]:
        failed = (places[:, None] < counts[class_of] for places in place_in_order.T)
        return np.mean([fails_on_host(structure, each) for each in failed], axis=0)

    table = _solved_table(model, measure, summary, probability_down, (), classes, most)
    assert table is not None
    return table


def _rankings(model: Repairable, summary: HostSummary) -> list[list[CutSet]]:
    """The likeliest cut sets while crews are free, and while the slowest repair holds them up."""
    if model.structure is None:
        return [[(group,) for group in range(len(model.counts))]]
    outages = [summary.outage, summary.outage.max()] if model._has_queue else [summary.outage]
    odds = [summary.failure_rate * outage for outage in outages]
    return [likeliest_cut_sets(model.structure, each / (1 + each), _CANDIDATES) for each in odds]


def _classes(
    types: Int[np.ndarray, " lumped"], features: Float[np.ndarray, "features types"], most: int
) -> list[list[int]]:
    """Classes of types that are alike in these logs, found by halving the widest range in turn."""
    classes = [types] if len(types) else []
    while 0 < len(classes) < most:
        ranges = np.array([np.ptp(features[:, members], axis=1) for members in classes])
        if ranges.max() < np.log(_ALIKE):
            break
        widest, feature = np.unravel_index(ranges.argmax(), ranges.shape)
        members = classes.pop(widest)
        values = features[feature, members]
        is_low = values < (values.min() + values.max()) / 2
        classes += [members[is_low], members[~is_low]]
    return [members.tolist() for members in classes]


def _solved_table(
    model: Repairable,
    measure: str,
    summary: HostSummary,
    down: Callable[[Counts], Shaped[np.ndarray, " states"]],
    followed: Sequence[int],
    classes: list[list[int]],
    most_in_class: int,
) -> _Table | None:
    """The table whose first coordinates are the `followed` types, unless it is too large."""
    types = np.arange(len(model.counts))
    units = np.array(model.counts)
    # A further failure lengthens an outage, which matters only to the unavailability.
    largest_counts = np.minimum(units, model._failures_to_fail + (measure in OF_BEING_FAILED))
    failure_rates = [summary.type_rates[t, : largest_counts[t]] for t in followed]
    for lumped in classes:
        size = units[lumped].sum()
        failed = np.arange(min(size, most_in_class))
        failure_rates.append(summary.type_rates[lumped, 0].sum() * (1 - failed / size))
    if sum(np.log2(len(rates) + 1) for rates in failure_rates) > np.log2(_MOST_STATES):
        return None

    coordinates = [[each] for each in followed] + classes
    members = np.array([np.isin(types, coordinate) for coordinate in coordinates])
    # A coordinate's numbers are the means over its failures.
    weights = members * summary.type_rates[:, 0]
    weights /= weights.sum(1, keepdims=True)
    chain = LumpedChain(
        failure_rates=failure_rates,
        repair_time=_mean_repair_times(weights, summary),
        propagation=np.minimum(weights @ summary.propagation @ members.T, 1.0),
        crews=model._n_crews,
        down=down,
        urgency=_urgency(model, weights),
    )
    mission_time = float(model.time) if measure in OF_MISSIONS else None
    return _Table(members, chain, lumped_chain.solve(chain, measure, mission_time))


def _mean_repair_times(
    weights: Float[np.ndarray, "coordinates types"], summary: HostSummary
) -> Float[np.ndarray, " coordinates"]:
    """A coordinate is never repaired only if none of its types is."""
    is_repaired = np.isfinite(summary.repair_time)
    mean = weights @ np.where(is_repaired, summary.repair_time, summary.outage)
    return np.where(weights @ is_repaired > 0, mean, np.inf)


def _urgency(
    model: Repairable, weights: Float[np.ndarray, "coordinates types"]
) -> Callable[[Counts], Urgency] | None:
    """The model's rule of priority, in the coordinates of a table."""
    if model.priority is None:
        return None
    if model._has_dynamic_priority:
        return lambda counts: (weights @ model._failures_to_fail)[:, None] - counts
    return lambda counts: (weights @ priority_ranks(model._types, model.priority))[:, None]


def _committor(
    model: Repairable, measure: str, summary: HostSummary, tables: list[_Table]
) -> TableCommittor:
    """The tables side by side, padded to common sizes with coordinates that count nothing."""
    solutions = [table.solution for table in tables]
    coordinates = max(len(table.members) for table in tables)
    states = next_power_of_two(max(len(solution.value) for solution in solutions))

    def stacked(arrays: list[np.ndarray], size: int) -> np.ndarray:
        padded = np.zeros((len(arrays), size, *arrays[0].shape[1:]), arrays[0].dtype)
        for row, array in zip(padded, arrays, strict=True):
            row[: len(array)] = array
        return padded

    def by_coordinate(arrays: list[np.ndarray]) -> Int[np.ndarray, "tables coordinates 1"]:
        return stacked(arrays, coordinates).astype(np.int32)[..., None]

    unit_loads = summary.type_rates[:, 0] * summary.outage
    failed_at_failure = np.zeros(len(model.counts))
    for members, _, solution, _ in tables:
        within_class = members * unit_loads / (members @ unit_loads)[:, None]
        failed_at_failure += solution.value[0] * solution.composition @ within_class
    failed_at_failure /= sum(solution.value[0] for solution in solutions) or 1.0

    committor = TableCommittor(
        failure_rate=summary.failure_rate,
        repair_rate=1 / summary.outage,
        members=stacked([table.members.astype(float) for table in tables], coordinates),
        largest_counts=by_coordinate([table.chain.largest_counts for table in tables]),
        strides=by_coordinate([table.chain.strides for table in tables]),
        values=stacked([each.value for each in solutions], states),
        weighted_needs=stacked([each.value * each.failures_needed for each in solutions], states),
        failures_per_cycle=np.array(sum(each.failures_per_cycle for each in solutions)),
        shares=np.minimum(failed_at_failure / model._failures_to_fail, 1.0),
    )
    if measure != POINT_UNAVAILABILITY:
        return committor

    first_time = _FIRST_TIME * summary.outage.min()
    times = next_power_of_two(1 + math.log(model.time / first_time, lumped_chain.TIME_RATIO))
    courses = [
        table.scale * lumped_chain.course(table.chain, first_time, times).T for table in tables
    ]
    return InstantTable(
        **{field.name: getattr(committor, field.name) for field in fields(committor)},
        course=np.swapaxes(stacked(courses, states), 1, 2),
        first_time=np.asarray(first_time),
    )
