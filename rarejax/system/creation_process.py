"""A bit-sliced population of states, carried from "anything may fail" to the real probabilities.

Each level has three steps. More components are decided (`stages`), and the states in which the
system can no longer fail are dropped. Copies of the survivors take their places. The copies are
then moved apart (`renewal`), for as long as such moves are kept often enough to be worth their
cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import fusion_barrier
from rarejax.core.types import Array, Float, Int, Key, UInt
from rarejax.structure.circuit import Kernel
from rarejax.system import bitsliced, renewal, stages
from rarejax.system.stages import TernaryStates

# Tuned: the fraction of the states that should survive a stage, the fraction below which a stage is
# tried again with a shorter step, and the most that one step may differ from the last. They trade
# the number of stages against the variance of each. Checked on the `splitting` cells of the
# calibration matrix.
_TARGET_SURVIVAL = 0.4
_LEAST_SURVIVAL = 0.15
_STEP_RATIO_LIMITS = (0.3, 2.0)
_SHORTEST_RETRIED_STEP = 1e-6

# Derived: at the target survival, six rounds leave 0.6 ** 7, or 3%, of the places empty.
_COPY_ROUNDS = 6

RECORDED_LEVELS = 128


class Population(NamedTuple):
    """Independent groups of states. Group 0 is the pilot, which chooses the stages."""

    states: TernaryStates
    alive: UInt[Array, "groups words"]
    log_weight: Float[Array, " groups"]
    """The weight of each state in the group."""


class Descent(NamedTuple):
    """A population on its way from stage 0 to stage 1."""

    population: Population
    stage: Float[Array, ""]
    step: Float[Array, ""]
    levels: Int[Array, ""]
    attempts: Int[Array, ""]
    """The levels, and the steps that were rejected as too long."""
    tuning: renewal.Tuning
    log_least_presence: Float[Array, ""]
    """The least expected fraction of the survivors, over the stages, to hold the watched cut set.
    """
    survival_by_level: Float[Array, " recorded_levels"]


def _refill(key: Key, survivors: Population) -> Population:
    """Copy the survivors into the empty places of their groups.

    Resampling bit by bit would undo the gain of bit slicing. Instead each round rotates the whole
    group by a random amount, which offers every place a uniformly random one. A survivor's expected
    number of copies is then known exactly, and dividing the weight by it keeps the mean.
    """
    words = survivors.alive.shape[-1]
    width = bitsliced.width()
    rotations = jax.random.randint(key, (_COPY_ROUNDS, 2), 0, jnp.array([words, width]))

    def copy_round(filled: Population, rotation: Int[Array, "2"]) -> tuple[Population, None]:
        def rotated(bits: Array) -> Array:
            bits = jnp.roll(bits, rotation[0], axis=-1)
            turn = rotation[1].astype(bits.dtype)
            return (bits << turn) | (bits >> ((width - turn) % width))

        taken = fusion_barrier(rotated(survivors.alive) & ~filled.alive)
        states = (filled.states & ~taken) | (rotated(survivors.states) & taken)
        return filled._replace(states=states, alive=filled.alive | taken), None

    filled, _ = loops.scan(copy_round, survivors, rotations)
    # An empty place is filled with probability 1 - (1 - s) ** rounds, by any survivor alike.
    s = jnp.maximum(bitsliced.count(survivors.alive), 1.0) / (words * width)
    expected_copies = 1 + (1 - s) / s * (1 - (1 - s) ** _COPY_ROUNDS)
    return filled._replace(log_weight=survivors.log_weight - jnp.log(expected_copies))


def _at_stage_zero(shape: tuple[int, int, int, int], p: Float[Array, " components"]) -> Descent:
    _, _, groups, words = shape
    all_open = bitsliced.fill(jnp.ones(shape, bool))
    log_weight = jnp.full(groups, -np.log(words * bitsliced.width()), float)
    # In this step, the most reliable component stays open with probability 1 / e.
    first_step = 1 / jnp.maximum(jnp.max(jnp.where(p > 0, -jnp.log(p), 0.0)), 1.0)
    return Descent(
        population=Population(all_open, all_open[0, 0], log_weight),
        stage=jnp.zeros((), float),
        step=first_step,
        levels=jnp.int32(0),
        attempts=jnp.int32(0),
        tuning=renewal.first_tuning(),
        log_least_presence=jnp.zeros((), float),
        survival_by_level=jnp.full(RECORDED_LEVELS, np.nan, float),
    )


def descend(
    key: Key,
    kernel: Kernel,
    p: Float[Array, " components"],
    q: Float[Array, " components"],
    shape: tuple[int, int, int, int],
    log_watched: Float[Array, ""],
    max_attempts: int,
    *,
    renews: bool,
) -> Descent:
    """Carry a population of `TernaryStates` of this `shape` to stage 1, or as far as is allowed.

    `log_watched` is the log probability of a cut set whose presence in the population is tracked.
    """

    def may_fail(states: TernaryStates) -> UInt[Array, "groups words"]:
        flat = states.reshape(*shape[:2], -1)
        return kernel.may_fail(flat[0], flat[-1]).reshape(shape[2:])

    def renewed(key: Key, descent: Descent) -> Descent:
        states, tuning = renewal.renew(
            key,
            descent.population.states,
            descent.population.alive[0],
            stages.log_probabilities_of_conditions(shape[0], p, q, descent.stage),
            may_fail,
            descent.tuning,
            is_due=descent.levels > 0,
        )
        return descent._replace(
            population=descent.population._replace(states=states), tuning=tuning
        )

    def attempt(descent: Descent) -> Descent:
        keys = jax.random.split(jax.random.fold_in(key, descent.attempts), 3)
        renewal_key, advance_key, refill_key = keys
        if renews:
            descent = renewed(renewal_key, descent)

        old = descent.population
        stage = jnp.minimum(descent.stage + descent.step, 1.0)
        states = stages.advance(advance_key, old.states, p, q, descent.stage, stage)
        alive = old.alive & may_fail(states)

        # Only the pilot group decides the steps, so the other groups' estimates stay unbiased.
        before = bitsliced.count(old.alive[0])
        after = bitsliced.count(alive[0])
        survival = jnp.where(before > 0, after / jnp.maximum(before, 1.0), _TARGET_SURVIVAL)
        # The log of the survival is about proportional to the step.
        ratio = np.log(_TARGET_SURVIVAL) / jnp.minimum(jnp.log(survival), -1e-9)
        step = (stage - descent.stage) * jnp.clip(ratio, *_STEP_RATIO_LIMITS)

        def accept() -> Descent:
            population = _refill(refill_key, Population(states, alive, old.log_weight))
            log_level_probability = old.log_weight[0] + jnp.log(jnp.maximum(after, 1.0))
            log_presence = stage * log_watched - log_level_probability
            recorded = descent.survival_by_level.at[descent.levels]
            return descent._replace(
                population=population,
                stage=stage,
                step=step,
                levels=descent.levels + 1,
                attempts=descent.attempts + 1,
                log_least_presence=jnp.minimum(descent.log_least_presence, log_presence),
                survival_by_level=recorded.set(after / before, mode="drop"),
            )

        def reject() -> Descent:
            return descent._replace(step=step, attempts=descent.attempts + 1)

        too_long = (survival < _LEAST_SURVIVAL) & (step > _SHORTEST_RETRIED_STEP)
        return loops.cond(too_long, reject, accept)

    def unfinished(descent: Descent) -> Array:
        return (descent.stage < 1) & (descent.attempts < max_attempts)

    return loops.while_loop(unfinished, attempt, _at_stage_zero(shape, p))
