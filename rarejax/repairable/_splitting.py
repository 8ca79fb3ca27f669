"""Fixed-effort splitting (Garvels, 2000).

Each stage runs N trajectories from the states in which the last stage reached its threshold. If N_k
of those of stage k reach the next one, the probability of reaching the m-th is estimated by

    (N_1 / N) (N_2 / N) ... (N_m / N).

Here that product is the weight of all that happens in the next stage, so the same run gives the
time spent down or the number of failures, and the length of a replication. The stages are run by
`rarejax.simulation.fixed_effort.simulate_fixed_effort`, and their thresholds are among RESTART's.

The error comes from the ancestry of the trajectories within the one run (Chan and Lai, 2013), and
not from repeating it. That rule is `rarejax.simulation.fixed_effort.ancestor_groups`.
"""

from functools import partial

import numpy as np

from rarejax.core.arrays import next_power_of_two
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.types import Array, ArrayLike, Bool, Key, Numbers, Times
from rarejax.repairable import planning
from rarejax.repairable._restart import prepare
from rarejax.repairable.cut_set_approximation import failure_depth
from rarejax.repairable.importance_function import Importance, user_argument
from rarejax.repairable.lane_counts import count_lanes
from rarejax.repairable.model import Repairable
from rarejax.repairable.preparation import SamplerSetup, checked_setup
from rarejax.repairable.runs import Prepared, estimate_by_runs
from rarejax.repairable.sampling import run_sampler
from rarejax.repairable.simulators.select import simulator_for
from rarejax.simulation.fixed_effort import simulate_fixed_effort
from rarejax.simulation.sums import Sums

# A small population often dies out or descends from few ancestors, and a large one makes a block
# slow. These are checked on the problems of tests/problems/repairable.py that use splitting.
# Tuned: about this many of a population should pass its hardest threshold.
_SURVIVORS = 32
_LARGEST_POPULATION = 2**18
# Tuned: the smallest population, of long replications and, as a multiple of the lanes, of short.
_SMALLEST_LONG_POPULATION = 256
_SMALLEST_POPULATION_IN_LANES = 8


@estimator(
    Repairable,
    prepare,
    consumed=("importance", "thresholds", "warm_up", "window"),
    functions={"importance": user_argument},
)
def splitting(
    key: Key,
    model: Repairable,
    n: int,
    *,
    measure: str = "unavailability",
    times: Times | None = None,
    importance: Importance = "auto",
    thresholds: Numbers | None = None,
    warm_up: ArrayLike | None = None,
    window: ArrayLike | None = None,
    max_steps: int | None = None,
    prepared: Prepared | None = None,
) -> Estimate:
    """Estimate a measure of a repairable system by fixed-effort splitting.

    Each stage runs `n` trajectories until they reach the next threshold of an importance function
    or their replication ends. The next stage draws its `n` starting states from those that reached
    it, so the work cannot explode if the thresholds are poorly placed.

    It suits the same systems as `restart`, and usually costs more, because a trajectory that falls
    back runs on to the end of its replication.

    Args:
        key: A JAX random key.
        model: The system.
        n: The number of trajectories in each stage. It should be many times the reciprocal of the
            probability of passing the hardest threshold.
        measure: `"unavailability"`, `"mtbf"`, `"mdt"`, `"mttf"`, `"unreliability"` or
            `"expected_failures"`.
        times: Times at which to give the unavailability, the unreliability or the expected number
            of failures, with every unit new at time 0. Each has a run of its own.
        importance: The importance function. `"auto"` is the log of an approximate probability of
            going on to fail. `"remaining"` rises as fewer failures are needed to complete a cut
            set, and `"fraction"` is the largest failed fraction of a cut set. It may also be a JAX
            function from the vector of the numbers of failed units of each type to one number.
        thresholds: Increasing values of that function at which a stage may end. Those that are
            passed too easily are skipped. A pilot run sets them by default.
        warm_up: The time that is left out at the start of a window. It is chosen from the laws by
            default. Giving it, or `window`, turns regenerative cycles off.
        window: The time that is counted in each window. By default it is at least four warm-ups.
        max_steps: How often one block may advance its trajectories. By default it is about a
            hundred times as often as it should need to.
        prepared: The result of `splitting.prepare` for the same measure, which stands in for the
            four options from `importance` to `window`. Pass it under `jit` or `grad`.

    Returns:
        An `Estimate` with no `details`, whose `n_evals` counts events. The status is `NO_HITS` if
        the population died out, and `COLLAPSED` if it descends from a few ancestors or a type that
        should matter has hardly failed. It is `STEP_CAP` if the steps ran out, `INFINITE` if a law
        lacks a mean or a variance that is needed, and `PRECISION` if the floating-point type is too
        coarse.

    Examples:
        One of five units must work, and they share a crew. The exact unavailability is 1.14e-8.

        >>> import jax
        >>> import rarejax as rj
        >>> life = rj.dist.Exponential(0.01)
        >>> repair = rj.dist.Exponential(1.0)
        >>> model = rj.Repairable.from_groups(5, 1, life, repair, crews=1)
        >>> result = rj.repairable.splitting(jax.random.key(0), model, 200_000)
        >>> print(f"{result.value:.0e}")
        1e-08

    References:
        Garvels, M. J. J. (2000). The splitting method in rare event simulation. PhD thesis,
        University of Twente.

        Chan, H. P. and Lai, T. L. (2013). A general theory of particle filters in hidden Markov
        models and some applications. The Annals of Statistics 41(6).
    """
    sample = partial(_run, n=n, max_steps=max_steps)
    return estimate_by_runs(sample, key, model, measure, times, prepared)


def _run(
    key: Key, model: Repairable, setup: SamplerSetup, measure: str, *, n: int, max_steps: int | None
) -> Estimate:
    setup = checked_setup(setup, model, measure, needs_levels=True)
    model = setup.simulated(model)

    def simulate(
        model: Repairable, key: Key, size: int, setup: SamplerSetup, *, scored: bool
    ) -> tuple[Sums, Bool[Array, ""]]:
        assert setup.levels is not None and setup.committor is not None
        Phi = setup.levels.importance_function(model, setup.committor, setup.scheme)
        return simulate_fixed_effort(
            key,
            simulator_for(model, setup.scheme, scored=scored, importance=Phi),
            setup.scheme,
            setup.levels.thresholds,
            size=size,
            max_steps=setup.step_cap(max_steps),
        )

    run, status = run_sampler(
        simulate, key, model, setup, n=n, block_size=n, expected_shares=setup.shares
    )
    unfinished = run.diagnostics
    status = worst(status, when(unfinished, Status.STEP_CAP))
    return from_summary("splitting", run.summary, run.events, status=status)


def plan(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    """Plan populations that are large enough to pass their hardest threshold."""
    options, model, setup, runs = planning.prepare(splitting, model, goal, options)
    assert setup.levels is not None
    r = setup.levels.cumulative_retrials
    path_events = planning.as_events(setup.path_events)

    # RESTART's number of retrials is about the reciprocal of the probability of a threshold.
    most_retrials = np.max(r[1:] / r[:-1])
    enough_to_pass = next_power_of_two(min(_SURVIVORS * most_retrials, _LARGEST_POPULATION))
    if path_events > planning.LONG_PATH:
        smallest = _SMALLEST_LONG_POPULATION
    else:
        lanes = count_lanes(model, setup.committor)
        smallest = _SMALLEST_POPULATION_IN_LANES * lanes

    # A trajectory of a late stage must undo about half the failures before its replication ends.
    stages = 1 + np.log(r[-1]) / 2
    events = path_events * stages * failure_depth(model) / 2
    return Plan("splitting", options, max(enough_to_pass, smallest), evals_per_n=runs * events)


METHOD = Method(splitting, planning.within_budget("splitting", plan))
