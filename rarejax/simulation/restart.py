"""The engine of RESTART (Villén-Altamirano and Villén-Altamirano, 1991), and of crude simulation.

When a trajectory rises through the threshold T_i of the importance function, it is continued in
R_i trials: itself and R_i - 1 retrials. A retrial ends when it falls below the threshold at which
it was born, and only the original goes on. Between T_i and T_{i+1} there are then on average

    r_i = R_1 R_2 ... R_i

trials for each original, so a reward earned there counts with the weight `1 / r_i`. Time is
counted on the originals alone. `split_or_kill` is the rule, and `simulate_restart` applies it.
Crude simulation is the same with no thresholds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import fusion_barrier, look_up
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, StatusCode
from rarejax.simulation.lanes import add_to_bins, uniform_stream
from rarejax.simulation.process import Process
from rarejax.simulation.replication import ReplicationScheme
from rarejax.simulation.retrial_stack import Entry, Stack, Trials, new_stack, pop, push
from rarejax.simulation.sums import Halts, Sums, count_groups
from rarejax.simulation.thresholds import Thresholds


def split_or_kill(
    trials: Trials,
    r_before: Float[Array, " lanes"],
    r_after: Float[Array, " lanes"],
    replication_ended: Bool[Array, " lanes"],
) -> tuple[Float[Array, " lanes"], Float[Array, " lanes"]]:
    """RESTART's rule, for trials whose step has taken them from `r_before` to `r_after`.

    Returns:
        The number of trials that go on from each new state, and the kill level of each trajectory.
    """
    # Trial 0 goes on with the kill level that it had. Retrial k > 0 of a rise from r = a was born
    # at the lowest threshold whose r exceeds k a, even if the rise passed several at once. All r
    # from there up are at least (k + 1) a, so the level (k + 1/2) a is safe from rounding.
    level_of_birth = trials.entry.r_previous * (trials.number + 0.5)
    kill_level = jnp.where(trials.number > 0, level_of_birth, trials.entry.kill_level)

    # A retrial is killed when it falls below the threshold at which it was born.
    survives = trials.mask & ~replication_ended & (r_after > kill_level)

    # A rise through T_i splits it into R_i = r_i / r_{i-1} trials. Otherwise it goes on alone.
    R = jnp.maximum(jnp.round(r_after / r_before), 1.0)
    return jnp.where(survives, R, 0.0), kill_level


class RestartDiagnostics(NamedTuple):
    """What a run says beside its sums.

    Attributes:
        events_per_cell: The events of all trials, by the cell in which they began. The last count
            is of those that began in a failed state. Crude simulation does not keep these counts.
        failures: The entries into failure, each with its weight.
        stack_full: Whether the run stopped because the stack filled up.
        unfinished: Whether any trial was still pending when the run stopped.
    """

    events_per_cell: Float[Array, " cells+1"]
    failures: Float[Array, ""]
    stack_full: Bool[Array, ""]
    unfinished: Bool[Array, ""]

    @property
    def status(self) -> StatusCode:
        return worst(
            when(self.stack_full, Status.STACK_FULL), when(self.unfinished, Status.STEP_CAP)
        )


class _Loop(NamedTuple):
    steps: Int[Array, ""]
    stack: Stack
    sums: Sums
    events_per_cell: Float[Array, " cells+1"]
    failures: Float[Array, ""]


def simulate_restart(
    key: Key,
    process: Process,
    scheme: ReplicationScheme,
    thresholds: Thresholds | None,
    *,
    replications: int,
    lanes: int,
    capacity: int,
    max_steps: Int[AnyArray, ""],
    halts: Halts | None = None,
) -> tuple[Sums, RestartDiagnostics]:
    """Run independent replications with all their retrials.

    Args:
        key: A JAX random key.
        process: The model.
        scheme: What a replication is.
        thresholds: The cells of the importance function with their r, or `None` for no splitting.
        replications: The number of original trajectories.
        lanes: How many trials are advanced at once.
        capacity: How many saved states may wait on the stack.
        max_steps: How often the lanes may be advanced.
        halts: Says from the sums so far whether the run is spoilt, and had better end at once.
    """
    start_key, step_key = jax.random.split(key)
    uniforms = uniform_stream(step_key, process.n_uniforms, lanes)
    groups = count_groups(replications)
    end_time = scheme.end_time(process.horizon)
    r = jnp.ones(1) if thresholds is None else thresholds.cumulative_retrials
    starts = _starting_entries(start_key, process, scheme, replications)

    def advance(loop: _Loop) -> _Loop:
        stack, trials = pop(loop.stack, lanes, like=starts)
        before = trials.entry.state
        r_before = look_up(r, trials.entry.cell)
        group = _group_of(trials, groups)

        step = process.step(before, uniforms(loop.steps), end_time)
        outcome = fusion_barrier(scheme.outcome(process, before, step))

        cell = trials.entry.cell
        events_per_cell = loop.events_per_cell
        failures = loop.failures
        if thresholds is not None:
            # A failed state keeps its cell, since there is nothing to gain from splitting it.
            reached = thresholds.cell_of(process.importance(outcome.state))
            cell = fusion_barrier(jnp.where(process.is_failed(outcome.state), cell, reached))

            was_failed = process.is_failed(before)
            fails = trials.mask & process.is_failed(step.state) & ~was_failed
            failures += jnp.where(fails, 1 / r_before, 0.0).sum()
            began_in = jnp.where(was_failed, len(r), trials.entry.cell)
            events_per_cell = add_to_bins(events_per_cell, began_in, trials.mask.astype(float))

        r_after = fusion_barrier(look_up(r, cell))
        n_trials, kill_level = split_or_kill(trials, r_before, r_after, outcome.ended)
        survivors = Entry(outcome.state, cell, group, kill_level, r_previous=r_before)
        stack = push(stack, survivors, fusion_barrier(n_trials))

        is_original = kill_level == 0
        sums = loop.sums.add(
            outcome,
            step.causes,
            group=group,
            mask=trials.mask,
            reward_weight=1 / r_before,
            time_weight=is_original.astype(float),
        )
        return _Loop(loop.steps + 1, stack, sums, events_per_cell, failures)

    def has_work(loop: _Loop) -> Bool[Array, ""]:
        goes_on = (loop.stack.pending_trials > 0) & ~loop.stack.is_full & (loop.steps < max_steps)
        return goes_on if halts is None else goes_on & ~halts(loop.sums)

    first = _Loop(
        steps=jnp.int32(0),
        stack=new_stack(starts, replications, lanes, capacity),
        sums=Sums.empty(process, groups),
        events_per_cell=jnp.zeros(len(r) + 1),
        failures=jnp.zeros(()),
    )
    last = loops.while_loop(has_work, advance, first)
    diagnostics = RestartDiagnostics(
        events_per_cell=last.events_per_cell,
        failures=last.failures,
        stack_full=last.stack.is_full,
        unfinished=last.stack.pending_trials > 0,
    )
    return last.sums, diagnostics


def simulate_crude(
    key: Key,
    process: Process,
    scheme: ReplicationScheme,
    *,
    replications: int,
    lanes: int,
    max_steps: Int[AnyArray, ""],
) -> tuple[Sums, RestartDiagnostics]:
    """Run independent replications. A lane that finishes one starts another."""
    return simulate_restart(
        key,
        process,
        scheme,
        thresholds=None,
        replications=replications,
        lanes=min(lanes, replications),
        capacity=lanes,
        max_steps=max_steps,
    )


def _starting_entries(
    key: Key, process: Process, scheme: ReplicationScheme, replications: int
) -> Entry:
    """One entry for each window, whose start is random, or else one for all the replications."""
    count = replications if scheme.is_window else 1
    numbers = jnp.arange(count, dtype=jnp.int32)
    state = scheme.start(process, key, count)
    kill_level, r_previous = jnp.zeros((2, count))
    return Entry(state, 0 * numbers, numbers, kill_level, r_previous)


def _group_of(trials: Trials, groups: int) -> Int[Array, " lanes"]:
    """A retrial stays in its original's group, and the originals are dealt out in turn."""
    is_start = trials.entry.r_previous == 0
    group = jax.lax.rem(trials.entry.group + trials.number * is_start, np.int32(groups))
    return fusion_barrier(jnp.where(trials.mask, group, 0))
