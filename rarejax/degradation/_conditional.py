"""Conditional Monte Carlo (Borodina and Lukashenko, section 2, after Asmussen and Kroese, 2006).

Let the K - M exposed stages have one continuous law, with the survival function sf_T. Each is as
likely as any other to be the longest, so let that be the last, and integrate it out. With the sum
S_{M,K-1} and the maximum R_{M,K-1} of the others (equations 5 and 4),

    p_F = (K - M) E[sf_T(max(V - S_{M,K-1}, R_{M,K-1}))].                           (equation 3)

The estimator is the mean of N samples of that (equation 6), and `log_equation_6` is one of them.
It suits heavy tails, with which one long stage explains a failure.

We depart from the paper in four ways.

- The shock is twisted. The paper draws V from its own law, but the earliest shocks carry most of
  p_F, and so most of the variance. We draw V from about its law given failure, and multiply each
  sample by the likelihood ratio.
- The stages may be unequal. Then no symmetry gives the factor K - M, and we sum one term for each
  stage being the longest (`longest_stage_terms`).
- The shock may be integrated out instead, as p_F = E[F_V(S)] (`log_given_stages`). That suits a
  shock whose coming early is the rare part, where equation 3 gains little.
- A pilot (`pilot`) chooses between the two integrands, and refuses a run that is too short for its
  integrand. With light tails, equation 6 is otherwise far too low and shows no sign of it.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import fusion_barrier, stop_gradient
from rarejax.core.elementary import LOG_2, log_sum_exp
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import check_model, estimator
from rarejax.core.gradients import nan_gradient
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.staged import staged
from rarejax.core.types import AnyArray, Array, Bool, Float, Key
from rarejax.degradation import pilot
from rarejax.degradation.estimation import Observations, estimate_measure
from rarejax.degradation.model import Degradation, failure_event
from rarejax.degradation.pilot import LongestStageTerms, PilotResult
from rarejax.degradation.planning import block_plan, prepared_options
from rarejax.degradation.preparation import Preparation, as_preparation, prepare_twists, set_up
from rarejax.degradation.splitting_tree import Factors, grow_trees, no_splitting
from rarejax.degradation.stages import SumVersusShock, apply_by_row, is_constant
from rarejax.degradation.twisting import (
    Twist,
    draw_failures,
    draw_shocks,
    draw_shocks_given_failure,
)
from rarejax.dist.base import Distribution

# Up to this many rows are added one by one, which XLA fuses into what follows.
_MOST_UNROLLED_ROWS = 16


def log_equation_6(
    event: SumVersusShock, T: Float[Array, "stages-1 samples"], V: Float[Array, " samples"]
) -> Float[Array, " samples"]:
    """The log of each term of equation 6, from the times `T` of all the stages but the last."""
    F_T = event.groups[0].law
    K_minus_M = event.size
    S, R = _sum_and_max(T)
    needed = fusion_barrier(jnp.maximum(V - event.offset - S, R))
    return math.log(K_minus_M) + F_T.logsf(needed)


def _sum_and_max(
    T: Float[Array, "rows samples"],
) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
    if not 0 < len(T) <= _MOST_UNROLLED_ROWS:
        return T.sum(0), T.max(0, initial=-np.inf)
    S = T[0]
    R = T[0]
    for row in T[1:]:
        S = S + row
        R = jnp.maximum(R, row)
    return S, R


def longest_stage_terms(
    event: SumVersusShock, T: Float[Array, "stages samples"], V: Float[Array, " samples"]
) -> LongestStageTerms:
    """The terms sf_j(max(V - S_j, R_j)) for unequal stages, where S_j and R_j leave out stage j.

    Any rule that names one stage of each sample the longest keeps the sum unbiased. We count each
    stage's length from its median, so that a long stage of little spread does not hide the rest.
    """
    # The barrier keeps XLA from folding the quantile function into a constant.
    log_half = jax.lax.optimization_barrier(jnp.full((event.size, 1), -LOG_2))
    medians: Float[AnyArray, "#stages 1"] = 0.0
    share_one_law = len(event.groups) == 1 and not event.groups[0].law.batch_shape
    if not share_one_law:
        medians = apply_by_row(stop_gradient(event.groups), "ilogsf", log_half)
    lengths = T - medians
    is_longest = fusion_barrier(jnp.arange(event.size)[:, None] == jnp.argmax(lengths, axis=0))

    # The longest of the others is the longest of all, but for that stage itself. This keeps the
    # cost linear in the number of stages.
    second_longest = jnp.where(is_longest, -np.inf, lengths).max(0)
    R = jnp.where(is_longest, second_longest, lengths.max(0)) + medians
    # Subtracting the longest stage from the total would lose the digits of the others.
    S = jnp.where(is_longest, jnp.where(is_longest, 0.0, T).sum(0), T.sum(0) - T)

    needed = fusion_barrier(jnp.maximum(V - event.offset - S, R))
    log_probability = fusion_barrier(apply_by_row(event.groups, "logsf", needed))
    return LongestStageTerms(log_probability, needed, is_longest)


def log_given_other_stages(
    event: SumVersusShock, T: Float[Array, "rows samples"], V: Float[Array, " samples"]
) -> Float[Array, " samples"]:
    """The log integrand with the longest stage integrated out. Equal stages leave out one row."""
    if len(T) < event.size:
        return log_equation_6(event, T, V)
    return log_sum_exp(longest_stage_terms(event, T, V).log_probability, axis=0)


def log_given_stages(
    event: SumVersusShock, T: Float[Array, "stages samples"]
) -> Float[Array, " samples"]:
    """log F_V(S), the log integrand with the shock integrated out."""
    return event.shock.logcdf(fusion_barrier(T.sum(0) + event.offset))


def prepare(model: Degradation) -> Preparation:
    """Tabulate the twist of the shock, and judge both integrands of `conditional` on a pilot.

    The pilot has a fixed key, and the result is memoized. A traced model is prepared within every
    call, so pass `prepared=` in a loop under `jit` or `grad`. A preparation of a model with other
    numbers leaves the estimate unbiased, but its status then describes that other model.

    Args:
        model: The stages and the shock.

    Returns:
        The value for `prepared=`. Its `variances` are the relative variances of one sample, with
        the longest stage and with the shock integrated out.

    Examples:
        >>> import rarejax as rj
        >>> model = rj.Degradation(rj.dist.Lomax(2.0), rj.dist.Uniform(1e4, 2e4), count=5)
        >>> of_stage, of_shock = rj.degradation.conditional.prepare(model).variances
        >>> bool(of_stage < 1 < of_shock)
        True
    """
    return set_up(_with_pilot, check_model("prepare", model, Degradation))


def _with_pilot(model: Degradation) -> Preparation:
    preparation = prepare_twists(model)
    if preparation.twist is None:
        return preparation
    return replace(preparation, **_run_pilot(model, preparation.twist)._asdict())


@staged
def _run_pilot(model: Degradation, twist: Twist) -> PilotResult:
    event = failure_event(model)
    failures = draw_failures(jax.random.key(0), event, twist, pilot.PILOT_FAILURES)
    terms = longest_stage_terms(event, failures.times, failures.shock)
    return pilot.summarise(event, failures, terms, log_given_stages(event, failures.times))


def _integrating_stage(
    model: Degradation, factors: Factors, twist: Twist | None, key: Key, trees: int
) -> Observations:
    assert twist is not None
    stages_key, shock_key = jax.random.split(key)
    share_one_law = isinstance(model.stages, Distribution)
    event, T = grow_trees(stages_key, model, factors, trees, skip_last_stage=share_one_law)
    log_likelihood_ratio, V = draw_shocks(shock_key, event, stop_gradient(twist), T.shape[1])
    return Observations(log_given_other_stages(event, T, V) + log_likelihood_ratio, V)


def _integrating_shock(model: Degradation, factors: Factors, key: Key, trees: int) -> Observations:
    stages_key, shock_key = jax.random.split(key)
    event, T = grow_trees(stages_key, model, factors, trees)
    log_probability = log_given_stages(event, T)
    if is_constant(model.shock):
        # F_V is then a step, and its gradient along the paths would be a silent zero.
        log_probability = nan_gradient(log_probability, event)
    V = draw_shocks_given_failure(shock_key, model.shock, log_probability)
    return Observations(log_probability, V)


def estimate_at_leaves(
    method: str,
    key: Key,
    model: Degradation,
    n: int,
    *,
    measure: str,
    integrate: str,
    preparation: Preparation,
    factors: Factors,
) -> Estimate:
    """The mean of the integrand over the leaves of `n` trees. For `conditional` each has one."""
    integrand = pilot.choose_integrand(model, preparation, integrate)

    def draw(key: Key, trees: int) -> Observations:
        on_stage = partial(_integrating_stage, model, factors, preparation.twist, key, trees)
        on_shock = partial(_integrating_shock, model, factors, key, trees)
        if isinstance(integrand, int):
            return on_stage() if integrand == pilot.STAGE else on_shock()
        # The pilot's numbers are traced here, so both integrands are compiled.
        return loops.cond(integrand == pilot.STAGE, on_stage, on_shock)

    out_of_range: Bool[AnyArray, ""] = False
    if preparation.twist is not None:
        undersampled = jnp.asarray(pilot.is_undersampled(preparation, n))[integrand]
        out_of_range = undersampled | ~preparation.twist.trusted
    return estimate_measure(
        method,
        draw,
        key,
        model,
        n,
        measure,
        leaves=math.prod(factors),
        preparation=preparation,
        out_of_range=out_of_range,
    )


@estimator(Degradation, prepare=prepare)
def conditional(
    key: Key,
    model: Degradation,
    n: int,
    *,
    measure: str = "probability",
    integrate: str = "auto",
    prepared: Preparation | None = None,
) -> Estimate:
    """Estimate p = P(S >= V), or a measure of the cycle, by conditional Monte Carlo.

    With k identically distributed stages, it draws k - 1 of them, with the sum S' and the maximum
    R', and averages

        k * sf(max(V - S', R')).

    This is equation 6 of Borodina and Lukashenko. Unlike the paper, it draws V by importance
    sampling, takes unequal stages, and can integrate out the shock instead of the longest stage.

    Use it where one long stage or an early shock explains a failure, as with heavy tails. Where a
    failure needs several long stages, as with light tails, use `importance_sampling`.

    Args:
        key: A JAX random key.
        model: The stages and the shock.
        n: The number of independent samples.
        measure: `"probability"`, or for a model from `Degradation.from_process` also
            `"cycle_length"`, `"mttf"` or `"unavailability"`.
        integrate: What to integrate out: `"stage"` for the longest stage, `"shock"`, or `"auto"`
            for whichever has the lower variance in a pilot.
        prepared: The result of `conditional.prepare(model)`, which is called if this is left out.

    Returns:
        An `Estimate`. For a measure of the cycle, its `details` is a `Cycle`. Its status is
        `OUT_OF_RANGE` if the pilot shows that `n` samples would miss failures that matter,
        `NO_HITS` if every sample is 0, and `INFINITE` if a mean in the cycle is.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> claims = rj.Degradation(rj.dist.Lomax(2.0), rj.dist.Constant(1e4), count=5)
        >>> result = rj.degradation.conditional(jax.random.key(0), claims, 10_000)
        >>> print(f"{result.value:.0e}")  # About 5 times the tail of one stage.
        5e-08

    References:
        A. Borodina and O. Lukashenko, A variance reduction technique for the failure probability
        estimation, section 2.

        S. Asmussen and D. P. Kroese (2006), Improved algorithms for rare event simulation with
        heavy tails, Advances in Applied Probability 38, 545-558.
    """
    return estimate_at_leaves(
        "conditional",
        key,
        model,
        n,
        measure=measure,
        integrate=integrate,
        preparation=as_preparation(prepared, "conditional"),
        factors=no_splitting(model),
    )


def with_integrand(
    model: Degradation, preparation: Preparation, options: Options
) -> tuple[Options, str]:
    """The options with the integrand settled, so that only one is compiled, and a reason."""
    asked = {name: options[name] for name in options if name == "integrate"}
    integrand = int(pilot.choose_integrand(model, preparation, **asked))
    integrated = "longest stage" if integrand == pilot.STAGE else "shock"
    settled = {**options, "integrate": pilot.INTEGRANDS[integrand]}
    return settled, f"The {integrated} is integrated out."


def plan(key: Key, model: Degradation, goal: Goal, options: Options) -> Plan:
    options = prepared_options(conditional, model, goal, options)
    preparation = as_preparation(options["prepared"], "conditional")
    options, reason = with_integrand(model, preparation, options)
    return block_plan(conditional, model, options, reason=reason)


METHOD = Method(conditional, plan)
