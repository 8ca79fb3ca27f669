"""Splitting on the creation process (Murray, Cancela and Rubino, 2013). It needs no cut sets.

Components are decided gradually, over stages 0 = t_0 < t_1 < ... < t_m = 1 (`stages`).
With F_k the event that the system may still fail at stage t_k,

    Q = Π P(F_k | F_(k-1)).

States outside F_k are dropped, and copies of the rest take their places. A copy goes on
independently of its original, so the estimate does not rest on a Markov chain's having mixed.

We depart from the paper in five ways:

- It is for networks. A second bit for each component extends it to structures with negations.
- A Metropolis move renews the copies (`renewal`). Without it, a large vote over unequal components
  would keep the members that it happened to have early, when all were about equally likely.
- The population is in independent groups, and the error is their scatter.
- One more group, which is not counted, chooses the stages, so that adapting them adds no bias.
- A cut set can dominate at t = 1 and yet be too rare to survive a middle stage. So the likeliest
  ones are searched for, their probability is computed exactly, and only the remainder is sampled.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import trees
from rarejax.core.arrays import ceil_div, stop_gradient
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator, with_prepared
from rarejax.core.genealogy import PopulationMean
from rarejax.core.moments import Moments
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.summary import Mean
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, StatusCode, Times, UInt
from rarejax.core.validation import as_count
from rarejax.structure import dominant_cut_sets, missed_cut_sets
from rarejax.structure.circuit import Kernel, compile_gates
from rarejax.structure.diagram import Walk
from rarejax.structure.dominant_cut_sets import Costs, Cube
from rarejax.structure.structure import analysis_of
from rarejax.system import birnbaum, bitsliced, exact_part
from rarejax.system.creation_process import Descent, descend
from rarejax.system.model import System
from rarejax.system.planning import block_plan, number_of_times
from rarejax.system.times import at_times, representative_probabilities, underflow_status

# Tuned: more groups give a steadier error, and larger ones are less likely to die out. Checked on
# the `splitting` cells of the calibration matrix, as is the driver's least population.
_GROUPS = 16
_LEAST_BLOCK = 2**15

# Tuned: about how many final states descend from one ancestor, and so count as one trial. Without
# it, the interval on the rare form of the tree das9601 misses a remainder that is seldom met.
_STATES_PER_ANCESTOR = 64

# Tuned: the list of dominant cut sets may end too soon if its last one is this fraction of Q. Such
# sets are taken to be lost if, at some stage, so few states were expected to hold one.
_FRACTION_THAT_MATTERS = 1e-3
_FEWEST_EXPECTED_HOLDERS = 0.1

# Tuned: with negations, a population that finds less than this fraction of the exact part has been
# misled. Sets beyond the list are then taken to matter down to a far smaller fraction of Q, since
# there may be thousands. Checked on the sequences of the reactor models in `bench.event_trees`.
_LEAST_FRACTION_FOUND = 0.1
_FRACTION_THAT_MATTERS_IF_MISLED = 1e-6

# Tuned: renewal adds a third to the compile time, and the variance that it removes grows with the
# order of the cut sets. Checked on the votes and trees of `bench.stress`.
_LEAST_ORDER_FOR_RENEWAL = 5

_LEVELS_IN_A_BUDGET = 200  # The number of levels is unknown, so `max_evals` is met only roughly.
_LEAST_BUDGETED_BLOCK = 1024
_NANOSECONDS_PER_COMPONENT = 20  # The rough cost of a sample, which only sizes the blocks.


class DominantCutSets(eqx.Module):
    """The cut sets whose probability is computed exactly.

    Attributes:
        walk: The diagram of their union.
        kernel: That union as a circuit, by which checkpoints know this preparation.
        last: The literals of the least likely one, if the list may go on, and otherwise none.
        cubes: Their literals, by which a state is known to be in their union.
        renews: Whether the states are to be renewed.
    """

    walk: Walk
    kernel: Kernel
    last: Bool[AnyArray, " literals"]
    cubes: Int[AnyArray, "cubes longest"]
    renews: bool = eqx.field(static=True)

    @staticmethod
    def stacked(members: "Sequence[DominantCutSets]") -> "DominantCutSets":
        """Those of several structures with the same components, along a first axis."""
        components = len(members[0].last) // 2
        return DominantCutSets(
            walk=Walk.stacked([each.walk for each in members]),
            kernel=trees.repeated(members[0].kernel, len(members)),  # Only checkpoints read it.
            last=np.stack([each.last for each in members]),
            cubes=exact_part.stacked_tables(components, [each.cubes for each in members]),
            renews=any(each.renews for each in members),
        )


class SplittingDetails(eqx.Module):
    """How a run of `splitting` went.

    Attributes:
        levels: The number of stages.
        known: The exact probability of the dominant cut sets, which is a lower bound.
        level_probabilities: The fraction of the pilot group that survived each of the first 128
            stages, and then NaN.
    """

    levels: Int[Array, "*times"]
    known: Float[Array, "*times"]
    level_probabilities: Float[Array, "*times 128"]


class _AtOneTime(NamedTuple):
    mean: Mean
    status: StatusCode
    passes: Int[Array, ""]
    """How often the whole population was evaluated."""
    details: SplittingDetails


def prepare(model: System, *, times: Times | None = None) -> DominantCutSets:
    """Find the likeliest cut sets, for `prepared=`. Any choice leaves the estimate unbiased.

    Args:
        model: The system. If its numbers are traced, the smallest cut sets are taken.
        times: The times of the curve. The sets are those of the middle one.
    """
    analysis = analysis_of(model.structure)
    components = len(analysis.names)
    costs = dominant_cut_sets.costs_of(*representative_probabilities(model, times))

    def search() -> DominantCutSets:
        found = analysis.dominant_cut_sets(costs, dominant_cut_sets.MOST_CUBES)
        unfinished_at = None
        if not analysis.coherent:
            found, unfinished_at = missed_cut_sets.completed(analysis.gates, costs, found)
        kept, diagram = exact_part.as_many_as_fit(
            found, lambda cubes: exact_part.union(components, cubes)
        )
        list_may_go_on = kept and (
            len(kept) < len(found) or len(found) == dominant_cut_sets.MOST_CUBES
        )
        last_cube = unfinished_at or (kept[-1] if list_may_go_on else ())
        last = np.isin(np.arange(2 * components), last_cube)
        return DominantCutSets(
            walk=diagram.walk,
            kernel=compile_gates(exact_part.union(components, kept)),
            last=last,
            cubes=exact_part.as_table(components, kept),
            renews=_needs_renewal(kept, costs),
        )

    return analysis.memoized("splitting", costs, search)


def _needs_renewal(cubes: Sequence[Cube], costs: Costs) -> bool:
    """Whether the list ends among long cut sets that are about equally likely."""
    if not cubes:
        return True
    middle = costs[list(cubes[len(cubes) // 2])]
    last = costs[list(cubes[-1])]
    is_flat = np.exp(middle.sum() - last.sum()) > _FRACTION_THAT_MATTERS
    unlikely_members = np.sum(last > np.log(2))
    return bool(is_flat and unlikely_members >= _LEAST_ORDER_FOR_RENEWAL)


def _exact_part_plus_remainder(
    known: Float[Array, ""],
    in_remainder: UInt[Array, "groups words"],
    alive: UInt[Array, "groups words"],
    log_weight: Float[Array, " groups"],
) -> PopulationMean:
    """Each group's estimate of the remainder is its weight times its number of states there."""
    # The observations are in units of the exact part. One that was missed is taken to be no larger.
    log_unit = jnp.where(known > 0, jnp.log(known), 0.0)
    remainders = Moments.of_logs(log_weight + jnp.log(bitsliced.count(in_remainder)) - log_unit)
    group_size = alive.shape[-1] * bitsliced.width()
    survivors = bitsliced.count(alive)
    return PopulationMean(
        remainders,
        log_factor=log_unit,
        log_offset=jnp.log(known),
        low=0.0,
        high=jnp.where(known > 0, 1.0, np.inf),
        trials=max(group_size / _STATES_PER_ANCESTOR, 1.0),
        logs=Moments.of(log_weight + jnp.log(survivors), survivors > 0),
    )


def _may_have_lost_cut_sets(
    descent: Descent, log_last: Float[Array, ""], value: Float[Array, ""], population: int
) -> Bool[Array, ""]:
    """Whether cut sets beyond the list, as likely as its last, matter and could not survive."""
    matters = log_last > jnp.log(_FRACTION_THAT_MATTERS * value)
    log_holders = descent.log_least_presence + np.log(population)
    return matters & (log_holders < np.log(_FEWEST_EXPECTED_HOLDERS))


def _is_misled(
    log_found: Float[Array, ""],
    known: Float[Array, ""],
    last: Bool[AnyArray, " literals"],
    log_last: Float[Array, ""],
) -> Bool[Array, ""]:
    """Whether the population has missed even the exact part, while the list of that may go on.

    With negations, a state can seem able to fail only because some component is still open to being
    both failed and working. Such states may crowd out all the others, and then die.
    """
    matters = last.any() & (log_last > jnp.log(_FRACTION_THAT_MATTERS_IF_MISLED * known))
    return matters & (log_found < jnp.log(_LEAST_FRACTION_FOUND * known))


@estimator(System, prepare)
def splitting(
    key: Key,
    model: System,
    n: int,
    *,
    times: Times | None = None,
    max_levels: int = 2000,
    prepared: DominantCutSets | None = None,
) -> Estimate:
    """Estimate a very small probability of failure, for any structure, by multilevel splitting.

    A population of states starts with every component possibly failed, and the components are
    decided in stages until they have their true probabilities. At each stage, the states in which
    the system can no longer fail are replaced by copies of the others. The likeliest cut sets are
    taken exactly, so only the remainder is sampled. It needs no list of all the cut sets and no
    diagram, so it is the method for large trees and networks. Where failure is common, `crude` is
    quicker.

    Args:
        key: A JAX random key.
        model: The system.
        n: The size of the population, rounded up to whole words. At 1e-30 it needs about 30,000.
        times: Times at which to give the probability, instead of the model's `time`.
        max_levels: How many stages may be tried.
        prepared: The result of `splitting.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate`, whose `details` give the number of `levels`, their `level_probabilities`, and
        the `known` exact part. Its status is `COLLAPSED` if the population was too small,
        `LEVEL_CAP` if the stages ran out, and `OUT_OF_RANGE` if cut sets that matter may have been
        lost. Its gradient is NaN for a component whose probability is exactly 0 or 1.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> voter = rj.System(rj.at_least(4, range(8)), 1e-5)
        >>> result = rj.system.splitting(jax.random.key(0), voter, 30_000)
        >>> print(f"{result.value:.0e}")
        7e-19

    References:
        L. Murray, H. Cancela and G. Rubino (2013), A splitting algorithm for network reliability
        estimation, IIE Transactions 45(2), 177-189.
    """
    assert prepared is not None
    max_levels = as_count("max_levels", max_levels)
    value_key, gradient_key = jax.random.split(key)
    kernel = analysis_of(model.structure).kernel
    components = len(model.structure.names)

    width = bitsliced.width()
    words = ceil_div(n, _GROUPS * width)
    group_size = words * width
    outcomes = 1 if model.structure.coherent else 2
    shape = (outcomes, components, 1 + _GROUPS, words)

    gradient_states = birnbaum.affordable_states(kernel, 4 * components, 8 * n)
    gradient_words = min(ceil_div(gradient_states, _GROUPS * width), words)

    def at_probabilities(
        p: Float[Array, " components"], q: Float[Array, " components"]
    ) -> _AtOneTime:
        fixed_p, fixed_q = stop_gradient((p, q))
        log_literals = jnp.log(jnp.stack([fixed_p, fixed_q], axis=1).ravel())
        log_last = jnp.where(prepared.last, log_literals, 0.0).sum()
        descent = descend(
            value_key, kernel, fixed_p, fixed_q, shape, log_last, max_levels, renews=prepared.renews
        )

        # At stage 1 every survivor is a failed state. The pilot group is left out.
        failed = descent.population.states[0, :, 1:]
        alive = descent.population.alive[1:]
        log_weight = descent.population.log_weight[1:]
        in_exact_part = exact_part.in_any_cube(prepared.cubes, failed.reshape(components, -1))
        in_remainder = alive & ~in_exact_part.reshape(alive.shape)
        known = prepared.walk.total(fixed_p, fixed_q)
        mean: Mean = _exact_part_plus_remainder(known, in_remainder, alive, log_weight)

        value = known + mean.moments.value * jnp.exp(mean.log_factor)
        lost = _may_have_lost_cut_sets(descent, log_last, value, _GROUPS * group_size)
        if not model.structure.coherent:
            found = bitsliced.count(alive & ~in_remainder)
            log_found = jax.nn.logsumexp(log_weight + jnp.log(found)) - np.log(_GROUPS)
            lost |= _is_misled(log_found, known, prepared.last, log_last)
        has_cut_sets = prepared.walk.roots[-1] > 0
        status = worst(
            when(descent.stage < 1, Status.LEVEL_CAP),
            when(lost, Status.OUT_OF_RANGE),
            jnp.where(has_cut_sets, underflow_status(value, p, q), 0),
        )

        # The gradient examines the first words of each group, which stand for all of them.
        examined = failed[..., :gradient_words].reshape(components, -1)
        counted = bitsliced.unpack(in_remainder[:, :gradient_words])
        log_weights = jnp.where(counted, log_weight[:, None], -np.inf).ravel()
        log_weights += np.log(words / gradient_words / _GROUPS)
        mean = birnbaum.with_gradient(
            mean,
            p,
            exact_part.importances,
            q,
            gradient_key,
            kernel,
            prepared.walk,
            examined,
            log_weights,
        )
        details = SplittingDetails(descent.levels, known, descent.survival_by_level)
        return _AtOneTime(mean, status, descent.attempts + descent.tuning.moves, details)

    run = at_times(model, times, at_probabilities)
    n_evals = jnp.sum(run.passes) * float((1 + _GROUPS) * group_size)
    return from_summary(
        "splitting", run.mean, n_evals, status=jnp.max(run.status), details=run.details
    )


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    options = with_prepared(splitting, model, options)
    nanoseconds = _NANOSECONDS_PER_COMPONENT * len(model.structure.names)
    full = block_plan(splitting, options, nanoseconds, _LEAST_BLOCK)
    n = full.n
    if goal.max_evals is not None:
        affordable = goal.max_evals // (_LEVELS_IN_A_BUDGET * number_of_times(full.options))
        n = min(n, max(affordable, _LEAST_BUDGETED_BLOCK))
    # Before stream 3, a population could lose the leading cut set of a tree with negations.
    sound_since = 1 if analysis_of(model.structure).coherent else 3
    # A population that the driver cut down to fit a budget would collapse.
    return replace(full, n=n, evals_per_n=None, sound_since=sound_since)


METHOD = Method(splitting, plan)
