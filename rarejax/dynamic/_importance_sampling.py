"""Importance sampling by forced failures (Lewis and Böhm, 1984).

Splitting cannot make one failure within a short mission more frequent. Forcing can: the failure is
drawn from a law under which it is sure to come in time. With Y the reward of a path, p its natural
density and q the one from which it is drawn,

    estimate = mean of Y p / q.

The departures from the source are these:

- It forces the next transition, whichever that is. Here each path forces a set of events that can
  fail the top, drawn from the decision diagram of a static relaxation (`sampling.relaxation`).
- q is the mixture over all such sets, which the diagram sums exactly (`sampling.plans`).
- An event is forced in its cumulative hazard, so it may have any law. It is forced early if others
  must follow it, and late if it would be repaired (`sampling.forcing`).
- With repair, forcing aims at a horizon that is itself drawn (`sampling.horizons`).
"""

from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator, with_prepared
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import ArrayLike, Key, Times
from rarejax.core.validation import as_count
from rarejax.dynamic.model import DynamicTree
from rarejax.dynamic.sampling import run
from rarejax.dynamic.sampling.relaxation import Guide, guide_of

GUIDE_NODES = 200_000
"""Tuned: each path makes five passes over the diagram, which at this size take a millisecond."""


def prepare(model: DynamicTree, *, max_nodes: int = GUIDE_NODES) -> Guide:
    """Build the decision diagram from which `importance_sampling` draws the events to force.

    It serves any numbers and any measure.

    Args:
        model: The tree.
        max_nodes: The most nodes that the diagram may have.

    Returns:
        The value for the option `prepared`.
    """
    return guide_of(model.logic, as_count("max_nodes", max_nodes))


@estimator(DynamicTree, prepare, consumed=("max_nodes",))
def importance_sampling(
    key: Key,
    model: DynamicTree,
    n: int,
    *,
    measure: str = "unreliability",
    times: Times | None = None,
    warm_up: ArrayLike | None = None,
    max_steps: int | None = None,
    max_nodes: int = GUIDE_NODES,
    prepared: Guide | None = None,
) -> Estimate:
    """Estimate a measure of a dynamic fault tree by forcing the events of a cut set to fail.

    Its cost does not grow as failure becomes rarer. It takes any laws, with or without repair. It
    gives the MTTF if every event is repaired, which is when that is long beside their lives.

    Args:
        key: A JAX random key.
        model: The tree.
        n: The number of independent paths.
        measure: `"unreliability"`, `"mttf"` or `"unavailability"`.
        times: Times at which to give the unreliability or the unavailability, with every event as
            new at time 0. Each has a run of its own.
        warm_up: The time after which the long run is taken to have begun. It is chosen from the
            laws by default.
        max_steps: The most steps of a path. By default it is ten times what is foreseen.
        max_nodes: The most nodes that the decision diagram may have.
        prepared: The result of `importance_sampling.prepare`. By default it is made here.

    Returns:
        An `Estimate` with no `details`, whose `n_evals` counts steps. The status is `NO_HITS` if no
        path failed, `COLLAPSED` if a few weights carry the estimate, `STEP_CAP` if the steps ran
        out, `INFINITE` if a law has no variance and the measure is not at a time, and `PRECISION`
        if the floating-point type is too coarse.

    Examples:
        A unit with a cold spare, whose exact unreliability is 1.67e-13.

        >>> import jax
        >>> import rarejax as rj
        >>> unit = rj.BasicEvent(rj.dist.Weibull(2.0, 1000.0), dormancy=0)
        >>> tree = rj.DynamicTree(rj.spare("a", "b"), unit, time=1)
        >>> result = rj.dynamic.importance_sampling(jax.random.key(0), tree, 50_000)
        >>> print(f"{result.value:.1e}")
        1.7e-13

    References:
        Lewis, E. E. and Böhm, F. (1984). Monte Carlo simulation of Markov unreliability models.
        Nuclear Engineering and Design 77(1).
    """
    task = run.Task(measure, times, warm_up, max_steps, prepared)
    return run.estimate("importance_sampling", key, model, n, task)


def plan(key: Key, model: DynamicTree, goal: Goal, options: Options) -> Plan:
    options = with_prepared(importance_sampling, model, options)
    return run.plan("importance_sampling", model, goal, options)


METHOD = Method(importance_sampling, plan)
