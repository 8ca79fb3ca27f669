"""Crude simulation, by the regenerative method (Crane and Iglehart, 1975).

If Y_k is the time spent down in the k-th of n independent cycles, and alpha_k is its length,

    U = (Y_1 + ... + Y_n) / (alpha_1 + ... + alpha_n).

The other measures are the like ratios and means of `simulation.replication`. A system that has no
regeneration points, or too few, is run in independent windows instead (see `warm_up`).
"""

from functools import partial

from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import worst
from rarejax.core.types import ArrayLike, Key, Times
from rarejax.repairable import planning, stack_sizes
from rarejax.repairable.lane_counts import count_lanes
from rarejax.repairable.model import Repairable
from rarejax.repairable.preparation import SamplerSetup, checked_setup, prepare_sampler
from rarejax.repairable.runs import Prepared, estimate_by_runs, prepare_runs
from rarejax.repairable.sampling import run_sampler
from rarejax.repairable.simulators.select import simulator_for
from rarejax.simulation.restart import RestartDiagnostics, simulate_crude
from rarejax.simulation.sums import Sums


def prepare(
    model: Repairable,
    *,
    measure: str = "unavailability",
    times: Times | None = None,
    warm_up: ArrayLike | None = None,
    window: ArrayLike | None = None,
) -> Prepared:
    """Choose between cycles, missions and windows for `crude`.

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
    return prepare_runs(
        partial(prepare_sampler, warm_up=warm_up, window=window), model, measure, times
    )


@estimator(Repairable, prepare, consumed=("warm_up", "window"))
def crude(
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
    """Estimate a measure of a repairable system by plain simulation.

    It is the method for a system that fails often, and a check on the others. Its cost grows as the
    reciprocal of the probability, so do not use it if failure takes over about 1e5 events.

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
        prepared: The result of `crude.prepare` for the same measure. Pass it under `jit` or `grad`.

    Returns:
        An `Estimate` with no `details`, whose `n_evals` counts events. The status is `NO_HITS` if
        the system never failed, `COLLAPSED` if it did so too seldom for an error or a slow repair
        that should matter has hardly been seen, `STEP_CAP` if the
        steps ran out, `INFINITE` if a law lacks a mean or a variance that is needed, and
        `PRECISION` if the floating-point type is too coarse.

    Examples:
        Two units share a crew. The exact unavailability is 0.2.

        >>> import jax
        >>> import rarejax as rj
        >>> life = rj.dist.Exponential(0.5)
        >>> repair = rj.dist.Exponential(1.0)
        >>> model = rj.Repairable.from_groups(2, 1, life, repair, crews=1)
        >>> result = rj.repairable.crude(jax.random.key(0), model, 10_000)
        >>> print(f"{result.value:.1f}")
        0.2

    References:
        Crane, M. A. and Iglehart, D. L. (1975). Simulating stable stochastic systems: III.
        Regenerative processes and discrete-event simulations. Operations Research 23(1).
    """
    sample = partial(_run, n=n, max_steps=max_steps)
    return estimate_by_runs(sample, key, model, measure, times, prepared)


def _run(
    key: Key, model: Repairable, setup: SamplerSetup, measure: str, *, n: int, max_steps: int | None
) -> Estimate:
    setup = checked_setup(setup, model, measure)
    model = setup.simulated(model)
    lanes = stack_sizes.default_lanes(model, None, n)

    def simulate(
        model: Repairable, key: Key, size: int, setup: SamplerSetup, *, scored: bool
    ) -> tuple[Sums, RestartDiagnostics]:
        return simulate_crude(
            key,
            simulator_for(model, setup.scheme, scored=scored),
            setup.scheme,
            replications=size,
            lanes=lanes,
            max_steps=setup.step_cap(max_steps, size / min(lanes, size)),
        )

    block_size = stack_sizes.most_replications(setup.scheme, lanes)
    # A rare, slow repair that the run has not seen may hold much of a long-run average.
    shares = setup.shares if setup.committor is not None and setup.scheme.is_steady_state else 0.0
    run, status = run_sampler(
        simulate,
        key,
        model,
        setup,
        n=n,
        block_size=block_size,
        expected_shares=shares,
        unweighted=True,
    )
    status = worst(status, run.diagnostics.status)
    return from_summary("crude", run.summary, run.events, status=status)


def plan(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    """Plan blocks that keep the lanes full for the usual number of steps."""
    options, model, setup, runs = planning.prepare(crude, model, goal, options)
    path_events = planning.as_events(setup.path_events)
    total_events = planning.as_events(setup.total_events)
    n = planning.block_size(
        lanes=count_lanes(model, None),
        steps=planning.steps_to_fit_path(path_events, planning.usual_steps(model)),
        path_events=path_events,
        total_events=total_events,
    )
    return Plan("crude", options, n, evals_per_n=runs * total_events)


METHOD = Method(crude, planning.within_budget("crude", plan))
