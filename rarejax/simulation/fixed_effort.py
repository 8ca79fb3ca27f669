"""The engine of fixed-effort splitting (Garvels, 2000).

Stage k runs N trajectories until each reaches the next threshold or its replication ends. If N_k of
them reach it, the next stage draws its N starting states from those, with replacement. A trajectory
of stage k therefore stands for

    w_k = (N_1 / N) (N_2 / N) ... (N_{k-1} / N)

originals, and both its reward and its time count with that weight. Unlike a retrial of RESTART, it
is not killed when it falls back. The last stage has no threshold to reach.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.arrays import fusion_barrier
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key
from rarejax.simulation.lanes import select, take_lanes, uniform_stream
from rarejax.simulation.process import Process, State
from rarejax.simulation.replication import ReplicationScheme
from rarejax.simulation.sums import Sums, count_groups
from rarejax.simulation.thresholds import Thresholds

# Tuned: a stage ends where r has grown by at least this factor, so that about a quarter of the
# trajectories or fewer pass it. Closer stages add resampling noise and cost, and wider ones risk
# that none passes. Checked on the cells of the calibration matrix that use splitting.
_LEAST_STAGE_RATIO = 4.0


def ancestor_groups(size: int) -> Int[Array, " size"]:
    """The group of each trajectory of the first stage. This is the rule that gives the error.

    Resampling makes the trajectories dependent, but only through their common ancestors. So each
    inherits the group of its parent, and all that it earns is credited to that group. The totals of
    the groups are then treated as independent observations, which in a large population gives a
    consistent estimate of the variance (Chan and Lai, 2013). If the survivors descend from only a
    few groups, those few carry the estimate, and the summary reports that it has collapsed.
    """
    return jnp.arange(size, dtype=jnp.int32) % count_groups(size)


class _Population(NamedTuple):
    """The trajectories of a stage, and the totals of all stages so far.

    Attributes:
        state: The state of each trajectory.
        r: The cumulative retrials of its cell, which serve as the scale of the thresholds.
        group: The group of its ancestor.
        is_alive: Whether its replication has yet to end.
        steps: How often the lanes have been advanced or resampled.
        sums: The totals.
    """

    state: State
    r: Float[Array, " size"]
    group: Int[Array, " size"]
    is_alive: Bool[Array, " size"]
    steps: Int[Array, ""]
    sums: Sums


class _Stage(NamedTuple):
    """A population about to run, the r that all of it has reached, and its weight w_k."""

    population: _Population
    r_reached: Float[Array, ""]
    weight: Float[Array, ""]


def simulate_fixed_effort(
    key: Key,
    process: Process,
    scheme: ReplicationScheme,
    thresholds: Thresholds,
    *,
    size: int,
    max_steps: Int[AnyArray, ""],
) -> tuple[Sums, Bool[Array, ""]]:
    """Run a population of `size` trajectories through all the stages.

    Returns:
        The sums, as of `size` replications, and whether `max_steps` cut the run short.
    """
    start_key, step_key, resampling_key = jax.random.split(key, 3)
    uniforms = uniform_stream(step_key, process.n_uniforms, size)
    end_time = scheme.end_time(process.horizon)
    r_of_cell = thresholds.cumulative_retrials

    def run_stage(stage: _Stage) -> _Stage:
        is_far_enough = r_of_cell >= _LEAST_STAGE_RATIO * stage.r_reached
        r_target = jnp.min(jnp.where(is_far_enough, r_of_cell, np.inf))

        def is_running(population: _Population) -> Bool[Array, " size"]:
            return population.is_alive & (population.r < r_target)

        def has_work(population: _Population) -> Bool[Array, ""]:
            return is_running(population).any() & (population.steps < max_steps)

        def advance(population: _Population) -> _Population:
            mask = is_running(population)
            step = process.step(population.state, uniforms(population.steps), end_time)
            outcome = fusion_barrier(scheme.outcome(process, population.state, step))
            sums = population.sums.add(
                outcome,
                step.causes,
                group=population.group,
                mask=mask,
                reward_weight=stage.weight,
                time_weight=stage.weight,
            )
            # A failed state keeps its r, since there is nothing to gain from splitting it.
            r = take_lanes(r_of_cell, thresholds.cell_of(process.importance(outcome.state)))
            r = jnp.where(mask & ~process.is_failed(outcome.state), r, population.r)
            is_alive = population.is_alive & ~(mask & outcome.ended)
            state = select(mask & is_alive, outcome.state, population.state)
            return _Population(state, r, population.group, is_alive, population.steps + 1, sums)

        population = loops.while_loop(has_work, advance, stage.population)
        survivors = population.is_alive.sum()
        resampled = _resample(resampling_key, population, survivors)
        return _Stage(resampled, r_target, weight=stage.weight * survivors / size)

    def has_survivors(stage: _Stage) -> Bool[Array, ""]:
        # After resampling, either all are alive or none is.
        return stage.population.is_alive[0] & (stage.population.steps < max_steps)

    originals = _Population(
        state=scheme.start(process, start_key, size),
        r=jnp.ones(size),
        group=ancestor_groups(size),
        is_alive=jnp.ones(size, bool),
        steps=jnp.int32(0),
        sums=Sums.empty(process, count_groups(size)),
    )
    first = _Stage(originals, r_reached=jnp.ones(()), weight=jnp.ones(()))
    last = loops.while_loop(has_survivors, run_stage, first).population
    return last.sums, last.is_alive[0]


def _resample(key: Key, population: _Population, survivors: Int[Array, ""]) -> _Population:
    """A full population of copies, each of a survivor drawn independently and uniformly.

    The error from `ancestor_groups` assumes this multinomial draw, not a systematic one.
    """
    size = len(population.is_alive)
    u = random.uniform(jax.random.fold_in(key, population.steps), (size,))
    rank = (u * survivors).astype(jnp.int32)
    (surviving_lanes,) = jnp.nonzero(population.is_alive, size=size, fill_value=0)
    parents = take_lanes(surviving_lanes, rank)
    state, r, group = take_lanes((population.state, population.r, population.group), parents)
    is_alive = jnp.broadcast_to(survivors > 0, (size,))
    return _Population(state, r, group, is_alive, population.steps + 1, population.sums)
