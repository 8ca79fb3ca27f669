"""The committor of a small Markov chain on counts of failed units, solved exactly on the host.

Each coordinate of the chain counts the failed units of one type, or of several that are lumped
together. With Q the rates between states and r the rate at which a state earns the measure's
reward, the reward V that is still to come in a cycle solves

    (total rate of x) V(x) = r(x) + sum over y of Q(x, y) V(y),    V(every unit works) = 0.

A direct solution counts every way to fail. In particular it counts the many tries that quick units
get within one slow repair, which an iteration would need as many sweeps to find. The matrix is an
M-matrix and is factored with no pivoting, so the smallest values keep their digits.

The counts do not say which units have the crews, so each state shares the crews out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rarejax.core import clock
from rarejax.core.types import Bool, Float, Int
from rarejax.simulation.replication import OF_BEING_FAILED, OF_FIRST_FAILURE

Counts = Int[np.ndarray, "coordinates states"]
Urgency = Float[np.ndarray, "coordinates #states"]

# Derived: of two failed units, one came first with odds in proportion to its repair time, and then
# holds the crew for that time. So it has the crew in proportion to the square.
_HOLDING_EXPONENT = 2
# Tuned: a unit that k others outrank holds a crew (1 + k)^2 times less, since it must have taken
# the crew before they failed. Checked on the "shared_crews" kinds of the stress problems.
_OUTRANKED_EXPONENT = 2
# Tuned: a mission this many times as long as the slowest repair does not hurry the failures.
_LONG_MISSION = 10.0
# Tuned: the steps from each time of a `course` to the next, which share a factorisation. Fewer
# overrate the chance of many failures in a short time, and so hurry them too little.
_EULER_STEPS = 8

TIME_RATIO = 2.0
"""Tuned: the ratio of each time of a `course` to the last. Each costs a factorisation. Checked on
tests/problems/stress/repairable_over_time.py."""


class LumpedChain(NamedTuple):
    """A system, or the part of it that one cut set sees.

    Attributes:
        failure_rates: For each coordinate, its rate of failure at each count below its largest.
        repair_time: The mean repair time of each coordinate. It is infinite if there is no repair.
        propagation: The probability that a failure in one coordinate causes one in another.
        crews: How many repairs can be in progress at once.
        down: The probability that the system is down in each state. It is 0 or 1, unless the logic
            tells apart units that the counts do not, or has components that fail on demand.
        urgency: Numbers for each state, of which a free crew takes the lowest, or `None`.
    """

    failure_rates: list[Float[np.ndarray, " _counts"]]
    repair_time: Float[np.ndarray, " coordinates"]
    propagation: Float[np.ndarray, "coordinates coordinates"]
    crews: int
    down: Callable[[Counts], Float[np.ndarray, " states"]]
    urgency: Callable[[Counts], Urgency] | None

    @property
    def largest_counts(self) -> Int[np.ndarray, " coordinates"]:
        return np.array([len(rates) for rates in self.failure_rates])

    @property
    def strides(self) -> Int[np.ndarray, " coordinates"]:
        """The number of a state is the sum of its counts times these."""
        return np.cumprod([1, *(self.largest_counts[:-1] + 1)])

    @property
    def counts(self) -> Counts:
        sizes = self.largest_counts + 1
        return np.arange(sizes.prod()) // self.strides[:, None] % sizes[:, None]


class Solution(NamedTuple):
    """What is still to come in a cycle. State 0 holds its mean just after a cycle has begun.

    Attributes:
        value: V. An outage in progress counts as a failure still to come.
        failures_needed: How many more units are failed when that reward is earned than now.
        composition: The mean counts when the reward of a whole cycle is earned.
        sharpness: The mean probability of being down, given the counts, at that same time.
        failures_per_cycle: The mean number of failures of the system in a cycle.
    """

    value: Float[np.ndarray, " states"]
    failures_needed: Float[np.ndarray, " states"]
    composition: Float[np.ndarray, " coordinates"]
    sharpness: float
    failures_per_cycle: float


def solve(chain: LumpedChain, measure: str, mission_time: float | None) -> Solution:
    """V for a measure. The end of a mission is taken to come at a constant rate."""
    counts = chain.counts
    Q = _transition_rates(chain, counts)
    down = chain.down(counts).astype(float)
    if mission_time is None:
        return _solve(Q, counts, down, measure, end_rate=0.0)
    solution = _solve(Q, counts, down, measure, end_rate=1 / mission_time)
    slowest = chain.repair_time.max()
    if mission_time > _LONG_MISSION * slowest:
        return solution
    # If repairs outlast the mission, the m failures still needed must share it, and it ends the
    # danger at the rate m / time.
    hurry = np.maximum(solution.failures_needed - 1, 0) / (1 + mission_time / slowest)
    return _solve(Q, counts, down, measure, end_rate=(1 + hurry) / mission_time)


def course(chain: LumpedChain, first_time: float, times: int) -> Float[np.ndarray, "times states"]:
    """The probability that the cycle lasts for each time, and that the system is then down.

    The times grow from the first by `TIME_RATIO`. State 0 is as in `Solution`. Steps of the
    implicit Euler method lead from each time to the next. They keep small values positive.
    """
    counts = chain.counts
    Q = _transition_rates(chain, counts)
    total_rate = Q.sum(1)
    ends = first_time * TIME_RATIO ** np.arange(times)
    V = np.zeros((times, len(total_rate)))
    latest = chain.down(counts).astype(float)[1:]
    for row, step in zip(V, np.diff(ends, prepend=0.0) / _EULER_STEPS, strict=True):
        clock.check()
        factors = _factorised(Q, total_rate + 1 / step, np.asarray(counts.any(0)))
        for _ in range(_EULER_STEPS):
            latest = np.maximum(factors.solve(latest / step), 0.0)
        row[1:] = latest
        row[0] = (Q @ row)[0] / total_rate[0]
    return V


def _factorised(
    Q: scipy.sparse.csr_array,
    leaving_rate: Float[np.ndarray, " states"],
    goes_on: Bool[np.ndarray, " states"],
) -> scipy.sparse.linalg.SuperLU:
    """The factors of the balance equations of some states."""
    balance = scipy.sparse.diags_array(leaving_rate) - Q
    return scipy.sparse.linalg.splu(
        balance.tocsr()[goes_on][:, goes_on].tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


def _solve(
    Q: scipy.sparse.csr_array,
    counts: Counts,
    down: Float[np.ndarray, " states"],
    measure: str,
    end_rate: float | Float[np.ndarray, " states"],
) -> Solution:
    # Solve at once for the reward times each of these, and lastly for the number of failures.
    features = np.column_stack([np.ones(len(down)), counts.T, down])
    when_down = down[:, None] * features
    entries = Q.tocoo(copy=True)
    entries.data *= np.maximum(down[entries.col] - down[entries.row], 0.0)
    on_entry = entries @ features
    reward_rate = when_down if measure in OF_BEING_FAILED else on_entry
    reward_rate = np.column_stack([reward_rate, on_entry[:, 0]])

    goes_on = np.asarray(counts.any(0))
    if measure in OF_FIRST_FAILURE:
        goes_on &= down < 1
    total_rate = Q.sum(1)
    to_come = np.zeros_like(reward_rate)
    if goes_on.any():
        factors = _factorised(Q, total_rate + end_rate, goes_on)
        to_come[goes_on] = np.maximum(factors.solve(reward_rate[goes_on]), 0.0)
    to_come[0] = (reward_rate[0] + (Q @ to_come)[0]) / total_rate[0]
    if measure not in OF_BEING_FAILED:
        to_come[:, :-1] += when_down

    value = to_come[:, 0]
    means = to_come[:, 1:-1] / np.where(value > 0, value, np.inf)[:, None]
    mean_counts = means[:, :-1]
    return Solution(
        value=value,
        failures_needed=np.maximum(mean_counts.sum(1) - counts.sum(0), 0.0),
        composition=mean_counts[0],
        sharpness=means[0, -1],
        failures_per_cycle=to_come[0, -1],
    )


def _transition_rates(chain: LumpedChain, counts: Counts) -> scipy.sparse.csr_array:
    """Q. A count that is at its largest stays there."""
    states = np.arange(counts.shape[1])
    shape = (len(states), len(states))

    def moves(
        coordinate: int, change: int, rates: Float[np.ndarray, " states"]
    ) -> scipy.sparse.csr_array:
        after = np.clip(counts[coordinate] + change, 0, chain.largest_counts[coordinate])
        targets = states + (after - counts[coordinate]) * chain.strides[coordinate]
        return scipy.sparse.csr_array((rates, targets, np.arange(len(states) + 1)), shape)

    repair_rates = _units_in_repair(chain, counts) / chain.repair_time[:, None]
    Q = scipy.sparse.csr_array(shape)
    for origin, rate_by_count in enumerate(chain.failure_rates):
        failures = moves(origin, 1, np.append(rate_by_count, 0.0)[counts[origin]])
        for target in np.flatnonzero(chain.propagation[origin]).tolist():
            p = chain.propagation[origin, target]
            failures = (1 - p) * failures + failures @ moves(target, 1, np.full(len(states), p))
        Q += failures + moves(origin, -1, repair_rates[origin])
    return Q


def _units_in_repair(chain: LumpedChain, counts: Counts) -> Float[np.ndarray, "coordinates states"]:
    """Share out the crews in proportion to each unit's claim, with at most one for each unit."""
    is_repaired = np.isfinite(chain.repair_time)
    if chain.crews >= chain.largest_counts @ is_repaired:
        return counts.astype(float)
    urgency = None if chain.urgency is None else chain.urgency(counts)
    counts = counts * is_repaired[:, None]
    repair_time = np.where(is_repaired, chain.repair_time, 0.0)
    claims = counts * (repair_time[:, None] / repair_time.max()) ** _HOLDING_EXPONENT
    if urgency is not None:
        outranking = ((urgency[None] < urgency[:, None]) * counts[None]).sum(1)
        claims /= (1.0 + outranking) ** _OUTRANKED_EXPONENT

    # Coordinates whose share would exceed their count are served in full, and the rest share again.
    is_served = counts == 0
    for _ in counts:
        crews_left = chain.crews - (counts * is_served).sum(0)
        open_claims = np.where(is_served, 0.0, claims)
        shares = crews_left * open_claims / np.maximum(open_claims.sum(0), np.finfo(float).tiny)
        is_served |= shares >= counts
    return np.where(is_served, counts, shares)
