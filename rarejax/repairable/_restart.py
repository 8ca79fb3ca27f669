"""RESTART (Villén-Altamirano and Villén-Altamirano, 1991), for highly dependable systems.

The symbols are those of J. Villén-Altamirano's slides, "Asymptotic Analysis of RESTART Estimators
in Highly Dependable Systems". Thresholds T_1 < ... < T_M on an importance function Phi define
nested sets C_i = {Phi >= T_i} around the rare set A. A trajectory that enters C_i is continued in
R_i trials. Each retrial ends when it leaves C_i, and only the original goes on. With

    r_i = R_1 R_2 ... R_i,

the estimator of P = Pr{A} is (the slide "Description of RESTART (I)")

    P = N_A / (r_M N),

where N_A counts the events in A of all trials, and N the events of the originals alone. The rule
that splits and kills the trials is `rarejax.simulation.restart.split_or_kill`.

The departures from the source are these:

- A need not lie within C_M, since a failure may come from a lower level. So each event in A has the
  weight 1 / r_i of the level that it came from, and the sum of those replaces N_A / r_M.
- For the unavailability, N_A and N add up the events' durations instead of counting them.
- The originals are many independent replications instead of one long run, which gives the error.
- The source reschedules non-exponential times at each threshold by rejection, and gives up after 50
  attempts. Here every residual time is drawn exactly, given the age (`simulators.gsmp`).
- The default Phi also uses the rates (`importance_function`), and a pilot run sets the T_i and the
  R_i (`pilot`, `simulation.thresholds`).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rarejax.core.arrays import is_concrete, next_power_of_two, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import worst
from rarejax.core.types import AnyArray, ArrayLike, Float, Key, Numbers, Times
from rarejax.core.user.function import take_option
from rarejax.core.validation import as_count, as_float, one_of, require
from rarejax.repairable import planning, stack_sizes
from rarejax.repairable.importance_function import IMPORTANCE_NAMES, Importance, user_argument
from rarejax.repairable.lane_counts import count_lanes
from rarejax.repairable.model import Repairable
from rarejax.repairable.preparation import (
    LevelOptions,
    SamplerSetup,
    checked_setup,
    prepare_sampler,
)
from rarejax.repairable.runs import Prepared, estimate_by_runs, prepare_runs
from rarejax.repairable.sampling import run_sampler
from rarejax.repairable.simulators.select import simulator_for
from rarejax.simulation.restart import RestartDiagnostics, simulate_restart
from rarejax.simulation.restart_details import RestartDetails
from rarejax.simulation.sums import Sums
from rarejax.simulation.thresholds import Thresholds

# Tuned: a block runs for this many lengths of a replication, so that the retrials of the last ones
# are a small part of it, but for at most this many times the usual steps. See `planning`.
_PATHS_PER_BLOCK = 4
_MOST_USUAL_BLOCKS = 8
# Tuned: the fewest lanes that a block of long replications gets.
_FEWEST_LANES = 32


def prepare(
    model: Repairable,
    *,
    measure: str = "unavailability",
    times: Times | None = None,
    importance: Importance = "auto",
    thresholds: Numbers | None = None,
    retrials: Numbers | None = None,
    warm_up: ArrayLike | None = None,
    window: ArrayLike | None = None,
) -> Prepared:
    """Set the thresholds and the retrials of `restart` or `splitting` by a pilot run.

    The pilot uses a fixed key and is not counted in `n_evals`. Estimates stay unbiased with a
    result that was made for other values of the model's numbers.

    Args:
        model: The system, best with concrete numbers.
        measure: `"unavailability"`, `"mtbf"`, `"mdt"`, `"mttf"`, `"unreliability"` or
            `"expected_failures"`.
        times: Times at which to give the unavailability, the unreliability or the expected number
            of failures, with every unit new at time 0. Each has a run of its own.
        importance: The importance function: `"auto"`, `"remaining"`, `"fraction"`, or a JAX
            function of the vector of the numbers of failed units.
        thresholds: Increasing values of the importance function. The pilot sets them by default.
        retrials: The whole number of trials from each of the `thresholds`, or one number for all.
            The pilot sets them by default.
        warm_up: The time that is left out at the start of a window. It is chosen from the laws by
            default. Giving it, or `window`, turns regenerative cycles off.
        window: The time that is counted in each window. By default it is at least four warm-ups.

    Returns:
        The value for the option `prepared`.
    """
    if callable(importance):
        importance = take_option("importance", importance, user_argument(model))
    else:
        one_of("importance", importance, IMPORTANCE_NAMES)
    T = None if thresholds is None else _as_thresholds(thresholds)
    R = None if retrials is None else _as_retrials(retrials, T)
    level_options = LevelOptions(importance, T, R)
    for_one_run = partial(
        prepare_sampler, warm_up=warm_up, window=window, level_options=level_options
    )
    return prepare_runs(for_one_run, model, measure, times)


def _as_thresholds(given: Numbers) -> Float[AnyArray, " thresholds"]:
    T = as_float("thresholds", given)
    is_list = T.ndim == 1 and len(T) > 0
    if not is_list or (is_concrete(T) and not np.all(np.diff(T) > 0)):
        raise ModelError(
            "thresholds must be a list of increasing values of the importance function."
        )
    return T


def _as_retrials(
    given: Numbers, T: Float[AnyArray, " thresholds"] | None
) -> Float[AnyArray, " thresholds"]:
    R = as_float("retrials", given)
    if T is None or R.shape not in ((), T.shape):
        raise ModelError(
            "retrials needs thresholds=, and must be one number or one for each threshold."
        )
    rule = "a whole number of at least 1"
    require("Each number of retrials", R, lambda R: (R >= 1) & (R % 1 == 0), rule)
    return R + np.zeros(T.shape)


@estimator(
    Repairable,
    prepare,
    consumed=("importance", "thresholds", "retrials", "warm_up", "window"),
    functions={"importance": user_argument},
)
def restart(
    key: Key,
    model: Repairable,
    n: int,
    *,
    measure: str = "unavailability",
    times: Times | None = None,
    importance: Importance = "auto",
    thresholds: Numbers | None = None,
    retrials: Numbers | None = None,
    warm_up: ArrayLike | None = None,
    window: ArrayLike | None = None,
    lanes: int | None = None,
    stack: int | None = None,
    max_steps: int | None = None,
    prepared: Prepared | None = None,
) -> Estimate:
    """Estimate a measure of a repairable system by RESTART.

    A trajectory that rises through the threshold T_i of an importance function is continued in R_i
    trials. Each retrial ends when it falls below T_i again, and only the original goes on. A
    failure from above T_i counts with the weight `1 / (R_1 ... R_i)`. The cost of a given relative
    error grows only as `(1 - ln P)^2`, for a probability P.

    Use it where failure takes many moderately rare steps, above all in a busy system or with long
    queues. It cannot make a single failure more frequent, so for a step rarer than about 1e-5, or
    for repair times with very heavy tails, use `importance_sampling`.

    Args:
        key: A JAX random key.
        model: The system.
        n: The number of independent cycles, missions or windows, not counting their retrials.
        measure: `"unavailability"`, `"mtbf"`, `"mdt"`, `"mttf"`, `"unreliability"` or
            `"expected_failures"`.
        times: Times at which to give the unavailability, the unreliability or the expected number
            of failures, with every unit new at time 0. Each has a run of its own.
        importance: The importance function. `"auto"` is the log of an approximate probability of
            going on to fail. `"remaining"` rises as fewer failures are needed to complete a cut
            set, and `"fraction"` is the largest failed fraction of a cut set. It may also be a JAX
            function from the vector of the numbers of failed units of each type to one number.
        thresholds: The T_i, as increasing values of that function above its value when every unit
            works. A pilot run sets them by default.
        retrials: The R_i, as a whole number for each of the `thresholds` or one for all. A pilot
            run sets them by default.
        warm_up: The time that is left out at the start of a window. It is chosen from the laws by
            default. Giving it, or `window`, turns regenerative cycles off.
        window: The time that is counted in each window. By default it is at least four warm-ups.
        lanes: How many trials are advanced at once. The default suits the device.
        stack: How many saved states may wait for their trials. The default is 32 for each lane.
        max_steps: How often one block may advance its trajectories. By default it is about a
            hundred times as often as it should need to.
        prepared: The result of `restart.prepare` for the same measure, which stands in for the five
            options from `importance` to `window`. Pass it under `jit` or `grad`.

    Returns:
        An `Estimate` whose `n_evals` counts the events of all trials. Its `details` has the
        `thresholds`, the `retrials`, the `level_probabilities`, the `gain` over crude simulation
        and the inefficiency factors `f_T`, `f_R` and `f_V_f_O`. A curve or a mean down time has
        several runs, and no `details`. The status is `NO_HITS` if the
        system never failed, and `COLLAPSED` if a few replications carry the estimate or a type that
        should matter has hardly failed. It is `STACK_FULL` or `STEP_CAP` if the stack or the steps
        ran out, `INFINITE` if a law lacks a mean or a variance that is needed, and `PRECISION` if
        the floating-point type is too coarse.

    Examples:
        One of five units must work, and they share a crew. The exact unavailability is 1.14e-8.

        >>> import jax
        >>> import rarejax as rj
        >>> life = rj.dist.Exponential(0.01)
        >>> repair = rj.dist.Exponential(1.0)
        >>> model = rj.Repairable.from_groups(5, 1, life, repair, crews=1)
        >>> result = rj.repairable.restart(jax.random.key(0), model, 400_000)
        >>> print(f"{result.value:.0e}")
        1e-08

    References:
        Villén-Altamirano, M. and Villén-Altamirano, J. (1991). RESTART: a method for accelerating
        rare event simulations. Proceedings of the 13th International Teletraffic Congress.

        Villén-Altamirano, M. and Villén-Altamirano, J. (2002). Analysis of RESTART simulation:
        theoretical basis and sensitivity study. European Transactions on Telecommunications 13(4).

        Villén-Altamirano, J. (2014). Asymptotic optimality of RESTART estimators in highly
        dependable systems. Reliability Engineering and System Safety 130.
    """
    sample = partial(_run, n=n, lanes=lanes, stack=stack, max_steps=max_steps)
    return estimate_by_runs(sample, key, model, measure, times, prepared)


def _run(
    key: Key,
    model: Repairable,
    setup: SamplerSetup,
    measure: str,
    *,
    n: int,
    lanes: int | None,
    stack: int | None,
    max_steps: int | None,
) -> Estimate:
    setup = checked_setup(setup, model, measure, needs_levels=True)
    assert setup.levels is not None
    model = setup.simulated(model)
    if lanes is None:
        lanes = stack_sizes.default_lanes(model, setup.committor, n)
    lanes = as_count("lanes", lanes)
    capacity = stack_sizes.default_capacity(lanes) if stack is None else as_count("stack", stack)

    def simulate(
        model: Repairable, key: Key, size: int, setup: SamplerSetup, *, scored: bool
    ) -> tuple[Sums, RestartDiagnostics]:
        assert setup.levels is not None and setup.committor is not None
        Phi = setup.levels.importance_function(model, setup.committor, setup.scheme)
        T = setup.levels.edges
        r = setup.levels.cumulative_retrials
        # The sums' reward is N_A / r_M, and their time is N. `run_sampler` takes the ratio.
        return simulate_restart(
            key,
            simulator_for(model, setup.scheme, scored=scored, importance=Phi),
            setup.scheme,
            Thresholds(T, r, evenly_spaced=setup.levels.is_grid),
            replications=size,
            lanes=lanes,
            capacity=capacity,
            max_steps=setup.step_cap(max_steps, size / lanes),
        )

    block_size = stack_sizes.most_replications(setup.scheme, lanes)
    run, status = run_sampler(
        simulate, key, model, setup, n=n, block_size=block_size, expected_shares=setup.shares
    )
    details = RestartDetails(
        setup.levels.edges,
        setup.levels.cumulative_retrials,
        run.diagnostics.events_per_cell,
        run.diagnostics.failures,
        stop_gradient(run.summary),
    )
    status = worst(status, run.diagnostics.status)
    return from_summary("restart", run.summary, run.events, status=status, details=details)


def plan(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    """Plan blocks that keep the lanes full of trials, with fewer lanes for long replications."""
    options, model, setup, runs = planning.prepare(restart, model, goal, options)
    path_events = planning.as_events(setup.path_events)
    total_events = planning.as_events(setup.total_events)
    lanes = count_lanes(model, setup.committor)
    most_steps = _MOST_USUAL_BLOCKS * planning.usual_steps(model)
    steps = np.clip(_PATHS_PER_BLOCK * path_events, planning.CTMC_STEPS, most_steps)
    n = planning.block_size(
        lanes=lanes, steps=steps, path_events=path_events, total_events=total_events
    )
    plan = Plan("restart", options, n, evals_per_n=runs * total_events)
    if "lanes" in options or "stack" in options:
        # The user's sizes would not grow with the block.
        plan = replace(plan, grows=False)
    if setup.path_events > planning.LONG_PATH:
        # Retrials come in bursts. So take the geometric mean of the number of originals, which are
        # always there, and the mean number of all trials.
        trials = next_power_of_two(n * np.sqrt(total_events / path_events))
        options = {"lanes": min(lanes, max(trials, _FEWEST_LANES)), **options}
        plan = replace(plan, options=options, growing_options=("lanes",))
    return plan


METHOD = Method(restart, planning.within_budget("restart", plan))
