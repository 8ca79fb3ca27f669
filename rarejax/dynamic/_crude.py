"""Crude simulation: the share of paths that fail, or the mean of their times to failure.

In the long run, each path is looked at once, at a random time after a warm-up.
"""

from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import ArrayLike, Key, Times
from rarejax.dynamic.model import DynamicTree
from rarejax.dynamic.sampling import run


@estimator(DynamicTree)
def crude(
    key: Key,
    model: DynamicTree,
    n: int,
    *,
    measure: str = "unreliability",
    times: Times | None = None,
    warm_up: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Estimate:
    """Estimate a measure of a dynamic fault tree by plain simulation.

    It takes any tree and any laws. It is the method for the MTTF of a tree whose events are not all
    repaired, and a check on the others where failure is not rare.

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

    Returns:
        An `Estimate` with no `details`, whose `n_evals` counts steps. The status is `NO_HITS` if no
        path failed, and `STEP_CAP` if the steps ran out. For the MTTF it is `INFINITE` if a path
        never fails or a life has no variance, and `OUT_OF_RANGE` if the logic cannot rule out that
        some path would never fail.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> unit = rj.BasicEvent(rj.dist.Uniform(0.0, 20.0), dormancy=0)
        >>> tree = rj.DynamicTree(rj.spare("a", "b", "c"), unit)
        >>> result = rj.dynamic.crude(jax.random.key(0), tree, 10_000, measure="mttf")
        >>> print(f"{result.value:.0f}")
        30

    References:
        Ruijters, E. and Stoelinga, M. (2015). Fault tree analysis: a survey of the
        state-of-the-art in modeling, analysis and tools. Computer Science Review 15-16.
    """
    return run.estimate("crude", key, model, n, run.Task(measure, times, warm_up, max_steps, None))


def plan(key: Key, model: DynamicTree, goal: Goal, options: Options) -> Plan:
    return run.plan("crude", model, goal, options)


METHOD = Method(crude, plan)
