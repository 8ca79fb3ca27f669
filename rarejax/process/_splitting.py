"""Multilevel splitting with adaptive levels (Cérou and Guyader, 2007).

The probability is a product of the chances of reaching each level from the one before,

    P ≈ (N_1 / N) (N_2 / N) ... (N_K / N),

and its error comes from the ancestry of the failures (Chan and Lai, 2013). The engine, with our
departures from the source, is `rarejax.simulation.adaptive_levels`.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from rarejax.core.arrays import ceil_div, next_power_of_two
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, is_incurable, when
from rarejax.core.types import AnyArray, Float, Key
from rarejax.core.validation import as_count
from rarejax.process.estimation import sample
from rarejax.process.model import Process
from rarejax.process.options import check_function, importance_tracer
from rarejax.process.pilot.survey import Survey
from rarejax.process.planning import block_plan, ended_by, planner, prepared_on_host, trial
from rarejax.process.preparation import Preparation, checked, purpose, step_cap
from rarejax.process.scores import Parameters
from rarejax.process.simulator import Setup, Simulator, has_fault
from rarejax.simulation.adaptive_levels import LevelDiagnostics, simulate_adaptive_levels
from rarejax.simulation.sums import Sums

# Derived: a quarter passes each level, so this many reach 1e-150, and leave room for plateaus.
_MAX_LEVELS = 256
# Derived: a larger `n` is run as several populations, which bounds the memory.
_LARGEST_POPULATION = 2**16
# Tuned: the driver's populations have at least so many paths, and so many for each factor of e in
# the answer. Some tens of the ancestors then have descendants that fail.
_SMALLEST_POPULATION = 2048
_PATHS_PER_NAT = 48


class Levels(eqx.Module):
    """The levels of a run of `splitting`. Those of a pooled run are its first block's.

    Attributes:
        levels: The value of the importance function that each stage had to reach, which is infinite
            for failure itself. Stages that were not needed have 0.
        level_probabilities: The share of each stage's paths that did so.
    """

    levels: Float[AnyArray, " stages"]
    level_probabilities: Float[AnyArray, " stages"]


def prepare(model: Process, *, importance: Callable[..., Any] | None = None) -> Any:
    """Learn an importance function from a pilot, unless one is given.

    If the model's numbers are traced, no pilot can run, and the levels follow `-g`.

    Args:
        model: The process.
        importance: That of the estimator.

    Returns:
        The value to pass as `prepared`.
    """
    traced = model.traced()
    prepared = prepared_on_host(_prepared, traced, "probability", None, importance is not None)
    return prepared or Preparation(purpose("splitting", traced, "probability"))


def _prepared(survey: Survey, has_importance: bool) -> Preparation:
    made_for = purpose("splitting", survey.model, "probability")
    if survey.solution is None:
        return Preparation(made_for)
    return Preparation(
        made_for,
        chance=None if has_importance else survey.chance,
        stride=np.array(survey.solution.stride, np.int32),
        rare_shares=survey.solution.rare_shares,
    )


def _simulate(
    _: Parameters, key: Key, size: int, setup: Setup, max_levels: int, *, scored: bool
) -> tuple[Sums, LevelDiagnostics]:
    simulator = Simulator(setup, scored=scored)
    return simulate_adaptive_levels(
        key, simulator, setup.scheme, size=size, max_levels=max_levels, halts=has_fault
    )


@estimator(Process, prepare, functions={"importance": importance_tracer})
def splitting(
    key: Key,
    model: Process,
    n: int,
    *,
    importance: Callable[..., Any] | None = None,
    max_levels: int = _MAX_LEVELS,
    max_steps: int | None = None,
    prepared: Any = None,
) -> Estimate:
    """Estimate the probability of failure by splitting paths at levels that are found on the way.

    It is unbiased for any importance function, even one that takes few values, and needs only its
    order. It is slower than `restart`, since every path runs to its end, but it needs no pilot, and
    so suits a model that is traced by `jit` or `vmap`. It cannot help if one rare draw causes the
    failure.

    Args:
        key: A JAX random key.
        model: The process.
        n: The number of paths in each stage.
        importance: A function of the state that grows as failure nears. It takes `args` like the
            model's own, and also the keyword `steps_left` if it has that parameter. By default one
            is learned.
        max_levels: The most stages.
        max_steps: The steps after which a path counts as endless, as in `crude`.
        prepared: The result of `splitting.prepare`.

    Returns:
        An `Estimate`, whose `details` are its `Levels`. Its status is `COLLAPSED` if the failures
        descend from a few paths, and `LEVEL_CAP` if the stages run out.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> noise = rj.dist.Normal(0.0, 0.4359)
        >>> ar1 = rj.Process(lambda x, z: 0.9 * x + z, 0.0, noise, lambda x: 5.5 - x, steps=200)
        >>> print(f"{rj.process.splitting(jax.random.key(0), ar1, 50_000).value:.0e}")
        3e-06

    References:
        F. Cérou and A. Guyader (2007), Adaptive multilevel splitting for rare event analysis,
        Stochastic Analysis and Applications.

        H. P. Chan and T. L. Lai (2013), A general theory of particle filters in hidden Markov
        models and some applications, Annals of Statistics.
    """
    traced = model.traced()
    prepared = checked(prepared, "splitting", traced, "probability")
    cap = step_cap(traced, prepared.course, max_steps)
    follows = prepared.chance if importance is None else check_function("importance", importance)
    setup = Setup(traced, "probability", None, prepared.stride, cap, follows)
    stages = as_count("max_levels", max_levels)
    run = sample(_simulate, key, setup, prepared, n, stages, block_size=_LARGEST_POPULATION)
    populations = ceil_div(n, _LARGEST_POPULATION)
    levels = Levels(run.diagnostics.levels / populations, run.diagnostics.shares / populations)
    # The stages that were not run may hold nearly all of the failures.
    unbounded = run.without_upper_end(run.diagnostics.unfinished)
    return unbounded.estimate(
        "splitting", when(run.diagnostics.unfinished, Status.LEVEL_CAP), levels
    )


def plan(survey: Survey, goal: Goal, options: Options) -> Plan:
    if goal.measure != "probability":
        raise ModelError(
            f"splitting gives only the measure 'probability', not {goal.measure!r}. Use 'restart'."
        )
    n = _SMALLEST_POPULATION
    prepared = options.get("prepared")
    if prepared is None:
        prepared = _prepared(survey, options.get("importance") is not None)
        if survey.solution is not None:
            nats = math.ceil(-survey.solution.log_probability)
            n = max(next_power_of_two(_PATHS_PER_NAT * nats), n)
    options = {**options, "prepared": prepared}
    first = trial(survey, splitting, options, n)
    if is_incurable(first.status):
        return ended_by(first)
    return block_plan(splitting, options, n, first.n_evals / n)


METHOD = Method(splitting, planner("splitting", plan))
