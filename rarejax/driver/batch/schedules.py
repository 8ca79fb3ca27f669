"""When each member of a stack stops: `stopping.Schedule`, with an array for every field."""

from typing import Any

import numpy as np

from rarejax.core.estimate import Estimate, error_model_of, revise, status_codes
from rarejax.core.pooling import PooledRuns
from rarejax.core.registry import Goal
from rarejax.core.status import is_incurable
from rarejax.core.trees import concatenated, layout, map_arrays, member, write
from rarejax.core.types import Bool, Int
from rarejax.driver import fallback
from rarejax.driver.batch import pooling
from rarejax.driver.batch.chunks import Places
from rarejax.driver.stopping import UNLIMITED, Schedule, decide, shortfall, stopping_status

Counts = Int[np.ndarray, " members"]
Marks = Bool[np.ndarray, " members"]

State = dict[str, Any]
"""The fields of `Schedule`, by name. A pool of no `runs`, or a `first` of NaN, stands for `None`.
"""


class Schedules:
    """The schedules of members that share a method.

    Args:
        blocks: The length that the planner has fixed for each, or 0.
        may_abandon: Which have another method to turn to.
    """

    def __init__(self, goal: Goal, pilot_evals: Counts, blocks: Counts, may_abandon: Marks) -> None:
        self.goal = goal
        self._may_abandon = may_abandon
        self.state: State = {
            "pilot_evals": pilot_evals.astype(np.int64),
            "done": np.zeros(len(blocks), np.int64),
            "target": np.maximum(blocks, 1).astype(np.int64),
            "piloting": blocks == 0,
        }

    @property
    def done(self) -> Counts:
        return self.state["done"]

    @property
    def wanted(self) -> Counts:
        """The blocks that each member is to draw before its next decision."""
        return self.state["target"] - self.done

    @property
    def piloting(self) -> Marks:
        return self.state["piloting"]

    @property
    def started(self) -> Marks:
        return has_started(self.state)

    def _make_room(self, like: Estimate) -> None:
        """Start empty pools, whose shapes are known only once there is a block."""

        def empty(tree: Any) -> Any:
            count = len(self.done)
            return map_arrays(lambda leaf: np.zeros((count, *leaf.shape[1:]), leaf.dtype), tree)

        if "pool" not in self.state:
            pools = PooledRuns.of(like)
            unknown = empty(like.value) + np.nan
            self.state |= {"pilot": empty(pools), "pool": empty(pools), "first": unknown}

    def add(self, owners: Places, blocks: Estimate) -> None:
        """Take in the next blocks of some members, which are in the order of their owners."""
        self._make_room(blocks)
        places, starts, counts = np.unique(owners, return_index=True, return_counts=True)
        own = member(self.state, places)
        is_new = own["done"] == 0
        own["first"][is_new] = blocks.value[starts[is_new]]
        own["pool"] = _with_runs(
            own["pool"], PooledRuns.of(blocks), np.searchsorted(places, owners)
        )
        own["done"] += counts
        own["target"] = np.where(is_incurable(own["pool"].code), own["done"], own["target"])

        is_judged = self._may_abandon[places]
        is_judged &= fallback.is_judged(own["done"] - counts, own["done"], own["pool"].runs)
        is_due = (own["done"] == own["target"]) & ~is_incurable(own["pool"].code)
        if np.any(is_judged | is_due):
            self._decide(own, is_due, is_judged)
        own["target"] = np.minimum(own["target"], own["done"] + self._blocks_affordable(own))
        self._commit(places, own)

    def _decide(self, own: State, is_due: Marks, is_judged: Marks) -> None:
        """Set the next target of the members that are due, and end the runs that do not hold."""
        rows = np.flatnonzero(is_due | is_judged)
        pool = member(own["pool"], rows)
        so_far = pooling.estimates(pool)
        status = status_codes(so_far)
        is_abandoned = is_judged[rows] & fallback.rests_on_few(status)
        # As in `fallback.should_abandon`, the fault must show with the pilot too.
        with_pilot = np.flatnonzero(is_abandoned & (own["pilot"].runs[rows] > 0))
        if len(with_pilot):
            both = pooling.merged(member(own["pilot"], rows[with_pilot]), member(pool, with_pilot))
            is_abandoned[with_pilot] = fallback.rests_on_few(status_codes(pooling.estimates(both)))
        own["target"][rows[is_abandoned]] = own["done"][rows[is_abandoned]]
        goes_on = is_due[rows] & ~is_abandoned
        if not self.goal.has_tolerance:
            own["target"][rows[goes_on]] += UNLIMITED
            return

        piloting = own["piloting"][rows]
        length, ends_pilot = decide(error_model_of(so_far), status, self.goal, pool, piloting)
        own["target"][rows[goes_on]] += length[goes_on]
        ends_pilot &= goes_on
        own["piloting"][rows[ends_pilot]] = False
        # If the budget sets the length, it was fixed in advance, and the pilot can stay in.
        set_aside = rows[ends_pilot & (length <= self._blocks_affordable(own)[rows])]
        write(own["pilot"], set_aside, member(own["pool"], set_aside))
        own["pool"].runs[set_aside] = 0
        own["pool"].n_evals[set_aside] = 0

    def _commit(self, places: Places, own: State) -> None:
        try:
            write(self.state, places, own)
        except KeyboardInterrupt:  # Half a step must not be left.
            write(self.state, places, own)
            raise

    def _blocks_affordable(self, own: State) -> Counts:
        if self.goal.max_evals is None:
            return UNLIMITED - own["done"]
        spent = _n_evals(own)
        blocks = np.maximum(own["pilot"].runs + own["pool"].runs, 1)
        evals_per_block = np.maximum((spent - own["pilot_evals"]) / blocks, 1.0)
        return np.maximum((self.goal.max_evals - spent) / evals_per_block, 0).astype(np.int64)

    def keep_within(self, most: Counts) -> None:
        """Limit the first blocks of each member, before any has shown what they cost."""
        self.state["target"] = np.minimum(self.state["target"], np.maximum(most, 1))

    def align(self) -> None:
        """Give all the main runs that are yet to start the same blocks, as many as any needs."""
        has_pools = "pool" in self.state
        waiting = self.state["pool"].runs == 0 if has_pools else ~self.started
        if not waiting.any():
            return
        start = self.done[waiting].max()
        length = np.full(len(self.done), self.wanted[waiting].max())
        if self.goal.max_evals is not None:
            # A member that has drawn nothing has been kept within its budget already.
            affordable = self._blocks_affordable(self.state) if has_pools else 0
            length = np.minimum(length, np.where(self.started, affordable, self.wanted))
        done = np.where(waiting, start, self.done)
        target = np.where(waiting, done + length, self.state["target"])
        self.state |= {"done": done, "target": target}

    def adopt(self, places: Places, stored: State, like: Estimate) -> None:
        """Go on from a checkpoint's state for these members, if its blocks are like `like`."""
        self._make_room(like)
        if layout(member(stored, 0)) == layout(member(self.state, 0)):
            write(self.state, places, stored)

    def of_member(self, place: int) -> Schedule:
        return as_schedule(self.goal, self.state, place)

    def answering_pools(self) -> PooledRuns:
        """For each member, the stage that is under way, or its pilot if that has just ended."""
        pools = map_arrays(np.copy, self.state["pool"])
        between = np.flatnonzero(pools.runs == 0)
        write(pools, between, member(self.state["pilot"], between))
        return pools

    def results(self, interrupted: bool) -> Estimate:
        """The answers so far. A run that was cut short keeps its pilot."""
        pilot = self.state["pilot"]
        pools = self.answering_pools()
        results = pooling.estimates(pools)
        unfinished = self.wanted > 0
        has_both = (pilot.runs > 0) & (self.state["pool"].runs > 0)
        cut_short = np.flatnonzero(has_both & (unfinished | (shortfall(results, self.goal) > 1)))
        if len(cut_short):
            both = pooling.merged(member(pilot, cut_short), member(pools, cut_short))
            write(pools, cut_short, both)
            write(results, cut_short, pooling.estimates(both))
        status = stopping_status(results, self.goal, pools, interrupted & unfinished)
        return revise(results, status=status, extra_evals=_n_evals(self.state) - pools.n_evals)


def has_started(state: State) -> Marks:
    """Which members have drawn a block. Common random numbers may skip their first numbers."""
    if "pool" not in state:
        return np.zeros(len(state["done"]), bool)
    return state["pilot"].runs + state["pool"].runs > 0


def as_schedule(goal: Goal, state: State, place: int) -> Schedule:
    """That of one member."""
    own = map_arrays(np.copy, member(state, place))
    return Schedule(
        goal,
        pilot_evals=int(own["pilot_evals"]),
        pilot=own["pilot"] if own["pilot"].runs else None,
        pool=own["pool"] if own["pool"].runs else None,
        done=int(own["done"]),
        target=int(own["target"]),
        piloting=bool(own["piloting"]),
        first=None if np.isnan(own["first"]).all() else own["first"],
    )


def _n_evals(state: State) -> Counts:
    return state["pilot_evals"] + state["pilot"].n_evals + state["pool"].n_evals


def _with_runs(pools: PooledRuns, runs: PooledRuns, owners: Places) -> PooledRuns:
    """Each of `pools`, followed by the runs that it owns, of which it has at least one."""
    begun = np.flatnonzero(pools.runs > 0)
    owners = np.concatenate([begun, owners])
    order = np.argsort(owners, kind="stable")
    runs = member(concatenated([member(pools, begun), runs]), order)
    return pooling.merged_by_owner(runs, owners[order])
