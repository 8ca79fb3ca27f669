"""The engine of splitting with adaptive levels (Cérou and Guyader, 2007).

As in fixed-effort splitting, stage k runs N trajectories until each reaches a level L_k or ends,
and the next stage starts from copies of the N_k that reached it. A failure in stage k counts with

    w_k = (N_1 / N) (N_2 / N) ... (N_{k-1} / N).

The levels are found on the way, so the importance function needs no scale. Before each stage, a few
scouts run from the same starting states to their ends, and L_k is a quantile of the greatest
importance that they reached.

The source takes the level from the very trajectories that are then counted. Here those are run
afresh, which has three consequences. The estimate is exactly unbiased, since a level is fixed
before its stage begins. It stays so if the importance takes few values, since the share that passes
is counted and not assumed (compare Bréhier and others, 2016). And no path has to be stored.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.arrays import fusion_barrier
from rarejax.core.types import Array, Bool, Float, Int, Key
from rarejax.simulation.fixed_effort import ancestor_groups
from rarejax.simulation.lanes import select, take_lanes, uniform_stream
from rarejax.simulation.process import Process, State
from rarejax.simulation.replication import ReplicationScheme
from rarejax.simulation.sums import Halts, Sums, count_groups

# Derived: for stages of equal cost, (1 - p) / (p log(p)^2) is least at p = 0.2, and is within 2% of
# that at this share, which leaves more room for the scouts' error.
_PASSING_SHARE = 0.25
# Derived: a level needs no precision. With 64 scouts, the share that passes is within a fifth of
# its aim, and with one scout to eight trajectories they add little to the work.
_FEWEST_SCOUTS = 64
_TRAJECTORIES_PER_SCOUT = 8


class LevelDiagnostics(NamedTuple):
    """What a run says beside its sums.

    Attributes:
        levels: The L_k, and 0 for the stages that were not needed.
        shares: The share of each stage's trajectories that reached its level or failed.
        unfinished: Whether any trajectory was left when the stages ran out.
    """

    levels: Float[Array, " stages"]
    shares: Float[Array, " stages"]
    unfinished: Bool[Array, ""]


class _Level(NamedTuple):
    """A value of the importance function to be reached, or if `is_strict` to be exceeded."""

    value: Float[Array, ""]
    is_strict: Bool[Array, ""]

    def is_passed(self, importance: Float[Array, " size"]) -> Bool[Array, " size"]:
        return jnp.where(self.is_strict, importance > self.value, importance >= self.value)


class _Population(NamedTuple):
    """Trajectories, each with the greatest importance on its way, which is infinite on failure."""

    state: State
    peak: Float[Array, " size"]
    group: Int[Array, " size"]
    is_alive: Bool[Array, " size"]


class _Run(NamedTuple):
    """A population, with the totals so far and how often any lanes have been advanced."""

    population: _Population
    sums: Sums
    steps: Int[Array, ""]


class _Stage(NamedTuple):
    number: Int[Array, ""]
    run: _Run
    weight: Float[Array, ""]
    levels: Float[Array, " stages"]
    shares: Float[Array, " stages"]


def simulate_adaptive_levels(
    key: Key,
    process: Process,
    scheme: ReplicationScheme,
    *,
    size: int,
    max_levels: int,
    halts: Halts,
) -> tuple[Sums, LevelDiagnostics]:
    """Run a population of `size` missions through as many stages as failure needs.

    Args:
        key: A JAX random key.
        process: The model, all of whose trajectories must end. It is also stepped without a score.
        scheme: A mission that ends at its first failure.
        size: The N of each stage.
        max_levels: The most stages.
        halts: Says from the sums so far whether the run is spoilt, and had better end at once.

    Returns:
        The sums, as of `size` replications whose groups follow `fixed_effort.ancestor_groups`.
    """
    start_key, step_key, resampling_key = jax.random.split(key, 3)
    end_time = scheme.end_time(process.horizon)
    scouts = min(max(size // _TRAJECTORIES_PER_SCOUT, _FEWEST_SCOUTS), size)

    def run_to(level: _Level, first: _Run, weight: Float[Array, ""]) -> _Run:
        uniforms = uniform_stream(step_key, process.n_uniforms, len(first.population.peak))

        def is_running(population: _Population) -> Bool[Array, " size"]:
            return population.is_alive & ~level.is_passed(population.peak)

        def advance(run: _Run) -> _Run:
            population = run.population
            mask = is_running(population)
            step = process.step(population.state, uniforms(run.steps), end_time)
            outcome = fusion_barrier(scheme.outcome(process, population.state, step))
            sums = run.sums.add(
                outcome,
                step.causes,
                group=population.group,
                mask=mask,
                reward_weight=weight,
                time_weight=weight,
            )
            importance = jnp.where(outcome.ended, -np.inf, process.importance(outcome.state))
            importance = jnp.where(process.is_failed(outcome.state), np.inf, importance)
            advanced = _Population(
                state=select(mask, outcome.state, population.state),
                peak=jnp.where(mask, jnp.fmax(population.peak, importance), population.peak),
                group=population.group,
                is_alive=population.is_alive & ~(mask & outcome.ended),
            )
            return _Run(advanced, sums, run.steps + 1)

        def has_work(run: _Run) -> Bool[Array, ""]:
            return is_running(run.population).any() & ~halts(run.sums)

        return loops.while_loop(has_work, advance, first)

    def scouted(run: _Run) -> tuple[_Level, _Run]:
        """The next level, and `run` with the scouts' events counted."""
        # Resampling leaves the trajectories in random order, so the first few are a fair sample.
        few = jax.tree.map(lambda leaf: leaf[..., :scouts], run.population)
        few = few._replace(state=few.state._replace(score=None))
        never = _Level(jnp.full((), np.inf), jnp.ones((), bool))
        first = _Run(few, run.sums._replace(gradients=None), run.steps)
        last = run_to(never, first, weight=jnp.zeros(()))
        sums = last.sums._replace(gradients=run.sums.gradients)
        return _next_level(last.population.peak), _Run(run.population, sums, last.steps)

    def run_stage(stage: _Stage) -> _Stage:
        level, run = scouted(stage.run)
        run = run_to(level, run, stage.weight)
        population = run.population
        passed = population.is_alive | (population.peak == np.inf)
        resampled = _resample(jax.random.fold_in(resampling_key, stage.number), population)
        return _Stage(
            number=stage.number + 1,
            run=run._replace(population=resampled),
            weight=stage.weight * population.is_alive.sum() / size,
            levels=stage.levels.at[stage.number].set(level.value),
            shares=stage.shares.at[stage.number].set(passed.sum() / size),
        )

    def has_survivors(stage: _Stage) -> Bool[Array, ""]:
        # After resampling, either all are alive or none is.
        return stage.run.population.is_alive[0] & ~halts(stage.run.sums)

    start = scheme.start(process, start_key, size)
    peak = jnp.fmax(process.importance(start), -np.inf)
    originals = _Population(start, peak, ancestor_groups(size), jnp.ones(size, bool))
    first = _Stage(
        number=jnp.int32(0),
        run=_Run(originals, Sums.empty(process, count_groups(size)), jnp.int32(0)),
        weight=jnp.ones(()),
        levels=jnp.zeros(max_levels),
        shares=jnp.zeros(max_levels),
    )
    last = loops.while_loop(
        lambda stage: has_survivors(stage) & (stage.number < max_levels), run_stage, first
    )
    return last.run.sums, LevelDiagnostics(last.levels, last.shares, has_survivors(last))


def _next_level(peaks: Float[Array, " scouts"]) -> _Level:
    """The quantile of the scouts' peaks. If none fell short of it, it has to be exceeded."""
    ordered = jnp.sort(peaks)
    quantile = ordered[int((1 - _PASSING_SHARE) * (len(peaks) - 1))]
    return _Level(quantile, is_strict=quantile == ordered[0])


def _resample(key: Key, population: _Population) -> _Population:
    """A full population of copies, each of a survivor drawn independently and uniformly."""
    size = len(population.is_alive)
    survivors = population.is_alive.sum()
    rank = (random.uniform(key, (size,)) * survivors).astype(jnp.int32)
    (surviving_lanes,) = jnp.nonzero(population.is_alive, size=size, fill_value=0)
    copies = take_lanes(population, take_lanes(surviving_lanes, rank))
    return copies._replace(is_alive=jnp.broadcast_to(survivors > 0, (size,)))
