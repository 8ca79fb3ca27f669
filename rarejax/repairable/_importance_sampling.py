"""Importance sampling by an approximation of the zero-variance measure (L'Ecuyer and Tuffin, 2011).

Let V(x) be the probability that the state x leads to system failure before every unit works again.
If each transition x -> y of probability p(x, y) were drawn with the probability

    q(x, y) = p(x, y) V(y) / V(x),

every cycle would fail, and its likelihood ratio L, the product of the p / q, would be constant. An
approximation of V biases the failures towards the cut sets that matter, however unequal the rates
and however high the redundancy. With Y the time spent down in a cycle and alpha its length,

    U = mean of (Y L) over biased cycles / mean of alpha over natural cycles.

The departures from the source are these:

- It approximates V by the likeliest paths to failure. Here V comes from small Markov chains, or
  from a decision diagram (`committor`). Unlike a likeliest path, they count the many tries that
  quick units get within one slow repair.
- q is mixed with a defensive law, in case V is wrong (`simulators.change_of_measure`).
- It treats Markov chains without a clock. In a mission, each event is forced to come before the end
  (`simulators.ctmc`). For other laws, failures are forced into the repairs in progress
  (`simulators.forcing`), unless only the means matter (`insensitivity`).

For a Markov chain, q is drawn from in `simulators.ctmc.CtmcSimulator._draw_event`. The cycles are
run by `measure_specific.simulate_biased_cycles`.
"""

from functools import partial

import jax.numpy as jnp

from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.types import Array, ArrayLike, Bool, Float, Key, Times
from rarejax.repairable import planning
from rarejax.repairable.committor.groups import GroupCommittor
from rarejax.repairable.committor.structure import StructureCommittor
from rarejax.repairable.host_summary import summarise_on_host
from rarejax.repairable.insensitivity import has_twin
from rarejax.repairable.lane_counts import count_lanes
from rarejax.repairable.mean_rates import load, mean_rates
from rarejax.repairable.measure_specific import simulate_biased_cycles
from rarejax.repairable.model import Repairable
from rarejax.repairable.preparation import (
    SamplerSetup,
    checked_setup,
    prepare_by_means,
    prepare_sampler,
)
from rarejax.repairable.runs import Prepared, estimate_by_runs, prepare_runs
from rarejax.repairable.sampling import run_sampler
from rarejax.repairable.simulators.select import simulator_for
from rarejax.simulation.lanes import safe_divide
from rarejax.simulation.replication import POINT_UNAVAILABILITY
from rarejax.simulation.sums import Sums

# Tuned: a lane runs up to this many replications in turn, so that few lanes idle while the longest
# finishes. A window cannot share a lane, since it needs a random start of its own.
_REPLICATIONS_PER_LANE = 64
# Tuned: cycles differ so widely in length that a lane should run this many, as long as that leaves
# this many lanes. A block has at least the product of the two, however long its cycles are.
_FEWEST_CYCLES_PER_LANE = 8
_FEWEST_LANES = 64
# Tuned: the steps of a block. They are few, since each cycle says so much. See `planning`.
_USUAL_STEPS = 64
# Tuned: a block has this many missions or windows for its error, unless each has this many events.
_FEWEST_MISSIONS = 128
_LONG_MISSION = 5000
# Tuned: in a mission or a window, the biased cycles are thinned until they take this many times the
# work of the natural path, or until a replication has this few of them. Checked on the missions of
# tests/problems/stress/repairable.py.
_BIASED_TO_NATURAL_WORK = 4.0
_FEWEST_BIASED_CYCLES = 4.0
# Tuned: the committors of one time scale keep their coverage while repair times are within this
# factor, as in the "logic" and "policy" problems of tests/problems/repairable.py.
_WIDEST_RANGE = 100.0
# Derived: the fewest sweeps of `committor.groups`, each of which follows a path one event further.
_MOST_EVENTS_IN_REPAIR = 100.0


def prepare(
    model: Repairable,
    *,
    measure: str = "unavailability",
    times: Times | None = None,
    warm_up: ArrayLike | None = None,
    window: ArrayLike | None = None,
) -> Prepared:
    """Approximate each state's probability of leading to failure, for `importance_sampling`.

    Estimates stay unbiased with a result that was made for other values of the model's numbers.

    Args:
        model: The system, best with concrete numbers.
        measure: `"unavailability"`, `"mtbf"`, `"mdt"`, `"mttf"`, `"unreliability"` or
            `"expected_failures"`.
        times: Times at which to give the unavailability, the unreliability or the expected number
            of failures, with every unit new at time 0. Each has a run of its own.
        warm_up: The time that is left out at the start of a window. It is chosen from the laws by
            default. Giving it, or `window`, turns regenerative cycles off.
        window: The time that is counted in each window. By default it is at least four warm-ups.

    Returns:
        The value for the option `prepared`.
    """

    def for_one_run(model: Repairable, measure: str) -> SamplerSetup:
        as_given = partial(
            prepare_sampler, measure=measure, warm_up=warm_up, window=window, steers=True
        )
        if has_twin(model, measure) and warm_up is None and window is None:
            return prepare_by_means(as_given, model)
        return as_given(model)

    return prepare_runs(for_one_run, model, measure, times)


def _cycle_events(
    model: Repairable, setup: SamplerSetup
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """About how many events a natural cycle takes, and how many a biased one."""
    committor = setup.committor
    assert committor is not None
    natural = jnp.minimum(2 * jnp.exp(load(model)), setup.path_events)
    # A biased cycle lasts through the slowest repair that has a part in the failure.
    has_part = jnp.minimum(setup.shares * model._failures_to_fail, 1.0)
    duration = jnp.max(safe_divide(has_part, committor.repair_rate))
    unit_rate = committor.failure_rate @ model._units_at_risk_when_new
    return natural, natural + setup.failures_needed + 2 * unit_rate * duration


def _partner_probability(model: Repairable, setup: SamplerSetup) -> Float[Array, ""]:
    """The fraction of the natural cycles that get a biased one beside them."""
    if setup.scheme.regenerative:
        return jnp.ones(())
    natural, biased = _cycle_events(model, setup)
    for_balance = _BIASED_TO_NATURAL_WORK * natural / biased
    for_enough_cycles = _FEWEST_BIASED_CYCLES * natural / setup.path_events
    return jnp.minimum(jnp.maximum(for_balance, for_enough_cycles), 1.0)


@staged
def _work_ratio(model: Repairable, setup: SamplerSetup) -> Float[Array, ""]:
    """The events of a replication with its biased cycles, over those without."""
    natural, biased = _cycle_events(model, setup)
    if setup.scheme.measure == POINT_UNAVAILABILITY:
        # There is a biased cycle for each halving of the time, with a step for each further one.
        halvings = jnp.log2(2 + model.time * jnp.max(mean_rates(model).repair))
        return 1 + halvings * (biased + halvings / 2) / setup.path_events
    return 1 + _partner_probability(model, setup) * biased / natural


def _misses_time_scales(model: Repairable, setup: SamplerSetup) -> Bool[Array, ""]:
    """Whether a committor that knows one time scale is steering a system that has several.

    That happens if the numbers were traced when it was made, or if no better one fitted.
    """
    committor = setup.committor
    assert committor is not None
    if model.repair is None or type(committor) not in (GroupCommittor, StructureCommittor):
        return jnp.zeros((), bool)
    differ_widely = committor.repair_rate.max() > _WIDEST_RANGE * committor.repair_rate.min()
    if model.structure is None and not model._has_queue:
        # Such groups are independent, and their chains count as many tries as they have sweeps.
        return differ_widely & (setup.repair_events > _MOST_EVENTS_IN_REPAIR)
    return differ_widely


@estimator(Repairable, prepare, consumed=("warm_up", "window"))
def importance_sampling(
    key: Key,
    model: Repairable,
    n: int,
    *,
    measure: str = "unavailability",
    times: Times | None = None,
    warm_up: ArrayLike | None = None,
    window: ArrayLike | None = None,
    max_steps: int | None = None,
    prepared: Prepared | None = None,
) -> Estimate:
    """Estimate a measure of a repairable system by importance sampling.

    From each moment at which every unit works, one cycle is steered towards failure and weighted by
    its likelihood ratio, and one runs naturally to measure time. The steering multiplies the
    probability of each event by an approximate probability that it leads on to system failure.

    It is by far the fastest method for a system in which every unit works most of the time, however
    rare each failure is and however widely the repair times differ. Use `restart` instead if some
    unit is nearly always down, if failure comes through a long queue of mixed types, or if it takes
    more than about seven failures within overlapping repairs whose times are not exponential.

    Args:
        key: A JAX random key.
        model: The system.
        n: The number of independent cycles, missions or windows.
        measure: `"unavailability"`, `"mtbf"`, `"mdt"`, `"mttf"`, `"unreliability"` or
            `"expected_failures"`.
        times: Times at which to give the unavailability, the unreliability or the expected number
            of failures, with every unit new at time 0. Each has a run of its own.
        warm_up: The time that is left out at the start of a window. It is chosen from the laws by
            default. Giving it, or `window`, turns regenerative cycles off.
        window: The time that is counted in each window. By default it is at least four warm-ups.
        max_steps: How often one block may advance its trajectories. By default it is about a
            hundred times as often as it should need to.
        prepared: The result of `importance_sampling.prepare` for the same measure. Pass it under
            `jit` or `grad`.

    Returns:
        An `Estimate` with no `details`, whose `n_evals` counts events. The status is `NO_HITS` if
        the system never failed, `COLLAPSED` if a few weights carry the estimate, `STEP_CAP` if the
        steps ran out, `OUT_OF_RANGE` if the repair times differ more than the preparation allowed
        for, `INFINITE` if a law lacks a mean or a variance that is needed, and
        `PRECISION` if the floating-point type is too coarse.

    Examples:
        One of five units must work, and they share a crew. The exact unavailability is 1.14e-8.

        >>> import jax
        >>> import rarejax as rj
        >>> life = rj.dist.Exponential(0.01)
        >>> repair = rj.dist.Exponential(1.0)
        >>> model = rj.Repairable.from_groups(5, 1, life, repair, crews=1)
        >>> result = rj.repairable.importance_sampling(jax.random.key(0), model, 10_000)
        >>> print(f"{result.value:.0e}")
        1e-08

    References:
        L'Ecuyer, P. and Tuffin, B. (2011). Approximating zero-variance importance sampling in a
        reliability setting. Annals of Operations Research 189.

        Goyal, A., Shahabuddin, P., Heidelberger, P., Nicola, V. F. and Glynn, P. W. (1992). A
        unified framework for simulating Markovian models of highly dependable systems. IEEE
        Transactions on Computers 41(1).
    """
    sample = partial(_run, n=n, max_steps=max_steps)
    return estimate_by_runs(sample, key, model, measure, times, prepared)


def _run(
    key: Key, model: Repairable, setup: SamplerSetup, measure: str, *, n: int, max_steps: int | None
) -> Estimate:
    setup = checked_setup(setup, model, measure, needs_committor=True)
    model = setup.simulated(model)
    most_lanes = count_lanes(model, setup.committor)

    def simulate(
        model: Repairable, key: Key, size: int, setup: SamplerSetup, *, scored: bool
    ) -> tuple[Sums, Bool[Array, ""]]:
        assert setup.committor is not None
        lanes = min(size, most_lanes)
        if setup.scheme.regenerative:
            lanes = min(lanes, max(size // _FEWEST_CYCLES_PER_LANE, _FEWEST_LANES))
        cycles = simulate_biased_cycles(
            key,
            simulator_for(model, setup.scheme, scored=scored, demand_guide=setup.demand_guide),
            setup.scheme,
            setup.committor,
            defensive_weight=setup.defensive_weight,
            partner_probability=_partner_probability(model, setup),
            replications=size,
            lanes=lanes,
            max_steps=setup.step_cap(max_steps, size / lanes * _work_ratio(model, setup)),
        )
        return cycles.sums, cycles.unfinished

    block_size = most_lanes * (1 if setup.scheme.is_window else _REPLICATIONS_PER_LANE)
    run, status = run_sampler(
        simulate, key, model, setup, n=n, block_size=block_size, forces_failures=True
    )
    unfinished = run.diagnostics
    status = worst(
        status,
        when(unfinished, Status.STEP_CAP),
        when(_misses_time_scales(model, setup), Status.OUT_OF_RANGE),
    )
    return from_summary("importance_sampling", run.summary, run.events, status=status)


def plan(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    """Plan short blocks, in which each natural cycle has a biased one beside it."""
    options, model, setup, runs = planning.prepare(importance_sampling, model, goal, options)
    path_events = planning.as_events(setup.path_events)
    total_events = planning.as_events(path_events * _work_ratio(model, setup))
    n = planning.block_size(
        lanes=count_lanes(model, setup.committor),
        steps=_USUAL_STEPS,
        path_events=path_events,
        total_events=total_events,
    )
    if setup.scheme.regenerative:
        n = max(n, _FEWEST_CYCLES_PER_LANE * _FEWEST_LANES)
    elif total_events < _LONG_MISSION:
        n = max(n, _FEWEST_MISSIONS)
    # In stream 1 the committors knew one time scale, and most runs missed a part of the answer.
    sound_since = 2 if summarise_on_host(model, setup.scheme.measure).is_stiff else 1
    return Plan(
        "importance_sampling", options, n, evals_per_n=runs * total_events, sound_since=sound_since
    )


METHOD = Method(importance_sampling, planning.within_budget("importance_sampling", plan))
