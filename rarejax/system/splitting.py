"""Splitting along a path from "everything has failed" to the real probabilities. It needs no cut
sets.

At stage t, from 0 to 1, a component may still turn out failed with probability `p ** t`, and
working with probability `q ** t`. States in which the system can no longer fail are dropped, and
copies of the rest take their places. For a coherent system this is splitting on the creation
process (Murray, Cancela and Rubino, 2013), with no Markov chain to mix. Three things keep it
honest:

- The population is in independent groups, and the error is their scatter.
- One more group, which is not counted, chooses the stages, so that adapting them adds no bias.
- A cut set can dominate at t = 1 yet be too rare to survive at a middle stage. So the likeliest
  ones are searched for, their probability is computed exactly, and only the remainder is sampled.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, Key, ceil_div, fusion_barrier, stop_gradient
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean, PopulationMean
from rarejax.core.validation import as_count
from rarejax.structure import leading
from rarejax.structure.circuit import Kernel, compile_gates
from rarejax.structure.diagram import Walk
from rarejax.system import birnbaum, known, words
from rarejax.system.curve import at_times, representative, underflow
from rarejax.system.model import System

GROUPS = 16
_SURVIVAL = 0.4
_LEAST_SURVIVAL = 0.15
_COPY_ROUNDS = 6
_STATES_PER_LINE = 64  # About how many final states descend from one ancestor, and so count as one.


class Leading(eqx.Module):
    walk: Walk
    kernel: Kernel
    last: Array
    """By literal, the least likely cube that was kept, if the list may go on."""


class SplittingDetails(eqx.Module):
    levels: Array
    known: Array
    """The exact probability of the leading cut sets, a lower bound."""
    level_probabilities: Array
    """The share of the steering group that survived each of the first 128 stages, then NaN."""


def prepare(model: System, *, times: Any = None) -> Leading:
    """The likeliest cut sets. Any choice leaves the estimate unbiased."""
    structure = model.structure
    costs = leading.costs_of(*representative(model, times))

    def make() -> Leading:
        n = len(structure.names)
        found = structure._leading(costs, leading.MOST)
        cubes, diagram = known.fitting(found, lambda cubes: known.union(n, cubes))
        more = cubes and (len(cubes) < len(found) or len(found) == leading.MOST)
        last = np.isin(np.arange(2 * n), cubes[-1] if more else ())
        return Leading(diagram.walk, compile_gates(known.union(n, cubes)), last)

    return structure._latest("splitting", costs, make)


class _Population(NamedTuple):
    rails: Array
    """May be failed, and for a non-coherent system may be working: `(rails, components, groups,
    words)`.
    """
    alive: Array
    log_weight: Array
    """Of each state in a group."""


def _settle(key: Key, rails: Array, p: Array, q: Array, start: Array, end: Array) -> Array:
    """Decide some of the components whose state is still open, from stage `start` to stage `end`."""
    log_p = jnp.where(p < q, jnp.log(p), jnp.log1p(-q))
    log_q = jnp.where(p < q, jnp.log1p(-p), jnp.log(q))

    def draw(key: Key, yes: Array, no: Array) -> Array:
        return words.bernoulli(key, yes, no, rails[0, 0].size).reshape(rails.shape[1:])

    if len(rails) == 1:
        return rails & draw(key, jnp.exp((end - start) * log_p), -jnp.expm1((end - start) * log_p))
    failed, working = (
        jnp.exp(jnp.where(start > 0, start * log_x, 0.0)) * -jnp.expm1((end - start) * log_x)
        for log_x in (log_q, log_p)
    )
    still = jnp.exp(end * jnp.minimum(log_p, log_q)) + jnp.expm1(end * jnp.maximum(log_p, log_q))
    still = jnp.where(end < 1, jnp.maximum(still, 0.0), 0.0)
    total = failed + working + still
    yes = jnp.stack([failed / total, still / (working + still)])
    no = jnp.stack([(working + still) / total, working / (working + still)])
    fails, stays = jax.lax.map(
        lambda each: draw(*each), (jax.random.split(key), yes, no)
    )  # Compiled once.
    undecided = rails[0] & rails[1]
    return fusion_barrier(
        jnp.stack([rails[0] & ~(undecided & ~fails & ~stays), rails[1] & ~(undecided & fails)])
    )


def _refill(key: Key, population: _Population) -> _Population:
    """Copy survivors into empty places, by shifting whole words.

    In each round every place is offered a uniformly random one of its group, so a survivor's
    expected number of copies is known exactly, and the weight is divided by it.
    """
    source, survivors, log_weight = population
    span = survivors.shape[-1]
    width = words.width()
    shifts = jax.random.randint(key, (_COPY_ROUNDS, 2), 0, jnp.array([span, width]))

    def copy(state: tuple[Array, Array], shift: Array) -> tuple[tuple[Array, Array], None]:
        def moved(x: Array) -> Array:
            x, turn = jnp.roll(x, shift[0], axis=-1), shift[1].astype(x.dtype)
            return (x << turn) | (x >> ((width - turn) % width))

        taken = fusion_barrier(moved(survivors) & ~state[1])
        return ((state[0] & ~taken) | (moved(source) & taken), state[1] | taken), None

    (rails, alive), _ = loops.scan(copy, (source, survivors), shifts)
    share = jnp.maximum(words.count(survivors), 1.0) / (span * width)
    copies = 1 + (1 - share) / share * (1 - (1 - share) ** _COPY_ROUNDS)
    return _Population(rails, alive, log_weight - jnp.log(copies))


class _Progress(NamedTuple):
    population: _Population
    stage: Array
    stride: Array
    levels: Array
    attempts: Array
    log_rarest: Array
    """The least share of the population that held the last leading cut set."""
    shares: Array


def _descend(
    key: Key, kernel: Kernel, p: Array, q: Array, shape: tuple[int, ...], log_last: Array, cap: int
) -> _Progress:
    def attempt(state: _Progress) -> _Progress:
        settle_key, refill_key = jax.random.split(jax.random.fold_in(key, state.attempts))
        old = state.population
        end = jnp.minimum(state.stage + state.stride, 1.0)
        rails = _settle(settle_key, old.rails, p, q, state.stage, end)
        flat = rails.reshape(*shape[:2], -1)
        alive = old.alive & kernel.may_fail(flat[0], flat[-1]).reshape(shape[2:])
        # Group 0 steers.
        before = words.count(old.alive[0])
        after = words.count(alive[0])
        survival = jnp.where(before > 0, after / jnp.maximum(before, 1.0), _SURVIVAL)
        stride = (end - state.stage) * jnp.clip(
            np.log(_SURVIVAL) / jnp.minimum(jnp.log(survival), -1e-9), 0.3, 2.0
        )

        def accept() -> _Progress:
            new = _refill(refill_key, _Population(rails, alive, old.log_weight))
            log_level = old.log_weight[0] + jnp.log(jnp.maximum(after, 1.0))
            rarest = jnp.minimum(state.log_rarest, end * log_last - log_level)
            shares = state.shares.at[state.levels].set(after / before, mode="drop")
            return _Progress(new, end, stride, state.levels + 1, state.attempts + 1, rarest, shares)

        retry = (survival < _LEAST_SURVIVAL) & (stride > 1e-6)
        return loops.cond(
            retry, lambda: state._replace(stride=stride, attempts=state.attempts + 1), accept
        )

    full = words.fill(jnp.ones(shape, bool))
    population = _Population(
        full, full[0, 0], jnp.full(shape[2], -np.log(shape[3] * words.width()), float)
    )
    stride = 1 / jnp.maximum(jnp.max(jnp.where(p > 0, -jnp.log(p), 0.0)), 1.0)
    zero = jnp.zeros((), float)
    start = _Progress(
        population, zero, stride, jnp.int32(0), jnp.int32(0), zero, jnp.full(128, np.nan, float)
    )
    return loops.while_loop(
        lambda state: (state.stage < 1) & (state.attempts < cap), attempt, start
    )


@estimator(System, prepare)
def splitting(
    key: Key,
    model: System,
    n: int,
    *,
    times: Any = None,
    max_levels: int = 2000,
    prepared: Any = None,
) -> Estimate:
    """The probability of failure of any structure, from a population of about `n` states.

    Args:
        times: Times at which to give the probability, instead of the model's.
        max_levels: How many stages may be tried.
    """
    structure = model.structure
    value_key, slope_key = jax.random.split(key)
    kernel = structure._kernel
    count = len(structure.names)
    width = words.width()
    span = ceil_div(n, GROUPS * width)
    shape = (1 if structure.coherent else 2, count, GROUPS + 1, span)
    size = span * width

    def sample(p: Array, q: Array) -> tuple[Mean, Array, Array, SplittingDetails]:
        fixed_p, fixed_q = stop_gradient((p, q))
        log_last = jnp.where(
            prepared.last, jnp.log(jnp.stack([fixed_p, fixed_q], axis=1).ravel()), 0.0
        ).sum()
        end = _descend(
            value_key, kernel, fixed_p, fixed_q, shape, log_last, as_count("max_levels", max_levels)
        )
        states = end.population.rails[0, :, 1:]
        log_weight = end.population.log_weight[1:]
        others = end.population.alive[1:] & ~prepared.kernel.fails(
            states.reshape(count, -1)
        ).reshape(GROUPS, span)
        exact = prepared.walk.total(fixed_p, fixed_q)
        log_factor = jnp.where(exact > 0, jnp.log(exact), 0.0)
        moments = Moments.of_logs(log_weight + jnp.log(words.count(others)) - log_factor)
        high = jnp.where(exact > 0, 1.0, np.inf)
        trials = max(size / _STATES_PER_LINE, 1.0)
        alive = words.count(end.population.alive[1:])
        logs = Moments.of(log_weight + jnp.log(alive), alive > 0)
        mean: Mean = PopulationMean(
            moments, log_factor, jnp.log(exact), 0.0, high, trials, logs=logs
        )

        total = exact + moments.value * jnp.exp(log_factor)
        unseen = (log_last > jnp.log(1e-3 * total)) & (
            end.log_rarest + np.log(GROUPS * size) < np.log(0.1)
        )
        status = worst(
            when(end.stage < 1, Status.LEVEL_CAP),
            when(unseen, Status.OUT_OF_RANGE),
            jnp.where(prepared.walk.roots[-1] > 0, underflow(total, p, q), 0),
        )
        examined = min(
            ceil_div(birnbaum.affordable(kernel, 4 * count, 8 * n), GROUPS * width), span
        )
        log_weights = jnp.where(words.unpack(others[:, :examined]), log_weight[:, None], -np.inf)
        sampled = (
            states[..., :examined].reshape(count, -1),
            log_weights.ravel() + np.log(span / examined / GROUPS),
        )
        mean = birnbaum.with_slope(
            mean, p, known.slopes, q, slope_key, kernel, prepared.walk, *sampled
        )
        return mean, status, end.attempts, SplittingDetails(end.levels, exact, end.shares)

    mean, status, attempts, details = at_times(model, times, sample)
    n_evals = jnp.sum(attempts) * float((GROUPS + 1) * size)
    return from_summary("splitting", mean, n_evals, status=jnp.max(status), details=details)
